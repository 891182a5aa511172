"""A multiscale fit compiles for some seconds, so the tests share a few."""

import warnings

import pytest

import ppl_faraday as pf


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
