"""The paper's updates of the spectrum, the noise factors η_i and the profile (appendix B).

Each takes moments of the current Gaussian posterior of s, as the M-step of an EM algorithm does.
Those that involve the posterior covariance D are estimated from a few mock data sets.
"""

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

#: The number of probes above each nside. Small maps have few modes to average over, and cheap
#: solves.
_PROBES = {128: 3, 32: 5, 0: 15}

#: The smallest amplitude, in rad/m². It keeps a sky without any signal finite.
AMPLITUDE_FLOOR = 1e-3

_FWHM_SQUARED = 8 * np.log(2)  # of a Gaussian, over its variance
_ROWS_PER_BAND = 20  # which give an rms to a sixth


@dataclass(frozen=True)
class Statistics:
    """The moments of the posterior of s that one step's updates need.

    Attributes:
        mean: the solve for the real data.
        probes: mock data sets, from which the traces are estimated. They use the same ±1 numbers
            at every step, so that the iteration is deterministic and can settle.
    """

    wiener: WienerFilter
    mean: Solution
    probes: list[Mock]

    @classmethod
    def solve(
        cls, wiener: WienerFilter, rm: Floats, seed: int, starts: Floats, tolerance: float
    ) -> "Statistics":
        """Solve for the data and the probes. `starts` is an earlier step's `weights`, or empty."""
        count = next(n for above, n in _PROBES.items() if wiener.sightlines.nside > above)

        def solve_one(index: int) -> Solution | Mock:
            start = starts[index] if len(starts) else None
            if index == 0:
                return wiener.solve(wiener.merge(rm), tolerance, start)
            rng = Stream.PROBES.rng(seed, index)
            return wiener.mock(rng, tolerance, signs=True, start=start)

        mean, *probes = thread_map(solve_one, range(count + 1))
        assert isinstance(mean, Solution)
        return cls(wiener, mean, [probe for probe in probes if isinstance(probe, Mock)])

    @property
    def weights(self) -> Floats:
        """The solutions, shape (1 + probes, cells)."""
        return np.array([self.mean.weights, *(probe.solution.weights for probe in self.probes)])

    @cached_property
    def power(self) -> Floats:
        """Σ_m |m_lm|² / C_l of the posterior mean, shape (lmax + 1,)."""
        return self.wiener.transform.power(self.mean.white)

    @cached_property
    def resolved(self) -> Floats:
        """How many of each multipole's 2l + 1 modes the data resolve, shape (lmax + 1,).

        That is Σ_m (1 − D_lm,lm / C_l). In units of C_l, it is the expected power of a probe's
        filtered map, and the rest of 2l + 1 is the expected power of that map's error.
        """
        power = self.wiener.transform.power
        recovered = np.mean([power(p.solution.white) for p in self.probes], axis=0)
        missed = np.mean([power(p.white - p.solution.white) for p in self.probes], axis=0)
        return combine(recovered, modes(len(recovered) - 1), missed)

    @property
    def second_moment(self) -> Floats:
        """The map of the posterior mean of s², m² + diag D. It is noisy, but unbiased."""
        return self.mean.field**2 + sum(p.error**2 for p in self.probes) / len(self.probes)


def update_spectrum(cl: Floats, power: Floats, resolved: Floats, priors: Priors) -> Floats:
    """The next spectrum, from equation B.12.

    With ρ_l the number of modes, q and α the prior's parameters and T its smoothness matrix,

        C_l = (q + ½ Σ_m (|m_lm|² + D_lm,lm)) / (ρ_l / 2 + α − 1 + (T log C)_l).

    The numerator is taken at the old spectrum and T log C at the new one, so the equation is solved
    for log C by Newton's method. T is pentadiagonal, and no step changes a log C_l by more than 1.
    The monopole counts among the modes of l = 1.

    Args:
        cl: the old spectrum, shape (lmax + 1,), as is the result.
        power, resolved: as in `Statistics`. The sum over m is C_l (power + 2l + 1 − resolved).
    """
    lmax = len(cl) - 1
    numerator = priors.cl_q + 0.5 * fold_monopole(cl * (power + modes(lmax) - resolved))
    denominator = fold_monopole(modes(lmax)) / 2 + priors.cl_alpha - 1
    curvature = priors.curvature(lmax)
    smoothness = curvature.T @ curvature
    bands = np.array([np.pad(smoothness.diagonal(k), (0, k)) for k in range(3)])
    log_cl = np.log(cl[1:])
    for _ in range(100):  # the problem is convex, so this limit is only a guard
        data_term = numerator * np.exp(-log_cl)
        gradient = data_term - denominator - curvature.T @ (curvature @ log_cl)
        step = solveh_banded(np.vstack([bands[0] + data_term, bands[1:]]), gradient, lower=True)
        largest = np.abs(step).max()
        log_cl += step / max(1, largest)
        if largest < 1e-8:
            break
    return with_monopole(np.exp(log_cl))


def update_eta(mean_square: Floats, error: Floats, sigma_e: float, priors: Priors) -> Floats:
    """The next η_i, from equation B.15 with a correction:

        η_i = (r_i + ½ mean_square_i / (σ_i² + σ_0²)) / (β − ½).

    The printed formula lacks the division by σ_i² + σ_0². The cutoff r_i is that of equation 36.

    Args:
        mean_square: (d − R m)_i² + (R D R†)_ii, shape (rows,).
        error: the quoted errors σ_i, shape (rows,).
    """
    excess = 0.5 * mean_square / priors.sip_unit(error)
    return (priors.eta_cutoff(error, sigma_e) + excess) / (priors.eta_beta - 0.5)


def update_profile(profile: Floats, statistics: Statistics, priors: Priors) -> Floats:
    """The next profile: the smoothed rms of the Galactic depth on each ring, shape (rings,).

    The posterior mean of the squared depth is p² (m² + diag D), by equation B.27.
    """
    nside = statistics.wiener.sightlines.nside
    mean_square = profile**2 * rings(nside).mean(statistics.second_moment)
    return smoothed_rms(nside, mean_square, priors.profile_fwhm)


def smoothed_rms(nside: int, mean_square: Floats, fwhm: float) -> Floats:
    """The profile from each ring's mean of φ², smoothed by a beam of `fwhm` degrees.

    The squares are smoothed, with each ring weighted by its pixels, and then the root is taken.
    """
    weights = _smoothing(nside, fwhm) * rings(nside).size
    return np.maximum(np.sqrt(weights @ mean_square / weights.sum(axis=1)), AMPLITUDE_FLOOR)


@lru_cache(maxsize=2)
def _smoothing(nside: int, fwhm: float) -> Floats:
    """A Gaussian beam on the sphere, averaged over longitude; shape (rings, rings).

    The beam is exp(κ (cos γ − 1)) at the angle γ, with κ = 8 log 2 / fwhm². Its mean between the
    rings at colatitudes θ and θ′ is exp(κ (cos θ cos θ′ − 1)) I₀(κ sin θ sin θ′), which is
    evaluated with the scaled Bessel function so that it cannot overflow.
    """
    theta = rings(nside).geometry["theta"]
    concentration = _FWHM_SQUARED / np.radians(fwhm) ** 2
    over_longitude = i0e(concentration * np.outer(np.sin(theta), np.sin(theta)))
    return np.exp(concentration * (np.cos(theta[:, None] - theta) - 1)) * over_longitude


def first_profile(
    nside: int, pixels: Ints, rm: Floats, noise: Floats, fwhm: float, *, robust: bool
) -> Floats:
    """A profile from the data alone, √(⟨d²⟩ − ⟨noise⟩) in bands of latitude; shape (rings,).

    A band is a Gaussian window of `fwhm` degrees. It widens where it would hold few rows, so every
    ring gets a value.

    Args:
        pixels, rm, noise: each row's pixel, RM and non-Galactic variance, shape (rows,).
        robust: clip each RM at 2.5 times its expected rms, and weight its square by the inverse
            square of its expected variance, so that outliers and noisy rows count for less.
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
        mean_noise = band_mean(noise, weight)
        # Some signal is always kept, since the iteration cannot recover from an amplitude of 0.
        return np.maximum(band_mean(squares, weight) - mean_noise, 0.1 * mean_noise)

    variance = signal(rm**2, np.ones(len(rm)))
    for _ in range(8 if robust else 0):  # the expected size itself rests on the profile
        expected = variance[ring] + noise
        variance = signal(np.minimum(rm**2, 2.5**2 * expected), expected**-2.0)
    return np.sqrt(variance)
