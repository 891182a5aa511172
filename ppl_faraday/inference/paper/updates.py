"""The paper's updates of the spectrum, the noise factors η_i and the profile (appendix B)."""

import numpy as np
from scipy.linalg import solveh_banded

from ppl_faraday._types import Floats
from ppl_faraday.inference.paper.statistics import Statistics
from ppl_faraday.models.priors import Priors
from ppl_faraday.sky.pixels import rings
from ppl_faraday.sky.profile import smoothed_rms
from ppl_faraday.sky.spectrum import fold_monopole, modes, with_monopole

#: Newton's method ends at this change of log C_l. It is convex, so the step limit is only a guard.
_PRECISION, _MOST_STEPS = 1e-8, 100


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
