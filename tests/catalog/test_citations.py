"""Bibcodes as authors and years."""

from dataclasses import replace

import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.catalog.citations import _NAMES, citation, with_names
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import MAO_2010, TAYLOR_2009

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.mark.parametrize(
    ("catalog", "name", "reference"),
    [
        (TAYLOR_2009, "Taylor 2009", "ApJ 702, 1230 (2009)"),
        ("2001ApJ...547L.111C", "Clarke 2001", "ApJ 547, L111 (2001)"),
        ("2031A&A...699A...7X", "X. 2031 (A&A 699, A7)", "A&A 699, A7 (2031)"),
        ("2026arXiv260516917T", "T. 2026 (arXiv:2605.16917)", "arXiv:2605.16917 (2026)"),
        ("2012arXiv1209.0438H", "H. 2012 (arXiv:1209.0438)", "arXiv:1209.0438 (2012)"),
        ("10.1000/xyz", "10.1000/xyz", "doi:10.1000/xyz"),
        ("my survey", "my survey", None),
        ("2024_field_catalogue", "2024_field_catalogue", None),
    ],
)
def test_a_bibcode_becomes_author_and_year(catalog, name, reference):
    assert citation(catalog) == (name, reference)
    assert with_names(f"rows of {catalog}, then") == f"rows of {name}, then"


def test_each_known_name_has_the_initial_and_year_of_its_bibcode():
    assert len(set(_NAMES.values())) == len(_NAMES)
    for bibcode, name in _NAMES.items():
        assert citation(bibcode).name == name
        assert bibcode.startswith("10.") or (name[0] == bibcode[-1] and bibcode[:4] in name)


def test_every_public_bibcode_is_named_as_its_file_is(data_dir):
    files = [
        path for name in ("paper-era", "later", "modern") for path in (data_dir / name).iterdir()
    ]
    rows = pf.read_catalog(files)
    for file, catalog in set(zip(rows.file.tolist(), rows.catalog.tolist(), strict=True)):
        name, reference = citation(catalog)
        author = "".join(filter(str.isalpha, name.rpartition(" ")[0]))
        assert reference is None or file.startswith(author), (file, name)


def test_a_name_from_the_report_can_be_trusted(small_truth):
    names = np.where(np.arange(2000) < 50, MAO_2010, TAYLOR_2009)
    rows = apply_split(replace(small_truth.catalog, catalog=names), None, trust=("mao 2010",))[0]
    assert np.array_equal(rows.vip, names == MAO_2010)
