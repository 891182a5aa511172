"""The paper's own estimate of σ_e: the maximum of its density P(log η_e | d, C), equation B.22.

A fit uses it only with `dispersion="paper"`, since it is biased low. The density is the VIP rows'
marginal likelihood, times the prior, times a term in which the SIP rows judge the map that the VIP
rows alone give. With m and D that map's mean and covariance (equations B.19 and B.20), the term is

    Π_i b_i^(½ − β),    b_i = r_i (σ_i² + σ_0²) + ½ (d − R m)_i² + ½ (R D R†)_ii.

The paper's derivative of it, B in equation B.25, has the wrong sign on its first summand. The one
here agrees with finite differences.
"""

from functools import cached_property

import numpy as np

from ppl_faraday._stats import TINY, Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.fitting.dispersion import DispersionLikelihood
from ppl_faraday.oppermann.sightlines import Rows, Sightlines
from ppl_faraday.oppermann.wiener import WienerFilter
from ppl_faraday.resources import thread_map
from ppl_faraday.settings.priors import Priors
from ppl_faraday.sphere.harmonics import unit_noise

#: The SIP term is exact while (VIP cells) × (VIP cells + all cells) is below this.
EXACT_LIMIT = 1_000_000

_PROBES = 6  # few, since the term sums over thousands of rows

#: Of a probe's solve, and of the mean's, whose error would not average out.
_TOLERANCE, _MEAN_TOLERANCE = 0.01, 0.001


class PaperDensity:
    """P(log η_e | d, C) for one data set, with every r_i held fixed.

    Attributes:
        trusted: the sight lines of the VIP rows alone.
    """

    def __init__(self, rows: Rows, priors: Priors, seed: int) -> None:
        self.rows, self.priors, self.seed = rows, priors, seed
        cells = rows.sightlines
        self.trusted = Sightlines(cells.nside, cells.row_pixels[rows.vip])

    @cached_property
    def _nearest_trusted(self) -> Ints:
        """For each cell, the VIP cells that stand for all of them in its variance."""
        return self.trusted.nearest(self.rows.sightlines.vectors, 16)

    def curve(
        self, cl: Floats, amplitude: Floats, sigma_e: float, cutoff: Floats
    ) -> DispersionLikelihood:
        """A curve that has the log density's slope at `sigma_e`.

        The SIP term enters as the curve's tilt, its derivative by σ_e²: (½ − β) Σ_i b_i′ / b_i.

        Args:
            cl, amplitude: as in `WienerFilter`.
            cutoff: every row's r_i, shape (rows,).
        """
        rows = self.rows
        rm, noise = rows.rm[rows.vip], rows.error[rows.vip] ** 2
        wiener = WienerFilter(self.trusted, cl, amplitude, noise + sigma_e**2)
        mean = wiener.solve(wiener.merge(rm), _MEAN_TOLERANCE)
        residual, variance = wiener.leave_one_out(rm, mean)
        if rows.vip.all():
            return DispersionLikelihood(residual, variance + noise, self.priors)

        # With W the VIP filter, dm/dσ_e² = −W K⁻¹d and dD/dσ_e² = W Wᵀ.
        alpha = wiener.residual(rm, mean) / wiener.variance
        mean_slope = -wiener.solve(wiener.merge(alpha * sigma_e), _MEAN_TOLERANCE).field / sigma_e
        cell_variance, cell_slope = self._variance_and_slope(wiener, sigma_e)
        pixels, cell = rows.sightlines.row_pixels, rows.sightlines.cell
        scale = amplitude[pixels]
        sip_residual = rows.rm - scale * mean.field[pixels]
        bracket = cutoff * self.priors.sip_unit(rows.error)
        bracket = bracket + 0.5 * (sip_residual**2 + scale**2 * cell_variance[cell])
        bracket_slope = (
            0.5 * scale**2 * cell_slope[cell] - sip_residual * scale * mean_slope[pixels]
        )
        tilt = (0.5 - self.priors.eta_beta) * np.sum((bracket_slope / bracket)[~rows.vip])
        return DispersionLikelihood(residual, variance + noise, self.priors, tilt=float(tilt))

    def _variance_and_slope(self, wiener: WienerFilter, sigma_e: float) -> tuple[Floats, Floats]:
        """The variance of s in every cell given the VIP rows, and its derivative by σ_e².

        With W the filter that takes the VIP rows' RMs to the map, the derivative is diag(W Wᵀ).
        Up to `EXACT_LIMIT` both come from dense algebra. Beyond it the variance comes from the
        nearest VIP cells, and the derivative from filtering ±1 noise. Both have shape (cells,).
        """
        cells, trusted = self.rows.sightlines, self.trusted
        # What white noise of variance 1 on the VIP rows becomes once they are merged
        merged_variance = wiener.noise**2 * trusted.total(
            (wiener.row_amplitude / wiener.variance) ** 2
        )
        if len(trusted) * (len(trusted) + len(cells)) <= EXACT_LIMIT:
            cross = wiener.kernel.matrix(trusted.vectors, cells.vectors)
            among_trusted = wiener.kernel.matrix(trusted.vectors, trusted.vectors)
            weights = np.linalg.solve(among_trusted + np.diag(wiener.noise), cross)
            return wiener.kernel.variance - np.sum(
                weights * cross, axis=0
            ), merged_variance @ weights**2

        def probe(index: int) -> Floats:
            signs = unit_noise(
                Stream.SIP_PROBES.rng(self.seed, index), len(merged_variance), signs=True
            )
            field = wiener.solve(sigma_e * np.sqrt(merged_variance) * signs, _TOLERANCE).field
            return (field[cells.pixels] / sigma_e) ** 2

        nearest = self._nearest_trusted
        variance = wiener.kernel.krige(cells.vectors, trusted.vectors, wiener.noise, nearest)[1]
        return variance, np.mean(thread_map(probe, range(_PROBES)), axis=0)

    def maximise(
        self, cl: Floats, amplitude: Floats, sigma_e: float, tolerance: float = 0.02
    ) -> float:
        """The σ_e at the density's maximum, which solves equation B.23 with B corrected.

        The search in u = log σ_e² starts at `sigma_e`, and follows the peak of `curve` until the
        maximum is bracketed. Then it takes secant steps on the slope, or bisects if those leave the
        bracket. It ends once u moves by less than `tolerance`.
        """
        cutoff = self.priors.eta_cutoff(self.rows.error, sigma_e)
        u, below, above = 2 * np.log(sigma_e), -np.inf, np.inf
        last = None
        for _ in range(12):  # if that is too few, the next step of the fit goes on from here
            curve = self.curve(cl, amplitude, np.exp(u / 2), cutoff)
            slope = curve.slope(u)
            below, above = (u, above) if slope > 0 else (below, u)
            proposal = curve.peak(u)
            if last is not None and np.isfinite(above - below):
                # The curve ignores the SIP term's curvature; a secant does not.
                secant = u - slope * (u - last[0]) / (slope - last[1] or TINY)
                proposal = secant if below <= secant <= above else (below + above) / 2
            last, u = (u, slope), proposal
            if abs(u - last[0]) < tolerance:
                break
        return float(np.exp(u / 2))
