"""A multiscale fit compiles for some seconds, so the tests share a few."""

import warnings
from dataclasses import replace

import pytest

import ppl_faraday as pf
from ppl_faraday.settings.model import NAMED_MODELS


@pytest.fixture(scope="session")
def quiet_fit():
    def fit(catalog, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pf.FaradayWarning)
            return pf.fit(catalog, **{"model": "multiscale", "nside": 4, "samples": 0} | options)

    return fit


@pytest.fixture(scope="session")
def clustered_truth():
    """A sparse survey, polar fields and one dense patch, with a tenth measured twice."""
    return pf.simulate(
        sky="continuous", sources=700, patches=1, repeats=0.1, sigma_e=4, nside=8, seed=1
    )


@pytest.fixture(scope="session")
def clustered(quiet_fit, clustered_truth):
    return quiet_fit(clustered_truth.catalog, nside=8, samples=1600)


@pytest.fixture(scope="session")
def surveyed_truth():
    """A field with tiles, a gap and polarisation, and a second survey that is off by 5.

    One patch of the first survey has been put on the wrong branch of a step of 200.
    """
    effects = {"zero_point": 5, "tile_scatter": 4, "tile_size": 1.5, "polarisation_index": -0.6}
    layout = {"field": 6, "centre": (0, 80), "sources": 1100, "repeats": 0.2, "multiple": 0.1}
    truth = pf.simulate(
        sky="continuous", sigma_e=4, outlier_share=0, gap=(-2, 2), nside=2, **layout, **effects
    )
    rows = truth.catalog
    wraps = 1 * ((rows.catalog == "dense-fields") & (rows.b > 82))
    return replace(truth, catalog=replace(rows, rm=rows.rm + 200 * wraps), wraps=wraps)


@pytest.fixture(scope="session")
def surveyed(quiet_fit, surveyed_truth):
    surveys = pf.Survey(catalog="dense-fields", step=200)
    model = replace(NAMED_MODELS["multiscale"], surveys=surveys)
    return quiet_fit(surveyed_truth.catalog, model=model, samples=300, against="rm_err")
