"""Targets with fixed neighbours: their predictions on all threads, and the derivative of those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky import pair_solves
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.sky.lanes import WIDTH
from ppl_faraday.threads import thread_map, thread_ranges

#: The blocks of `WIDTH` targets in a run. Gradients are summed within a run and then over the runs,
#: so the order of the additions, and with it the result, does not depend on the threads.
_BLOCKS = 64

#: One run's owners, ends, gaps, slots and entries.
Run = tuple[Ints, Ints, Floats, Ints, Ints]

_CACHE_LINE = 64  # bytes; JAX takes an array so aligned without copying it


def aligned(shape: tuple[int, ...], kind: Any) -> np.ndarray:
    """An array of zeros that JAX can share."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    space = np.zeros(size + _CACHE_LINE, np.uint8)
    return space[-space.ctypes.data % _CACHE_LINE :][:size].view(kind).reshape(shape)


class Graph(NamedTuple):
    """Which points each target, itself one of the points, is predicted from.

    Attributes:
        vectors: unit vectors to the points, shape (points, 3).
        targets, neighbours: indices of points, shapes (targets,) and (targets, k); −1 pads.
        runs: where each run's slots and pairs start, and where the last one's end.
        owners: the point in each slot, or −1. A run has one slot for each point that it uses.
        ends, gaps: each pair's two slots, and one less its correlations.
        slots: of each target's neighbours and then itself; shape (blocks, k + 1, WIDTH).
        entries: the pairs below the diagonal of their covariance, row by row; shaped likewise.
    """

    vectors: Floats
    targets: Ints
    neighbours: Ints
    runs: Ints
    owners: Ints
    ends: Ints
    gaps: Floats
    slots: Ints
    entries: Ints

    @classmethod
    def of(cls, vectors: Floats, targets: Ints, neighbours: Ints) -> "Graph":
        """The graph with its slots and pairs, which are numbered from 0 in each run."""
        (size, k), neighbours = neighbours.shape, neighbours.astype(np.int32)
        blocks = -(-size // WIDTH)
        members = np.column_stack([np.maximum(neighbours, -1), targets]).astype(np.int32)
        members = np.pad(members, ((0, -size % WIDTH), (0, 0)), "edge")
        members = members.reshape(blocks, WIDTH, k + 1).transpose(0, 2, 1)
        slots = aligned(members.shape, np.uint16)
        entries = aligned((blocks, k * (k + 1) // 2, WIDTH), np.uint32)

        def listed(first: int) -> tuple[Ints, Ints]:
            run = slice(first, first + _BLOCKS)
            owners, local = np.unique(members[run], return_inverse=True)
            assert len(owners) - 1 <= np.iinfo(slots.dtype).max
            slots[run] = local.reshape(slots[run].shape)
            return owners, pair_solves.list_pairs(slots[run], entries[run])

        parts = thread_map(listed, range(0, blocks, _BLOCKS))
        runs = np.cumsum([(0, 0), *((len(owners), len(ends)) for owners, ends in parts)], axis=0)
        ends, gaps = aligned((runs[-1, 1], 2), np.uint16), aligned((runs[-1, 1], WIDTH), "f4")

        def measure(run: int) -> None:
            pairs = slice(*runs[run : run + 2, 1])
            ends[pairs] = parts[run][1]
            pair_solves.fill_gaps(vectors[parts[run][0]], ends[pairs], gaps[pairs])

        thread_map(measure, range(len(parts)))
        owners = np.concatenate([owners for owners, _ in parts])
        return cls(vectors, targets, neighbours, runs, owners, ends, gaps, slots, entries)

    @property
    def solutions_shape(self) -> tuple[int, ...]:
        """Of what `predict` leaves for `pull_back`."""
        return len(self.slots), 2, self.neighbours.shape[1], WIDTH

    def _each_run(self, work: Any) -> None:
        """Call `work` with each run's parts of the graph, and its slots, blocks and targets."""

        def some(start: int, stop: int) -> None:
            for run in range(-(-start // length), -(-stop // length)):
                slots, pairs = map(slice, *self.runs[run : run + 2])
                blocks, rows = (slice(run * size, (run + 1) * size) for size in (_BLOCKS, length))
                lists = self.owners[slots], self.ends[pairs], self.gaps[pairs]
                work((*lists, self.slots[blocks], self.entries[blocks]), slots, blocks, rows)

        length = _BLOCKS * WIDTH
        thread_ranges(some, len(self.targets))

    def predict(
        self, amplitude: Floats, noise: Floats, value: Floats, moments: Floats, solutions: Floats
    ) -> None:
        """Fill `moments`, of shape (targets, 2), with each target's mean and variance."""

        def work(run: Run, _: slice, blocks: slice, rows: slice) -> None:
            pair_solves.condition(*run, amplitude, noise, value, moments[rows], solutions[blocks])

        self._each_run(work)

    def pull_back(
        self, amplitude: Floats, noise: Floats, solutions: Floats, cotangents: Floats, sums: Floats
    ) -> None:
        """Fill `sums` with the derivatives by each point's log amplitudes, log noise and value.

        Args:
            cotangents: a function's derivatives by each mean and variance, shape (targets, 2).
        """
        gradient = np.empty((self.runs[-1, 0], BANDS + 2))

        def work(run: Run, slots: slice, blocks: slice, rows: slice) -> None:
            given = amplitude, noise, solutions[blocks], cotangents[rows]
            pair_solves.pull_back(*run, *given, gradient[slots])

        self._each_run(work)
        pair_solves.sum_slots(gradient, self.owners, sums)


def alike(graphs: Sequence[Graph]) -> list[Graph]:
    """Graphs with equally many targets, padded to one shape, so that JAX compiles once for all."""
    for name in "owners", "ends", "gaps":
        shape = max(getattr(graph, name).shape for graph in graphs)
        graphs = [g._replace(**{name: np.resize(getattr(g, name), shape)}) for g in graphs]
    return list(graphs)
