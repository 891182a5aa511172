"""Choosing the few points from which another is predicted. Points are unit vectors.

Vecchia's approximation puts the points in an order, and replaces each factor of the exact density
Π_i p(y_i | all earlier y) by p(y_i | a few earlier y). In an order from coarse to fine, the first
points have distant neighbours and carry the large scales, and the later ones the small scales.
`spread_order` and `earlier_neighbours` make those choices. `NeighbourSearch` chooses neighbours for
predictions at other positions.
"""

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
    """An order of the points in which every prefix is spread evenly over the occupied sky.

    The pixels are merged in pairs, again and again, and each merged cell is represented by one of
    its points. A point comes the earlier, the larger the cell that it represents.

    Args:
        nested: the points' NESTED pixels at the resolution `nside`, shape (points,).
        variance: of each point's value. A cell's most precise point then represents it, and not a
            random one.

    Returns:
        The points' indices in that order.
    """
    shuffled = np.random.default_rng(0).permutation(len(nested))
    if variance is not None:
        shuffled = shuffled[np.argsort(variance[shuffled], kind="stable")]
    by_pixel = np.argsort(nested[shuffled], kind="stable")
    level = _levels(nested[shuffled][by_pixel], by_pixel, 2 * nside.bit_length() - 2)
    return shuffled[np.argsort(-level, kind="stable")]


@compiled()
def _levels(pixels: Ints, points: Ints, most: int) -> Ints:
    """For each point, through how many mergers it stays the lowest-numbered in its cell.

    `pixels` is sorted, and `points` has the number of the point in each; both are overwritten. A
    merger drops the last bit of every pixel, and there are `most` of them.
    """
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
    """`coarse_to_fine` for unit vectors, starting from the finest pixels."""
    return coarse_to_fine(finest_pixel(vectors), FINEST_NSIDE, variance)


def earlier_neighbours(
    vectors: Floats,
    order: Ints,
    count: int,
    skip: int = 0,
    far: Sequence[int] = (),
    among: int | None = None,
) -> Ints:
    """Each point's `count` nearest points among those before it in `order`.

    Args:
        skip: so many of the first points of the order get none.
        far: how many more to take from the first quarter of the points before it, from the first
            sixteenth, and so on.
        among: only so many of the first points of the order serve as neighbours.

    Returns:
        Indices into `vectors`, shape (points, count + sum(far)); −1 pads.
    """
    rank, tree = np.argsort(order), Tree.of(vectors[order])
    rank = np.where(rank < skip, 0, np.minimum(rank, len(order) if among is None else among))
    ends, ranks = np.cumsum([0, count, *far]), np.empty((len(order), count + sum(far)), np.int32)
    for level, (start, stop) in enumerate(pairwise(ends)):
        tree.extend(vectors, ranks, int(start), int(stop), below=rank // 4**level)
    return np.append(order, -1).astype(np.int32)[ranks]


def last_neighbours(
    vectors: Floats, order: Ints, near: int, extra: int, among: int | None = None
) -> Ints:
    """Earlier neighbours for new points, which come after all the others in Vecchia's order.

    The new points are the first `len(order)` of `vectors`, and follow each other in `order`. Each
    gets its `near` nearest earlier points of either kind, and then the `extra` nearest earlier new
    points that are not among those. Only the first `among` of the new points serve as neighbours.

    Returns:
        Indices into `vectors`, shape (new points, near + extra); −1 pads.
    """
    size, others = len(order), np.arange(len(order), len(vectors))
    among, whole = size if among is None else among, np.append(others, order)
    nearest = earlier_neighbours(vectors, whole, near, len(others), among=len(others) + among)[
        :size
    ]
    chosen = np.pad(nearest, ((0, 0), (0, extra)), constant_values=-1)
    rank = np.argsort(order).astype(np.int32)
    ranks = np.where((chosen >= 0) & (chosen < size), rank[np.clip(chosen, 0, size - 1)], -1)
    Tree.of(vectors[order]).extend(
        vectors[:size], ranks, near, near + extra, below=np.minimum(rank, among)
    )
    chosen[:, near:] = np.append(order, -1)[ranks[:, near:]]
    return chosen


class NeighbourSearch:
    """Neighbours from near and far: the nearest points, then some of ever coarser thinnings.

    Beside a dense field the nearest points all lie in one clump, and say little of the other
    directions. A thinning is a subset of the points that is spread evenly, so its nearest members
    lie farther off and on all sides.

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
        """Each target's `near` nearest points in order, and then up to `far` from each thinning.

        Points within the chord `exclude` of a target are left out.

        Returns:
            Indices of points, shape (targets, `width(near, far)`); −1 pads.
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
    """Drop from `chosen[:, start:stop]` the points that lie beyond what their thinning offers.

    The thinning holds the points whose `rank` is below `size`. `nearer` counts those of them, in
    any column, that lie nearer to the target than the candidate does.
    """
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
