"""A gap is found where RMs were cut, and nowhere else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.multiscale.parts.gaps import find_gap


def field(rng, size, l=0.0):
    return unit_vectors(l + rng.uniform(0, 10, size), rng.uniform(0, 10, size))


@given(st.integers(0, 10**6), st.floats(-5, -0.5), st.floats(0.5, 5), st.integers(0, 3))
@settings(derandomize=True, deadline=None, max_examples=30)
def test_a_cut_is_found_despite_a_few_rows_within_it(seed, low, high, strays):
    rng = np.random.default_rng(seed)
    rm = rng.normal(2, 8, 3000)
    rm = np.append(rm[(rm < low) | (rm > high)], rng.uniform(low + 0.4, high - 0.4, strays))
    assert find_gap(rm, field(rng, len(rm))) == pytest.approx((low, high), abs=0.15)


@given(
    st.integers(0, 10**6), st.integers(1, 5000), st.sampled_from([0, 0.1, 1, 5]), st.floats(-30, 30)
)
@settings(derandomize=True, deadline=None, max_examples=150)
def test_whole_or_rounded_rms_have_no_gap(seed, size, unit, mean):
    rng = np.random.default_rng(seed)
    rm = mean + 8 * rng.standard_t(3, size)
    rm = np.round(rm / unit) * unit if unit else rm
    assert find_gap(rm, field(rng, size)) == (0, 0)
    assert find_gap(rm[rm != 0], field(rng, size)[rm != 0]) == (0, 0)


def test_two_fields_with_opposite_foregrounds_have_none():
    rng = np.random.default_rng(0)
    rm = np.append(rng.normal(-40, 3, 500), rng.normal(40, 3, 500))
    assert find_gap(rm, np.vstack([field(rng, 500), field(rng, 500, l=90)])) == (0, 0)


def test_lotss_has_one_and_nvss_none(data_dir):
    found = []
    for name in "modern/OSullivan2023*", "paper-era/Taylor2009*":
        (path,) = data_dir.glob(name)
        rows = pf.read_catalog(path)
        found.append(find_gap(rows.rm, unit_vectors(rows.l, rows.b)))
    assert found == [pytest.approx((-3.76, 0.74), abs=0.01), (0, 0)]
