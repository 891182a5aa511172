"""Bins of a column."""

import numpy as np
import pytest

from ppl_faraday.catalog import grouping


@pytest.mark.parametrize("seed", range(5))
def test_every_value_within_the_edges_has_one_bin(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(20, rng.integers(2, 8), replace=False)) / 2
    values = rng.integers(-2, 22, 200) / 2
    names, index = grouping.binned(values, edges)
    inside = (values >= edges[0]) & (values <= edges[-1])
    assert np.array_equal(index >= 0, inside)
    assert np.all(edges[index[inside]] <= values[inside])
    assert np.all((values < edges[index + 1]) | (values == edges[-1]) | ~inside)
    assert len(set(names)) == len(edges) - 1
