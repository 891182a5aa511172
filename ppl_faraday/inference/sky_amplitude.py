"""A smooth log-amplitude field on top of the latitude profile.

Where leave-one-out residuals are larger than predicted, the amplitude is too low. One
scoring step turns them into noisy measurements of the log amplitude on a coarse grid, and a
second Wiener filter smooths those. The strength and scale of its prior maximise their
marginal likelihood. The field has mean zero on every ring, which leaves those to the profile.
"""

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.factors import factorise
from ppl_faraday.inference.mixture import Mixture
from ppl_faraday.inference.sightlines import Sightlines
from ppl_faraday.inference.state import State
from ppl_faraday.inference.wiener import WienerFilter
from ppl_faraday.sky.kernel import Kernel, gather
from ppl_faraday.sky.pixels import parent_pixel, rings
from ppl_faraday.sky.spectrum import broken_power_law
from ppl_faraday.sky.transforms import Transform, transform
from ppl_faraday.threads import thread_map

#: The logs of the field's rms, its knee multipole and a factor on the measurements' variance.
FIRST_PRIOR = np.log([0.3, 8.0, 1.0])

_PRIOR_SPREAD = np.array([1.5, 1.0, 0.3])
_NSIDE = 32


def first_sky(nside: int) -> Floats:
    """Coefficients, as pairs of reals, of a log amplitude that is zero everywhere."""
    return np.zeros(2 * len(_coarse(nside).ell))


def _coarse(nside: int) -> Transform:
    coarse = min(max(nside // 2, 2), _NSIDE)
    return transform(coarse, 2 * coarse)


def sky_map(sky: Floats, nside: int) -> Floats:
    """The log amplitude as a map."""
    return transform(nside, _coarse(nside).lmax).synthesis(sky.view(complex))


class SkyAmplitude:
    """The measurements of the log amplitude for one data set, and their filter."""

    def __init__(self, sightlines: Sightlines) -> None:
        self.sightlines = sightlines
        self._others = sightlines.nearest(sightlines.vectors, 13)
        self._others[:, 0] = -1  # the cell itself
        self.harmonics = _coarse(sightlines.nside)
        nside = self.harmonics.nside
        self.coarse = Sightlines(
            nside, parent_pixel(sightlines.nside, sightlines.row_pixels, nside), neighbours=12
        )

    def _spectrum(self, prior: Floats) -> Floats:
        strength, knee, _ = np.exp(prior)
        return strength**2 * broken_power_law(self.harmonics.lmax, knee, index=4)

    def _sensitivity(self, wiener: WienerFilter, predicted: Floats) -> Floats:
        """The derivative of each row's prediction variance by log amplitude².

        Only the structure that the neighbours cannot see grows with the amplitude; their
        noise does not. Overstating this lets the field mistake its own noise for signal.
        """
        cells, noise = self.sightlines, wiener.noise
        weights, variance = wiener.kernel.krige(cells.vectors, cells.vectors, noise, self._others)
        unseen = np.clip(1 - gather(weights**2, self._others, noise) / variance, 0.05, 1)
        # Other rows in the same pixel lower it further.
        alone = wiener.cell_variance / (1 - wiener.cell_variance / noise)
        return (unseen / alone)[cells.cell] * (predicted / wiener.row_amplitude) ** 2

    def measure(
        self, state: State, wiener: WienerFilter, mixture: Mixture
    ) -> tuple[Floats, Floats]:
        """Each row's measurement of the log amplitude, and its information."""
        subpixel = state.subpixel * wiener.row_amplitude**2
        lever = 2 * (self._sensitivity(wiener, mixture.predicted) + subpixel)
        score = lever * mixture.score
        information = 0.5 * lever**2 * mixture.square_precision + 1e-9
        # That bound ignores what possible outliers cost; the scores' own scatter shows it.
        information *= np.clip(np.sum(score**2) / information.sum(), 0.5, 1)
        current = sky_map(state.sky, self.sightlines.nside)[self.sightlines.row_pixels]
        # What is common to a ring belongs to the profile.
        ring = rings(self.coarse.nside).of(self.coarse.row_pixels)
        common = np.bincount(ring, score)[ring] / (np.bincount(ring, information)[ring] + 1)
        return current + score / information - common, information

    def filter(self, prior: Floats, information: Floats) -> WienerFilter:
        """The Wiener filter for the measurements."""
        ones = np.ones(self.harmonics.npix)
        return WienerFilter(
            self.coarse, self._spectrum(prior), ones, np.exp(prior[2]) / information
        )

    def update(
        self, sky: Floats, prior: Floats, values: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """The next log amplitude, and the next parameters of its prior."""
        wiener = self.filter(prior, information)
        merged = wiener.merge(values)
        solution = wiener.solve(merged, 1e-3)
        alm = solution.white * np.sqrt(wiener.cl)[self.harmonics.ell]
        alm[: self.harmonics.lmax + 1] = 0
        step = alm.view(float) - sky
        # Scoring overshoots where the amplitude is far too low.
        largest = np.abs(self.harmonics.synthesis(step.view(complex))).max()
        sky = sky + step / max(1.0, largest)
        return sky, self._update_prior(prior, merged, wiener.noise / np.exp(prior[2]))

    def _update_prior(self, prior: Floats, values: Floats, noise: Floats) -> Floats:
        """A Newton step on the marginal likelihood, by finite differences."""

        def density(point: Floats) -> float:
            factor = factorise(self.coarse, Kernel(self._spectrum(point)), np.exp(point[2]) * noise)
            hyperprior = -0.5 * np.sum(((point - FIRST_PRIOR) / _PRIOR_SPREAD) ** 2)
            return factor.log_density(values) + float(hyperprior)

        h, unit = 0.1, np.eye(3)
        pairs = [(0, 1), (0, 2), (1, 2)]
        offsets = [np.zeros(3), *unit, *-unit, *(unit[i] + unit[j] for i, j in pairs)]
        found = np.array(thread_map(density, [prior + h * offset for offset in offsets]))
        centre, up, down, mixed = found[0], found[1:4], found[4:7], found[7:]
        hessian = np.diag(2 * centre - up - down)
        for (i, j), value in zip(pairs, mixed, strict=True):
            hessian[i, j] = hessian[j, i] = up[i] + up[j] - centre - value
        size, axes = np.linalg.eigh(hessian / h**2)
        step = axes @ (axes.T @ ((up - down) / (2 * h)) / np.maximum(np.abs(size), 1.0))
        return prior + step / max(1.0, 2 * np.abs(step).max())

    def variance(self, prior: Floats, information: Floats, seed: int) -> Floats:
        """The posterior variance of the log amplitude, as a map at the full resolution."""
        wiener = self.filter(prior, information)
        fine = transform(self.sightlines.nside, self.harmonics.lmax)
        root = np.sqrt(wiener.cl)[fine.ell]
        total, draws = np.zeros(fine.npix), 40
        for index in range(draws):
            mock = wiener.mock(np.random.default_rng([seed, 4, index]))
            error = root * (mock.white - mock.solution.white)
            error[: fine.lmax + 1] = 0  # ring means are the profile's, and far better known
            total += fine.synthesis(error) ** 2
        return total / draws

    def unabsorbed(self, variance: Floats, mixture: Mixture) -> Floats:
        """The part of that variance for which the fitted amplitude does not already allow.

        The profile matches each latitude's mean square, so it has taken up the variance that
        is typical of the rows there, less what the rows hide by having shaped the field.
        """
        grid, pixels = rings(self.sightlines.nside), self.sightlines.row_pixels
        galactic = mixture.predicted * mixture.precision
        near = np.exp(-0.5 * ((grid.latitude[:, None] - grid.latitude) / 3) ** 2)

        def band_sum(values: Floats) -> Floats:
            return near @ np.bincount(grid.of(pixels), values, len(near))

        absorbed = band_sum(variance[pixels] * (1 - 2 * galactic))
        absorbed /= band_sum(np.ones(len(pixels))) + 1e-3
        return np.maximum(variance - grid.to_map(absorbed), 0)
