"""The search on each point's own scale, against a table of every distance."""

import numpy as np
from dense_bands import scattered
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_faraday.kernels.scaled_search import ScaledSearch


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 300), st.integers(0, 2**32), st.sampled_from([0.5, 30, np.inf]))
def test_it_finds_the_nearest_point_that_is_not_deeper(size, seed, within):
    rng, points, targets = (
        np.random.default_rng(seed),
        *(scattered(n, seed + n)[0] for n in (size, 400)),
    )
    units = 10 ** rng.uniform(-5, 0, size)
    depths, own = (np.where(rng.random(n) < 0.2, np.nan, rng.random(n)) for n in (size, 400))
    sines = np.linalg.norm(np.cross(targets[:, None], points), axis=2)
    table = np.arctan2(sines, targets @ points.T) / units
    table[(own[:, None] < depths) | (table > within)] = np.inf
    labels, distances = ScaledSearch.of(points, units, depths).nearest(targets, own, within)
    np.testing.assert_allclose(distances, table.min(axis=1), rtol=1e-7)
    np.testing.assert_array_equal(labels, np.where(np.isinf(distances), -1, table.argmin(axis=1)))


def test_of_a_point_that_is_listed_many_times_the_first_is_found():
    points, anywhere = np.tile([0.0, 0.0, 1.0], (100, 1)), np.full(100, np.nan)
    search = ScaledSearch.of(points, np.ones(100), anywhere)
    assert search.nearest(np.array([[0.6, 0, 0.8], [0, 0, 1]]), anywhere[:2])[0].tolist() == [0, 0]
