"""Spherical-harmonic synthesis and its exact adjoint, in healpy's conventions."""

from functools import lru_cache

import ducc0
import numpy as np

from ppl_faraday._types import Alm, Floats
from ppl_faraday.sky.pixels import rings
from ppl_faraday.threads import thread_count


class Transform:
    """Between coefficients `alm` (m ≥ 0, healpy's order) and RING maps.

    Attributes:
        ell: the multipole of each coefficient, so that `cl[ell]` lines up with `alm`.
    """

    def __init__(self, nside: int, lmax: int) -> None:
        self.nside, self.lmax, self.npix = nside, lmax, 12 * nside**2
        self.ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
        self._options = {"lmax": lmax, "spin": 0, **rings(nside).geometry}

    def synthesis(self, alm: Alm) -> Floats:
        """The map Σ a_lm Y_lm at the pixel centres."""
        return ducc0.sht.synthesis(alm=alm[None], nthreads=thread_count(), **self._options)[0]

    def adjoint(self, sky_map: Floats) -> Alm:
        """Σ over pixels of the map times Y*_lm: the adjoint of synthesis, not its inverse."""
        return ducc0.sht.adjoint_synthesis(
            map=sky_map[None], nthreads=thread_count(), **self._options
        )[0]

    def power(self, alm: Alm) -> Floats:
        """Σ |a_lm|² over all 2l + 1 values of m, for each l."""
        squares = alm.real**2 + alm.imag**2
        return 2 * np.bincount(self.ell, squares) - squares[: self.lmax + 1]

    def white(self, rng: np.random.Generator, *, signs: bool = False) -> Alm:
        """Coefficients of a field with C_l = 1: Gaussian, or of fixed size with random signs."""
        parts = unit_noise(rng, 2 * len(self.ell), signs=signs)
        alm = parts.view(np.complex128) * np.sqrt(0.5)
        alm[: self.lmax + 1] = parts[: 2 * (self.lmax + 1) : 2]
        return alm


def unit_noise(rng: np.random.Generator, size: int, *, signs: bool = False) -> Floats:
    """Independent numbers of mean 0 and variance 1: Gaussian, or ±1."""
    return 2.0 * rng.integers(2, size=size, dtype=np.int8) - 1 if signs else rng.normal(size=size)


@lru_cache(maxsize=8)
def transform(nside: int, lmax: int) -> Transform:
    """The transform at a resolution and band limit."""
    return Transform(nside, lmax)
