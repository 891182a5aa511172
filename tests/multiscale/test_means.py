"""A mean for the foreground: from maps, and from a user's function."""

from dataclasses import replace

import dense
import healpy as hp
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy.coordinates import SkyCoord

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.storage.foreground_files import read_mean

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

PIXELS = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2)))
NOWHERE = SkyCoord([200, 300], [-40, -60], unit="deg", frame="galactic")


def wave(vectors, phase=0.4, xp=np):
    return xp.sin(3 * xp.arctan2(vectors[:, 1], vectors[:, 0]) + phase) * (1 - vectors[:, 2] ** 2)


@pytest.fixture(scope="module")
def sky():
    """Northern rows, whose foreground also has 400 times the `wave`."""
    truth = pf.simulate(sky="continuous", sources=1600, sigma_e=5, outlier_share=0, nside=2, seed=4)
    north = truth.catalog.b > 20
    rows = replace(truth.catalog, catalog=np.full(1600, "one"), vip=np.ones(1600, bool))[north]
    added = 400 * wave(unit_vectors(rows.l, rows.b))
    return replace(rows, rm=rows.rm + added), truth.phi_g[north] + added


@pytest.fixture(scope="module")
def mapped(quiet_fit, sky, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "wave.fits"
    hp.write_map(path, hp.reorder(wave(PIXELS), r2n=True), nest=True, coord="G")
    return quiet_fit(sky[0], means=[path, np.sin(25 * PIXELS[:, 0])], samples=50)


def test_each_map_gets_its_factor_and_the_bands_are_what_remains(mapped, sky):
    first, second = mapped.summary["means"]
    assert (first["name"], second["name"]) == ("wave.fits", "map 2")
    assert abs(first["factor"] - 400) < 3 * first["factor_std"] < 60
    assert abs(second["factor"]) < 3 * second["factor_std"]
    assert max(band["amplitude"] for band in mapped.summary["bands"]) < 50
    miss = (mapped.column("phi_g") - sky[1]) / mapped.column("phi_g_std")
    assert dense.rms(miss) == pytest.approx(1, abs=0.2)
    np.testing.assert_allclose(
        mapped.column("residual"), pf.residuals(mapped, sky[0])["rrm"], atol=8
    )


def test_far_from_the_sources_the_mean_and_its_error_remain(mapped, tmp_path):
    mapped.save(tmp_path, report=False)
    phi, std = (x.value for x in pf.load(tmp_path).query(NOWHERE))
    expected = 400 * wave(unit_vectors(NOWHERE.l.deg, NOWHERE.b.deg))
    assert np.all(np.abs(phi - expected) < std) and np.abs(expected).max() > 150
    np.testing.assert_allclose(mapped.draw(NOWHERE, 3000).value.std(axis=0), std, rtol=0.08)


@pytest.mark.slow
def test_new_rows_and_a_population_lose_the_mean(mapped, sky):
    rows = sky[0][:30]
    plain = pf.residuals(mapped, rows)
    joint = pf.extragalactic(mapped, rows, sigma_e=1000, samples=0).sources
    assert dense.rms((joint["phi_e"] - plain["rrm"]) / plain["rrm_err"]) < 0.6
    run = pf.population(mapped, sky[0], chains=1, draws=60, latitudes=False)
    assert float(run.posterior["sigma_e"].median()) == pytest.approx(mapped.sigma_e, abs=2)
    assert dense.rms(run.sources["phi"].values - sky[1]) < 30


def with_wave(problem):
    height = numpyro.sample("height", dist.Normal(0, 300))
    phase = numpyro.sample("phase", dist.Normal(0, 0.5))
    return pf.multiscale_model(problem, mean=lambda vectors: height * wave(vectors, phase, jnp))


@pytest.fixture(scope="module")
def own(quiet_fit, sky):
    return quiet_fit(sky[0], numpyro_model=with_wave)


def test_a_users_mean_is_inferred_and_saved_without_its_function(own, mapped, tmp_path):
    height, phase = (own.summary["numpyro_model"]["sites"][name] for name in ("height", "phase"))
    assert own.converged
    assert abs(phase["median"] - 0.4) < 3 * phase["std"] < 0.15
    assert abs(height["median"] - 400) < 3 * height["std"]
    assert height["std"] == pytest.approx(mapped.summary["means"][0]["factor_std"], rel=0.3)
    own.save(tmp_path, report=False)
    (phi, std), (expected, _) = pf.load(tmp_path).query(NOWHERE), mapped.query(NOWHERE)
    assert np.all(np.abs(phi - expected) < std)


@pytest.mark.slow
def test_the_chains_agree_on_a_users_mean_and_its_average_keeps_it(own):
    run = pf.sample(own, full=True, numpyro_model=with_wave, chains=2, draws=150)
    for name, site in own.summary["numpyro_model"]["sites"].items():
        assert float(run.posterior[name].mean()) == pytest.approx(
            site["mean"], abs=0.5 * site["std"]
        )
        assert float(run.posterior[name].std()) == pytest.approx(site["std"], rel=0.35)
    average = pf.averaged(own, run)
    (phi, std), (expected, _) = average.query(NOWHERE), own.query(NOWHERE)
    assert np.all(np.abs(phi - expected) < 0.5 * std)
    draws = average.draw(NOWHERE, 48_000)  # a few of the sets give most of the variance there
    assert dense.rms(draws.std(axis=0) / std - 1) < 0.06


def test_a_maps_unit_is_converted_and_a_useless_map_refused(sky, tmp_path):
    hp.write_map(path := tmp_path / "map.fits", PIXELS[:, 2], coord="G", column_units="rad/cm2")
    np.testing.assert_allclose(read_mean(path, 1).values, 1e4 * PIXELS[:, 2])
    for options, message in [
        ({"means": [np.ones(13)]}, "whole HEALPix map"),
        ({"means": [np.minimum(PIXELS[:, 2], 0)]}, "zero at every source"),
        ({"means": tmp_path / "none.fits"}, "does not exist"),
        ({"means": path, "model": "paper"}, "takes no mean map"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.fit(sky[0], **{"model": "multiscale"} | options)
