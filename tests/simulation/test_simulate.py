"""What `simulate` writes."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import separation, unit_vectors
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


def test_components_lie_about_their_host_and_have_its_catalogue():
    truth = pf.simulate(sources=4000, nside=2, multiple=0.5, separation=60, sky="continuous")
    rows, first = truth.catalog, truth.host[4000:]
    assert np.bincount(np.bincount(truth.host)).tolist() == [0, 2000, 1600, 400]
    further = rows[4000:]
    apart = np.log(3600 * separation(further.l, further.b, rows.l[first], rows.b[first]))
    assert (np.exp(np.median(apart)), apart.std()) == pytest.approx((60, 0.6), rel=0.05)
    assert (further.catalog == rows.catalog[first]).all()
    assert (further.vip == rows.vip[first]).all()
    assert np.log(further.rm_err / rows.rm_err[first]).std() == pytest.approx(0.45, rel=0.05)
    assert 0 < np.std(truth.phi_g[4000:] - truth.phi_g[first]) < 0.3 * truth.phi_g.std()
    assert np.corrcoef(truth.phi_e[4000:], truth.phi_e[first])[0, 1] == pytest.approx(0.875, 0.02)
    assert rows.host is None


@pytest.mark.parametrize("law", ["gaussian", "student"])
@pytest.mark.parametrize("shared", [0, 0.5, 0.875, 1])
def test_sigma_e_is_the_width_of_the_shared_and_the_own_part_together(law, shared):
    truth = pf.simulate(sources=50_000, nside=2, multiple=0.1, shared=shared, extragalactic=law)
    assert np.mean(np.abs(truth.phi_e) < 10) == pytest.approx(0.6827, abs=0.007)


def test_without_multiple_hosts_their_options_change_nothing():
    plain = pf.simulate(sources=300, nside=2, repeats=0.2)
    other = pf.simulate(sources=300, nside=2, repeats=0.2, separation=5, shared=0.1)
    np.testing.assert_array_equal(plain.catalog.rm, other.catalog.rm)
    np.testing.assert_array_equal(plain.phi_e, plain.phi_e[plain.host])


def test_the_file_has_the_true_hosts_and_any_component_can_be_repeated(run, tmp_path):
    options = "--sources", 100, "--nside", 2, "--multiple", 1, "--repeats", 1, "--shared", 0.5
    assert run("simulate", "-o", tmp_path / "rows.fits", *options)[0] == 0
    table = Table.read(tmp_path / "rows.fits", hdu=1)
    assert np.array_equal(*np.split(np.array(table["host_true", "phi_e_true"]), 2))
    assert len(table) == 440
    assert pf.read_catalog(tmp_path / "rows.fits").host is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("multiple", 1.5),
        ("multiple", -1),
        ("shared", 2),
        ("shared", np.nan),
        ("separation", 0),
        ("separation", 1e4),
    ],
)
def test_impossible_hosts_are_refused(name, value):
    with pytest.raises(pf.InputError, match=name):
        pf.simulate(sources=10, nside=2, **{name: value})


def test_more_patches_than_the_sky_holds_are_refused_at_once(run, tmp_path):
    status, _, errors = run("simulate", "--patches", 10**9, "-o", tmp_path / "sky.fits")
    assert (status, "patches must be at most 1,459" in errors) == (2, True)
