"""A k-d tree of unit vectors, for nearest neighbours that must also meet some condition.

The search can pass over points that are too near, too late in an order, or chosen already. SciPy's
cannot, so it has to find several times as many as are wanted. Its boxes are also loose, which makes
it slow for a position far from a lone field. Distances are chords, 2 sin(θ/2) at an angle θ.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import (
    WIDTH,
    any_below,
    if_below,
    if_equal,
    load,
    maximum,
    splat,
    squared_length,
    store,
    total,
    zeros,
)
from ppl_faraday.resources import thread_ranges


class Tree(NamedTuple):
    """Node 1 is the root, and nodes 2n and 2n + 1 hold the halves of node n.

    Attributes:
        vectors, labels: the points in the tree's order, and the number that each goes by.
        boxes: each node's lowest and highest coordinates, shape (nodes, 2, 3).
        spans: where each node's points start and stop, and their lowest label; shape (nodes, 3).
    """

    vectors: Floats
    labels: Ints
    boxes: Floats
    spans: Ints

    @classmethod
    def of(cls, vectors: Floats, labels: Ints | None = None) -> "Tree":
        """The tree of `vectors[labels]`, by default of all. A point's label is its index."""
        labels = np.arange(len(vectors)) if labels is None else labels
        nodes = 2 << (max(len(labels) - 1, 0) // 12).bit_length()  # at most 12 points in a leaf
        boxes, spans = np.zeros((nodes, 2, 3)), np.zeros((nodes, 3), np.int32)
        tree = cls(np.array(vectors[labels], float, order="C"), labels.astype("i4"), boxes, spans)
        _build(*tree)
        return tree

    def nearest(
        self, targets: Floats, k: int, *, beyond: float | None = None, below: Ints | None = None
    ) -> Ints:
        """The labels of each target's k nearest points, nearest first; shape (targets, k), −1 pads.

        Args:
            targets: unit vectors, shape (targets, 3).
            beyond: leave out the points within this chord.
            below: for each target, leave out the labels from this one up.
        """
        chosen = np.empty((len(targets), k), np.int32)
        self.extend(targets, chosen, 0, k, beyond=beyond, below=below)
        return chosen

    def extend(
        self,
        targets: Floats,
        chosen: Ints,
        start: int,
        stop: int,
        *,
        beyond: float | None = None,
        within: float = np.inf,
        below: Ints | None = None,
    ) -> Floats:
        """Fill `chosen[:, start:stop]` with the nearest labels that its earlier columns lack.

        Points at a chord of `within` or more are left out. The other arguments are as in `nearest`.

        Returns:
            The squared chords of the new columns, infinite where they are padded.
        """
        targets, squares = (
            np.ascontiguousarray(targets, float),
            np.empty_like(chosen[:, start:stop], float),
        )
        limits = np.full(len(targets), np.iinfo(np.int32).max if below is None else below, np.int32)
        reach = -1.0 if beyond is None else float(beyond) ** 2, float(within) ** 2

        def part(first: int, last: int) -> None:
            rows = slice(first, last)
            outputs = chosen[rows], squares[rows]
            _search(self, targets[rows], limits[rows], *reach, start, *outputs)

        thread_ranges(part, len(targets) if stop > start else 0)
        return squares


@inlined
def _halve(vectors: Floats, labels: Ints, low: int, high: int, axis: int) -> int:
    """Reorder a range about its median along an axis, by Hoare's selection, and say where it is."""
    middle, high = (low + high) // 2, high - 1
    while low < high:
        pivot, i, j = vectors[middle, axis], low, high
        while i <= j:
            while vectors[i, axis] < pivot:
                i += 1
            while vectors[j, axis] > pivot:
                j -= 1
            if i <= j:
                labels[i], labels[j] = labels[j], labels[i]
                for coordinate in range(3):
                    vectors[i, coordinate], vectors[j, coordinate] = (
                        vectors[j, coordinate],
                        vectors[i, coordinate],
                    )
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)
    return middle


@compiled()
def _build(vectors: Floats, labels: Ints, boxes: Floats, spans: Ints) -> None:
    """Fill in a `Tree` from the root down, halving each node along its box's longest side."""
    spans[1, 1] = len(labels)
    for node in range(1, len(spans)):
        low, high = spans[node, 0], spans[node, 1]
        widest, width, lowest = 0, 0.0, np.iinfo(np.int32).max
        for axis in range(3):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                least, most = min(least, vectors[i, axis]), max(most, vectors[i, axis])
                lowest = min(lowest, labels[i])
            boxes[node, 0, axis], boxes[node, 1, axis], spans[node, 2] = least, most, lowest
            if most - least > width:
                widest, width = axis, most - least
        if 2 * node < len(spans):
            middle = _halve(vectors, labels, low, high, widest)
            spans[2 * node, 0], spans[2 * node, 1] = low, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, high


#: In the lanes that describe `WIDTH` targets, the rows after their three coordinates: each one's
#: limit on the labels, and the first of the labels that it has chosen already.
_LIMIT, _CHOSEN = 3, 4


@inlined
def _to_node(boxes: Floats, spans: Ints, node: int, targets: Floats) -> tuple[Any, float]:
    """Each lane's squared distance to a node's box, or infinity if it can use none; and the sum."""
    index = np.uint64(node)
    x, y, z = load(targets, 0), load(targets, 1), load(targets, 2)
    gap = squared_length(
        maximum(maximum(boxes[index, 0, 0] - x, x - boxes[index, 1, 0]), 0.0),
        maximum(maximum(boxes[index, 0, 1] - y, y - boxes[index, 1, 1]), 0.0),
        maximum(maximum(boxes[index, 0, 2] - z, z - boxes[index, 1, 2]), 0.0),
    )
    lowest = splat(float(spans[index, 2]))
    return if_below(lowest, load(targets, _LIMIT), gap, splat(np.inf)), total(gap)


@inlined
def _insert(best: Floats, names: Floats, place: int, square: Any, label: Any) -> None:
    """Insert a point into each lane's sorted list, behind its equals. Row `place` is the last."""
    while True:
        ahead = load(best, place - 1) if place else splat(-1.0)
        name_ahead, here = load(names, max(place - 1, 0)), load(best, place)
        name_here = if_below(square, here, label, load(names, place))
        store(best, place, if_below(square, ahead, ahead, if_below(square, here, square, here)))
        store(names, place, if_below(square, ahead, name_ahead, name_here))
        if not any_below(square, ahead):
            return
        place -= 1


@inlined
def _visit(
    tree: Tree,
    targets: Floats,
    least: float,
    best: Floats,
    names: Floats,
    stack: tuple[Ints, Floats],
) -> None:
    """Fill `best` and `names` with the nearest points' squared chords and labels, for each lane.

    The search is depth first, and visits the half of a node first that is nearer on average. A node
    is skipped if its box lies beyond the last of `best` in every lane.
    """
    (vectors, labels, boxes, spans), (waiting, gaps) = tree, stack
    x, y, z, never = load(targets, 0), load(targets, 1), load(targets, 2), splat(np.inf)
    last, found, depth, waiting[0] = len(best) - 1, 0, 1, 1
    store(gaps, 0, _to_node(boxes, spans, 1, targets)[0])
    while depth:
        depth -= 1
        node = waiting[depth]
        if not any_below(load(gaps, depth), load(best, last)):
            continue
        if 2 * node < len(spans):
            left, left_sum = _to_node(boxes, spans, 2 * node, targets)
            right, right_sum = _to_node(boxes, spans, 2 * node + 1, targets)
            to_left, to_right = depth + (right_sum >= left_sum), depth + (right_sum < left_sum)
            waiting[to_left], waiting[to_right], depth = 2 * node, 2 * node + 1, depth + 2
            store(gaps, to_left, left)
            store(gaps, to_right, right)
            continue
        for i in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
            label = splat(float(labels[i]))
            square = squared_length(vectors[i, 0] - x, vectors[i, 1] - y, vectors[i, 2] - z)
            square = if_below(splat(least), square, square, never)
            square = if_below(label, load(targets, _LIMIT), square, never)
            if any_below(square, load(best, last)):
                for row in range(_CHOSEN, len(targets)):
                    square = if_equal(label, load(targets, row), never, square)
                if any_below(square, load(best, last)):
                    _insert(best, names, min(found, last), square, label)
                    found += 1


@compiled()
def _search(
    tree: Tree,
    targets: Floats,
    limits: Ints,
    least: float,
    most: float,
    start: int,
    chosen: Ints,
    squares: Floats,
) -> None:
    """The loop of `Tree.extend`, which searches for `WIDTH` consecutive targets at once.

    That is quickest if they lie close together. A point qualifies if its squared chord lies between
    `least` and `most`, and its label is below the target's limit.

    Points at equal distances come in the order in which they are found, which must not depend on
    the other targets. So one point more is found, and a target with any tie is searched for again,
    in all the lanes.
    """
    size, k = squares.shape
    stack = np.empty(64, np.int64), zeros(64)  # it has a node for each level, of at most 32
    lanes, best, names = zeros(_CHOSEN + start), zeros(k + 1), zeros(k + 1)
    tied, first, ties = np.empty(WIDTH, np.int64), 0, 0
    while first < size or ties:
        alone = ties > 0
        ties -= alone
        for lane in range(WIDTH):
            row = tied[ties] if alone else min(first + lane, size - 1)
            for axis in range(3):
                lanes[axis, lane] = targets[row, axis]
            lanes[_LIMIT, lane] = limits[row]
            for j in range(start):
                lanes[_CHOSEN + j, lane] = chosen[row, j]
        for j in range(k + 1):
            store(best, j, splat(most))
            store(names, j, splat(-1.0))
        _visit(tree, lanes, least, best, names, stack)
        for lane in range(1 if alone else min(WIDTH, size - first)):
            row, has_tie = tied[ties] if alone else first + lane, False
            for j in range(k):
                squares[row, j] = best[j, lane] if best[j, lane] < most else np.inf
                chosen[row, start + j] = names[j, lane]
                has_tie |= (best[j, lane] < most) & (best[j, lane] == best[j + 1, lane])
            if has_tie and not alone:
                tied[ties], ties = row, ties + 1
        first += 0 if alone else WIDTH
