"""The scripts in inference/, at small size."""

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")]


@pytest.fixture
def catalog_file(small_truth, tmp_path):
    names = ("l", "b", "rm", "rm_err", "vip")
    table = Table({name: getattr(small_truth.catalog, name) for name in names})
    table["catalog"] = np.where(np.arange(len(table)) % 20, "wide", "2023MNRAS.519.5723O")
    table["fracpol"] = np.linspace(0.01, 0.2, len(table))
    table.write(tmp_path / "rm.fits")
    return str(tmp_path / "rm.fits")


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
