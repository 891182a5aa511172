"""The sweep over splits, which gives the paper's table 1."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.api import sweep
from ppl_faraday.catalog.table import MAO_2010


@pytest.fixture(scope="module")
def swept(run, tmp_path_factory):
    """A sweep over rows that only some of the splits can use: its input, folder and messages."""
    place, rows = (
        tmp_path_factory.mktemp("swept"),
        pf.simulate(sources=900, nside=8, seed=8).catalog,
    )
    rows = replace(rows, vip=None, catalog=np.where(rows.vip, MAO_2010, "wide"))
    rows.to_table().write(path := place / "rows.fits")
    status, _, errors = run("splits", path, "-o", place / "sweep", "--nside", 8, "-q")
    assert status == 0
    return path, place / "sweep", errors


def table_1(folder):
    return {row["split"]: row for row in Table.read(folder / "table1.ecsv")}


def test_splits_without_their_rows_are_skipped_with_the_reason(swept):
    _, folder, errors = swept
    found = table_1(folder)
    assert "Heald" in errors
    assert set(sweep.PUBLISHED) - set(found) == {"complement", "random"}


def test_table_1_holds_the_published_sigma_e_and_that_of_each_saved_fit(swept):
    _, folder, _ = swept
    found = table_1(folder)
    assert found["polar-caps"]["published_sigma_e"] == 6.9
    assert found["polar-caps"]["sigma_e"] == pf.load(folder / "polar-caps").sigma_e
    other = pf.load(folder / "paper-density" / "polar-caps")
    assert other.model.dispersion == "paper"
    assert (
        found["polar-caps"]["sigma_e_paper_density"]
        == other.sigma_e
        != found["polar-caps"]["sigma_e"]
    )


def test_trusting_every_row_inflates_sigma_e(swept):
    found = table_1(swept[1])
    assert found["polar-caps-only"]["sigma_e"] == pytest.approx(10, abs=2)
    assert found["all-vip"]["sigma_e"] > 2 * found["polar-caps"]["sigma_e"]


def test_the_page_has_its_figures(swept):
    _, folder, _ = swept
    assert (folder / "splits.html").read_text().count("data:image/png") == 5


def test_a_finished_sweep_is_kept_and_an_unfinished_one_resumes(run, swept, tmp_path, monkeypatch):
    path, finished, _ = swept
    folder = shutil.copytree(finished, tmp_path / "sweep")
    command = "splits", path, "-o", folder, "--nside", 8, "-q"
    assert run(*command)[0] == 2

    (folder / "table1.ecsv").unlink()
    assert "already holds results" in run(*command, "--seed", 1)[2]
    monkeypatch.setattr(sweep, "fit_quietly", None)
    assert run(*command, "--split", "all-vip")[0] == 0
