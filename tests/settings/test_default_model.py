"""Which model is fitted when none is named."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.api import validation
from ppl_faraday.api.fitting import plan_fit, resolve_model
from ppl_faraday.settings.model import NAMED_MODELS

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

FOOTPRINTS = {
    "sky": lambda l, b: l >= 0,
    "sky without the plane": lambda l, b: np.abs(b) > 20,
    "field": lambda l, b: (l < 10) & (np.abs(b - 30) < 5),
    "twelve fields": lambda l, b: (l % 90 < 6) & (np.abs((b + 25) % 50 - 25) < 3),
    "plane": lambda l, b: np.abs(b) < 5,
    "hemisphere": lambda l, b: b > 0,
}


def survey(footprint):
    rng = np.random.default_rng(0)
    l, b = rng.uniform(0, 360, 100_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 100_000)))
    table = Table({"l": l, "b": b, "rm": rng.normal(0, 20, len(l)), "rm_err": np.ones(len(l))})
    return pf.read_catalog(table[FOOTPRINTS[footprint](l, b)][:400])


def planned(catalog, model=None, **flags):
    return plan_fit(catalog, resolve_model(model, **flags), samples=0, seed=0)


@pytest.mark.parametrize("footprint", FOOTPRINTS)
def test_the_papers_model_is_the_default_only_where_the_sky_is_covered(footprint):
    plan, covered = planned(survey(footprint), nside=8), footprint.startswith("sky")
    assert plan.model == replace(NAMED_MODELS["paper" if covered else "multiscale"], nside=8)
    assert any("of the sky lies within" in text for text in plan.catalog.warnings) != covered


def test_a_name_a_file_or_a_flag_of_the_papers_model_holds_on_a_field(tmp_path):
    (path := tmp_path / "model.toml").write_text("nside = 8")
    for model in "paper", pf.Model(), path:
        assert not planned(survey("field"), model).model.multiscale
    for flag in {"noise": "paper"}, {"dispersion": "vip"}, {"count_twice": True}:
        assert not planned(survey("field"), **flag).model.multiscale


def test_validate_chooses_once_for_all_folds_and_says_why(run, tmp_path, monkeypatch):
    def fold(plan, rows, *_):
        models.append(plan.model.multiscale)
        names = "residual", "coverage_68", "coverage_95", "log_density"
        return dict.fromkeys(names, np.ones(len(rows))), True

    models = []
    monkeypatch.setattr(validation, "_fold", fold)
    survey("field").to_table().write(path := tmp_path / "field.fits")
    assert run("validate", path, "--folds", 2, "-q")[2].count("fitting the multiscale model") == 1
    assert "multiscale" not in run("validate", path, "--folds", 2, "--model", "paper", "-q")[2]
    assert models == [True, True, False, False]


@pytest.mark.slow
def test_on_a_field_whose_mean_rm_is_250_the_stated_error_is_within_a_factor_of_two():
    truth = pf.simulate(sky="continuous", field=4, sources=600, sigma_e=6, nside=2, seed=3)
    rows, new = replace(truth.catalog, rm=truth.catalog.rm + 250), np.arange(600) % 3 == 0
    with pytest.warns(pf.FaradayWarning, match="fitting the multiscale model"):
        fit = pf.fit(rows[~new], nside=2, samples=0)
    phi, std = fit.at(rows.l[new], rows.b[new])
    assert 0.5 < np.std((phi - 250 - truth.phi_g[new]) / std) < 2
    assert fit.sigma_e == pytest.approx(6, rel=0.15)
