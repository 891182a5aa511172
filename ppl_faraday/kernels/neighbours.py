"""Choosing the few points from which another is predicted. Points are unit vectors."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.sphere.pixels import FINEST_NSIDE, finest_pixel

#: How many thinnings there are, in even ratios, down to so few points that they span the sky.
_THINNINGS, _COARSEST = 8, 24

#: For each point wanted of a thinning, it offers only this many of its nearest. If nearly all of
#: those are chosen already, its scale is covered, and farther ones belong to the next.
_OFFERED = 5


def coarse_to_fine(nested: Ints, nside: int, variance: Floats | None = None) -> Ints:
    """An order in which every prefix is spread evenly over the occupied sky.

    Args:
        nested: the points' NESTED pixels at the resolution `nside`.
        variance: of each point's value. The precise ones then come first, and not random ones.
    """
    shuffled = np.random.default_rng(0).permutation(len(nested))
    if variance is not None:
        shuffled = shuffled[np.argsort(variance[shuffled], kind="stable")]
    by_pixel = np.argsort(nested[shuffled], kind="stable")
    level = _levels(nested[shuffled][by_pixel], by_pixel, 2 * nside.bit_length() - 2)
    return shuffled[np.argsort(-level, kind="stable")]


@compiled()
def _levels(pixels: Ints, points: Ints, most: int) -> Ints:
    """For each point, how many last bits the sorted `pixels` can lose with it first in its own."""
    level, count = np.zeros(len(points), np.int8), len(points)
    for bits in range(1, most + 1):
        left = 0
        for i in range(count):
            if left and pixels[left - 1] == pixels[i] >> 1:
                points[left - 1] = min(points[left - 1], points[i])
            else:
                pixels[left], points[left] = pixels[i] >> 1, points[i]
                left += 1
        count = left
        for i in range(count):
            level[points[i]] = bits
    return level


def spread_order(vectors: Floats, variance: Floats | None = None) -> Ints:
    """An order of unit vectors in which every prefix is spread evenly."""
    return coarse_to_fine(finest_pixel(vectors), FINEST_NSIDE, variance)


def earlier_neighbours(
    vectors: Floats, order: Ints, count: int, skip: int = 0, far: Sequence[int] = ()
) -> Ints:
    """Each point's nearest points among those before it in `order`; −1 pads.

    Args:
        skip: so many of the first points of the order get none.
        far: how many more to take from the first quarter of those, the first sixteenth, and so on.
    """
    rank, tree = np.argsort(order), Tree.of(vectors[order])
    rank[rank < skip] = 0
    ends, found = np.cumsum([0, count, *far]), np.empty((len(order), count + sum(far)), np.int32)
    for level, (start, stop) in enumerate(pairwise(ends)):
        tree.extend(vectors, found, int(start), int(stop), below=rank // 4**level)
    return np.append(order, -1).astype(np.int32)[found]


def last_neighbours(vectors: Floats, order: Ints, near: int, own: int) -> Ints:
    """For the first points, which come after all others and in `order`, some earlier ones.

    Those are the `near` nearest, and then the `own` nearest of the first points not among them.
    """
    size, others = len(order), np.arange(len(order), len(vectors))
    found = earlier_neighbours(vectors, np.append(others, order), near, len(others))[:size]
    chosen = np.pad(found, ((0, 0), (0, own)), constant_values=-1)
    rank = np.argsort(order).astype(np.int32)
    ranks = np.where((chosen >= 0) & (chosen < size), rank[np.clip(chosen, 0, size - 1)], -1)
    Tree.of(vectors[order]).extend(vectors[:size], ranks, near, near + own, below=rank)
    chosen[:, near:] = np.append(order, -1)[ranks[:, near:]]
    return chosen


class NeighbourSearch:
    """Neighbours from near and far: the nearest points, then some of ever coarser thinnings.

    Beside a dense field the nearest points all lie in one clump, and say little of the other
    directions.

    Args:
        order: of `coarse_to_fine`, whose prefixes are the thinnings.
    """

    def __init__(self, vectors: Floats, order: Ints) -> None:
        self.tree, self._rank = Tree.of(vectors), np.argsort(order)
        sizes = np.geomspace(len(order), min(len(order), _COARSEST), _THINNINGS + 1)[1:]
        self._thinned = [Tree.of(vectors, np.sort(order[: round(size)])) for size in sizes]

    @staticmethod
    def width(near: int, far: int) -> int:
        """How many columns `of` gives."""
        return near + _THINNINGS * far

    def of(self, targets: Floats, near: int, far: int, exclude: float | None = None) -> Ints:
        """Each target's `near` nearest points in order, and `far` from each thinning; −1 pads.

        Points within the chord `exclude` of a target are left out.
        """
        chosen = np.empty((len(targets), self.width(near, far)), np.int32)
        squares = np.empty(chosen.shape)
        squares[:, :near] = self.tree.extend(targets, chosen, 0, near, beyond=exclude)
        for start, tree in zip(range(near, chosen.shape[1], far), self._thinned, strict=True):
            stop = start + far
            squares[:, start:stop] = tree.extend(targets, chosen, start, stop, beyond=exclude)
            _keep_offered(chosen, squares, start, stop, self._rank, len(tree.labels))
        return chosen


@compiled()
def _keep_offered(
    chosen: Ints, squares: Floats, start: int, stop: int, rank: Ints, size: int
) -> None:
    """Of the columns from `start` to `stop`, drop what the first `size` points do not offer."""
    for row in range(len(chosen)):
        for place in range(stop - 1, start - 1, -1):
            nearer = place - start
            for i in range(start):
                point = chosen[row, i]
                nearer += (
                    (point >= 0) & (rank[point] < size) & (squares[row, i] < squares[row, place])
                )
            if nearer < _OFFERED * (stop - start):
                break
            chosen[row, place] = -1
