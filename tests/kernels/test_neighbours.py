"""The search for neighbours, against sorting all distances."""

import numpy as np
from dense_bands import scattered
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.kernels.tree import Tree

quick = settings(derandomize=True, deadline=None, max_examples=25)


seeds = st.integers(0, 2**32)


@quick
@given(st.integers(1, 300), st.integers(1, 40), seeds, st.sampled_from([None, 0, 1e-3, 0.5]))
def test_the_tree_finds_what_sorting_all_distances_finds(size, k, seed, beyond):
    rng, vectors = np.random.default_rng(seed), scattered(size, seed)[0]
    vectors[rng.integers(size, size=size // 5)] = vectors[0]
    targets = np.vstack([vectors[:10], scattered(10, seed + 1)[0]])
    below = rng.integers(size + 1, size=len(targets))
    found = Tree.of(vectors).nearest(targets, k, beyond=beyond, below=below)
    for chords, row, limit in zip(cdist(targets, vectors), found, below, strict=True):
        allowed = np.sort(chords[:limit][chords[:limit] > (-1 if beyond is None else beyond)])[:k]
        assert list(row[len(allowed) :]) == [-1] * (k - len(allowed))
        assert len(set(row[: len(allowed)])) == len(allowed) and (row < limit).all()
        np.testing.assert_allclose(chords[row[: len(allowed)]], allowed, rtol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 400), st.integers(0, 2**32), st.sampled_from([None, 0, 1e-3, 0.5]))
def test_surroundings_are_distinct_start_with_the_nearest_and_obey_the_exclusion(
    size, seed, exclude
):
    vectors = scattered(size, seed)[0]
    found = NeighbourSearch(vectors, spread_order(vectors)).of(vectors[:20], 10, 3, exclude)
    for chords, row in zip(cdist(vectors[:20], vectors), found, strict=True):
        row, allowed = row[row >= 0], np.sort(chords[chords > (-1 if exclude is None else exclude)])
        assert len(set(row)) == len(row)
        assert set(chords[row]) <= set(allowed)
        np.testing.assert_array_equal(chords[row[:10]], allowed[:10])


def test_points_at_equal_distances_come_in_one_order_whatever_else_is_searched_for():
    rng = np.random.default_rng(0)
    lattice = np.stack(np.meshgrid(*[np.arange(7.0)] * 3), axis=-1).reshape(-1, 3) / 8
    tree, targets = Tree.of(np.tile(lattice, (2, 1))), rng.permutation(lattice)[:50]
    alone = np.vstack([tree.nearest(target[None], 9) for target in targets])
    np.testing.assert_array_equal(tree.nearest(targets, 9), alone)
