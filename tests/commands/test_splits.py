from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.api import sweep
from ppl_faraday.catalog.splits import apply_split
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


@pytest.mark.parametrize(
    ("name", "used", "vip"),
    [
        ("bandwidth", "12345678", "12345"),
        ("polar-caps", "12345678", "12"),
        ("polar-caps-only", "12", "12"),
        ("complement", "12345678", "345"),
        ("around-polar-caps", "12346", "123"),
        ("all-vip", "12345678", "12345678"),
        ("north-polar", "12345678", "1"),
        ("south-polar", "12345678", "2"),
        (pf.Split(vip=(pf.Rule(column="SNR", min=30, max=40),)), "12345678", "34"),
        (pf.Split(vip=(pf.Rule(column="snr", equals=(10, 80)),)), "12345678", "18"),
        (pf.Split(vip=pf.Rule(rm_method="evpa*", b_min=0)), "12345678", "7"),
    ],
)
def test_splits_choose_their_rows(catalog, name, used, vip):
    rows = apply_split(catalog, name)[0]
    assert "".join(f"{rm:.0f}" for rm in rows.rm) == used
    assert "".join(f"{rm:.0f}" for rm in rows.rm[rows.vip]) == vip
    assert len(rows) + len(rows.dropped) == 8


def test_default_rule(catalog):
    assert apply_split(catalog, None)[1] == "polar-caps"
    assert apply_split(replace(catalog, vip=catalog.b < 0), None)[0].vip.sum() == 2
    rows, name = apply_split(catalog[2:], None)
    assert (name, rows.vip.any()) == ("none", False)


def test_random_split_depends_on_the_seed_and_not_on_the_order():
    catalog = pf.simulate(sources=12_000, nside=2).catalog
    vip = apply_split(catalog, "random", 1)[0].vip
    assert vip.sum() == 10_000
    assert np.array_equal(apply_split(catalog[::-1], "random", 1)[0].vip[::-1], vip)
    assert not np.array_equal(apply_split(catalog, "random", 2)[0].vip, vip)


def test_a_split_without_its_rows_says_what_it_needs(catalog):
    with pytest.raises(pf.InputError, match=r"Mao et al\. 2010 \(2010ApJ"):
        apply_split(catalog[2:], "north-polar")
    with pytest.raises(pf.InputError, match="only 8 qualify"):
        apply_split(catalog, "random")


def test_the_shipped_model_files(catalog):
    assert pf.read_model(MODELS / "paper.toml") == pf.Model()
    assert all(f"\n{name} =" in (MODELS / "paper.toml").read_text() for name in vars(pf.Priors()))
    assert pf.read_model(MODELS / "foreground.toml") == NAMED_MODELS["multiscale"]
    custom = pf.read_model(MODELS / "custom-split.toml")
    assert model_from_dict(model_to_dict(custom)) == custom
    assert type(model_to_dict(pf.Model(nside=np.int64(8)))["nside"]) is int
    rows, name = prepare(catalog, custom, 0)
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


def test_sweep_writes_table_1_skips_what_it_must_and_resumes(run, tmp_path, monkeypatch):
    simulated = pf.simulate(sources=900, nside=8, seed=8).catalog
    table = replace(
        simulated, vip=None, catalog=np.where(simulated.vip, MAO_2010, "wide")
    ).to_table()
    table.write(tmp_path / "rows.fits")
    command = "splits", tmp_path / "rows.fits", "-o", tmp_path / "sweep", "--nside", 8, "-q"
    status, _, errors = run(*command)
    assert status == 0
    assert "Heald" in errors
    found = {row["split"]: row for row in Table.read(tmp_path / "sweep" / "table1.ecsv")}
    assert set(sweep.PUBLISHED) - set(found) == {"complement", "random"}
    assert found["polar-caps"]["published_sigma_e"] == 6.9
    assert found["polar-caps"]["sigma_e"] == pf.load(tmp_path / "sweep" / "polar-caps").sigma_e
    other = pf.load(tmp_path / "sweep" / "paper-density" / "polar-caps")
    assert other.model.dispersion == "paper"
    assert (
        found["polar-caps"]["sigma_e_paper_density"]
        == other.sigma_e
        != found["polar-caps"]["sigma_e"]
    )
    assert found["polar-caps-only"]["sigma_e"] == pytest.approx(10, abs=2)
    assert found["all-vip"]["sigma_e"] > 2 * found["polar-caps"]["sigma_e"]
    assert (tmp_path / "sweep" / "splits.html").read_text().count("data:image/png") == 5
    assert run(*command)[0] == 2

    (tmp_path / "sweep" / "table1.ecsv").unlink()
    assert "already holds results" in run(*command, "--seed", 1)[2]
    monkeypatch.setattr(sweep, "fit_quietly", None)
    assert run(*command, "--split", "all-vip")[0] == 0
