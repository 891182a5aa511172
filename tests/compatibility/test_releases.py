"""Programs and results of earlier releases. The folders and records here are never remade."""

import json
import re
import runpy
from functools import cache
from pathlib import Path

import dense
import numpy as np
import pytest

import ppl_faraday as pf

HERE = Path(__file__).parent
RECORD = runpy.run_path(str(HERE / "record.py"))
RELEASES = [json.loads(path.read_text()) for path in sorted(HERE.glob("release-*.json"))]
FOLDERS = {name: release for release in RELEASES for name in release["answers"]}

#: Up to 0.3.0 a new RM's phi_e took the fit's prior, and now it takes only a Gaussian that the user
#: states. So these answers of a fit with heavy tails have changed on purpose.
UNDER_HEAVY_TAILS = {"phi_e", "phi_e_std", "draws"}

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def test_every_frozen_folder_has_a_record():
    assert set(FOLDERS) == {path.name for path in HERE.glob("format-*")}


def test_whatever_the_last_release_offered_is_still_there_or_has_an_upgrade_step():
    present = RECORD["interface"]()
    steps = (HERE.parents[1] / "CHANGELOG.md").read_text(encoding="utf-8").split("\n## ")[1]
    for name, offered in RELEASES[-1]["interface"].items():
        for member in set(offered) - set(present[name]):
            assert re.search(f"`{member}=?`", steps), (name, member)
        if name.endswith("()"):
            kept = [member for member in offered if member in present[name]]
            assert [member for member in present[name] if member in kept] == kept


@pytest.mark.oldest
@pytest.mark.parametrize("name", FOLDERS)
def test_saved_results_open_whole_and_give_the_same_answers(name, tmp_path):
    fit = pf.load(HERE / name)
    assert fit.summary["format_version"] == int(name.split("-")[1])
    assert RECORD["contents"](fit) == FOLDERS[name]["contents"][name]
    fit.save(tmp_path, report=name.endswith(("student", "multiscale")))
    recorded = FOLDERS[name]["answers"][name]
    changed = UNDER_HEAVY_TAILS if fit.model.extragalactic == "student" else set()
    for opened in fit, pf.load(tmp_path):
        found = RECORD["answers"](opened)
        for key in recorded.keys() - changed:
            np.testing.assert_allclose(found[key], recorded[key], rtol=1e-5, atol=1e-5, err_msg=key)


@cache
def refitted(name):
    """A saved fit, and a new one of the same rows with the same settings."""
    old = pf.load(HERE / name)
    table = old.sources["l", "b", "rm", "rm_err", "catalog", "vip"]
    return old, pf.fit(table, model=old.model, samples=3)


def shift(new, old, column):
    """The rms change of a column, in units of the two fits' joint standard deviation."""
    std = np.hypot(new.column(f"{column}_std"), old.column(f"{column}_std"))
    return dense.rms((new.column(column) - old.column(column)) / std)


@pytest.mark.parametrize("name", FOLDERS)
@pytest.mark.slow
def test_a_new_fit_has_all_that_the_same_settings_once_gave(name):
    old, new = refitted(name)
    present = RECORD["contents"](new)
    for kind, names in FOLDERS[name]["contents"][name].items():
        assert set(names) <= set(present[kind]), kind
    assert present["columns"][: len(old.sources.colnames)] == old.sources.colnames


@pytest.mark.parametrize("name", ["format-1-paper", "format-2-paper", "format-3-paper"])
def test_the_papers_model_gives_the_saved_numbers_again(name):
    old, new = refitted(name)
    assert new.sigma_e == pytest.approx(old.sigma_e, rel=1e-6)
    for column in "phi_g", "phi_e":
        assert shift(new, old, column) < 1e-6, column


@pytest.mark.parametrize("name", ["format-1", "format-1-student", "format-2-multiscale"])
def test_settings_of_an_earlier_release_give_a_multiscale_fit_that_agrees_within_its_errors(name):
    old, new = refitted(name)
    low, high = new.summary["sigma_e_interval_95"]  # a grid takes small scales for φ_e
    assert new.multiscale is not None
    assert new.converged
    assert low < old.sigma_e < high
    std = np.hypot(new.foreground.phi_std, old.foreground.phi_std)
    assert dense.rms((new.foreground.phi - old.foreground.phi) / std) < 1
    for column in "phi_g", "phi_e":
        assert shift(new, old, column) < 1, column


def test_an_old_learned_fit_is_scored_by_its_own_noise_law():
    fit = pf.load(HERE / "format-1-student")
    entry = fit.summary["catalogs"][-1]
    rows = pf.simulate(sources=40, nside=2, seed=5).catalog[:1]
    assert rows.catalog[0] == entry["catalog"]
    law = fit.posterior.scatter(rows)
    assert np.exp(law.log_weight).sum() == pytest.approx(1)
    noise = (entry["error_scale"] * rows.rm_err[0]) ** 2 + entry["error_floor"] ** 2
    added = (4.0 ** np.arange(8) - 1) @ entry["inflation_weights"] * (rows.rm_err[0] ** 2 + 6.6**2)
    variance = np.sum(np.exp(law.log_weight) * law.variance)
    assert variance == pytest.approx(noise + added + 2 * fit.sigma_e**2, rel=0.01)
