"""What `simulate` writes."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.simulation.skies import Waves


@pytest.fixture(scope="module")
def copied(run, simulated_file, tmp_path_factory):
    """A new sky on the layout of another file."""
    path = tmp_path_factory.mktemp("copied") / "new.fits"
    options = "--sigma-e", 25, "--nside", 8, "--seed", 1
    command = "simulate", "--like", simulated_file, *options, "-o", path
    assert run(*command)[0] == 0
    return path


def test_like_copies_positions_errors_and_trust(copied, simulated_file):
    new, old = Table.read(copied, hdu=1), Table.read(simulated_file, hdu=1)
    assert np.array_equal(new["l", "rm_err", "vip"], old["l", "rm_err", "vip"])


def test_each_rm_is_the_sum_of_its_true_parts_and_noise(copied):
    new = Table.read(copied, hdu=1)
    assert np.std(new["phi_e_true"]) == pytest.approx(25, rel=0.1)
    assert new["corrupted"].sum() == round(0.05 * np.sum(~new["vip"]))
    noise = (new["rm"] - new["phi_g_true"] - new["phi_e_true"]) / new["rm_err"]
    assert np.std(noise / np.where(new["corrupted"], 20, 1)) == pytest.approx(1, rel=0.1)


def test_the_saved_sky_is_the_foreground_of_the_rows(copied):
    new, sky = Table.read(copied, hdu=1), hp.read_map(copied, hdu=2)
    np.testing.assert_allclose(
        sky[hp.ang2pix(8, new["l"], new["b"], lonlat=True)], new["phi_g_true"]
    )


def test_another_split_replaces_the_file_only_when_asked(run, copied, simulated_file, tmp_path):
    path = shutil.copy(copied, tmp_path)
    command = "simulate", "--like", simulated_file, "--nside", 8, "-o", path
    assert "--overwrite" in run(*command)[2]
    assert run(*command, "--overwrite", "--split", "all-vip")[0] == 0
    assert Table.read(path, hdu=1)["vip"].all()


def test_the_waves_have_the_structure_function_that_they_claim():
    rng, theta = np.random.default_rng(0), np.radians([0.01, 0.1])
    l, b = rng.uniform(0, 360, 4000), rng.uniform(-60, 60, 4000)
    for order, index in (1 / 3, 2 / 3), (5 / 6, 5 / 3), (np.inf, 2):
        waves = Waves(rng, 5, order, 2048)
        here = waves.at(unit_vectors(l, b))
        near, far = (np.var(waves.at(unit_vectors(l, b + np.degrees(t))) - here) for t in theta)
        assert np.log10(far / near) == pytest.approx(index, abs=0.12)
        assert here.var() == pytest.approx(1, abs=0.2)


def test_simulate_writes_a_continuous_sky_with_repeats(run, tmp_path):
    options = (
        "--sky",
        "continuous",
        "--field",
        3,
        "--centre",
        100,
        40,
        "--repeats",
        0.25,
        "--filaments",
    )
    assert run("simulate", "-o", tmp_path / "rows.fits", "--nside", 2, *options)[0] == 0
    table = Table.read(tmp_path / "rows.fits", hdu=1)
    distance = SkyCoord(table["l"], table["b"]).separation(SkyCoord(100, 40, unit="deg")).deg
    assert 1.45 < distance.max() < 1.501
    assert len(set(table["phi_g_true"])) == len(set(table["phi_e_true"])) == 283 == len(table) - 71
    assert "--sky continuous" in run("simulate", "-o", tmp_path / "other.fits", "--filaments")[2]
