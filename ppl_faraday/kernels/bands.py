"""The bands of the multiscale model, and the covariance that they give the field.

The field is Σ_b a_b s_b. The bands s_b are independent Matérn-3/2 fields of variance 1 at fixed
scales ℓ_b, and their amplitudes a_b vary over the sky. Between points i and j, whose unit vectors
are a chord d apart, the field therefore has the covariance

    C_ij = Σ_b a_ib a_jb ρ_b(d),    ρ_b(d) = (1 + x_b) exp(−x_b),    x_b = √3 d / ℓ_b.

The first half of this file is for NumPy, and the second for compiled code. There a point is a
record of `FIELDS` numbers: its unit vector, its amplitudes, and the noise variance and value of its
measurement. A local copy of some records is an array of lanes, field after field: if each field has
`stride` rows, field f of record i is in row f × stride + i.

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

#: ℓ_b in degrees, from 40 to 0.01. The compiled code relies on each being a quarter of the last.
SCALES = 40 / 4.0 ** np.arange(BANDS)

#: √3 / ℓ_b in inverse radians, so that x_b is a band's rate times the chord.
RATES = np.sqrt(3) / np.radians(SCALES)


def correlations(chord: Any, xp: Any = np) -> Any:
    """Every band's ρ_b at the given chords, on a new last axis. `xp` is NumPy or JAX's NumPy."""
    x = chord[..., None] * RATES
    return (1 + x) * xp.exp(-x)


def shares(variances: Floats) -> Floats:
    """Each band's mean share of the variance, from `variances` of shape (positions, bands)."""
    return np.mean(variances / variances.sum(axis=1, keepdims=True), axis=0)


@lru_cache(maxsize=2)
def spectra(lmax: int) -> Floats:
    """Every band's angular power spectrum, from l = 0; shape (bands, lmax + 1).

        C_l = 2π ∫ ρ_b(2 sin(θ/2)) P_l(cos θ) sin θ dθ,

    by Gauss–Legendre quadrature over the angles at which the band is correlated.
    """
    # Two nodes for each multipole resolve P_l, and a hundred more the correlation itself.
    nodes, weights = roots_legendre(2 * lmax + 100)
    reach = np.minimum(np.pi, 40 / RATES)[:, None]  # beyond x = 40, ρ is below 1e-15
    theta = reach * (nodes + 1) / 2
    x, cosine = 2 * np.sin(theta / 2) * RATES[:, None], np.cos(theta)
    integrand = np.pi * reach * weights * np.sin(theta) * (1 + x) * np.exp(-x)
    cl, before, legendre = np.empty((BANDS, lmax + 1)), 0.0, np.ones_like(theta)
    for ell in range(lmax + 1):
        cl[:, ell] = np.sum(integrand * legendre, axis=1)
        before, legendre = legendre, ((2 * ell + 1) * cosine * legendre - ell * before) / (ell + 1)
    return np.maximum(cl, 0)


#: Where a record's amplitudes start, where its noise variance and value lie, and its length.
AMPLITUDE, NOISE, VALUE, FIELDS = 3, 3 + BANDS, 4 + BANDS, 5 + BANDS

_FIRST_RATE = float(RATES[0])

#: The Taylor coefficients of exp(−x / 16), highest first. For the largest band, so short a series
#: serves over the whole sphere, and repeated squaring then gives every band's exponential.
_TAYLOR = tuple((-1 / 16) ** n / math.factorial(n) for n in range(9, -1, -1))


@inlined
def squares(one: Floats, i: int, many: Floats, j: int) -> Any:
    """The squared chords from record i of `one` to the strip of records from j of `many`."""
    stride_one, stride_many = len(one) // FIELDS, len(many) // FIELDS
    gap = load(one, i) - load_strip(many, j)
    square = gap * gap
    for axis in range(1, 3):
        gap = load(one, axis * stride_one + i) - load_strip(many, axis * stride_many + j)
        square += gap * gap
    return square


@inlined
def first_band(square: Any) -> tuple[Any, Any]:
    """x_0 at a squared chord, and the exp(−x_0 / 4) with which `next_decay` starts.

    Each scale is a quarter of the last, so x_b = 4^b x_0, and no band needs a call of `exp`.
    """
    x = sqrt(square) * _FIRST_RATE
    decay = x * _TAYLOR[0] + _TAYLOR[1]
    for power in range(2, len(_TAYLOR)):
        decay = decay * x + _TAYLOR[power]
    return x, next_decay(decay, 0)


@inlined
def next_decay(decay: Any, band: int) -> Any:
    """exp(−x_b) of a band, as the fourth power of the previous band's."""
    # The floor's fourth power is still far from the subnormal numbers, which are slow. The four
    # largest bands do not come near those, even across the sphere.
    if band >= 4:
        decay = maximum(decay, 1e-20)
    decay *= decay
    return decay * decay


@inlined
def _covariances(one: Floats, i: int, many: Floats, j: int) -> Any:
    """C_ij between record i of `one` and the strip of records from j of `many`.

    With t_b = a_ib a_jb exp(−x_b), it is Σ_b t_b + x_0 Σ_b 4^b t_b.
    """
    stride_one, stride_many = len(one) // FIELDS, len(many) // FIELDS
    x, decay = first_band(squares(one, i, many, j))
    plain = sloped = x * 0.0
    for band in range(BANDS):
        decay, field = next_decay(decay, band), AMPLITUDE + band
        term = load(one, field * stride_one + i) * load_strip(many, field * stride_many + j) * decay
        plain += term
        sloped += term * (1 << 2 * band)
    return plain + x * sloped


@inlined
def store_covariances(out: Floats, row: int, one: Floats, i: int, many: Floats, j: int) -> None:
    """Store C_ij between record i of `one` and the block of records from j of `many`.

    Both are local copies. The results fill `BLOCK` rows of `out`, from `row` on.
    """
    for part in range(0, BLOCK, STRIP):
        store(out, row + part, _covariances(one, i, many, j + part))
