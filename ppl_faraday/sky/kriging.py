"""The multiscale field predicted from neighbours, on all threads, and the derivative of that."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky import band_solves
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.threads import thread_count, thread_map, thread_ranges

#: Gradients are summed within runs of this many targets, and then over the runs. So the order of
#: the additions, and with it the result, does not depend on the threads.
_RUN = 2048


def records(
    vectors: Floats, log_amplitude: Floats, noise: ArrayLike = 0, value: ArrayLike = 0
) -> Floats:
    """Points as the compiled loops take them. A target needs no noise or value."""
    points = np.empty((len(vectors), band_solves.FIELDS))
    noise, value = (np.full(len(vectors), x, float) for x in (noise, value))
    band_solves.fill_records(vectors, np.exp(log_amplitude), noise, value, points)
    return points


class Kriged(NamedTuple):
    """Each target's mean and variance, and as many of its `solutions` as were asked for."""

    mean: Floats
    variance: Floats
    solutions: Floats


def krige(targets: Floats, points: Floats, neighbours: Ints, solutions: int = 0) -> Kriged:
    """Predict the field at each target from its neighbours alone, as `band_solves.condition`."""
    size, k = neighbours.shape
    moments, solved = np.empty((size, 2)), np.empty((size, solutions, k))
    krige_into(targets, points, neighbours, moments, solved)
    return Kriged(moments[:, 0], moments[:, 1], solved)


def krige_into(
    targets: Floats, points: Floats, neighbours: Ints, moments: Floats, solutions: Floats
) -> None:
    """`krige`, into arrays that are given."""
    neighbours = np.ascontiguousarray(neighbours, np.int32)

    def part(start: int, stop: int) -> None:
        rows = slice(start, stop)
        band_solves.condition(
            targets[rows], points, neighbours[rows], moments[rows], solutions[rows]
        )

    thread_ranges(part, len(targets))


class Graph(NamedTuple):
    """Which points each target, itself one of the points, is predicted from.

    Attributes:
        vectors: unit vectors to the points, shape (points, 3).
        targets, neighbours: indices of points, shapes (targets,) and (targets, k); −1 pads.
        slots, owners: where the gradients of each neighbour and then the target are summed
            within a run, shape (targets, k + 1), and the point that each such slot belongs to.
    """

    vectors: Floats
    targets: Ints
    neighbours: Ints
    slots: Ints
    owners: Ints

    @classmethod
    def of(cls, vectors: Floats, targets: Ints, neighbours: Ints) -> "Graph":
        """The graph with its slots."""
        members = np.column_stack([np.maximum(neighbours, 0), targets])
        slots, owners, used = np.empty(members.shape, np.int32), [], 0
        for start in range(0, len(targets), _RUN):
            run = slice(start, start + _RUN)
            points, local = np.unique(members[run], return_inverse=True)
            slots[run] = used + local.reshape(-1, members.shape[1])
            owners.append(points)
            used += len(points)
        return cls(vectors, targets, neighbours.astype(np.int32), slots, np.concatenate(owners))


def pull_back(
    graph: Graph, points: Floats, solutions: Floats, cotangents: Floats, total: Floats
) -> None:
    """Fill `total` with the derivatives by each point's log amplitudes, log noise and value.

    Args:
        solutions: both of `krige`.
        cotangents: a function's derivatives by each mean and variance, shape (targets, 2).
    """
    gradient, targets = np.zeros((len(graph.owners), BANDS + 2)), points[graph.targets]
    runs = np.arange(0, len(targets) + _RUN, _RUN)

    def part(starts: Ints) -> None:
        if len(starts):
            rows = slice(starts[0], starts[-1] + _RUN)
            own = graph.neighbours[rows], solutions[rows], cotangents[rows], graph.slots[rows]
            band_solves.pull_back(targets[rows], points, *own, gradient)

    thread_map(part, np.array_split(runs[:-1], min(thread_count(), len(runs) - 1)))
    band_solves.sum_slots(gradient, graph.owners, total)
