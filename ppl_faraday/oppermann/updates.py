"""The paper's updates of the spectrum, the noise factors η_i and the profile (appendix B)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import i0e

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.oppermann.wiener import Mock, Solution, WienerFilter, combine
from ppl_faraday.resources import thread_map
from ppl_faraday.settings.priors import Priors
from ppl_faraday.sphere.harmonics import fold_monopole, modes, with_monopole
from ppl_faraday.sphere.pixels import rings

#: Newton's method ends at this change of log C_l. It is convex, so the step limit is only a guard.
_PRECISION, _MOST_STEPS = 1e-8, 100

#: The number of probes above each nside. Small maps have few modes to average over, and cheap
#: solves.
_PROBES = {128: 3, 32: 5, 0: 15}

#: The smallest amplitude, in rad/m². It keeps a sky without any signal finite.
AMPLITUDE_FLOOR = 1e-3

_ROWS_PER_BAND = 20  # which give an rms to a sixth
_FWHM_SQUARED = 8 * np.log(2)  # of a Gaussian, over its variance

#: The least signal, over the noise variance: the iteration cannot recover from an amplitude of 0.
_KEPT = 0.1

#: In a robust profile no row counts for more than this times its expected size. That size rests on
#: the profile, so there are so many rounds.
_CLIP, _ROUNDS = 2.5, 8


@dataclass(frozen=True)
class Statistics:
    """The posterior mean, and probes: mock data sets with the same ±1 numbers at every step."""

    wiener: WienerFilter
    mean: Solution
    probes: list[Mock]

    @classmethod
    def solve(
        cls, wiener: WienerFilter, rm: Floats, seed: int, starts: Floats, tolerance: float
    ) -> "Statistics":
        """Solve for the data and the probes, starting from an earlier step's `weights`."""
        count = next(n for above, n in _PROBES.items() if wiener.sightlines.nside > above)

        def one(index: int) -> Solution | Mock:
            start = starts[index] if len(starts) else None
            if index == 0:
                return wiener.solve(wiener.merge(rm), tolerance, start)
            rng = Stream.PROBES.rng(seed, index)
            return wiener.mock(rng, tolerance, signs=True, start=start)

        mean, *probes = thread_map(one, range(count + 1))
        assert isinstance(mean, Solution)
        return cls(wiener, mean, [probe for probe in probes if isinstance(probe, Mock)])

    @property
    def weights(self) -> Floats:
        """The solutions, shape (1 + probes, cells)."""
        return np.array([self.mean.weights, *(probe.solution.weights for probe in self.probes)])

    @cached_property
    def power(self) -> Floats:
        """Σ_m |m_lm|² / C_l of the posterior mean."""
        return self.wiener.transform.power(self.mean.white)

    @cached_property
    def resolved(self) -> Floats:
        """How many modes of each multipole the data resolve: the trace of √S R† K⁻¹ R √S."""
        power = self.wiener.transform.power
        found = np.mean([power(p.solution.white) for p in self.probes], axis=0)
        missed = np.mean([power(p.white - p.solution.white) for p in self.probes], axis=0)
        return combine(found, modes(len(found) - 1), missed)

    @property
    def second_moment(self) -> Floats:
        """The map of the posterior mean of s²; noisy, but unbiased."""
        return self.mean.field**2 + sum(p.error**2 for p in self.probes) / len(self.probes)


def update_spectrum(cl: Floats, power: Floats, resolved: Floats, priors: Priors) -> Floats:
    """Solve the paper's equation for C_l, with the smoothness term taken at the new spectrum.

    Args:
        power, resolved: as in `Statistics`.
    """
    lmax = len(cl) - 1
    numerator = priors.cl_q + 0.5 * fold_monopole(cl * (power + modes(lmax) - resolved))
    denominator = fold_monopole(modes(lmax)) / 2 + priors.cl_alpha - 1
    curvature = priors.curvature(lmax)
    smoothness = curvature.T @ curvature
    bands = np.array([np.pad(smoothness.diagonal(k), (0, k)) for k in range(3)])
    log_cl = np.log(cl[1:])
    for _ in range(_MOST_STEPS):
        pull = numerator * np.exp(-log_cl)
        gradient = pull - denominator - curvature.T @ (curvature @ log_cl)
        step = solveh_banded(np.vstack([bands[0] + pull, bands[1:]]), gradient, lower=True)
        largest = np.abs(step).max()
        log_cl += step / max(1, largest)
        if largest < _PRECISION:
            break
    return with_monopole(np.exp(log_cl))


def update_eta(mean_square: Floats, error: Floats, sigma_e: float, priors: Priors) -> Floats:
    """η_i from (d − Rm)² + (R D R†)_ii. The printed formula lacks the division by σ_i² + σ_0²."""
    excess = 0.5 * mean_square / priors.sip_unit(error)
    return (priors.eta_cutoff(error, sigma_e) + excess) / (priors.eta_beta - 0.5)


def update_profile(profile: Floats, statistics: Statistics, priors: Priors) -> Floats:
    """The smoothed rms of the posterior Galactic depth on each ring."""
    nside = statistics.wiener.sightlines.nside
    mean_square = profile**2 * rings(nside).mean(statistics.second_moment)
    return smoothed_rms(nside, mean_square, priors.profile_fwhm)


@lru_cache(maxsize=2)
def _smoothing(nside: int, fwhm: float) -> Floats:
    """A Gaussian beam on the sphere, averaged over longitude; shape (rings, rings)."""
    theta = rings(nside).geometry["theta"]
    concentration = _FWHM_SQUARED / np.radians(fwhm) ** 2
    around = i0e(concentration * np.outer(np.sin(theta), np.sin(theta)))
    return np.exp(concentration * (np.cos(theta[:, None] - theta) - 1)) * around


def smoothed_rms(nside: int, mean_square: Floats, fwhm: float) -> Floats:
    """The profile from the ring averages of φ², smoothed by a beam of `fwhm` degrees."""
    weights = _smoothing(nside, fwhm) * rings(nside).size
    return np.maximum(np.sqrt(weights @ mean_square / weights.sum(axis=1)), AMPLITUDE_FLOOR)


def first_profile(
    nside: int, pixels: Ints, rm: Floats, noise: Floats, fwhm: float, *, robust: bool
) -> Floats:
    """The rms of the data by latitude, less the noise variance `noise`.

    The band widens where it would hold few rows, so every ring gets a value. With `robust`, noisy
    rows weigh less, and outliers are clipped.
    """
    grid = rings(nside)
    ring, size = grid.of(pixels), len(grid.size)
    count = np.bincount(ring, minlength=size)
    filled = count > 0
    distance = np.abs(grid.latitude[:, None] - grid.latitude[filled])
    order = np.argsort(distance, axis=1, kind="stable")
    enough = np.cumsum(count[filled][order], axis=1) >= min(_ROWS_PER_BAND, len(rm))
    reach = np.take_along_axis(distance, order, axis=1)[np.arange(size), enough.argmax(axis=1)]
    width = np.maximum(fwhm / np.sqrt(_FWHM_SQUARED), reach)
    weights = np.exp(-0.5 * (distance / width[:, None]) ** 2)

    def band_mean(values: Floats, weight: Floats) -> Floats:
        sums = [weights @ np.bincount(ring, x, size)[filled] for x in (weight * values, weight)]
        return sums[0] / sums[1]

    def signal(squares: Floats, weight: Floats) -> Floats:
        floor = band_mean(noise, weight)
        return np.maximum(band_mean(squares, weight) - floor, _KEPT * floor)

    variance = signal(rm**2, np.ones(len(rm)))
    for _ in range(_ROUNDS if robust else 0):
        expected = variance[ring] + noise
        variance = signal(np.minimum(rm**2, _CLIP**2 * expected), expected**-2.0)
    return np.sqrt(variance)
