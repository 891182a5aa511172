"""The covariances among the latest neighbours, which nearby targets mostly share.

Looking one up takes a fifth as long as working it out, and gives the same number.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import FIELDS, NOISE, store_covariances
from ppl_faraday.kernels.cholesky import entry, padded
from ppl_faraday.kernels.compiling import inlined
from ppl_faraday.kernels.lanes import BLOCK, WIDTH, splat, store, zeros

#: The table's seats, in units of a target's neighbours. Filling a larger one for a single block
#: would cost more than working out each of its systems.
_SEATS = 2.5


class Table(NamedTuple):
    """Points take its seats in turn.

    Attributes:
        seat_of, seated: each point's seat or −1, with a last entry for a missing neighbour; and
            each seat's point.
        seats: of the present block's neighbours, shape (k, WIDTH).
        one, many: local copies of the newest record, and of all that are seated.
        values: the covariances, seat by seat, in rows of lanes.
    """

    seat_of: Ints
    seated: Ints
    seats: Ints
    one: Floats
    many: Floats
    values: Floats


@inlined
def empty(points: int, k: int) -> Table:
    """For targets that have k neighbours among so many points."""
    room = int(_SEATS * k) + 1
    rows, seats = padded(room // WIDTH + 1) + 1, np.empty((k, WIDTH), np.uint32)
    places = np.full(points + 1, -1, np.int32), np.zeros(room, np.int32)
    return Table(*places, seats, zeros(FIELDS), zeros(FIELDS * rows), zeros(room * rows))


@inlined
def _seat(table: Table, taken: int, neighbours: Ints, first: int) -> int:
    """Seat a block's neighbours and return the seats then taken. If they overflow, clear all."""
    seat_of, seated, seats = table[:3]
    for lane in range(WIDTH):
        row = min(first + lane, len(neighbours) - 1)
        for i in range(len(seats)):
            point = neighbours[row, i]
            if seat_of[point] < 0:
                if taken == len(seated):
                    for point in seated:
                        seat_of[point] = -1
                    return 0
                seat_of[point], seated[taken] = taken, point
                taken += 1
            seats[i, lane] = seat_of[point]
    return taken


@inlined
def fill(
    table: Table, known: int, points: Floats, neighbours: Ints, first: int, matrix: Floats
) -> int:
    """Put the covariances among the neighbours of the block from `first` into its `matrix`.

    Returns how many seats are taken, which the next call needs as `known`. Zero means that the
    block has too many different neighbours, and that nothing was filled.
    """
    taken = _seat(table, known, neighbours, first)
    if known and not taken:
        known, taken = 0, _seat(table, 0, neighbours, first)
    _, seated, seats, one, many, values = table
    rows, records, flat = len(many) // FIELDS, many.reshape(FIELDS, -1), values.reshape(-1)
    width = np.uint32(rows * WIDTH)
    for seat in range(known, taken):
        for field in range(NOISE):
            records[field, seat] = points[seated[seat], field] if seated[seat] >= 0 else 0.0
            store(one, field, splat(records[field, seat]))
        for j in range(0, seat // WIDTH + 1, BLOCK):
            store_covariances(values, seat * rows + j, one, 0, many, j)
        for other in range(seat):
            flat[np.uint32(other * width + seat)] = flat[np.uint32(seat * width + other)]
    for i in range(len(seats) if taken else 0):
        row = np.uint64(entry(i, 0))
        for j in range(np.uint64(i)):
            for lane in range(WIDTH):
                place = np.uint32(seats[i, lane] * width + seats[j, lane])
                matrix[row + np.uint64(BLOCK) * j, lane] = flat[place]
    return taken
