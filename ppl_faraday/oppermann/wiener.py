"""The Wiener filter: the Gaussian posterior of s and φ_e for a known spectrum, profile and noise.

The paper states it in the space of maps (equations B.2 and B.3):

    D = (S⁻¹ + R† V⁻¹ R)⁻¹,    m = D R† V⁻¹ d.

Here it is solved in the space of the data, as in equation 15. A pixel that holds any row is called
a cell. The rows of a cell merge, without loss, into one measurement of s there:

    y = n Σ_i p_i d_i / V_i,    with the noise variance n = 1 / Σ_i (p_i² / V_i).

The y have the covariance K = S + diag(n), with S taken between the cells. Every quantity here comes
from solving K x = y by preconditioned conjugate gradients; m is then S x.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl_faraday._stats import TINY, Stream
from ppl_faraday._types import Alm, Floats, Ints
from ppl_faraday.kernels.isotropic import Kernel, gather
from ppl_faraday.oppermann.sightlines import Sightlines, factorise
from ppl_faraday.sphere.harmonics import transform, unit_noise
from ppl_faraday.sphere.pixels import pixel_vectors

#: Tolerances: the rms residual of a solve, in units of each cell's noise.
EXACT = 1e-5
ROUGH = 1e-2

_MAX_ITERATIONS = 1000  # a solve takes tens, so one that gets here has failed
_LEAST_LEVERAGE = 1e-9  # keeps an approximate leverage inside (0, 1), where it is divided by


@dataclass(frozen=True)
class Solution:
    """The result of one solve of K x = y.

    Attributes:
        weights: x, shape (cells,).
        white: the harmonic coefficients of the posterior mean, divided by √C_l.
        field: the posterior mean m of s, shape (pixels,).
    """

    weights: Floats
    white: Alm
    field: Floats
    iterations: int
    converged: bool


@dataclass(frozen=True)
class Mock:
    """A field drawn from the prior, mock data of it, and the solve for those data.

    Attributes:
        white, field: the true field, in the two forms of a `Solution`.
        data: the merged mock data y, shape (cells,).
    """

    white: Alm
    field: Floats
    data: Floats
    solution: Solution

    @property
    def error(self) -> Floats:
        """The truth less its estimate: a map drawn from N(0, D). Add m for a posterior draw."""
        return self.field - self.solution.field


class WienerFilter:
    """The posterior of s, given the spectrum, the profile and every row's variance.

    Args:
        sightlines: the rows' pixels.
        cl: the spectrum of s, shape (lmax + 1,).
        amplitude: the map p that multiplies s, in rad/m², shape (pixels,).
        variance: each row's variance V about the map, shape (rows,).

    Attributes:
        noise: each cell's noise variance n, in units of s², shape (cells,).
        factor: an approximation of K⁻¹, which preconditions the solves.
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
        """The merged data y, shape (cells,), of values in rad/m², shape (rows,)."""
        return self.noise * self.sightlines.total(self.row_amplitude * row_values / self.variance)

    def at_rows(self, field: Floats) -> Floats:
        """R s, the Faraday depth that a map of s gives each row (equation 21)."""
        return self.row_amplitude * field[self.sightlines.row_pixels]

    def prior_times(self, sky_map: Floats) -> Floats:
        """S times a map."""
        return self.transform.synthesis(self.transform.adjoint(sky_map) * self._root_cl**2)

    def _apply_kernel(self, weights: Floats) -> tuple[Alm, Floats]:
        """S x for weights x on the cells, as whitened coefficients and as a map.

        With Y the harmonic synthesis, those are √C Y† x and Y C Y† x: one pair of transforms.
        """
        sparse = np.zeros(self.transform.npix)
        sparse[self.sightlines.pixels] = weights
        white = self.transform.adjoint(sparse)
        white *= self._root_cl
        return white, self.transform.synthesis(white * self._root_cl)

    def solve(
        self, data: Floats, tolerance: float = EXACT, start: Floats | None = None
    ) -> Solution:
        """Solve K x = y by preconditioned conjugate gradients.

        It stops once the mean of (y − K x)² / n over the cells is at most tolerance². The error e
        of the field then obeys eᵀ D⁻¹ e ≤ cells × tolerance², so it is small beside the posterior's
        own width.

        Args:
            data: the merged data y, shape (cells,).
            start: a first guess of x, such as the weights of an earlier solve.
        """
        pixels = self.sightlines.pixels
        if start is not None:
            weights = start.copy()
            white, field = self._apply_kernel(weights)
        else:
            weights = np.zeros(len(data))
            white, field = np.zeros(len(self._root_cl), complex), np.zeros(self.transform.npix)
        residual = data - field[pixels] - self.noise * weights
        direction, previous_product = np.zeros(len(data)), 1.0
        for iteration in range(_MAX_ITERATIONS):
            mean_square = np.mean(residual**2 / self.noise)
            if mean_square == 0 or (iteration and mean_square <= tolerance**2):
                return Solution(weights, white, field, iteration, True)
            preconditioned = self.factor.apply(residual)
            product = float(residual @ preconditioned)
            direction = preconditioned + product / previous_product * direction
            previous_product = product
            white_step, field_step = self._apply_kernel(direction)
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
        """Simulate merged data from the model, and filter them.

        Args:
            tolerance, start: as in `solve`.
            signs: use ±1 in place of standard normals. That keeps every covariance, and gives
                less noisy estimates of traces, but the result is no posterior draw.
        """
        white = self.transform.white(rng, signs=signs)
        field = self.transform.synthesis(white * self._root_cl)
        noise = np.sqrt(self.noise) * unit_noise(rng, len(self.noise), signs=signs)
        data = field[self.sightlines.pixels] + noise
        return Mock(white, field, data, self.solve(data, tolerance, start))

    @cached_property
    def cell_variance(self) -> Floats:
        """The posterior variance of s in each cell, n − n² (K⁻¹)_cc, shape (cells,).

        The diagonal of K⁻¹ is the preconditioner's, so it is approximate for many cells.
        """
        leverage = np.clip(
            1 - self.noise * self.factor.diagonal, _LEAST_LEVERAGE, 1 - _LEAST_LEVERAGE
        )
        return np.minimum(self.noise * leverage, self.kernel.variance)

    @cached_property
    def row_variance(self) -> Floats:
        """The posterior variance of each row's Galactic depth, (R D R†)_ii."""
        return self.row_amplitude**2 * self.cell_variance[self.sightlines.cell]

    def residual(self, rm: Floats, solution: Solution) -> Floats:
        """d − R m: each row's RM less the posterior mean of its Galactic depth.

        In the cells m = y − n x. That form is used, since it is far more accurate than the
        solution's map where the noise is small.
        """
        fitted = self.merge(rm) - self.noise * solution.weights
        return rm - self.row_amplitude * fitted[self.sightlines.cell]

    def leave_one_out(self, rm: Floats, solution: Solution) -> tuple[Floats, Floats]:
        """Predict each row's Galactic depth from all other rows, without solving again.

        With the leverage h_i = (R D R†)_ii / V_i, the leave-one-out identities of a linear model
        give the residual (d − R m)_i / (1 − h_i) and the variance (R D R†)_ii / (1 − h_i).

        Returns:
            Each RM less that prediction, and the variance of the prediction, which leaves out the
            row's own V_i. Both have shape (rows,).
        """
        unexplained = 1 - self.row_variance / self.variance
        return self.residual(rm, solution) / unexplained, self.row_variance / unexplained


@dataclass(frozen=True)
class GridJointPosterior:
    """The joint posterior of the rows' φ_e under the paper's model (equations 40 and B.6 to B.8).

    Let E_i be the prior variance of φ_e,i, and w_i = E_i / V_i its share of the row's variance.
    Given the Galactic sky, the rows are independent:

        φ_e,i | s, d ~ N(w_i (d − R s)_i, E_i (1 − w_i)).

    Averaging that over the posterior of s gives the moments below, and correlates the rows.

    Attributes:
        residual: d − R m, shape (all rows,).
        priors: the prior variances E, shape (all rows,). They are part of `wiener.variance`.
        rows: the rows that the estimates and draws are returned for. Indices repeat a row for
            each measurement of its source.
    """

    wiener: WienerFilter
    residual: Floats
    priors: Floats
    rows: slice | Ints = field(default_factory=lambda: slice(None))

    @property
    def _share(self) -> Floats:
        """w = E / V for all rows, kept at or below 1."""
        return np.minimum(self.priors / self.wiener.variance, 1)

    @property
    def prior(self) -> Floats:
        """Each row's prior variance."""
        return self.priors[self.rows]

    @property
    def sharing(self) -> dict[str, Any]:
        """The source of each row, if some rows share one."""
        repeated = not isinstance(self.rows, slice) and len(self.rows) > len(self.priors)
        return {"source": self.rows} if repeated else {}

    @property
    def mean(self) -> Floats:
        """Each row's posterior mean, w_i (d − R m)_i (equations 16, 41 and 42)."""
        return (self._share * self.residual)[self.rows]

    @property
    def std(self) -> Floats:
        """Each row's posterior standard deviation, which never exceeds the prior's.

        The variance is E_i (1 − w_i) + w_i² (R D R†)_ii, the diagonal of equation B.7.
        """
        unexplained = 1 - self.wiener.row_variance / self.wiener.variance
        return np.sqrt(self.priors * (1 - self._share * unexplained))[self.rows]

    def draw(self, seed: int, index: int) -> tuple[Floats, Mock]:
        """Joint draw number `index`: a Galactic sky, then every φ_e given that sky.

        Returns:
            The draw of φ_e, shape (rows,), and the mock whose error is that sky less m.
        """
        wiener, rng = self.wiener, Stream.SAMPLES.rng(seed, index)
        mock = wiener.mock(rng)
        galactic = wiener.at_rows(mock.error)
        scatter = np.sqrt(self.priors * (1 - self._share)) * rng.normal(size=len(galactic))
        return (self._share * (self.residual - galactic) + scatter)[self.rows], mock

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """The φ_e of `draw`, and whether its solve converged."""
        draw, mock = self.draw(seed, index)
        return draw, mock.solution.converged


class PixelVariance:
    """The posterior variance of s in every pixel (equation B.5), from draws and a control variate.

    Kriging a pixel from its nearest cells alone gives an estimate m′ whose error variance is known.
    The error of the full filter's m is uncorrelated with any function of the data, so

        Var(s − m′) = Var(s − m) + Var(m − m′).

    Mocks estimate both terms on the right, and `combine` weighs them. The second is usually small,
    so few mocks give the first accurately.
    """

    def __init__(self, wiener: WienerFilter) -> None:
        cells, npix = wiener.sightlines, wiener.transform.npix
        vectors = pixel_vectors(cells.nside, np.arange(npix))
        # Fewer neighbours on a large map bound the memory of their weights.
        self._nearest = cells.nearest(vectors, 16 if cells.nside > 256 else 32)
        self._weights, self._local_variance = wiener.kernel.krige(
            vectors, cells.vectors, wiener.noise, self._nearest
        )
        self._sums, self._count = np.zeros((2, npix)), 0

    def terms(self, mock: Mock) -> Floats:
        """One mock's (s − m)² and (m − m′)², shape (2, pixels), for `add`."""
        improvement = mock.solution.field - gather(self._weights, self._nearest, mock.data)
        return np.array([mock.error, improvement]) ** 2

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
        """The diagonal of D as the draws so far estimate it, shape (pixels,)."""
        direct, improvement = self._sums / self._count
        return combine(direct, self._local_variance, improvement)


def combine(direct: Floats, total: Floats | float, complement: Floats) -> Floats:
    """Estimate one of two variances whose sum is known, from a noisy estimate of each.

    Both `direct` and total − `complement` estimate it. The error of a mean square is proportional
    to its size, so inverse-variance weighting gives

        a direct + (1 − a) (total − complement),    a = complement² / (complement² + direct²).

    The result is kept at or below `total`, and at or above half of min(direct, total).
    """
    weight = complement**2 / (complement**2 + direct**2 + TINY)
    blend = weight * direct + (1 - weight) * (total - complement)
    return np.clip(blend, 0.5 * np.minimum(direct, total), total)
