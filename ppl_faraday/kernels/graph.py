"""Targets with fixed neighbours: their predictions on all threads, and the derivative of those.

Nearby targets share most of their pairs of neighbours. So a run of targets lists each pair once,
with its correlations, and a call only scales those by the amplitudes. That is over twice as fast as
`band_solves`. The compiled loops take one run's parts of a `Graph`. Its points are numbered by
their slots, and a row of lanes holds either `WIDTH` targets or the bands of one point.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import BANDS, RATES
from ppl_faraday.kernels.cholesky import JITTER, conditioned, entry, solve, workspace
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import BLOCK, WIDTH, load, load_single, store, total, zeros
from ppl_faraday.resources import thread_map, thread_ranges

#: The blocks of `WIDTH` targets in a run. Gradients are summed within a run and then over the runs,
#: so the order of the additions, and with it the result, does not depend on the threads.
_BLOCKS = 64

#: One run's owners, ends, gaps, slots and entries.
Run = tuple[Ints, Ints, Floats, Ints, Ints]

_CACHE_LINE = 64  # bytes; JAX takes an array so aligned without copying it

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads any keys evenly
_UNCORRELATED = 22.0  # beyond this x, a correlation is lost in single precision

_compiled = compiled(error_model="numpy")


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
            return owners, list_pairs(slots[run], entries[run])

        parts = thread_map(listed, range(0, blocks, _BLOCKS))
        runs = np.cumsum([(0, 0), *((len(owners), len(ends)) for owners, ends in parts)], axis=0)
        ends, gaps = aligned((runs[-1, 1], 2), np.uint16), aligned((runs[-1, 1], WIDTH), "f4")

        def measure(run: int) -> None:
            pairs = slice(*runs[run : run + 2, 1])
            ends[pairs] = parts[run][1]
            fill_gaps(vectors[parts[run][0]], ends[pairs], gaps[pairs])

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
            condition_run(*run, amplitude, noise, value, moments[rows], solutions[blocks])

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
            pull_back_run(*run, *given, gradient[slots])

        self._each_run(work)
        sum_slots(gradient, self.owners, sums)


def alike(graphs: Sequence[Graph]) -> list[Graph]:
    """Graphs with equally many targets, padded to one shape, so that JAX compiles once for all."""
    for name in "owners", "ends", "gaps":
        shape = max(getattr(graph, name).shape for graph in graphs)
        graphs = [g._replace(**{name: np.resize(getattr(g, name), shape)}) for g in graphs]
    return list(graphs)


@_compiled
def list_pairs(slots: Ints, entries: Ints) -> Ints:
    """The distinct pairs among each target's `slots`. `entries` receives each one's number."""
    bits = int(math.log2(entries.size + 1)) + 2
    table, keys, count = np.full(1 << bits, -1, np.int32), np.empty(entries.size, np.uint32), 0
    for block in range(len(slots)):
        for i in range(slots.shape[1]):
            for j in range(i):
                for lane in range(WIDTH):
                    one, other = np.int64(slots[block, i, lane]), np.int64(slots[block, j, lane])
                    key = (min(one, other) << 16) + max(one, other)
                    place = np.int64(np.uint64(key) * _GOLDEN >> np.uint64(64 - bits))
                    while table[place] >= 0 and keys[table[place]] != key:
                        place = (place + 1) & (len(table) - 1)
                    if table[place] < 0:
                        table[place], keys[count] = count, key
                        count += 1
                    entries[block, i * (i - 1) // 2 + j, lane] = table[place]
    return keys[:count].copy().view(np.uint16).reshape(count, 2)


@_compiled
def fill_gaps(vectors: Floats, ends: Ints, gaps: Floats) -> None:
    """One less each band's correlation. So stored, close pairs lose nothing to single precision."""
    for pair in range(len(ends)):
        square = 0.0
        for axis in range(3):
            square += (vectors[ends[pair, 0], axis] - vectors[ends[pair, 1], axis]) ** 2
        for band in range(WIDTH):
            x = math.sqrt(square) * RATES[band] if band < BANDS else np.inf
            gaps[pair, band] = 1 - (1 + x) * math.exp(-x) if x < _UNCORRELATED else 1


@inlined
def _amplitudes(amplitude: Floats, owners: Ints) -> Floats:
    """Each slot's amplitudes. A missing neighbour has none."""
    local = zeros(len(owners))
    for slot, point in enumerate(owners):
        if point >= 0:
            for band in range(BANDS):
                local[slot, band] = amplitude[point, band]
    return local


@_compiled
def condition_run(
    owners: Ints,
    ends: Ints,
    gaps: Floats,
    slots: Ints,
    entries: Ints,
    amplitude: Floats,
    noise: Floats,
    value: Floats,
    moments: Floats,
    solutions: Floats,
) -> None:
    """As `band_solves.condition`, but `solutions` has shape (blocks, 2, k, WIDTH)."""
    local, k = _amplitudes(amplitude, owners), slots.shape[1] - 1
    own, covariance = np.empty((len(owners), 3)), np.empty(len(ends))
    for slot, point in enumerate(owners):
        own[slot, 0] = total(load(local, slot) * load(local, slot)) * (1 + JITTER)
        own[slot, 1] = own[slot, 0] + (noise[point] if point >= 0 else 1.0)
        own[slot, 2] = value[point] if point >= 0 else 0.0
    for pair in range(len(ends)):
        product = load(local, ends[pair, 0]) * load(local, ends[pair, 1])
        covariance[pair] = total(product - product * load_single(gaps, pair))

    (matrix, inverse), found = workspace(k), zeros(k + 2)
    for block in range(len(slots)):
        pairs, count = entries[block], np.uint64(0)
        for i in range(k + 1):
            place = np.uint64(entry(i, 0))
            for _ in range(i):
                for lane in range(WIDTH):
                    matrix[place, lane] = covariance[pairs[count, lane]]
                place, count = place + np.uint64(BLOCK), count + np.uint64(1)
        for lane in range(WIDTH):
            for i in range(k):
                slot = slots[block, i, lane]
                matrix[np.uint32(entry(i, i)), lane] = own[slot, 1]
                matrix[np.uint32(entry(k + 1, i)), lane] = own[slot, 2]
            found[1, lane] = own[slots[block, k, lane], 0]
        mean, variance = conditioned(matrix, inverse, k, load(found, 1))
        store(found, 0, mean)
        store(found, 1, variance)
        for lane in range(min(WIDTH, len(moments) - block * WIDTH)):
            for which in range(2):
                moments[block * WIDTH + lane, which] = found[which, lane]
        for which in range(2):
            solve(matrix, inverse, k, which, found)
            for i in range(k):
                store(solutions, (2 * block + which) * k + i, load(found, i))


@_compiled
def pull_back_run(
    owners: Ints,
    ends: Ints,
    gaps: Floats,
    slots: Ints,
    entries: Ints,
    amplitude: Floats,
    noise: Floats,
    solutions: Floats,
    cotangents: Floats,
    gradient: Floats,
) -> None:
    """As `band_solves.pull_back`, into each slot's row of `gradient`."""
    local, k = _amplitudes(amplitude, owners), slots.shape[1] - 1
    # Each slot's derivatives by its variance as a neighbour, by its value, and as a target.
    own, weights = np.zeros((len(owners), 3)), np.zeros(len(ends))
    left, right, line = zeros(k + 1), zeros(k + 1), zeros(k + 1)
    for block in range(len(slots)):
        for lane in range(WIDTH):
            row = block * WIDTH + lane
            by_mean, by_variance = 0.0, 0.0
            if row < len(cotangents):
                by_mean, by_variance = cotangents[row, 0], cotangents[row, 1]
            for i in range(k):
                weight, slot = solutions[block, 0, i, lane], slots[block, i, lane]
                left[i, lane] = by_mean * solutions[block, 1, i, lane] - by_variance * weight
                right[i, lane] = -weight
                own[slot, 0] -= left[i, lane] * weight
                own[slot, 1] += by_mean * weight
            right[k, lane], left[k, lane] = 1.0, by_variance
            own[slots[block, k, lane], 2] += by_variance
        pairs, count = entries[block], np.uint64(0)
        for i in range(k + 1):
            for j in range(i):
                store(line, j, load(left, i) * load(right, j) + load(left, j) * load(right, i))
            for j in range(np.uint64(i)):
                for lane in range(WIDTH):
                    weights[pairs[count, lane]] += line[j, lane]
                count += np.uint64(1)

    sums = zeros(len(owners))
    for pair in range(len(ends)):
        one, other = ends[pair, 0], ends[pair, 1]
        term = (1.0 - load_single(gaps, pair)) * weights[pair]
        store(sums, one, load(sums, one) + term * load(local, other))
        store(sums, other, load(sums, other) + term * load(local, one))
    for slot, point in enumerate(owners):
        by_variance = 2 * (1 + JITTER) * (own[slot, 0] + own[slot, 2])
        for band in range(BANDS):
            size = local[slot, band]
            gradient[slot, band] = size * (sums[slot, band] + by_variance * size)
        gradient[slot, BANDS] = own[slot, 0] * noise[max(point, 0)]
        gradient[slot, BANDS + 1] = own[slot, 1]


@_compiled
def sum_slots(gradient: Floats, owners: Ints, sums: Floats) -> None:
    """Sum each owner's rows of `gradient` into its row of `sums`."""
    sums[:] = 0
    for slot in range(len(gradient)):
        if owners[slot] >= 0:
            for field in range(BANDS + 2):
                sums[owners[slot], field] += gradient[slot, field]
