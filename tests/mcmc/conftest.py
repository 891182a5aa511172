"""Compiling NUTS takes seconds for each problem size, so the tests share one small run."""

import runpy
from pathlib import Path

import pytest

import ppl_faraday as pf

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def script():
    """Load a script of the project, without running its command."""
    return lambda path: runpy.run_path(str(ROOT / path))


@pytest.fixture(scope="session")
def small_run():
    return {"lmax": 7, "chains": 2, "draws": 150}


@pytest.fixture(scope="session")
def small_posterior(small_fit, small_run):
    with pytest.warns(pf.FaradayWarning):
        return pf.sample(small_fit, **small_run)


@pytest.fixture
def fit_folder(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit", report=False)
    return tmp_path / "fit"
