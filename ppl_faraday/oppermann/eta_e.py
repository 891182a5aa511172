"""The maximum of the paper's density P(log η_e | d, C), with r_i held fixed.

The density is the VIP rows' marginal likelihood times a term in which the SIP rows judge
the map made from the VIP rows alone. The paper's derivative of that term, B, has the wrong
sign on its first summand; the one here is checked against finite differences.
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
_NEAREST = 16  # VIP cells that stand for all in a cell's variance, beyond that limit

#: The search ends at this change of log η_e, or after so many trials; the next step goes on.
_CLOSE, _TRIALS = 0.02, 12


class PaperDensity:
    """P(log η_e | d, C) for one data set."""

    def __init__(self, rows: Rows, priors: Priors, seed: int) -> None:
        self.rows, self.priors, self.seed = rows, priors, seed
        everything = rows.sightlines
        self.trusted = Sightlines(everything.nside, everything.row_pixels[rows.vip])

    @cached_property
    def _nearest_trusted(self) -> Ints:
        return self.trusted.nearest(self.rows.sightlines.vectors, _NEAREST)

    def curve(
        self, cl: Floats, amplitude: Floats, sigma_e: float, cutoff: Floats
    ) -> DispersionLikelihood:
        """A curve with the density's slope at `sigma_e`. `cutoff` holds every row's r_i."""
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
        misfit = rows.rm - scale * mean.field[pixels]
        size = cutoff * self.priors.sip_unit(rows.error)
        size = size + 0.5 * (misfit**2 + scale**2 * cell_variance[cell])
        growth = 0.5 * scale**2 * cell_slope[cell] - misfit * scale * mean_slope[pixels]
        tilt = (0.5 - self.priors.eta_beta) * np.sum((growth / size)[~rows.vip])
        return DispersionLikelihood(residual, variance + noise, self.priors, tilt=float(tilt))

    def _variance_and_slope(self, wiener: WienerFilter, sigma_e: float) -> tuple[Floats, Floats]:
        """The variance of s in every cell given the VIP rows, and its derivative by σ_e²."""
        cells, trusted = self.rows.sightlines, self.trusted
        # What white noise of variance 1 on the VIP rows becomes once they are merged
        spread = wiener.noise**2 * trusted.total((wiener.row_amplitude / wiener.variance) ** 2)
        if len(trusted) * (len(trusted) + len(cells)) <= EXACT_LIMIT:
            cross = wiener.kernel.matrix(trusted.vectors, cells.vectors)
            own = wiener.kernel.matrix(trusted.vectors, trusted.vectors)
            weights = np.linalg.solve(own + np.diag(wiener.noise), cross)
            return wiener.kernel.variance - np.sum(weights * cross, axis=0), spread @ weights**2

        def probe(index: int) -> Floats:
            signs = unit_noise(Stream.SIP_PROBES.rng(self.seed, index), len(spread), signs=True)
            field = wiener.solve(sigma_e * np.sqrt(spread) * signs, _TOLERANCE).field
            return (field[cells.pixels] / sigma_e) ** 2

        nearest = self._nearest_trusted
        variance = wiener.kernel.krige(cells.vectors, trusted.vectors, wiener.noise, nearest)[1]
        return variance, np.mean(thread_map(probe, range(_PROBES)), axis=0)

    def maximise(
        self, cl: Floats, amplitude: Floats, sigma_e: float, tolerance: float = _CLOSE
    ) -> float:
        """The σ_e at the maximum, sought from `sigma_e` until log η_e moves by `tolerance`."""
        cutoff = self.priors.eta_cutoff(self.rows.error, sigma_e)
        u, below, above = 2 * np.log(sigma_e), -np.inf, np.inf
        last = None
        for _ in range(_TRIALS):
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
