"""Multiscale fits as users run them: folders, commands, bad input and repeatability."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.multiscale.results.joint import SourcePosterior

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def folder(clustered, tmp_path_factory):
    path = tmp_path_factory.mktemp("multiscale")
    clustered.save(path)
    return path


def test_the_folder_answers_at_the_exact_position_without_jax(clustered, folder):
    code = (
        "import atexit, sys; atexit.register(lambda: print('jax' in sys.modules));"
        "from ppl_faraday.cli import main; main(sys.argv[1:])"
    )
    where = "--l", "184.5", "--b", "-5.8", "--rm", "3", "--rm-err", "1", "--samples", "2", "--json"
    command = sys.executable, "-c", code, "query", folder, *where
    answer, imported = subprocess.run(
        command, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    answer = json.loads(answer)
    assert (answer["phi"], answer["phi_std"]) == clustered.at(184.5, -5.8)
    assert answer["phi"] != clustered.at(184.6, -5.8)[0]
    assert imported == "False"


def test_the_folder_keeps_everything_in_the_layout_that_programs_read(clustered, folder):
    opened = pf.load(folder)
    assert opened.summary == clustered.summary
    np.testing.assert_array_equal(
        opened.samples.reweight(3.0, 0).weights, clustered.samples.reweight(3.0, 0).weights
    )
    np.testing.assert_array_equal(
        hp.read_map(folder / "foreground.fits", hdu=6), clustered.foreground.phi_std
    )
    with fits.open(folder / "foreground.fits") as hdus:
        assert hdus[7].name.lower() == "uncertainty/subpixel"
    assert "band (deg)" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_query_takes_any_shape(clustered, shape):
    phi, std = clustered.query(SkyCoord(np.full(shape, 5.0), np.full(shape, 90.0), unit="deg"))
    assert (phi.shape, std.shape, std.unit) == (shape, shape, u.rad / u.m**2)
    assert np.all(np.isfinite(phi) & (std > 0))


def test_a_missing_posterior_is_named_and_a_papers_fit_replaces_it(clustered, small_fit, tmp_path):
    clustered.save(tmp_path, report=False)
    whole = (tmp_path / "multiscale.hdf5").read_bytes()
    (tmp_path / "multiscale.hdf5").write_bytes(b"half")
    with pytest.raises(pf.InputError, match=r"multiscale\.hdf5"):
        pf.load(tmp_path)
    (tmp_path / "multiscale.hdf5").write_bytes(whole)  # only what is plainly ours is deleted
    small_fit.save(tmp_path, report=False, overwrite=True)
    assert not (tmp_path / "multiscale.hdf5").exists()


def test_validate_leaves_out_seen_sources_and_shows_the_baseline(
    run, clustered, clustered_truth, folder, tmp_path
):
    rows = clustered_truth.catalog[:100]
    rows = replace(
        rows, b=rows.b + np.where(np.arange(100) < 40, 20 / 3600, -0.3) * np.sign(rows.b)
    )
    rows.to_table().write(tmp_path / "rows.fits")
    command = "validate", tmp_path / "rows.fits", "--foreground", folder, "--json"
    _, out, errors = run(*command, "--own-noise")
    found, unseen = json.loads(out)[0], rows[40:]
    assert found["n"] == 60
    assert "40 of the 100" in errors
    assert json.loads(run(*command, "--keep-seen")[1])[0]["n"] == 100
    theirs, ours = (
        SkyCoord(l, b, unit="deg")
        for l, b in ((clustered.column("l"), clustered.column("b")), (unseen.l, unseen.b))
    )
    around = np.argsort(ours[:, None].separation(theirs), axis=1)[:, :40]
    residual = unseen.rm - np.median(clustered.column("rm")[around], axis=1)
    assert found["neighbours_robust_residual"] == pytest.approx(
        1.4826 * np.median(np.abs(residual))
    )
    status, _, errors = run(
        "validate",
        tmp_path / "rows.fits",
        "--foreground",
        folder / "foreground.fits",
        "--own-noise",
    )
    assert (status, "no noise law" in errors) == (2, True)


@pytest.mark.slow
def test_threads_and_the_order_of_rows_change_nothing(quiet_fit, clustered, clustered_truth):
    catalog = clustered_truth.catalog
    again = quiet_fit(catalog, nside=8, samples=20, threads=1)
    np.testing.assert_array_equal(again.foreground.phi, clustered.foreground.phi)
    np.testing.assert_array_equal(again.samples.phi_e, clustered.samples.phi_e[:20])
    reversed_ = quiet_fit(catalog[::-1], nside=8)
    np.testing.assert_allclose(
        reversed_.column("phi_e")[::-1], clustered.column("phi_e"), atol=0.01
    )


def test_draws_are_the_same_on_another_machine(clustered):
    joint = pickle.loads(pickle.dumps(SourcePosterior(clustered.multiscale.field).prepared()))
    np.testing.assert_array_equal(
        joint.sample(0, 37)[0].astype(np.float32), clustered.samples.phi_e[37]
    )


@pytest.mark.slow
def test_another_seed_gives_nearly_the_same_map(quiet_fit, clustered, clustered_truth):
    ours, other = (
        clustered.foreground,
        quiet_fit(clustered_truth.catalog, nside=8, seed=1).foreground,
    )
    assert 0 < np.sqrt(np.mean(((ours.phi - other.phi) / ours.phi_std) ** 2)) < 0.2


@pytest.mark.slow
def test_a_fit_cut_short_names_what_moved_and_a_remedy(clustered_truth):
    model = pf.Model(nside=2, noise="learned", stopping=pf.Stopping(max_steps=1))
    with pytest.warns(pf.FaradayWarning, match="moved the bands' levels by .* Raise --max-steps"):
        assert not pf.fit(clustered_truth.catalog[:200], model=model, samples=0).converged


def test_unusable_templates_and_names_are_refused_with_their_cause(run, clustered_truth, tmp_path):
    clustered_truth.catalog.to_table().write(tmp_path / "rows.fits")
    good = np.linspace(1, 2, 48)
    maps = {
        "good": good,
        "low": good - 1,
        "flat": 0 * good + 3,
        "gap": np.where(good > 1.9, hp.UNSEEN, good),
    }
    for name, values in maps.items():
        hp.write_map(tmp_path / f"{name}.fits", values)
    hp.write_map(tmp_path / "unordered.fits", good)
    fits.delval(tmp_path / "unordered.fits", "ORDERING", ext=1)
    (tmp_path / "text.fits").write_text("no")
    command = "fit", tmp_path / "rows.fits", "-o", tmp_path / "run"
    causes = {
        "low": "zero or negative in 1 pixels",
        "flat": "the same everywhere",
        "gap": "no value in 5 pixels",
        "unordered": "ORDERING",
        "text": "not a whole HEALPix map",
        "rows": "not a whole HEALPix map",
        "absent": "does not exist",
    }
    cases = {
        ("--model", "multiscale", "--template", tmp_path / f"{n}.fits"): c
        for n, c in causes.items()
    }
    cases["--template", tmp_path / "good.fits"] = "--model multiscale"
    cases["--trust", "dense-feilds"] = "nearest names are dense-fields"
    cases["--model", "multi-scale"] = "paper and multiscale"
    for options, cause in cases.items():
        status, _, errors = run(*command, *options)
        assert (status, cause in errors) == (2, True), errors
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("one row", "only 1 positions"),
        ("few rows", "too few"),
        ("one position", "only 1 positions"),
        ("zero errors", "every error is zero"),
        ("zeros", "every RM is zero"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_catalogues_give_finite_results_and_a_warning(name, warning, tmp_path):
    rng, size = np.random.default_rng(4), 1 if name == "one row" else 12
    l, b = rng.uniform(0, 80, (2, size)) * (name != "one position")
    rm, error = (
        rng.normal(20, 9, size) * (name != "zeros"),
        rng.uniform(1, 5, size) * (name != "zero errors"),
    )
    table = Table({"l": l, "b": b, "rm": rm, "rm_err": error})
    fit = pf.fit(table, model="multiscale", nside=2, samples=3)
    maps = [values for values in vars(fit.foreground).values() if values is not None]
    for values in (
        *maps,
        fit.samples.phi_e,
        *(fit.column(n) for n in ("eta", "phi_g_std", "phi_e", "phi_e_std")),
    ):
        assert np.isfinite(values).all()
    assert any(warning in text for text in fit.summary["warnings"])
    fit.save(tmp_path, report=name == "one row")
