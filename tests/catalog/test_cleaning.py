"""Which rows are left out, and why."""

import warnings

import numpy as np
import pytest
from astropy.table import Table
from forms import Sources
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ppl_faraday as pf
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.covariates import column
from ppl_faraday.catalog.read import read_catalog
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.fitting.against_fit import read_against

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

NAMES = ["l", "b", "rm", "rm_err", "catalog", "type", "Ncomp", "polint"]
NAN = np.nan
MIXED = [
    (10, 0, 1, 1, "A", "AGN", 1, NAN),
    (10, 0, 1, 1, "A", "AGN", 1, NAN),  # 1: row 0 again
    (10, 0, 2, 1, "A", "AGN", 1, NAN),  # shares only a position
    (20, 0, 3, 1, "A", "Pulsar", 1, NAN),  # 3
    (30, 0, 4, 0, "A", "", 1, NAN),  # 4
    (40, 0, NAN, 1, "A", "", 1, NAN),  # 5
    (NAN, 0, 5, 1, "A", "", 1, NAN),  # 6
    (50, 0, 6, 1, "A", "", 2, 0.1),  # 7: the weaker component, despite its smaller error
    (50, 0, 7, 2, "A", "", 2, 0.9),
    (0.002, 0, 8, 3, "A", "", 1, NAN),  # 9: 14″ from the next, across l = 0
    (359.998, 0, 9, 2, "B", "", 1, NAN),
]
DEFAULT = {
    1: "repeated row",
    3: "pulsar",
    4: "missing or non-positive error",
    5: "missing or unusable RM",
    6: "missing position",
    7: "weaker Faraday component",
}


def table(rows):
    return Table(rows=rows, names=NAMES)


def reasons(catalog):
    return dict(catalog.dropped.iterrows("row", "reason"))


def test_defaults_record_every_row_and_warn_once():
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        catalog = read_catalog(table(MIXED))
    assert reasons(catalog) == DEFAULT
    assert catalog.row.tolist() == [0, 2, 8, 9, 10]
    assert [(w.category, str(w.message)) for w in issued] == [(FaradayWarning, *catalog.warnings)]
    assert catalog.warnings[0].startswith("Left out 6 of 11 rows")
    assert catalog.notes[0].startswith("2 rows lie within 30″")


@pytest.mark.parametrize(
    ("switch", "row"),
    [
        ({"drop_repeats": False}, 1),
        ({"drop_pulsars": False}, 3),
        ({"missing_error": 5.0}, 4),
        ({"drop_components": False}, 7),
    ],
)
def test_each_switch_keeps_only_its_own_rows(switch, row):
    catalog = read_catalog(table(MIXED), cleaning=Cleaning(**switch))
    assert reasons(catalog) == {k: reason for k, reason in DEFAULT.items() if k != row}
    assert catalog.rm_err[catalog.row == row] == switch.get("missing_error", 1)


def test_best_match_keeps_the_smaller_error_within_the_radius():
    best = read_catalog(table(MIXED), cleaning=Cleaning(drop_matches=True))
    assert reasons(best) == DEFAULT | {9: "better measured in another catalogue"}
    tight = read_catalog(table(MIXED), cleaning=Cleaning(drop_matches=True, match_radius=14))
    assert reasons(tight) == DEFAULT


def test_components_without_a_strength_keep_the_smallest_error_of_each_catalogue():
    rows = [
        (5, 5, k, error, name, "", 2, NAN) for k, (error, name) in enumerate(["3A", "2A", "4B"])
    ]
    assert read_catalog(table(rows)).rm_err.tolist() == [2, 4]


def test_a_repeat_is_found_across_formats(tmp_path):
    single = Table({"l": [10.1], "b": [20.2], "rm": [3.3], "rm_err": [0.7]}, dtype=["f4"] * 4)
    single["catalog"] = TAYLOR_2009
    single.write(tmp_path / "a.csv")
    assert len(read_catalog([single, tmp_path / "a.csv"])) == 1


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32 - 1), drop_matches=st.booleans())
def test_outcome_does_not_depend_on_row_order(seed, drop_matches):
    rng = np.random.default_rng(seed)
    choices = (
        [10, 10.005, 10.01],
        [0],
        [-1, 1, 2],
        [0, 1, 2],
        list("ABC"),
        [""],
        [1, 2],
        [NAN, 1, 2],
    )
    rows = Table([rng.choice(values, 30) for values in choices], names=NAMES)
    rows["vip"] = rng.random(30) < 0.5
    outcomes = []
    for ordered in (rows, rows[rng.permutation(30)]):
        catalog = read_catalog(ordered, cleaning=Cleaning(drop_matches=drop_matches))
        assert sorted([*catalog.row, *catalog.dropped["row"]]) == list(range(30))
        kept = catalog.to_table().iterrows("l", "rm", "rm_err", "catalog", "vip")
        outcomes.append((sorted(kept), sorted(catalog.dropped["reason"]), catalog.notes))
    assert outcomes[0] == outcomes[1]


@pytest.fixture
def taylor():
    return table([(10, 0, 1, 10, TAYLOR_2009, "", 1, NAN), (20, 0, 1, 10, "A", "", 1, NAN)])


def test_only_taylor_errors_are_scaled(taylor):
    assert_allclose(read_catalog(taylor).rm_err, [12.2, 10])
    assert_allclose(read_catalog(taylor, cleaning=Cleaning(scale_taylor=False)).rm_err, 10)
    taylor.meta["ERRSCALD"] = True
    assert_allclose(read_catalog(taylor).rm_err, 10)


@pytest.mark.parametrize(("name", "columns"), [("a.fits", 5), ("a.ecsv", 5), ("a.csv", None)])
def test_saved_errors_are_not_scaled_twice(tmp_path, taylor, name, columns):
    saved = read_catalog(taylor).to_table()
    saved[saved.colnames[:columns]].write(tmp_path / name)
    assert_allclose(read_catalog(tmp_path / name).rm_err, [12.2, 10])


def test_a_file_name_alone_does_not_scale_errors(tmp_path):
    (tmp_path / "Taylor2009.csv").write_text("l,b,rm,rm_err\n1,2,3,4\n")
    with pytest.warns(FaradayWarning, match="errors were not scaled"):
        assert read_catalog(tmp_path / "Taylor2009.csv").rm_err == 4


def test_an_input_that_loses_every_row_is_named():
    with pytest.raises(InputError, match=r"no usable row.*pulsar: 1.*--keep-galactic"):
        read_catalog(table(MIXED[3:4]))
    catalog = read_catalog([table(MIXED[:1]), table(MIXED[3:4])])
    assert catalog.warnings[0].startswith("table~2: no usable row")


@pytest.mark.parametrize("setting", [{"missing_error": 0}, {"match_radius": NAN}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(InputError, match="positive"):
        Cleaning(**setting)


def read(tables, **cleaning):
    return pf.read_catalog(tables, cleaning=pf.Cleaning(**cleaning))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32 - 1))
def test_the_best_row_of_each_identifier_stays(seed):
    table, rng = Sources(seed % 5, 20).table(), np.random.default_rng(seed)
    table["id"] = rng.choice(["a", "b", "c", ""], 20)
    kept = read(table, best_per="ID").row
    for name in "abc":
        own = table["id"] == name
        assert table["rm_err"][kept][own[kept]].tolist() == sorted(table["rm_err"][own])[:1]
    assert set(np.flatnonzero(table["id"] == "")) <= set(kept)


@pytest.mark.parametrize("scale", [1, 1.22])
def test_copies_are_known_by_their_values(scale):
    original, copy = Sources(0).table(), Sources(0).table()
    original["catalog"] = TAYLOR_2009
    copy["ra"] += 0.001
    copy["rm_err"] = (scale * copy["rm_err"]).round(2)
    copy["rm"][0] += 1  # a measurement of its own
    for tables in [original, copy], [copy, original]:
        catalog = read(tables)
        assert sorted(catalog.catalog) == [TAYLOR_2009] * 5 + [catalog.dropped["catalog"][0]]
        assert set(catalog.dropped["reason"]) == {"repeated row of another catalogue"}
        best = read(tables, drop_matches=True)
        assert_allclose(best[best.row > 0].rm_err, 1.22 * original["rm_err"][1:])
    assert len(read([original, copy], drop_repeats=False)) == 10


def test_galactic_objects_are_left_out():
    inside = [" SNR", "HII", "H II region", "PN", "radio star", "Galactic"]
    beyond = ["GAL", "HII galaxy", "star-forming", "extragalactic", "Active Galactic Nucleus", ""]
    table = Sources(0, 12).table()
    table["type"] = inside + beyond
    assert read(table).row.tolist() == list(range(6, 12))
    assert len(read(table, drop_pulsars=False)) == 12


def test_pulsars_are_known_by_their_names():
    rows = Sources(0, 4).table()
    rows["name"] = ["PSR B0329+54", "PSRJ0034-0721", "J0034-0721", "PKS 0130-17"]
    assert reasons(read(rows)) == {0: "pulsar", 1: "pulsar"}
    rows.remove_column("name")
    rows["PSRJ"] = ["J0034-0721", "", "J0452-1759", ""]
    assert read(rows).row.tolist() == [1, 3]
    assert len(read(rows, drop_pulsars=False)) == 4


@pytest.mark.parametrize(("spread", "kept"), [(4, 24), (80, 12)])
def test_lobes_at_one_position_are_no_faraday_components(spread, kept):
    rows = [(k // 2, 5, k + k % 2 * spread, 2, "A", "", 2, NAN) for k in range(24)]
    assert len(read(table(rows))) == kept


def published(size=60):
    """Rows with Taylor's rounding and errors, and no name."""
    rows, rng = Sources(0, size).table(), np.random.default_rng(0)
    rows["rm"], rows["rm_err"] = rng.normal(0, 40, size).round(1), rng.uniform(2, 20, size).round(1)
    return rows


@pytest.mark.parametrize("name", ["Taylor2009", "NVSS"])
def test_taylors_values_under_a_name_like_its_own_get_its_factor_once(name):
    rows = published()
    rows["catalog"] = name
    assert_allclose(read(rows).rm_err, 1.22 * rows["rm_err"])
    assert_allclose(read(rows, scale_taylor=False).rm_err, rows["rm_err"])
    for scaled in 1.22 * rows["rm_err"], (1.22 * rows["rm_err"]).round(1):
        rows["rm_err"] = scaled
        assert_allclose(read(rows).rm_err, scaled)


def test_copies_of_taylors_rows_get_its_factor_beside_it_and_against_a_fit_of_it():
    original, copy = published(), published()
    original["catalog"], copy["catalog"], copy["vip"] = TAYLOR_2009, "redshifts", True
    copy["rm"][0] += 1  # a measurement of its own
    expected = copy["rm_err"] * np.where(np.arange(60), 1.22, 1)
    both = read([original, copy])
    assert_allclose(both[both.catalog == "redshifts"].rm_err, expected)
    fit = pf.fit(original, model="paper", nside=2, samples=0)
    assert_allclose(read_against(fit, copy).rm_err, expected)
    assert_allclose(read_against(fit, original).rm_err, 1.22 * original["rm_err"])


def test_a_redshift_of_zero_is_unknown(small_fit):
    rows = Sources(0, 3).table()
    rows["z"] = [0, 0.001, 1]
    assert column(read(rows), "z").values.mask.tolist() == [True, False, False]
    rest = np.ma.filled(pf.residuals(small_fit, rows)["rrm_rest"], NAN)
    assert np.isnan(rest).tolist() == [True, False, False]
