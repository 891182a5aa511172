"""Conditioning a group of nearby targets, once for all, on the neighbours that they share.

Let S be the neighbours that every target of the group has, and R the other neighbours together with
the targets. Given the values y_S, the points R have the mean and covariance

    m_R = C_RS C_SS⁻¹ y_S,    C′_RR = C_RR − C_RS C_SS⁻¹ C_SR.

Kriging a target from its other neighbours, with the covariance C′ and the values y − m, then gives
the same answer as kriging it from all its neighbours. Those systems are much smaller.

Each point of the group has a seat, which is a row and a column of one matrix. The seats are in
this order: S, the other neighbours, one for a missing neighbour, one for the values y, and the
targets. Cholesky's factorisation of the columns of S leaves C′ and y − m in the other columns. A
column is stored as rows of lanes, `WIDTH` seats to a row, from the diagonal down.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import AMPLITUDE, FIELDS, NOISE, VALUE, store_covariances
from ppl_faraday.kernels.cholesky import JITTER, entry, padded
from ppl_faraday.kernels.compiling import allocating, inlined
from ppl_faraday.kernels.lanes import BLOCK, STRIP, WIDTH, load, load_strip, splat, store, zeros

MOST_TARGETS = 64  # in a group

#: The cost of working out a covariance, and of copying one, in multiplications.
_TO_WORK_OUT, _TO_COPY = 45, 16


class Group(NamedTuple):
    """How many targets a group has, how many neighbours they share, and how many in all."""

    targets: int
    shared: int
    neighbours: int


class Seats(NamedTuple):
    """The work space for a group.

    Attributes:
        streak: for each point, how many of the group's first targets have it as a neighbour. It is
            −1 for a point that none has.
        seat_of: each point's seat.
        met: the neighbours, in the order in which the targets first name them.
        one, many: local copies of one record, and of all that are seated.
        columns: the matrix.
        diagonal: 1 / L_jj in the seats of S, and C′_jj in those of the other neighbours.
        own: the seats of the other neighbours of `WIDTH` targets, shape (n, WIDTH).
        solved: a solution of those targets' systems, with a row of lanes for each seat.
    """

    streak: Ints
    seat_of: Ints
    met: Ints
    one: Floats
    many: Floats
    columns: Floats
    diagonal: Floats
    own: Ints
    solved: Floats


@allocating
def empty(points: int, n: int) -> Seats:
    """The work space for targets that have n neighbours among so many `points`."""
    room = 3 * n + WIDTH  # a group with more neighbours than this would save nothing
    rows = padded((room + MOST_TARGETS) // WIDTH + 2) + BLOCK + 1
    by_point = np.full(points, -1, np.int32), np.zeros(points, np.int32)
    met, own = np.zeros(room + n * WIDTH + 1, np.int32), np.zeros(n * WIDTH, np.int32)
    matrices = zeros(FIELDS), zeros(FIELDS * rows), zeros((room + 2) * rows)
    return Seats(*by_point, met, *matrices, np.zeros(room + 2), own.reshape(n, WIDTH), zeros(room))


@inlined
def _cost(group: Group, n: int) -> float:
    """The multiplications for each target of a group, if each has n neighbours."""
    targets, shared, neighbours = group
    rest, own = neighbours - shared, n - shared
    covariances = neighbours * (neighbours / 2 + targets + 2 * WIDTH) * _TO_WORK_OUT
    factor = shared * (shared * (shared / 3 + rest + targets) / 2 + rest * (rest / 2 + targets))
    return (covariances + factor) / targets + own * own * (own / 3 + _TO_COPY) / 2


@inlined
def next_group(seats: Seats, neighbours: Ints, first: int) -> Group:
    """Choose the group that starts at the target `first`, and give its neighbours their seats.

    The group grows by `WIDTH` targets at a time while that makes each target cheaper. It has no
    targets if even the first `WIDTH` are better solved separately.
    """
    (size, n), streak, met = neighbours.shape, seats.streak, seats.met
    best, least = Group(0, 0, 0), n * n * (n / 3 + _TO_WORK_OUT) / 2 + n * FIELDS * _TO_COPY
    count = targets = most = 0
    while targets < min(MOST_TARGETS, size - first):
        for target in range(targets, min(targets + WIDTH, size - first)):
            present = 0
            for point in neighbours[first + target]:
                if point >= 0:
                    known = streak[np.uint32(point)]
                    met[np.uint32(count)], present = point, present + 1
                    count += known < 0
                    known = max(known, 0)
                    streak[np.uint32(point)] = known + (known == target)
            targets, most = targets + 1, max(most, present)
        shared = 0
        for i in range(count):
            shared += streak[met[i]] == targets
        group = Group(targets, shared & -2, count)  # columns are factorised in pairs
        cost = _cost(group, most)
        if count > len(seats.solved) or cost >= least:
            break
        best, least = group, cost
    shared, other = 0, best.shared
    for point in met[: best.neighbours]:
        if shared < best.shared and streak[point] >= best.targets:
            seats.seat_of[point], shared = shared, shared + 1
        else:
            seats.seat_of[point], other = other, other + 1
    for point in met[:count]:
        streak[point] = -1
    return best


@inlined
def _layout(seats: Seats, group: Group) -> tuple[int, int, int]:
    """The rows of lanes in a column, the seat of the values, and the first target's row."""
    return len(seats.many) // FIELDS, group.neighbours + 1, (group.neighbours + 1) // WIDTH + 1


@inlined
def factorise(seats: Seats, group: Group, targets: Floats, points: Floats) -> None:
    """Fill in the group's matrix, and factorise the columns of the shared neighbours.

    Args:
        targets, points: the records of the group's targets, and of all points.
    """
    one, many, columns, diagonal = seats.one, seats.many, seats.columns, seats.diagonal
    (rows, values, first_row), missing = _layout(seats, group), group.neighbours
    records, flat = many.reshape(FIELDS, rows * WIDTH), columns.reshape(-1, rows * WIDTH)
    last_row = first_row + (group.targets + WIDTH - 1) // WIDTH
    for field in range(FIELDS):
        for point in seats.met[:missing]:
            records[field, seats.seat_of[point]] = points[point, field]
        for seat in range(missing, first_row * WIDTH):
            records[field, seat] = field == NOISE
        for target in range(group.targets):
            records[field, first_row * WIDTH + target] = targets[target, field]
    for pair in range(0, missing + 1, 2):
        top = pair // WIDTH
        for j in range(pair, pair + 2):
            prior = 0.0
            for field in range(NOISE):
                store(one, field, splat(records[field, j]))
                prior += records[field, j] * records[field, j] * (field >= AMPLITUDE)
            for row in range(top, last_row, BLOCK):
                store_covariances(columns, j * rows + row, one, 0, many, row)
            flat[j, j] = prior * (1 + JITTER) + records[NOISE, j]
            flat[j, values] = records[VALUE, j]
        for row in range(top, last_row, STRIP):
            here = pair * rows + row
            left, right = load_strip(columns, here), load_strip(columns, here + rows)
            for j in range(np.uint32(min(pair, group.shared))):
                known = load_strip(columns, j * rows + row)
                left -= known * flat[j, np.uint32(pair)]
                right -= known * flat[j, np.uint32(pair + 1)]
            store(columns, here, left)
            store(columns, here + rows, right)
        for j in range(pair, pair + 2):
            if pair >= group.shared:
                diagonal[j], flat[j, j] = flat[j, j], 0.0  # two missing neighbours are unrelated
                continue
            earlier = flat[pair, j] * (j - pair)  # the second column also loses the first
            diagonal[j] = 1 / math.sqrt(flat[j, j] - earlier * earlier)
            for row in range(top, last_row):
                column = load(columns, j * rows + row) - load(columns, pair * rows + row) * earlier
                store(columns, j * rows + row, column * diagonal[j])


@inlined
def fill(
    seats: Seats, group: Group, neighbours: Ints, first: int, matrix: Floats
) -> tuple[int, Any, Any]:
    """Put the remaining systems of `WIDTH` targets into `matrix`, as `conditioned` takes them.

    Args:
        neighbours: those of the group's targets, shape (targets, n).
        first: the first of the `WIDTH` targets, counted within the group.

    Returns:
        How many neighbours those systems have; and each target's mean and variance given S alone.
    """
    (rows, values, first_row), own, n = _layout(seats, group), seats.own, 0
    flat, row = seats.columns.reshape(-1, rows * WIDTH), first_row + first // WIDTH
    for i in range(len(own)):
        for lane in range(WIDTH):
            own[i, lane] = group.neighbours
    for lane in range(min(WIDTH, group.targets - first)):
        count = 0
        for point in neighbours[first + lane]:
            seat = seats.seat_of[np.uint32(point)] if point >= 0 else -1
            own[np.uint32(count), lane] = seat if seat >= group.shared else group.neighbours
            count += seat >= group.shared
        n = max(n, count)
    for place in range(entry(n & -BLOCK, 0), entry(padded(n + 2), 0)):
        store(matrix, place, splat(0.0))
    for i in range(n):
        for j in range(i):
            for lane in range(WIDTH):
                low, high = min(own[i, lane], own[j, lane]), max(own[i, lane], own[j, lane])
                matrix[np.uint32(entry(i, j)), lane] = flat[np.uint32(low), np.uint32(high)]
        for lane in range(WIDTH):
            seat = own[i, lane]
            matrix[entry(i, i), lane] = seats.diagonal[seat]
            matrix[entry(n, i), lane] = flat[seat, row * WIDTH + lane]
            matrix[entry(n + 1, i), lane] = flat[seat, values]
    mean = variance = splat(0.0)
    for field in range(AMPLITUDE, NOISE):
        variance += load(seats.many, field * rows + row) * load(seats.many, field * rows + row)
    variance *= 1 + JITTER
    for j in range(group.shared):
        whitened = load(seats.columns, j * rows + row)
        mean += whitened * flat[j, values]
        variance -= whitened * whitened
    return n, mean, variance


@inlined
def complete(
    seats: Seats, group: Group, neighbours: Ints, first: int, which: int, n: int, solution: Floats
) -> None:
    """Extend a `solution` of the systems from `fill`, in place, to all the targets' neighbours.

    It continues the backward substitution of `cholesky.solve`, which explains `which`.
    """
    (rows, values, first_row), solved = _layout(seats, group), seats.solved
    flat, row = seats.columns.reshape(-1, rows * WIDTH), first_row + first // WIDTH
    for seat in range(group.shared, group.neighbours):
        store(solved, seat, splat(0.0))
    for i in range(n):
        for lane in range(WIDTH):
            if seats.own[i, lane] < group.neighbours:
                solved[seats.own[i, lane], lane] = solution[i, lane]
    for j in range(group.shared - 1, -1, -1):
        known = splat(flat[j, values]) if which else load(seats.columns, j * rows + row)
        for seat in range(group.neighbours - 1, j, -1):
            known -= load(solved, seat) * flat[j, np.uint32(seat)]
        store(solved, j, known * seats.diagonal[j])
    for lane in range(min(WIDTH, group.targets - first)):
        for i, point in enumerate(neighbours[first + lane]):
            solution[i, lane] = solved[seats.seat_of[point], lane] if point >= 0 else 0.0
