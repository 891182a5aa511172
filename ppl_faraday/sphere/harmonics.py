"""Spherical harmonics: power spectra, and the synthesis of a map with its exact adjoint.

The conventions are healpy's. A spectrum `cl` has shape (lmax + 1,) and runs from l = 0, and each
coefficient a_lm of a field has the variance C_l. The monopole shares the dipole's power: C_0 = C_1.
"""

from functools import lru_cache

import ducc0
import numpy as np

from ppl_faraday._types import Alm, Floats
from ppl_faraday.resources import thread_count
from ppl_faraday.sphere.pixels import rings


def modes(lmax: int) -> Floats:
    """The number of modes, 2l + 1, of each multipole."""
    return 2.0 * np.arange(lmax + 1) + 1


def field_variance(cl: Floats, above: int = -1) -> float:
    """The variance Σ (2l + 1) C_l / 4π that the multipoles l > `above` give the field."""
    return float(np.sum((modes(len(cl) - 1) * cl)[above + 1 :]) / (4 * np.pi))


def power_law(lmax: int, amplitude: float, slope: float) -> Floats:
    """C_l = amplitude × l^slope, as in equation B.28 of Oppermann et al. 2015."""
    return amplitude * np.maximum(np.arange(lmax + 1.0), 1) ** slope


def broken_power_law(lmax: int, knee: float, index: float) -> Floats:
    """C_l ∝ (1 + (l / knee)²)^(−index / 2), for a field of variance 1.

    It is the spectrum of the simulation in Oppermann et al. 2015, equation 38.
    """
    cl = (1 + (np.maximum(np.arange(lmax + 1), 1) / knee) ** 2) ** (-index / 2)
    return cl / field_variance(cl)


def fold_monopole(values: Floats) -> Floats:
    """Add the l = 0 entry of a sum over modes to l = 1, which shares its power."""
    return np.concatenate([[values[0] + values[1]], values[2:]])


def with_monopole(values: Floats) -> Floats:
    """Extend a spectrum that starts at l = 1 with C_0 = C_1."""
    return np.concatenate([values[:1], values])


class Transform:
    """The transforms between harmonic coefficients `alm` and RING maps of shape (pixels,).

    The maps are real, so `alm` holds only m ≥ 0, in healpy's order.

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
        """Coefficients of a field with C_l = 1: Gaussian, or of fixed size with random signs.

        Those with m = 0 are real with variance 1. The others have variance ½ in each of their real
        and imaginary parts.
        """
        noise = unit_noise(rng, 2 * len(self.ell), signs=signs)
        alm = noise.view(np.complex128) * np.sqrt(0.5)
        alm[: self.lmax + 1] = noise[: 2 * (self.lmax + 1) : 2]
        return alm


@lru_cache(maxsize=8)
def transform(nside: int, lmax: int) -> Transform:
    """The transform at a resolution and band limit."""
    return Transform(nside, lmax)


def unit_noise(rng: np.random.Generator, size: int, *, signs: bool = False) -> Floats:
    """Independent numbers of mean 0 and variance 1: Gaussian, or ±1."""
    return 2.0 * rng.integers(2, size=size, dtype=np.int8) - 1 if signs else rng.normal(size=size)
