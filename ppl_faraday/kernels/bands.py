"""The bands of the multiscale model: Matérn-3/2 fields of variance 1, at fixed scales.

Inside compiled code a point is a record of `FIELDS` numbers: its unit vector, its amplitudes, and
the variance and value of its measurement. A local copy of some records is an array of lanes, field
after field.

numba's cache does not notice a change in this file: after one, remove `__pycache__`.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import roots_legendre

from ppl_faraday._types import Floats
from ppl_faraday.kernels.compiling import inlined
from ppl_faraday.kernels.lanes import BLOCK, STRIP, load, load_strip, maximum, sqrt, store

BANDS = 7  # from the largest structures down to a source's own size

#: In degrees, from 40 to 0.01. The compiled code relies on each being a quarter of the last.
SCALES = 40 / 4.0 ** np.arange(BANDS)

#: A band's correlation is (1 + x) exp(−x), with x its rate times the chord.
RATES = np.sqrt(3) / np.radians(SCALES)
_SPARE_NODES = 100  # of the quadrature, beyond two for each multipole, for the correlation itself
_UNCORRELATED = 40  # beyond this x, the correlation is below 1e-15

AMPLITUDE, NOISE, VALUE, FIELDS = 3, 3 + BANDS, 4 + BANDS, 5 + BANDS

_FIRST_RATE = float(RATES[0])
#: exp(−x / 16), which a short series gives over the whole sphere. Squaring gives every band's.
_TAYLOR = tuple((-1 / 16) ** n / math.factorial(n) for n in range(9, -1, -1))
_NEGLIGIBLE = 1e-20  # its fourth power is still far from the slow, subnormal numbers
_FIRST_TINY = 4  # no larger band's correlation comes near those, even across the sphere


def correlations(chord: Any, xp: Any = np) -> Any:
    """Every band's correlation at the given chords, on a new last axis. `xp` is NumPy or JAX's."""
    x = chord[..., None] * RATES
    return (1 + x) * xp.exp(-x)


def shares(variances: Floats) -> Floats:
    """Each band's mean share of the variance, from `variances` of shape (positions, bands)."""
    return np.mean(variances / variances.sum(axis=1, keepdims=True), axis=0)


@lru_cache(maxsize=2)
def spectra(lmax: int) -> Floats:
    """Every band's C_l, from l = 0; shape (bands, lmax + 1)."""
    nodes, weights = roots_legendre(2 * lmax + _SPARE_NODES)
    reach = np.minimum(np.pi, _UNCORRELATED / RATES)[:, None]
    theta = reach * (nodes + 1) / 2
    x, cosine = 2 * np.sin(theta / 2) * RATES[:, None], np.cos(theta)
    integrand = np.pi * reach * weights * np.sin(theta) * (1 + x) * np.exp(-x)
    cl, before, legendre = np.empty((BANDS, lmax + 1)), 0.0, np.ones_like(theta)
    for ell in range(lmax + 1):
        cl[:, ell] = np.sum(integrand * legendre, axis=1)
        before, legendre = legendre, ((2 * ell + 1) * cosine * legendre - ell * before) / (ell + 1)
    return np.maximum(cl, 0)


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
