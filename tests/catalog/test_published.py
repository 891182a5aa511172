"""The published catalogues, when PPL_FARADAY_DATA points to them."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.read import read_catalog
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import MAO_2010, TAYLOR_2009
from ppl_faraday.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def test_paper_era(data_dir):
    catalog = read_catalog(sorted(data_dir.glob("paper-era/*")))
    assert (len(catalog), len(catalog.dropped)) == (41_295, 0)
    assert np.sum(catalog.catalog == TAYLOR_2009) == 37_543
    assert np.sum((catalog.catalog == MAO_2010) & (catalog.b > 0)) == 472
    assert not catalog.warnings
    old, leader = catalog.file == "SimardNormandin1981.fits", leaders(catalog)
    assert np.isin(leader[old], leader[catalog.catalog == TAYLOR_2009]).sum() > 390
    assert MAO_2010 not in catalog.position_errors


def test_later_equals_what_astropy_reads(data_dir):
    paths = sorted(data_dir.glob("later/*"))
    catalog = read_catalog(paths)
    assert (len(catalog), len(catalog.dropped)) == (5_457, 2_472)
    for path in paths:
        own = catalog[catalog.file == path.name]
        table = Table.read(path, format="fits")[own.row]
        for name in ("b", "rm", "rm_err"):
            assert_array_equal(getattr(own, name), table[name])
        assert_allclose(own.l, table["l"] % 360)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("awkward/Kim2016.fits", "non-positive error: 49"),
        ("awkward/Riseley2020_PSR.fits", "pulsar: 33"),
        ("awkward/VanEck2011.dat", "no header line"),
        ("published/opp14_foreground.fits", "HEALPix map"),
    ],
)
def test_refused_with_the_cause(data_dir, name, cause):
    with pytest.raises(InputError, match=cause):
        read_catalog(data_dir / name)


@pytest.mark.parametrize(
    ("name", "switches", "rows"),
    [
        ("Kim2016.fits", {"missing_error": 10}, 49),
        ("Riseley2020_PSR.fits", {"drop_pulsars": False}, 33),
        ("Tabara1980.fits", {}, 692),
        ("example_table.tsv", {}, 194),
    ],
)
def test_awkward_files(data_dir, name, switches, rows):
    assert len(read_catalog(data_dir / "awkward" / name, cleaning=Cleaning(**switches))) == rows


def test_truncated_declinations_give_way_to_l_and_b(data_dir):
    text = read_catalog(data_dir / "awkward/example_table.tsv")
    assert_allclose(text.b, read_catalog(data_dir / "paper-era/VanEck2011.fits").b, atol=1e-4)


def test_ragged_text_equals_its_rmtable_copy(data_dir):
    columns = {"l": 1, "b": 2, "rm": 11, "rm_err": 12}
    text = read_catalog(data_dir / "awkward/VanEck2011.dat", columns=columns)
    copy = read_catalog(data_dir / "paper-era/VanEck2011.fits")
    for name in columns:
        assert_allclose(getattr(text, name), getattr(copy, name), atol=1e-4)
