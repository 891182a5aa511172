import os
import runpy
from pathlib import Path

import pytest

import ppl_faraday as pf
from ppl_faraday.cli import main

ROOT = Path(__file__).parents[1]

# Which tests `.ci/run` repeats in its other environments, by the start of their names.
MARKED = {
    "arviz": ("mcmc/test_mcmc_commands",),
    "oldest": (
        "catalog/test_catalog_forms.py::test_every_form_gives_the_same_rows[",
        "catalog/test_catalog_forms.py::test_a_",
        "results/test_map_files",
        "results/test_table_files",
        "compatibility/test_releases.py::test_saved",
        "mcmc/test_mcmc_commands.py::test_sample_then_compare",
        "commands/test_machines.py::test_threads",
        "commands/test_machines.py::test_a_scheduler",
    ),
}

# These files take minutes. Started last, one of them would leave the other workers idle.
FIRST = ("test_mcmc_examples", "test_manual", "test_installation", "test_population_commands")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in FIRST)
    for item in items:
        for marker, starts in MARKED.items():
            if item.nodeid.removeprefix("tests/").startswith(starts):
                item.add_marker(marker)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PPL_FARADAY_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PPL_FARADAY_DATA does not name the folder of real catalogues")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def small_truth():
    return pf.simulate(sources=2000, nside=16, seed=1)


@pytest.fixture(scope="session")
def small_fit(small_truth):
    return pf.fit(small_truth.catalog, nside=16, samples=200)


@pytest.fixture
def run(capsys):
    """Run a command in this process; returns its exit status, stdout and stderr."""

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return stop.value.code, captured.out, captured.err

    return command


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
