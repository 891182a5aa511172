"""A k-d tree of unit vectors, for nearest neighbours that must also meet some condition.

The search can pass over points that are too near, too late in an order, or chosen already. SciPy's
cannot, so it has to find several times as many as are wanted. Its boxes are also loose, which makes
it slow for a position far from a lone field. Distances are chords, 2 sin(θ/2) at an angle θ.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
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
            _search(*self, targets[rows], limits[rows], *reach, start, chosen[rows], squares[rows])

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


@inlined
def to_box(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from (x, y, z) to a node's box, which is zero inside it."""
    index = np.uint64(node)
    x = max(max(boxes[index, 0, 0] - x, x - boxes[index, 1, 0]), 0.0)
    y = max(max(boxes[index, 0, 1] - y, y - boxes[index, 1, 1]), 0.0)
    z = max(max(boxes[index, 0, 2] - z, z - boxes[index, 1, 2]), 0.0)
    return x * x + y * y + z * z


@compiled()
def _search(
    vectors: Floats,
    labels: Ints,
    boxes: Floats,
    spans: Ints,
    targets: Floats,
    limits: Ints,
    least: float,
    most: float,
    start: int,
    chosen: Ints,
    squares: Floats,
) -> None:
    """The loop of `Tree.extend`: a depth-first search that visits the nearer half of a node first.

    A point qualifies if its squared chord lies between `least` and `most`, and its label is below
    the target's limit. `best` and `names` keep the nearest so far in order, and a node is skipped
    if its box lies beyond `bound`, the squared chord that a new point has to beat.
    """
    k, one = squares.shape[1], np.uint64(1)
    # The stack of nodes still to visit has one for each level, of which there are at most 32.
    waiting, gaps = np.empty(64, np.int64), np.empty(64)
    best, names = np.empty(k), np.empty(k, np.int32)
    for row in range(len(targets)):
        x, y, z, limit = targets[row, 0], targets[row, 1], targets[row, 2], limits[row]
        bound, count, depth, waiting[0], gaps[0] = most, 0, 1, 1, 0.0
        while depth:
            depth -= 1
            node, gap = waiting[depth], gaps[depth]
            while gap < bound and spans[node, 2] < limit and 2 * node < len(spans):
                left, right = (
                    to_box(boxes, 2 * node, x, y, z),
                    to_box(boxes, 2 * node + 1, x, y, z),
                )
                node, gap = 2 * node + (right < left), min(left, right)
                waiting[depth], gaps[depth] = node ^ 1, max(left, right)
                depth += 1
            if gap >= bound or spans[node, 2] >= limit:
                continue
            for i in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
                a, b, c = vectors[i, 0] - x, vectors[i, 1] - y, vectors[i, 2] - z
                square, label = a * a + b * b + c * c, labels[i]
                if not ((square < bound) & (square > least) & (label < limit)):
                    continue
                seen = False
                for j in range(np.uint64(start)):
                    seen |= chosen[row, j] == label
                if seen:
                    continue
                count = min(count + 1, k)
                place = np.uint64(count - 1)
                while place and best[place - one] > square:
                    best[place], names[place] = best[place - one], names[place - one]
                    place -= one
                best[place], names[place] = square, label
                bound = best[k - 1] if count == k else most
        for j in range(k):
            squares[row, j] = best[j] if j < count else np.inf
            chosen[row, start + j] = names[j] if j < count else -1
