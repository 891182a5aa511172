"""The bands of the multiscale model: Matérn-3/2 fields of variance 1, at fixed scales."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import roots_legendre

from ppl_faraday._types import Floats

BANDS = 7  # from the largest structures down to a source's own size

#: In degrees, from 40 to 0.01. The compiled code relies on each being a quarter of the last.
SCALES = 40 / 4.0 ** np.arange(BANDS)

#: A band's correlation is (1 + x) exp(−x), with x its rate times the chord.
RATES = np.sqrt(3) / np.radians(SCALES)
_SPARE_NODES = 100  # of the quadrature, beyond two for each multipole, for the correlation itself
_UNCORRELATED = 40  # beyond this x, the correlation is below 1e-15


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
