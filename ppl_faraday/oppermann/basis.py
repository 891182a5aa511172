"""Real spherical harmonics up to a low multipole, at the centres of chosen pixels.

Coefficient l² + l + m multiplies √2 Re Y_lm for m > 0, Y_l0, and √2 Im Y_l|m| for m < 0, so each
has variance C_l. Every harmonic is a function of latitude times a wave in longitude, and pixels
share rings. That makes a synthesis, and even the dense normal matrix, cheap: a transform of the
whole map would spend nearly all its time on pixels without a source.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import sph_legendre_p_all

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.sphere.pixels import pixel_vectors, rings

_compiled = compiled(fastmath=True, error_model="numpy")


def multipoles(lmax: int) -> Ints:
    """The multipole l of each coefficient."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


def orders(lmax: int) -> Ints:
    """The order m of each coefficient."""
    ell = multipoles(lmax)
    return np.arange(len(ell)) - ell * (ell + 1)


def spectrum_index(lmax: int) -> Ints:
    """Each coefficient's place in a spectrum that starts at l = 1, where C_0 = C_1."""
    return np.maximum(multipoles(lmax) - 1, 0)


class Basis(NamedTuple):
    """The matrix Y, shape (points, coefficients), of the harmonics at some points.

    Attributes:
        legendre: the latitude factors, shape (m ≥ 0, l, occupied rings).
        order: the points, sorted by ring.
        starts: where each ring begins in that order, and where the last one ends.
        cos, sin: of the sorted points' longitudes.
    """

    legendre: Floats
    order: Ints
    starts: Ints
    cos: Floats
    sin: Floats

    @classmethod
    def at(cls, nside: int, pixels: Ints, lmax: int) -> "Basis":
        """The basis at the centres of RING pixels, which may repeat."""
        grid, order = rings(nside), np.argsort(pixels, kind="stable")
        occupied, starts = np.unique(grid.of(pixels[order]), return_index=True)
        x, y, _ = pixel_vectors(nside, pixels[order]).T
        values = sph_legendre_p_all(lmax, lmax, grid.geometry["theta"][occupied])[0]
        legendre = values[:, : lmax + 1].transpose(1, 0, 2).copy()
        legendre[1:] *= np.sqrt(2)
        starts = np.append(starts, len(pixels)).astype(np.int32)
        return cls(legendre, order.astype(np.int32), starts, x / np.hypot(x, y), y / np.hypot(x, y))

    @property
    def lmax(self) -> int:
        """The band limit."""
        return len(self.legendre) - 1

    def synthesis(self, coefficients: Floats) -> Floats:
        """Y a: the field at the points, shape (points,), for (lmax + 1)² coefficients a."""
        return _synthesis(*self, np.ascontiguousarray(coefficients, float))

    def adjoint(self, values: Floats) -> Floats:
        """Yᵀ v, shape (coefficients,), for values v of shape (points,)."""
        return _adjoint(*self, np.ascontiguousarray(values, float))

    def _factors(self) -> tuple[Floats, Ints]:
        """The latitude factors, shape (rings, coefficients), and each coefficient's wave.

        A wave is numbered m + lmax, which is its column in `_waves`.
        """
        m = orders(self.lmax)
        return self.legendre[np.abs(m), multipoles(self.lmax)].T.copy(), m + self.lmax

    def _waves(self) -> Iterator[tuple[Ints, Floats]]:
        """For each ring, its points and their waves in longitude, shape (points, 2 lmax + 1).

        The columns run from m = −lmax, and hold sin |m|φ for m < 0 and cos mφ for m ≥ 0.
        """
        for span in map(slice, self.starts[:-1], self.starts[1:]):
            turns = np.vander(self.cos[span] + 1j * self.sin[span], self.lmax + 1, increasing=True)
            yield self.order[span], np.hstack([turns.imag[:, :0:-1], turns.real])

    def normal_matrix(self, weights: Floats) -> Floats:
        """Yᵀ diag(weights) Y, shape (coefficients, coefficients), without forming Y.

        With λ the latitude factors and w the waves, the entry for (l, m) and (l′, m′) is

            Σ_rings λ_lm λ_l′m′ Σ_points weight × w_m w_m′,

        and the inner sum is shared by all l and l′.
        """
        factors, wave = self._factors()
        products = np.array([w.T @ (weights[points, None] * w) for points, w in self._waves()])
        matrix = np.empty((len(wave), len(wave)))
        for column in range(2 * self.lmax + 1):
            has_wave = wave == column
            matrix[has_wave] = factors[:, has_wave].T @ (factors * products[:, column][:, wave])
        return matrix

    def variance(self, covariance: Floats) -> Floats:
        """diag(Y covariance Yᵀ): the field's variance at the points, shape (points,).

        As in `normal_matrix`, the sums over l and l′ are done once for each ring.
        """
        (factors, wave), width = self._factors(), 2 * self.lmax + 1
        by_wave = np.argsort(wave, kind="stable")
        firsts = np.searchsorted(wave[by_wave], np.arange(width))
        factors, products = factors[:, by_wave].copy(), np.empty((len(factors), width, width))
        for column, span in enumerate(map(slice, firsts, [*firsts[1:], None])):
            terms = factors * (factors[:, span] @ covariance[by_wave[span]][:, by_wave])
            products[:, column] = np.add.reduceat(terms, firsts, axis=1)
        variance = np.empty(len(self.order))
        for product, (points, waves) in zip(products, self._waves(), strict=True):
            variance[points] = np.einsum("pm,pm->p", waves @ product, waves)
        return variance


@_compiled
def _synthesis(
    legendre: Floats, order: Ints, starts: Ints, cos: Floats, sin: Floats, coefficients: Floats
) -> Floats:
    """`Basis.synthesis`: sum over l on each ring, and then over m at each point.

    `even` and `odd` are a ring's coefficients of cos mφ and of sin mφ.
    """
    size, _, count = legendre.shape
    even, odd = np.zeros((size, count)), np.zeros((size, count))
    for m in range(size):
        for ell in range(m, size):
            a, b = coefficients[ell * (ell + 1) + m], coefficients[ell * (ell + 1) - m]
            for ring in range(count):
                even[m, ring] += a * legendre[m, ell, ring]
                odd[m, ring] += b * legendre[m, ell, ring]
    field = np.empty(len(order))
    for ring in range(count):  # Horner's rule for Re Σ (even − i odd) exp(imφ)
        first, last = starts[ring], starts[ring + 1]
        c, s = cos[first:last], sin[first:last]
        real, imaginary = np.zeros(len(c)), np.zeros(len(c))
        for m in range(size - 1, -1, -1):
            a, b = even[m, ring], odd[m, ring]
            for p in range(len(c)):
                x, y = real[p], imaginary[p]
                real[p], imaginary[p] = a + x * c[p] - y * s[p], x * s[p] + y * c[p] - b
        for p in range(len(c)):
            field[order[first + p]] = real[p]
    return field


@_compiled
def _adjoint(
    legendre: Floats, order: Ints, starts: Ints, cos: Floats, sin: Floats, values: Floats
) -> Floats:
    """`Basis.adjoint`: sum the values times cos mφ and sin mφ on each ring, and then over rings."""
    size, _, count = legendre.shape
    even, odd = np.empty((size, count)), np.empty((size, count))
    for ring in range(count):
        first, last = starts[ring], starts[ring + 1]
        c, s = cos[first:last], sin[first:last]
        real, imaginary = values[order[first:last]], np.zeros(len(c))
        for m in range(size):
            a = b = 0.0
            for p in range(len(c)):
                x, y = real[p], imaginary[p]
                a, b = a + x, b + y
                real[p], imaginary[p] = x * c[p] - y * s[p], x * s[p] + y * c[p]
            even[m, ring], odd[m, ring] = a, b
    coefficients = np.empty(size**2)
    for m in range(size):
        for ell in range(m, size):
            a = b = 0.0
            for ring in range(count):
                a += legendre[m, ell, ring] * even[m, ring]
                b += legendre[m, ell, ring] * odd[m, ring]
            coefficients[ell * (ell + 1) - m] = b
            coefficients[ell * (ell + 1) + m] = a
    return coefficients
