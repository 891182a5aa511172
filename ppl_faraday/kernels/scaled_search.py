"""The nearest of some points when each measures distance in its own unit, such as its radius.

A target's distance from point j is its angle θ over that point's unit u_j. A large point far away
can so be nearer than a small one close by, and a search by angle would have to list every pair
within the largest unit. This one descends a k-d tree, and skips any node that cannot hold a nearer
point even with the largest unit in it. Its memory is in proportion to the points and the targets.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.resources import thread_ranges


class ScaledSearch(NamedTuple):
    """Points with a unit and a depth. A target does not see those that are deeper than itself.

    Attributes:
        points: each one's unit, in radians, and its depth, in the tree's order; shape (points, 2).
        nodes: the largest unit and the least depth in each node; shape (nodes, 2).
    """

    tree: Tree
    points: Floats
    nodes: Floats

    @classmethod
    def of(cls, vectors: Floats, units: Floats, depths: Floats) -> "ScaledSearch":
        """From unit vectors. A depth of NaN is not known, and that point is seen by all."""
        tree = Tree.of(vectors)
        points = np.column_stack([units, np.where(np.isnan(depths), -np.inf, depths)])[tree.labels]
        return cls(tree, points, _bounds(tree.spans, points))

    def nearest(
        self, targets: Floats, depths: Floats, within: float = np.inf
    ) -> tuple[Ints, Floats]:
        """Each target's nearest point and its distance θ / u; −1 and infinity if it has none.

        Args:
            targets, depths: unit vectors, and their depths. With NaN a target sees every point.
            within: points beyond this distance count as none, which makes the search far quicker.
        """
        targets = np.ascontiguousarray(targets, float)
        depths = np.where(np.isnan(depths), np.inf, depths)
        labels, distances = np.empty(len(targets), int), np.empty(len(targets))

        def part(first: int, last: int) -> None:
            rows, arrays = slice(first, last), (*self.tree, self.points, self.nodes)
            _search(*arrays, targets[rows], depths[rows], within, labels[rows], distances[rows])

        thread_ranges(part, len(targets))
        return labels, distances


@inlined
def _to_box(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from (x, y, z) to a node's box, which is zero inside it."""
    index = np.uint64(node)
    x = max(max(boxes[index, 0, 0] - x, x - boxes[index, 1, 0]), 0.0)
    y = max(max(boxes[index, 0, 1] - y, y - boxes[index, 1, 1]), 0.0)
    z = max(max(boxes[index, 0, 2] - z, z - boxes[index, 1, 2]), 0.0)
    return x * x + y * y + z * z


@compiled()
def _bounds(spans: Ints, points: Floats) -> Floats:
    nodes = np.empty((len(spans), 2))
    for node in range(len(spans)):
        nodes[node, 0], nodes[node, 1] = 0.0, np.inf
        for i in range(spans[node, 0], spans[node, 1]):
            nodes[node, 0] = max(nodes[node, 0], points[i, 0])
            nodes[node, 1] = min(nodes[node, 1], points[i, 1])
    return nodes


@compiled(error_model="numpy")
def _search(
    vectors: Floats,
    labels: Ints,
    boxes: Floats,
    spans: Ints,
    points: Floats,
    nodes: Floats,
    targets: Floats,
    depths: Floats,
    within: float,
    found: Ints,
    distances: Floats,
) -> None:
    """The loop of `ScaledSearch.nearest`: depth first, into the more promising half of a node.

    A chord is shorter than its angle. So the chord to a node's box, over the node's largest unit,
    is a lower bound on the distance of all its points. Of two equally near points the first wins.
    """
    waiting, bounds = np.empty(64, np.int64), np.empty(64)  # the nodes to visit, as a stack
    for row in range(len(targets)):
        x, y, z = targets[row, 0], targets[row, 1], targets[row, 2]
        best, label, count, waiting[0], bounds[0] = within, -1, 1, 1, 0.0
        while count:
            count -= 1
            node = waiting[count]
            if bounds[count] > best * best or nodes[node, 1] > depths[row]:
                continue
            if 2 * node < len(spans):
                left = _to_box(boxes, 2 * node, x, y, z) / nodes[2 * node, 0] ** 2
                right = _to_box(boxes, 2 * node + 1, x, y, z) / nodes[2 * node + 1, 0] ** 2
                nearer = 2 * node + (right < left)
                waiting[count], bounds[count] = nearer ^ 1, max(left, right)
                waiting[count + 1], bounds[count + 1] = nearer, min(left, right)
                count += 2
                continue
            for i in range(spans[node, 0], spans[node, 1]):
                a, b, c = vectors[i, 0] - x, vectors[i, 1] - y, vectors[i, 2] - z
                square = a * a + b * b + c * c
                if square <= (best * points[i, 0]) ** 2 and points[i, 1] <= depths[row]:
                    distance = 2 * math.asin(min(math.sqrt(square) / 2, 1.0)) / points[i, 0]
                    if distance < best or (distance == best and (label < 0 or labels[i] < label)):
                        best, label = distance, labels[i]
        found[row], distances[row] = label, best if label >= 0 else np.inf
