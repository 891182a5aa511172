"""Choosing the few points from which another is predicted. Points are unit vectors."""

import numpy as np
from scipy.spatial import cKDTree

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.compiling import compiled
from ppl_faraday.sky.pixels import FINEST_NSIDE, finest_pixel
from ppl_faraday.threads import thread_count

_QUERY_BLOCK = 200_000

_THINNINGS, _COARSEST = 8, 24
_CANDIDATES = 5  # looked at for each point wanted, since many are already chosen


def nearest(tree: cKDTree, targets: Floats, k: int) -> Ints:
    """The k points nearest to each target, or all if there are fewer; shape (targets, k)."""
    k = min(k, tree.n)
    found = np.empty((len(targets), k), np.int32)
    for start in range(0, len(targets), _QUERY_BLOCK):
        block = slice(start, start + _QUERY_BLOCK)
        workers = thread_count() if len(targets) > 500 else 1
        found[block] = tree.query(targets[block], k, workers=workers)[1].reshape(-1, k)
    return found


def coarse_to_fine(nested: Ints, nside: int, variance: Floats | None = None) -> Ints:
    """An order in which every prefix is spread evenly over the occupied sky.

    Args:
        nested: the points' NESTED pixels at the resolution `nside`.
        variance: of each point's value. The precise ones then come first, and not random ones.
    """
    shuffled = np.random.default_rng(0).permutation(len(nested))
    if variance is not None:
        shuffled = shuffled[np.argsort(variance[shuffled], kind="stable")]
    level, left = np.zeros(len(nested), np.int8), np.arange(len(nested))
    for bits in range(1, 2 * nside.bit_length() - 1):
        left = np.sort(left[np.unique(nested[shuffled[left]] >> bits, return_index=True)[1]])
        level[left] = bits
    return shuffled[np.argsort(-level, kind="stable")]


def spread_order(vectors: Floats, variance: Floats | None = None) -> Ints:
    """An order of unit vectors in which every prefix is spread evenly."""
    return coarse_to_fine(finest_pixel(vectors), FINEST_NSIDE, variance)


def earlier_neighbours(vectors: Floats, order: Ints, count: int, skip: int = 0) -> Ints:
    """Each point's nearest points among those before it in `order`; −1 pads.

    The first `skip` points of the order get none.
    """
    size, ordered = len(vectors), vectors[order]
    neighbours = np.full((size, count), -1, np.int32)
    start = max(skip, 1)
    while start < size:
        # A tree of slightly more than the earlier points serves a whole block.
        stop = min(size, start + min(start // 5 + 1, _QUERY_BLOCK))
        tree = cKDTree(ordered[:stop], balanced_tree=False)
        found = nearest(tree, ordered[start:stop], count * 3 // 2)
        later = found >= np.arange(start, stop)[:, None]
        keep = np.argsort(later, axis=1, kind="stable")[:, :count]
        chosen = np.take_along_axis(np.where(later, -1, order[found]), keep, axis=1)
        neighbours[order[start:stop], : chosen.shape[1]] = chosen
        start = stop
    return neighbours


def last_neighbours(vectors: Floats, order: Ints, near: int, own: int) -> Ints:
    """For the first points, which come after all others and in `order`, some earlier ones.

    Those are the `near` nearest, and then the `own` nearest of the first points not among them.
    """
    size, others = len(order), np.arange(len(order), len(vectors))
    found = earlier_neighbours(vectors, np.append(others, order), near, len(others))[:size]
    chosen = np.pad(found, ((0, 0), (0, own)), constant_values=-1)
    _extend(chosen, near, near + own, earlier_neighbours(vectors[:size], order, near + own))
    return chosen


class Surroundings:
    """Neighbours from near and far: the nearest points, then some of ever coarser thinnings.

    Beside a dense field the nearest points all lie in one clump, and say little of the other
    directions.

    Args:
        order: of `coarse_to_fine`, whose prefixes are the thinnings.
    """

    def __init__(self, vectors: Floats, order: Ints) -> None:
        self.tree = cKDTree(vectors, balanced_tree=False)
        sizes = np.geomspace(len(order), min(len(order), _COARSEST), _THINNINGS + 1)[1:]
        self._thinned = [np.sort(order[: round(size)]) for size in sizes]
        self._trees = [cKDTree(vectors[points], balanced_tree=False) for points in self._thinned]

    def of(self, targets: Floats, near: int, far: int, exclude: float | None = None) -> Ints:
        """Each target's `near` nearest points in order, and `far` from each thinning; −1 pads.

        Points within the chord `exclude` of a target are left out.
        """
        chosen = np.full((len(targets), near + _THINNINGS * far), -1, np.int32)
        chosen[:, : min(near, self.tree.n)] = _beyond(self.tree, targets, near, exclude)
        for level, (points, tree) in enumerate(zip(self._thinned, self._trees, strict=True)):
            found = np.append(points, -1)[_beyond(tree, targets, _CANDIDATES * far, exclude)]
            _extend(chosen, near + level * far, near + (level + 1) * far, found)
        return chosen


def _beyond(tree: cKDTree, targets: Floats, k: int, exclude: float | None) -> Ints:
    """`nearest`, among the points farther than the chord `exclude`; −1 pads."""
    if exclude is None:
        return nearest(tree, targets, k)
    inside = tree.query_ball_point(targets, exclude, return_length=True)
    found, size_class = np.empty((len(targets), min(k, tree.n)), np.int32), np.frexp(inside)[1]
    for rows in (size_class == size for size in np.unique(size_class)):
        wide = np.pad(
            nearest(tree, targets[rows], k + inside[rows].max()),
            ((0, 0), (0, k)),
            constant_values=-1,
        )
        found[rows] = np.take_along_axis(
            wide, inside[rows, None] + np.arange(found.shape[1]), axis=1
        )
    return found


@compiled()
def _extend(chosen: Ints, start: int, stop: int, candidates: Ints) -> None:
    """Fill the columns from `start` to `stop` with the first candidates that are new."""
    for row in range(len(chosen)):
        place = start
        for candidate in candidates[row]:
            if place == stop:
                break
            seen = candidate < 0
            for i in range(start):
                seen |= chosen[row, i] == candidate
            if not seen:
                chosen[row, place] = candidate
                place += 1
