"""Kriging of the multiscale field from neighbours that stay fixed, and its gradient.

A fit evaluates the same predictions many times with new amplitudes, noise and values. This module
computes what `band_solves` does, in its notation, but works out the geometry only once. Nearby
targets share most of their pairs of neighbours, so each pair is listed once with its correlations,
and a call only scales those by the amplitudes. That is over twice as fast.

The work is divided as follows:

- A block is `WIDTH` consecutive targets, which are solved side by side.
- A run is up to `_BLOCKS` consecutive blocks. It is one thread's job, and the compiled loops
  take one run.
- A slot is a run's own number for a point that it uses, and that point is the slot's owner.
- A pair is two slots whose covariance some target of the run needs.

A row of lanes holds either the targets of a block, or the bands of one point or pair. There is one
lane more than there are bands. `Graph.share` gives it to a term that sets of points share.
"""

import math
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import BANDS, RATES
from ppl_faraday.kernels.cholesky import JITTER, conditioned, entry, solve, workspace
from ppl_faraday.kernels.compiling import allocating, compiled
from ppl_faraday.kernels.lanes import (
    BLOCK,
    WIDTH,
    load,
    load_single,
    prefetch,
    splat,
    store,
    total,
    totals,
    zeros,
)
from ppl_faraday.resources import aligned, thread_map, thread_ranges

#: The most blocks in a run. Gradients are summed within a run and then over the runs,
#: so the order of the additions, and with it the result, does not depend on the threads.
_BLOCKS = 64

#: One run's owners, ends, gaps, slots and entries.
Run = tuple[Ints, Ints, Floats, Ints, Ints]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads any keys evenly

#: The `gaps` are too many for any cache, so those of so many pairs ahead are fetched early.
_AHEAD = 96

_compiled = compiled(error_model="numpy")


class Graph(NamedTuple):
    """Which points each target, itself one of the points, is predicted from.

    Attributes:
        vectors: unit vectors to the points, shape (points, 3).
        targets, neighbours: indices of points, shapes (targets,) and (targets, n); −1 pads.
        runs: where each run's slots, pairs and blocks start, and where the last one's end; shape
            (runs + 1, 3).
        owners: the point in each slot, or −1 for a missing neighbour; shape (slots,).
        ends: the two slots of each pair, shape (pairs, 2).
        gaps: 1 − ρ_b of each pair, in single precision; shape (pairs, WIDTH).
        slots: those of each target's neighbours and then its own; shape (blocks, n + 1, WIDTH).
        entries: the pair for each entry below the diagonal of a target's joint covariance C, row
            by row; shape (blocks, n (n + 1) / 2, WIDTH).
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
        size, n = neighbours.shape
        blocks = math.ceil(size / WIDTH)
        neighbours = np.concatenate([neighbours], out=aligned((size, n), np.int32))
        members = np.column_stack([np.maximum(neighbours, -1), targets]).astype(np.int32)
        members = np.pad(members, ((0, -size % WIDTH), (0, 0)), "edge")
        members = members.reshape(blocks, WIDTH, n + 1).transpose(0, 2, 1)
        slots = aligned(members.shape, np.uint16)
        pairs = n * (n + 1) // 2
        kind = np.uint16 if WIDTH * pairs <= 2**16 else np.uint32  # enough for any one block
        entries = aligned((blocks, pairs, WIDTH), kind)

        def listed(first: int, count: int = _BLOCKS) -> list[tuple[Ints, Ints, Ints]]:
            """A run's owners, ends and slots, or its halves' if it has too many pairs to number."""
            run = slice(first, first + count)
            owners, local = np.unique(members[run], return_inverse=True)
            assert len(owners) - 1 <= np.iinfo(slots.dtype).max
            slots[run] = local.reshape(slots[run].shape)
            if len(ends := list_pairs(slots[run], entries[run])) - 1 <= np.iinfo(kind).max:
                return [(owners, ends, slots[run])]
            count = len(slots[run])
            return listed(first, count // 2) + listed(first + count // 2, count - count // 2)

        parts = list(chain(*thread_map(listed, range(0, blocks, _BLOCKS))))
        runs = np.cumsum([(0, 0, 0), *(tuple(map(len, part)) for part in parts)], axis=0)
        ends, gaps = aligned((runs[-1, 1], 2), np.uint16), aligned((runs[-1, 1], WIDTH), "f4")

        def measure(run: int) -> None:
            own = slice(*runs[run : run + 2, 1])
            ends[own] = parts[run][1]
            fill_gaps(vectors[parts[run][0]], ends[own], gaps[own])

        thread_map(measure, range(len(parts)))
        owners = np.concatenate([part[0] for part in parts])
        return cls(vectors, targets, neighbours, runs, owners, ends, gaps, slots, entries)

    def share(self, labels: Ints) -> None:
        """Add one more band, whose ρ is 1 between points of one label, and else 0.

        That band is a random constant for each label. Its amplitudes follow those of the others.
        The graph is changed in place, since its `gaps` can be half of a job's memory.
        """
        for (first, start, _), (_, stop, _) in pairwise(self.runs):
            ends = labels[self.owners[first + self.ends[start:stop].astype(int)]]
            self.gaps[start:stop, BANDS] = ends[:, 0] != ends[:, 1]

    def solutions_shape(self, *, for_gradient: bool) -> tuple[int, ...]:
        """That of the array in which `predict` leaves K⁻¹k and K⁻¹y for `pull_back`, or nothing."""
        return len(self.slots), 2 if for_gradient else 0, self.neighbours.shape[1], WIDTH

    def _each_run(self, work: Any) -> None:
        """Call `work` with each run's parts of the graph, and its slots, blocks and targets."""

        def some(start: int, stop: int) -> None:
            for run in range(*np.searchsorted(WIDTH * self.runs[:-1, 2], [start, stop])):
                slots, pairs, blocks = map(slice, *self.runs[run : run + 2].tolist())
                rows = slice(WIDTH * blocks.start, WIDTH * blocks.stop)
                lists = self.owners[slots], self.ends[pairs], self.gaps[pairs]
                work((*lists, self.slots[blocks], self.entries[blocks]), slots, blocks, rows)

        thread_ranges(some, len(self.targets))

    def predict(
        self, amplitude: Floats, noise: Floats, value: Floats, moments: Floats, solutions: Floats
    ) -> None:
        """Krige the field at each target, on all threads.

        Args:
            amplitude: each point's a_b, shape (points, bands), with `BANDS` bands or one more.
            noise, value: each point's noise variance σ² and value y, shape (points,).
            moments: receives the mean kᵀK⁻¹y and the variance k₀ − kᵀK⁻¹k, shape (targets, 2).
            solutions: receives w = K⁻¹k and α = K⁻¹y, if its `solutions_shape` has room for them.
        """

        def work(run: Run, _: slice, blocks: slice, rows: slice) -> None:
            condition_run(*run, amplitude, noise, value, moments[rows], solutions[blocks])

        self._each_run(work)

    def pull_back(
        self, amplitude: Floats, noise: Floats, solutions: Floats, cotangents: Floats, sums: Floats
    ) -> None:
        """The adjoint of `predict`: the gradient of a function f of its moments, on all threads.

        By the chain rule, a point's derivative is a sum over the targets whose predictions involve
        it. `pull_back_run`, which has the derivation, sums within each run, and `sum_slots` then
        sums over the runs.

        Args:
            amplitude, noise, solutions: as `predict` took and left them.
            cotangents: ∂f/∂mean and ∂f/∂variance, shape (targets, 2).
            sums: receives the derivatives of f by each point's log amplitudes, log noise variance
                and value; shape (points, bands + 2).
        """
        gradient = np.empty((self.runs[-1, 0], sums.shape[1]))

        def work(run: Run, slots: slice, blocks: slice, rows: slice) -> None:
            inputs = amplitude, noise, solutions[blocks], cotangents[rows]
            pull_back_run(*run, *inputs, gradient[slots])

        self._each_run(work)
        sum_slots(gradient, self.owners, sums)


@_compiled
def list_pairs(slots: Ints, entries: Ints) -> Ints:
    """Number the distinct pairs of one run, with a hash table whose key is the two slots.

    It fills `entries` with those numbers, and returns the pairs' `ends`, shape (pairs, 2).
    """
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
    """Fill `gaps` with 1 − ρ_b for each pair, given the unit vector of each slot.

    Single precision would round away the difference between a close pair's ρ_b and 1, on which the
    predictions depend. Stored as that difference, it keeps all its digits.
    """
    for pair in range(len(ends)):
        square = 0.0
        for axis in range(3):
            square += (vectors[ends[pair, 0], axis] - vectors[ends[pair, 1], axis]) ** 2
        for band in range(WIDTH):
            x = math.sqrt(square) * RATES[band] if band < BANDS else np.inf
            # Beyond x = 22, the correlation is lost in single precision.
            gaps[pair, band] = 1 - (1 + x) * math.exp(-x) if x < 22.0 else 1


@allocating
def _amplitudes(amplitude: Floats, owners: Ints) -> Floats:
    """Each slot's amplitudes as a row of lanes. Those of a missing neighbour are zero."""
    local = zeros(len(owners))
    for slot, point in enumerate(owners):
        if point >= 0:
            for band in range(amplitude.shape[1]):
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
    """`Graph.predict` for one run, whose parts of the graph are the first five arguments.

    It works out C_ii for each slot and C_ij = Σ_b a_ib a_jb (1 − gap_b) for each pair, and copies
    them into each target's system. `moments` and `solutions` hold only this run's targets.
    """
    local, n = _amplitudes(amplitude, owners), slots.shape[1] - 1
    # Each slot's variance as a target, its variance as a neighbour (with noise), and its value.
    per_slot, covariance = np.empty((len(owners), 3)), np.empty(len(ends) + WIDTH)
    for slot, point in enumerate(owners):
        per_slot[slot, 0] = total(load(local, slot) * load(local, slot)) * (1 + JITTER)
        per_slot[slot, 1] = per_slot[slot, 0] + (noise[point] if point >= 0 else 1.0)
        per_slot[slot, 2] = value[point] if point >= 0 else 0.0
    by_band = zeros(WIDTH)
    for first in range(0, len(ends), WIDTH):
        for lane in range(WIDTH):
            pair = np.uint64(min(first + lane, len(ends) - 1))
            prefetch(gaps, first + lane + _AHEAD)
            product = load(local, ends[pair, 0]) * load(local, ends[pair, 1])
            store(by_band, lane, product - product * load_single(gaps, pair))
        store(covariance, first // WIDTH, totals(by_band))

    (matrix, inverse), scratch = workspace(n), zeros(n + 2)
    for block in range(len(slots)):
        pairs, count = entries[block], np.uint64(0)
        for i in range(n + 1):
            place = np.uint64(entry(i, 0))
            for _ in range(i):
                for lane in range(WIDTH):
                    matrix[place, lane] = covariance[pairs[count, lane]]
                place, count = place + np.uint64(BLOCK), count + np.uint64(1)
        for lane in range(WIDTH):
            for i in range(n):
                slot = slots[block, i, lane]
                matrix[np.uint32(entry(i, i)), lane] = per_slot[slot, 1]
                matrix[np.uint32(entry(n + 1, i)), lane] = per_slot[slot, 2]
            scratch[1, lane] = per_slot[slots[block, n, lane], 0]
        mean, variance = conditioned(matrix, inverse, n, load(scratch, 1))
        store(scratch, 0, mean)
        store(scratch, 1, variance)
        for lane in range(min(WIDTH, len(moments) - block * WIDTH)):
            for which in range(2):
                moments[block * WIDTH + lane, which] = scratch[which, lane]
        for which in range(solutions.shape[1]):
            solve(matrix, inverse, n, which, scratch)
            for i in range(n):
                store(solutions, (2 * block + which) * n + i, load(scratch, i))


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
    """`Graph.pull_back` for one run, into a row of `gradient` for each of its slots.

    Take one target, with w = K⁻¹k and α = K⁻¹y from `solutions`, and with g_m = ∂f/∂mean and
    g_v = ∂f/∂variance (`by_mean` and `by_variance`) from `cotangents`. Since

        d mean     = d(kᵀK⁻¹y)      = αᵀdk − αᵀdK w + wᵀdy,
        d variance = d(k₀ − kᵀK⁻¹k) = dk₀ − 2 wᵀdk + wᵀdK w,

    a change dC in the joint covariance of the neighbours and the target, and one in y, give

        df = vᵀdC u + g_m wᵀdy,    u = (−w, 1),    v = g_m (α, 0) + g_v u.

    The targets share their entries of C, so the first pass sums over the targets:

        by_pair[ij]   = W_ij = Σ (v_i u_j + v_j u_i)    is ∂f/∂C_ij, for a pair;
        by_slot[i, 0] = N_i  = Σ v_i u_i                is ∂f/∂C_ii, where i is a neighbour;
        by_slot[i, 1]        = Σ g_m w_i                is ∂f/∂y_i;
        by_slot[i, 2] = T_i  = Σ g_v                    is ∂f/∂k₀, where i is the target.

    The second pass visits each pair and each slot once. As C_ij = Σ_b a_ib a_jb ρ_b(i, j), and
    C_ii = (1 + ε) Σ_b a_ib² with σ_i² added for a neighbour, the chain rule gives

        ∂f/∂log a_ib = a_ib (Σ_{j≠i} W_ij ρ_b(i, j) a_jb + 2 (1 + ε) (N_i + T_i) a_ib),
        ∂f/∂log σ_i² = σ_i² N_i.

    These and ∂f/∂y_i are the columns of `gradient`, whose shape is (slots, bands + 2).
    """
    local, n = _amplitudes(amplitude, owners), slots.shape[1] - 1
    by_slot, by_pair = np.zeros((len(owners), 3)), np.zeros(len(ends))
    v, u, line = zeros(n + 1), zeros(n + 1), zeros(n + 1)
    by_moments, by_neighbour = zeros(2), zeros(2)
    for block in range(len(slots)):
        for lane in range(WIDTH):
            row = block * WIDTH + lane
            for which in range(2):
                by_moments[which, lane] = cotangents[row, which] if row < len(cotangents) else 0.0
            by_slot[slots[block, n, lane], 2] += by_moments[1, lane]
        by_mean, by_variance = load(by_moments, 0), load(by_moments, 1)
        store(u, n, splat(1.0))
        store(v, n, by_variance)
        for i in range(n):
            weight = load(solutions, 2 * block * n + i)
            store(v, i, by_mean * load(solutions, (2 * block + 1) * n + i) - by_variance * weight)
            store(u, i, -1.0 * weight)
            store(by_neighbour, 0, load(v, i) * load(u, i))
            store(by_neighbour, 1, by_mean * weight)
            for lane in range(WIDTH):
                slot = slots[block, np.uint64(i), lane]
                by_slot[slot, 0] += by_neighbour[0, lane]
                by_slot[slot, 1] += by_neighbour[1, lane]
        pairs, count = entries[block], np.uint64(0)
        for i in range(n + 1):
            for j in range(i):
                store(line, j, load(v, i) * load(u, j) + load(v, j) * load(u, i))
            for j in range(np.uint64(i)):
                for lane in range(WIDTH):
                    by_pair[pairs[count, lane]] += line[j, lane]
                count += np.uint64(1)

    sums, bands = zeros(len(owners)), amplitude.shape[1]
    for pair in range(len(ends)):
        prefetch(gaps, pair + _AHEAD)
        one, other = ends[pair, 0], ends[pair, 1]
        term = (1.0 - load_single(gaps, pair)) * by_pair[pair]
        store(sums, one, load(sums, one) + term * load(local, other))
        store(sums, other, load(sums, other) + term * load(local, one))
    for slot, point in enumerate(owners):
        diagonal_term = 2 * (1 + JITTER) * (by_slot[slot, 0] + by_slot[slot, 2])
        for band in range(bands):
            a = local[slot, band]
            gradient[slot, band] = a * (sums[slot, band] + diagonal_term * a)
        gradient[slot, bands] = by_slot[slot, 0] * noise[max(point, 0)]
        gradient[slot, bands + 1] = by_slot[slot, 1]


@_compiled
def sum_slots(gradient: Floats, owners: Ints, sums: Floats) -> None:
    """Sum each owner's rows of `gradient` into its row of `sums`."""
    sums[:] = 0
    for slot in range(len(gradient)):
        if owners[slot] >= 0:
            for field in range(gradient.shape[1]):
                sums[owners[slot], field] += gradient[slot, field]
