"""Cuts that choose rows by a condition on their columns."""

import numpy as np
import pytest
from astropy.table import MaskedColumn
from forms import Sources
from numpy.testing import assert_allclose

import ppl_faraday as pf

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def read(tables, **cleaning):
    return pf.read_catalog(tables, cleaning=pf.Cleaning(**cleaning))


@pytest.fixture
def survey():
    table = Sources(0).table()
    table["snr"] = MaskedColumn(np.float32([0.7, 8, 20, 9, 3]), mask=[0, 0, 0, 1, 0])
    table["good"], table["S/N"] = [True, True, False, True, True], [1, 2, 3, 4, 5]
    table["kind"], table["id"] = ["AGN", "QSO", "agn", "", "FRB"], ["a", "a", "b", "", ""]
    return table


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("snr >= 8", [1, 2]),
        ("not snr >= 8", [0, 4]),
        ("SNR>=8 & good", [1]),
        ("snr = 0.7 || !good", [0, 2]),
        ("good == false", [2]),
        ("kind in ('agn', \"FRB\")", [0, 2, 4]),
        ("1 < `S/N` <= 3 or abs(-snr) / 2 == 1.5", [1, 2, 4]),
        (["good", "`S/N` > 3"], [3, 4]),
    ],
)
def test_cuts(survey, where, rows):
    catalog = read(survey, where=where)
    assert catalog.row.tolist() == rows
    assert set(catalog.dropped["reason"]) == {"cut by --where"}
    assert_allclose(catalog.dropped["rm"], np.delete(survey["rm"], rows))


def test_a_cut_sees_the_galactic_position_and_hides_bad_rows(survey):
    assert read(survey, where="b > 0").row.tolist() == np.flatnonzero(Sources(0).b > 0).tolist()
    survey["dec"][2] = 999
    assert len(read(survey, where="good")) == 4
    assert len(read([survey, Sources(1).table()], where="good")) == 9


@pytest.mark.parametrize(
    "where",
    [
        "__import__('os').getcwd()",
        "snr.real > 1",
        "[x for x in snr]",
        "snr ** 9 ** 9 ** 9 > 1",
        "snr >",
        "snr > 1 # 2",
        "kind == AGN",
        "kind > 3",
        "snr",
        "(" * 500 + "snr" + ")" * 500,
        "True",
    ],
)
def test_a_cut_is_never_code(survey, where):
    with pytest.raises(pf.InputError, match="--where"):
        read(survey, where=where)
