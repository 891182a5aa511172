"""The covariance of the multiscale field between points, inside compiled code.

A point is a record of `FIELDS` numbers: its unit vector, its amplitudes, and the variance and value
of its measurement. A local copy of some records is an array of lanes, field after field.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

import math
from typing import Any

from ppl_faraday._types import Floats
from ppl_faraday.sky.bands import BANDS, RATES
from ppl_faraday.sky.compiling import inlined
from ppl_faraday.sky.lanes import BLOCK, STRIP, load, load_strip, maximum, sqrt, store

AMPLITUDE, NOISE, VALUE, FIELDS = 3, 3 + BANDS, 4 + BANDS, 5 + BANDS

_FIRST_RATE = float(RATES[0])
#: exp(−x / 16), which a short series gives over the whole sphere. Squaring gives every band's.
_TAYLOR = tuple((-1 / 16) ** n / math.factorial(n) for n in range(9, -1, -1))
_NEGLIGIBLE = 1e-20  # its fourth power is still far from the slow, subnormal numbers
_FIRST_TINY = 4  # no larger band's correlation comes near those, even across the sphere


@inlined
def squares(one: Floats, i: int, many: Floats, j: int) -> Any:
    """The squared chords between record i of one local copy, and the strip from j of another."""
    ours, theirs = len(one) // FIELDS, len(many) // FIELDS
    gap = load(one, i) - load_strip(many, j)
    square = gap * gap
    for axis in range(1, 3):
        gap = load(one, axis * ours + i) - load_strip(many, axis * theirs + j)
        square += gap * gap
    return square


@inlined
def first_band(square: Any) -> tuple[Any, Any]:
    """x of the largest band at a squared chord, and exp(−x / 4)."""
    x = sqrt(square) * _FIRST_RATE
    decay = x * _TAYLOR[0] + _TAYLOR[1]
    for power in range(2, len(_TAYLOR)):
        decay = decay * x + _TAYLOR[power]
    return x, next_decay(decay, 0)


@inlined
def next_decay(decay: Any, band: int) -> Any:
    """exp(−x) of a band, from that of the one before."""
    if band >= _FIRST_TINY:
        decay = maximum(decay, _NEGLIGIBLE)
    decay *= decay
    return decay * decay


@inlined
def _covariances(one: Floats, i: int, many: Floats, j: int) -> Any:
    ours, theirs = len(one) // FIELDS, len(many) // FIELDS
    x, decay = first_band(squares(one, i, many, j))
    plain = sloped = x * 0.0
    for band in range(BANDS):
        decay, field = next_decay(decay, band), AMPLITUDE + band
        term = load(one, field * ours + i) * load_strip(many, field * theirs + j) * decay
        plain += term
        sloped += term * (1 << 2 * band)
    return plain + x * sloped


@inlined
def store_covariances(found: Floats, row: int, one: Floats, i: int, many: Floats, j: int) -> None:
    """Between record i of one local copy and the block from j of another, from `row` on."""
    for part in range(0, BLOCK, STRIP):
        store(found, row + part, _covariances(one, i, many, j + part))
