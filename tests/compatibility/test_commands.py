"""Every command on every stored format, and the chains and populations that each release saved.

`runs/` holds what each release's own `sample`, `compare`, `population` and `stack` wrote for the
frozen fits, without the pages. Like those fits, they are never remade.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import ppl_faraday as pf

HERE = Path(__file__).parent
RUNS = HERE / "runs"
FITS = sorted(path.name for path in HERE.glob("format-*"))
CHAINS = sorted(path.relative_to(RUNS).as_posix() for path in RUNS.glob("format-*/mcmc*"))
POPULATIONS = ["population-2", "population-3", "stack-3"]

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def copy_of(name, tmp_path):
    """A frozen fit, with its runs."""
    folder = shutil.copytree(HERE / name, tmp_path / "fit")
    if (RUNS / name).exists():
        shutil.copytree(RUNS / name, folder, dirs_exist_ok=True)
    return folder


def numbers(content, place=""):
    """Every number and truth value in some JSON, by its place."""
    if isinstance(content, dict | list):
        parts = content.items() if isinstance(content, dict) else enumerate(content)
        return {k: v for key, part in parts for k, v in numbers(part, f"{place}/{key}").items()}
    return {place: content} if isinstance(content, int | float) else {}


def assert_as_saved(found, path):
    saved = json.loads(path.read_text())
    # Format 1 rounded the levels of its 68% intervals to 0.1587 and 0.8413.
    rounded = ("/low", "/high") if saved["format_version"] == 1 else ()
    found = numbers(found)
    for place, expected in numbers(saved).items():
        if not place.endswith("format_version"):
            tolerance = 2e-3 if place.endswith(rounded) else 1e-4
            assert found[place] == pytest.approx(expected, rel=tolerance, abs=1e-6), place


@pytest.fixture(scope="module")
def new_rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("new") / "rows.fits"
    pf.simulate(sources=40, nside=2, seed=77).catalog.to_table().write(path)
    return path


@pytest.mark.parametrize("name", FITS)
def test_every_command_that_reads_a_fit_answers(name, run, new_rows, tmp_path):
    folder, place = HERE / name, ("--l", 10, "--b", 20)
    fit = pf.load(folder)
    for *command, output in [
        ("query", folder, *place, "place.ecsv"),
        ("query", folder, *place, "--rm", 5, "--rm-err", 2, "one.ecsv"),
        ("query", folder, "--rms", new_rows, "many.ecsv"),
        ("residuals", folder, new_rows, "residuals.ecsv"),
        ("validate", new_rows, "--foreground", folder, "scores.ecsv"),
        ("export", folder, "--nside", 2, "map.fits"),
        ("export", folder, *place, "--size", "2deg", "--pixel", "1deg", "image.fits"),
        ("pairs", new_rows, "--fit", folder, "--bins", "0,40deg", "pairs"),
    ]:
        status, _, errors = run(*command, "-o", tmp_path / output)
        assert status == 0, (command, errors)
    assert Table.read(tmp_path / "place.ecsv")["phi"] == pytest.approx(fit.at([10.0], [20.0])[0])
    assert pf.load_foreground(tmp_path / "map.fits").phi == pytest.approx(fit.foreground.phi)
    assert np.isfinite(Table.read(tmp_path / "residuals.ecsv")["rrm_err"]).all()


@pytest.mark.parametrize("name", ["format-1", "format-1-paper", "format-2-paper"])
def test_the_fits_whose_report_no_other_test_makes_have_one(name, run, tmp_path):
    folder = copy_of(name, tmp_path)
    assert run("report", folder)[0] == 0
    assert f"{pf.load(folder).sigma_e:.2f}" in (folder / "report.html").read_text()


@pytest.mark.parametrize("name", CHAINS)
def test_saved_chains_compare_as_they_did(name, run, tmp_path):
    folder, full = copy_of(Path(name).parent, tmp_path), ["--full"] * name.endswith("full")
    status, out, errors = run("compare", folder, *full, "--json", "--overwrite", "-q")
    assert status == 0, errors
    assert_as_saved(json.loads(out), RUNS / name / "comparison.json")


@pytest.mark.oldest
def test_chains_of_format_1_that_were_read_by_hand_gain_their_octaves():
    with xr.open_datatree(RUNS / "format-1-paper/mcmc/posterior.nc", engine="h5netcdf") as tree:
        posterior = pf.compare(HERE / "format-1-paper", tree.load()).groups["posterior"]
    second_octave = posterior["log_cl"].sel(ell=[2, 3]).mean("ell")
    np.testing.assert_allclose(posterior["log_cl_octave"].sel(first_ell=2), second_octave)


@pytest.mark.parametrize("name", ["format-2-multiscale", "format-3-multiscale"])
def test_a_saved_average_over_chains_answers(name, run, tmp_path):
    folder = copy_of(name, tmp_path)
    assert run("export", folder, "--full", "--nside", 2, "-o", tmp_path / "map.fits")[0] == 0
    saved = pf.load_foreground(RUNS / name / "mcmc-full/foreground.fits")
    assert pf.load_foreground(tmp_path / "map.fits").phi == pytest.approx(saved.phi)
    assert run("query", folder, "--full", "--l", 10, "--b", 20)[0] == 0


@pytest.mark.parametrize("name", CHAINS)
def test_saved_chains_are_replaced_only_when_asked_and_go_with_their_fit(name, run, tmp_path):
    folder, full = copy_of(Path(name).parent, tmp_path), ["--full"] * name.endswith("full")
    status, _, errors = run("sample", folder, *full, "--draws", 20, "--chains", 2)
    assert (status, "already holds a run" in errors) == (2, True)
    pf.load(HERE / "format-1").save(folder, overwrite=True, report=False)
    assert {path.name for path in folder.iterdir()} == {
        path.name for path in (HERE / "format-1").iterdir()
    }


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_saved_population_gives_the_summary_that_it_did(name):
    with xr.open_datatree(RUNS / name / "posterior.nc", engine="h5netcdf") as tree:
        posterior = tree.load()
    assert_as_saved(pf.population_summary(posterior), RUNS / name / "summary.json")
    assert pf.figures.population_residuals(posterior).axes
    drawn = pf.figures.stack_profile if name.startswith("stack") else pf.figures.population_law
    assert drawn(posterior).axes


@pytest.mark.slow
def test_new_work_on_an_old_multiscale_fit_refits_its_rows_and_says_so(run, tmp_path):
    folder = shutil.copytree(HERE / "format-3-multiscale", tmp_path / "fit")
    rows, quick = folder / "sources.fits", ("--draws", 20, "--chains", 2)
    for command in [
        ("sample", folder, "--full", "--warmup", 10, *quick),
        ("population", folder, rows, "--no-latitudes", "-o", tmp_path / "population", *quick),
    ]:
        _, _, errors = run(*command)
        assert "earlier release" in " ".join(errors.split()), errors
    old, new = pf.load(folder), pf.load(folder, full=True)
    assert np.std((new.column("phi_g") - old.column("phi_g")) / old.column("phi_g_std")) < 1
    assert (tmp_path / "population/summary.json").exists()


def test_an_earlier_releases_chains_are_averaged_as_it_saved_them(tmp_path):
    folder = copy_of("format-3-multiscale", tmp_path)
    with xr.open_datatree(folder / "mcmc-full/posterior.nc", engine="h5netcdf") as tree:
        chains = tree.load()
    saved = json.loads((folder / "mcmc-full/comparison.json").read_text())
    median = saved["sigma_e"]["nuts"]["median"]
    assert pf.averaged(folder, chains).sigma_e == pytest.approx(median)
    with pytest.raises(pf.InputError, match="Give the folder"):
        pf.averaged(pf.load(folder), chains)


@pytest.mark.slow
def test_a_start_from_an_earlier_releases_model_is_neither_used_nor_recorded():
    old = pf.load(HERE / "format-3-multiscale")
    rows = old.sources["l", "b", "rm", "rm_err", "catalog", "vip"]
    with pytest.warns(pf.FaradayWarning, match="was not used"):
        new = pf.fit(rows, model=old.model, samples=0, start=old)
    assert new.summary["started_from"] is None
