"""The notebooks, the recipes and the calibration command, at small size."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from click.testing import CliRunner

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture
def catalog_file(small_truth, tmp_path):
    names = ("l", "b", "rm", "rm_err", "vip")
    table = Table({name: getattr(small_truth.catalog, name) for name in names})
    table["catalog"] = np.where(np.arange(len(table)) % 20, "wide", "2023MNRAS.519.5723O")
    table["fracpol"] = np.linspace(0.01, 0.2, len(table))
    table.write(tmp_path / "rm.fits")
    return str(tmp_path / "rm.fits")


@pytest.mark.parametrize(
    ("name", "own_catalog", "figures"),
    [
        ("0_the_real_sky", True, 7),
        ("1_full_catalogue_fit", False, 4),
        ("2_mcmc_validation", False, 7),
        ("3_posterior_diagnostics", True, 3),
        ("4_population_with_redshifts", False, 5),
    ],
)
def test_notebook_runs(name, own_catalog, figures, catalog_file, tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    book = nbformat.read(Path(__file__).parents[2] / "notebooks" / f"{name}.ipynb", 4)
    (settings,) = (cell for cell in book.cells if "parameters" in cell.metadata.get("tags", []))
    settings.source += "\nSOURCES, NSIDE, LMAX, CHAINS, DRAWS, IN_FIELD = 400, 8, 4, 2, 40, 100"
    if own_catalog:
        settings.source = settings.source.replace("= []", f"= [{catalog_file!r}]")
    nbclient.execute(book, cwd=tmp_path, timeout=600)
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == figures


def test_fit_and_validation_recipes(script, catalog_file, tmp_path, capsys):
    script("inference/full_catalogue.py")["main"](tmp_path, [catalog_file], pf.Model(nside=16))
    script("inference/mcmc_validation.py")["main"](tmp_path, lmax=7, draws=20)
    assert "sigma_e: empirical Bayes" in capsys.readouterr().out
    assert (tmp_path / "report.html").exists()
    assert (tmp_path / "mcmc" / "comparison.html").exists()


def test_split_recipe(script, catalog_file, tmp_path):
    script("inference/split_sweep.py")["main"](tmp_path, [catalog_file], pf.Model(nside=4))
    both, north, everything = Table.read(tmp_path / "table1.ecsv")["n_vip"]
    assert north < both < everything == 2000


def test_calibration_command_matches_an_executor(script, tmp_path):
    study, arguments = script("studies/calibration.py"), ["-o", str(tmp_path), "--replicates=3"]
    assert "Uniformity is" in CliRunner().invoke(study["main"], arguments).output
    assert (tmp_path / "ranks.png").exists()
    assert CliRunner().invoke(study["main"], arguments).exit_code == 2
    with ThreadPoolExecutor(2) as executor:
        parallel = study["calibrate"](3, executor=executor)
    assert parallel == json.loads((tmp_path / "calibration.json").read_text())


@pytest.mark.parametrize(("bias", "width", "uniform"), [(0, 1, True), (0.6, 1, 0), (0, 0.6, 0)])
def test_uniformity_test_catches_a_wrong_posterior(script, bias, width, uniform):
    rng = np.random.default_rng(0)
    ranks = np.sum(rng.normal(bias, width, (99, 200)) < rng.normal(size=200), axis=0)
    assert script("studies/calibration.py")["uniformity"]({"x": ranks})["uniform"] == uniform
