"""Model files: those that are shipped, and faulty ones."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.table import HEALD_2009, MAO_2010
from ppl_faraday.fitting.plan import prepare
from ppl_faraday.settings.model import NAMED_MODELS, model_from_dict, model_to_dict

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture(scope="module")
def catalog():
    rows = [
        (MAO_2010, 80, "RM Synthesis", 1),
        (MAO_2010, -82, "RM Synthesis", 2),
        (HEALD_2009, 60, "RM Synthesis - Pol. Int", 3),
        (HEALD_2009, 50, "RM Synthesis", 4),
        (HEALD_2009, 20, "RM Synthesis", 5),
        ("1981ApJS...45...97S", -70, "EVPA-linear fit", 6),
        ("my-survey-2", 15, "EVPA-linear fit", 7),
        ("other", 3, "", 8),
    ]
    table = Table(rows=rows, names=["catalog", "b", "rm_method", "rm"])
    table["l"], table["rm_err"], table["snr"] = 10.0, 2.0, 10 * table["rm"]
    return pf.read_catalog(table)


def test_the_shipped_files_spell_out_the_named_models():
    assert pf.read_model(MODELS / "paper.toml") == pf.Model()
    assert all(f"\n{name} =" in (MODELS / "paper.toml").read_text() for name in vars(pf.Priors()))
    assert pf.read_model(MODELS / "foreground.toml") == NAMED_MODELS["multiscale"]


def test_a_model_becomes_plain_values_and_comes_back():
    custom = pf.read_model(MODELS / "custom-split.toml")
    assert model_from_dict(model_to_dict(custom)) == custom
    assert type(model_to_dict(pf.Model(nside=np.int64(8)))["nside"]) is int


def test_the_shipped_split_chooses_rows_and_scales_errors(catalog):
    rows, name = prepare(catalog, pf.read_model(MODELS / "custom-split.toml"), 0)
    assert name == "high-latitude-synthesis"
    assert rows.rm[rows.vip].tolist() == [1, 2, 3, 4, 7]
    assert rows.rm_err.tolist() == [2, 2, 2, 2, 2, 3.4, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nsid = 4", "'nsid'. Did you mean 'nside'"),
        ("[priors]\nsigmae = 4", r"\[priors\].*'sigmae'"),
        ("[[split.vip]]\ncatalogue = 'a'", "'catalogue'"),
        ("[[error_scales]]\nrows = {b_mni = 3}\nfactor = 2", "'b_mni'"),
        ("[[error_scales]]\nrows = {b_min = 3}", "needs a `factor`"),
        ("[[error_scales]]\nrows = {catalog = 'absent'}\nfactor = 2", "matches no row"),
        ("[[split.vip]]\ncolumn = 'absent'\nmin = 1", "'absent'"),
        ("[[split.vip]]\ncolumn = 'rm_method'\nmin = 1", "holds text"),
        ("[[split.vip]]\nmin = 1", "goes with"),
        ("[priors]\nsigma_e = -1", "sigma_e must be above 0"),
        ("[priors]\nsigma_e = '6'", "sigma_e must be a finite number"),
        ("priors = 3", "table of keys"),
        ("split = ['a']", "unknown split"),
        ("noise = ", "TOML"),
    ],
)
def test_bad_model_files_name_the_cause(catalog, tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(pf.InputError, match=message):
        prepare(catalog, pf.read_model(tmp_path / "model.toml"), 0)
