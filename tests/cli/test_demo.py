"""`demo`, on small skies. The tests of the installation run it at full size."""

import re

import pytest

import ppl_faraday as pf
from ppl_faraday.cli import demo


@pytest.fixture
def small_skies(monkeypatch):
    monkeypatch.setattr(demo, "_NSIDE", 4)
    for _, sky in demo.SKIES.values():
        monkeypatch.setitem(sky, "sources", 300)
        if "patches" in sky:
            monkeypatch.setitem(sky, "patches", 0)


@pytest.mark.slow
def test_demo_fits_both_models_and_keeps_what_it_wrote(run, small_skies, tmp_path):
    status, out, _ = run("demo", "-o", tmp_path, "-q")
    assert status == 0
    for folder, multiscale in (tmp_path, False), (tmp_path / "multiscale", True):
        fit = pf.load(folder)
        assert fit.model.multiscale == multiscale
        low, high = fit.summary["sigma_e_interval"]
        assert re.search(rf"sigma_e +10\.0 +{fit.sigma_e:.1f} +{low:.1f} to {high:.1f} ", out)
        assert {"sky.png", "report.html", "simulation.fits"} < {p.name for p in folder.iterdir()}
    status, _, errors = run("demo", "-o", tmp_path)
    assert (status, "--overwrite" in errors) == (2, True)
