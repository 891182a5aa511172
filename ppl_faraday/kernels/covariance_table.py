"""A cache of the field's covariances among recent neighbours, which nearby targets mostly share.

Looking one up takes a fifth as long as working it out, and gives the same number. A point that is
needed takes the next free seat, which is a row and a column of the table. When the seats run out,
all are cleared.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import FIELDS, NOISE, store_covariances
from ppl_faraday.kernels.cholesky import entry, padded
from ppl_faraday.kernels.compiling import inlined
from ppl_faraday.kernels.lanes import BLOCK, WIDTH, splat, store, zeros


class Table(NamedTuple):
    """The cache, and the work space for filling it.

    Attributes:
        seat_of: each point's seat, or −1. Its last entry is for a missing neighbour.
        seated: the point in each seat.
        seats: the seats of the neighbours of the present `WIDTH` targets, shape (n, WIDTH).
        one, many: local copies of the newest record, and of all that are seated.
        values: the covariances of each seat with all the seats, in rows of lanes.
    """

    seat_of: Ints
    seated: Ints
    seats: Ints
    one: Floats
    many: Floats
    values: Floats


@inlined
def empty(points: int, n: int) -> Table:
    """A table with no seat taken, for targets that have n neighbours among so many `points`."""
    # Filling a larger table for a single block would cost more than working out its systems.
    room = int(2.5 * n) + 1
    rows, seats = padded(room // WIDTH + 1) + 1, np.empty((n, WIDTH), np.uint32)
    places = np.full(points + 1, -1, np.int32), np.zeros(room, np.int32)
    return Table(*places, seats, zeros(FIELDS), zeros(FIELDS * rows), zeros(room * rows))


@inlined
def _seat(table: Table, taken: int, neighbours: Ints, first: int) -> int:
    """Seat the neighbours of the `WIDTH` targets from `first`, and return how many seats are taken.

    If there are too few seats, it clears them all and returns 0.
    """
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
    """Put the covariances among each target's neighbours below the diagonal of `matrix`.

    Args:
        known: how many seats are taken already, as the previous call returned.
        points: the records, shape (points, FIELDS).
        neighbours: indices into `points`, shape (targets, n).
        first: the first of the block of `WIDTH` targets whose systems `matrix` holds.

    Returns:
        How many seats are taken now. Zero means that the block has too many different neighbours
        for the table, and that nothing was filled.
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
