"""The Gaussian posterior of the field for a known spectrum, amplitude and noise.

The rows follow d = amplitude × s(pixel) + noise. Merged by pixel and divided by the
amplitude, they become y = s + noise with covariance K = kernel + diag(noise), and every
quantity here comes from solving K x = y by preconditioned conjugate gradients.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl_faraday._stats import TINY, Stream
from ppl_faraday._types import Alm, Floats
from ppl_faraday.kernels.isotropic import Kernel, gather
from ppl_faraday.oppermann.sightlines import Sightlines, factorise
from ppl_faraday.sphere.harmonics import transform, unit_noise
from ppl_faraday.sphere.pixels import pixel_vectors

#: Tolerances: the rms residual of a solve, in units of each cell's noise.
EXACT = 1e-5
ROUGH = 1e-2

_MAX_ITERATIONS = 1000  # a solve takes tens, so one that gets here has failed
_LEAST_SHARE = 1e-9  # keeps an approximate leverage inside (0, 1), where it is divided by

#: The cells that predict a pixel. Above this nside half as many do, to bound the weights' memory.
_NEAREST, _LARGE_NSIDE = 32, 256


@dataclass(frozen=True)
class Solution:
    """One solve.

    Attributes:
        weights: x = K⁻¹ y, shape (cells,).
        white: the coefficients of the posterior mean, divided by √C_l.
        field: the posterior mean of s, as a map.
    """

    weights: Floats
    white: Alm
    field: Floats
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Mock:
    """A field drawn from the prior, its mock data, and the solve for those data."""

    white: Alm
    field: Floats
    data: Floats
    solution: Solution

    @property
    def error(self) -> Floats:
        """Truth less estimate: a draw from the posterior of s, about its mean."""
        return self.field - self.solution.field


class WienerFilter:
    """The posterior of s.

    Args:
        sightlines: the rows' pixels.
        cl: the spectrum of s, from l = 0.
        amplitude: the map that multiplies s, in rad/m².
        variance: each row's variance about the map, shape (rows,).
    """

    def __init__(
        self, sightlines: Sightlines, cl: Floats, amplitude: Floats, variance: Floats
    ) -> None:
        self.sightlines, self.cl = sightlines, cl
        self.amplitude, self.variance = amplitude, variance
        self.row_amplitude = amplitude[sightlines.row_pixels]
        self.noise = 1 / sightlines.total(self.row_amplitude**2 / variance)
        self.transform = transform(sightlines.nside, len(cl) - 1)
        self.kernel = Kernel(cl)
        self.factor = factorise(sightlines, self.kernel, self.noise)
        self._root_cl = np.sqrt(cl)[self.transform.ell]

    def merge(self, row_values: Floats) -> Floats:
        """The rows' weighted mean in each cell, in units of s."""
        return self.noise * self.sightlines.total(self.row_amplitude * row_values / self.variance)

    def at_rows(self, field: Floats) -> Floats:
        """The Faraday depth that a map of s gives each row."""
        return self.row_amplitude * field[self.sightlines.row_pixels]

    def _spread(self, weights: Floats) -> tuple[Alm, Floats]:
        """The kernel times weights on the cells, as whitened coefficients and as a map."""
        sparse = np.zeros(self.transform.npix)
        sparse[self.sightlines.pixels] = weights
        white = self.transform.adjoint(sparse)
        white *= self._root_cl
        return white, self.transform.synthesis(white * self._root_cl)

    def solve(
        self, data: Floats, tolerance: float = EXACT, start: Floats | None = None
    ) -> Solution:
        """Solve for merged `data`, starting from the weights `start` if given.

        The error e of the field obeys eᵀ D⁻¹ e ≤ cells × tolerance², where D is the
        posterior covariance.
        """
        pixels = self.sightlines.pixels
        if start is not None:
            weights = start.copy()
            white, field = self._spread(weights)
        else:
            weights = np.zeros(len(data))
            white, field = np.zeros(len(self._root_cl), complex), np.zeros(self.transform.npix)
        residual = data - field[pixels] - self.noise * weights
        direction, previous = np.zeros(len(data)), 1.0
        for iteration in range(_MAX_ITERATIONS):
            size = np.mean(residual**2 / self.noise)
            if size == 0 or (iteration and size <= tolerance**2):
                return Solution(weights, white, field, iteration, True)
            preconditioned = self.factor.apply(residual)
            product = float(residual @ preconditioned)
            direction = preconditioned + product / previous * direction
            previous = product
            white_step, field_step = self._spread(direction)
            image = field_step[pixels] + self.noise * direction
            length = product / (direction @ image)
            weights += length * direction
            residual -= length * image
            white += np.multiply(white_step, length, out=white_step)
            field += np.multiply(field_step, length, out=field_step)
        return Solution(weights, white, field, _MAX_ITERATIONS, False)

    def mock(
        self,
        rng: np.random.Generator,
        tolerance: float = ROUGH,
        *,
        signs: bool = False,
        start: Floats | None = None,
    ) -> Mock:
        """Simulate data from the model and filter them. With `signs`, use ±1 for Gaussians."""
        white = self.transform.white(rng, signs=signs)
        field = self.transform.synthesis(white * self._root_cl)
        noise = np.sqrt(self.noise) * unit_noise(rng, len(self.noise), signs=signs)
        data = field[self.sightlines.pixels] + noise
        return Mock(white, field, data, self.solve(data, tolerance, start))

    @cached_property
    def cell_variance(self) -> Floats:
        """The posterior variance of s in each cell, from the factor's diagonal."""
        leverage = np.clip(1 - self.noise * self.factor.diagonal, _LEAST_SHARE, 1 - _LEAST_SHARE)
        return np.minimum(self.noise * leverage, self.kernel.variance)

    @cached_property
    def row_variance(self) -> Floats:
        """The posterior variance of each row's Galactic depth, (R D R†)_ii."""
        return self.row_amplitude**2 * self.cell_variance[self.sightlines.cell]

    def residual(self, rm: Floats, solution: Solution) -> Floats:
        """Each row's RM less the posterior mean of its Galactic depth.

        Taken from the weights, whose error is far below the map's where noise is small.
        """
        fitted = self.merge(rm) - self.noise * solution.weights
        return rm - self.row_amplitude * fitted[self.sightlines.cell]

    def leave_one_out(self, rm: Floats, solution: Solution) -> tuple[Floats, Floats]:
        """Each row's RM less its prediction from all other rows, and that prediction's variance."""
        unexplained = 1 - self.row_variance / self.variance
        return self.residual(rm, solution) / unexplained, self.row_variance / unexplained


def combine(direct: Floats, total: Floats | float, complement: Floats) -> Floats:
    """Estimate a variance from two independent mean squares: its own, and the rest of `total`.

    Each has an error proportional to its size, so the smaller gets the larger weight.
    """
    weight = complement**2 / (complement**2 + direct**2 + TINY)
    blend = weight * direct + (1 - weight) * (total - complement)
    return np.clip(blend, 0.5 * np.minimum(direct, total), total)


@dataclass(frozen=True)
class GridJointPosterior:
    """The posterior of φ_e.

    Attributes:
        residual: each row's RM less the posterior mean of its Galactic depth.
        priors: the prior variance of each row's φ_e, which is part of `wiener.variance`.
        rows: those that the estimates and draws are of.
    """

    wiener: WienerFilter
    residual: Floats
    priors: Floats
    rows: slice = field(default_factory=lambda: slice(None))

    @property
    def _share(self) -> Floats:
        return np.minimum(self.priors / self.wiener.variance, 1)

    @property
    def prior(self) -> Floats:
        """Each row's prior variance."""
        return self.priors[self.rows]

    @property
    def sharing(self) -> dict[str, Any]:
        """Nothing: every row has its own φ_e, and one prior."""
        return {}

    @property
    def mean(self) -> Floats:
        """Each row's posterior mean."""
        return (self._share * self.residual)[self.rows]

    @property
    def std(self) -> Floats:
        """Each row's posterior standard deviation, which never exceeds the prior's."""
        unexplained = 1 - self.wiener.row_variance / self.wiener.variance
        return np.sqrt(self.priors * (1 - self._share * unexplained))[self.rows]

    def draw(self, seed: int, index: int) -> tuple[Floats, Mock]:
        """Joint draw number `index`: a Galactic sky, then every φ_e given that sky."""
        wiener, rng = self.wiener, Stream.SAMPLES.rng(seed, index)
        mock = wiener.mock(rng)
        galactic = wiener.at_rows(mock.error)
        scatter = np.sqrt(self.priors * (1 - self._share)) * rng.normal(size=len(galactic))
        return (self._share * (self.residual - galactic) + scatter)[self.rows], mock

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """That draw, and whether its solve converged."""
        draw, mock = self.draw(seed, index)
        return draw, mock.solution.converged


class PixelVariance:
    """The posterior variance of s in every pixel, from draws and a control variate.

    The prediction of a pixel from its nearest cells alone has a known variance. The full
    filter improves on it by the variance of their difference, and only that small part has
    to be estimated from draws.
    """

    def __init__(self, wiener: WienerFilter) -> None:
        cells, npix = wiener.sightlines, wiener.transform.npix
        vectors = pixel_vectors(cells.nside, np.arange(npix))
        self._nearest = cells.nearest(vectors, _NEAREST // (1 + (cells.nside > _LARGE_NSIDE)))
        self._weights, self._local = wiener.kernel.krige(
            vectors, cells.vectors, wiener.noise, self._nearest
        )
        self._sums, self._count = np.zeros((2, npix)), 0

    def terms(self, mock: Mock) -> Floats:
        """One draw's contribution, for `add`."""
        gain = mock.solution.field - gather(self._weights, self._nearest, mock.data)
        return np.array([mock.error, gain]) ** 2

    def draw(
        self, posterior: GridJointPosterior, seed: int, index: int
    ) -> tuple[Floats, Floats, bool]:
        """Joint draw number `index`, its `terms`, and whether its solve converged."""
        draw, mock = posterior.draw(seed, index)
        return draw, self.terms(mock), mock.solution.converged

    def add(self, terms: Floats) -> None:
        """Count one draw."""
        self._sums += terms
        self._count += 1

    @property
    def variance(self) -> Floats:
        """The estimate from the draws so far."""
        direct, gain = self._sums / self._count
        return combine(direct, self._local, gain)
