"""Fisher scoring of the spectrum, the sub-pixel variance and the profile, for learned noise.

Both gradients compare the power of the whitened posterior mean with the probes': by
multipole for the spectrum, and by ring for the profile. The curvatures are approximate,
which changes the path but not the point where the gradients vanish.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ppl_faraday._types import Floats
from ppl_faraday.inference.mixture import Mixture
from ppl_faraday.inference.statistics import Statistics
from ppl_faraday.models.priors import Priors
from ppl_faraday.sky.pixels import rings
from ppl_faraday.sky.profile import AMPLITUDE_FLOOR
from ppl_faraday.sky.spectrum import field_variance, fold_monopole, modes, with_monopole
from ppl_faraday.threads import thread_map

_LARGEST_STEP = 1.0


def _trace_correction(statistics: Statistics, mixture: Mixture) -> float:
    """The factor on the probes' power that allows for rows which may or may not be outliers.

    Without it such rows count as better measured than they are, and the small scales sag.
    """
    weight = statistics.wiener.row_amplitude**2
    share = np.sum(weight * mixture.doubt) / np.sum(weight * mixture.precision)
    return float(1 - min(share, 0.2))


def score_spectrum(
    statistics: Statistics, mixture: Mixture, subpixel: float, priors: Priors
) -> tuple[Floats, float]:
    """One joint step on log C_l and the sub-pixel variance, which trade against each other."""
    wiener = statistics.wiener
    cl, lmax = wiener.cl, len(wiener.cl) - 1
    count, resolved = fold_monopole(modes(lmax)), fold_monopole(statistics.resolved)
    share = resolved / count
    expected = resolved * (1 - (1 - share) * (1 - _trace_correction(statistics, mixture)))
    curvature, log_cl = priors.curvature(lmax), np.log(cl[1:])
    gradient = 0.5 * (fold_monopole(statistics.power) - expected)
    gradient += 1 - priors.cl_alpha + priors.cl_q / cl[1:] - curvature.T @ (curvature @ log_cl)
    # A weak pull toward the first slope settles what a handful of rows cannot.
    own = 0.5 * resolved * share * (2 - share) + priors.cl_q / cl[1:] + 1e-3
    diagonal = splu(sparse.csc_array(curvature.T @ curvature + sparse.diags_array(own)))

    # Sparse sampling aliases the unresolved multipoles into one white term of rank one,
    # which the sub-pixel variance shares.
    lever = wiener.row_amplitude**2
    white_gradient = np.sum(lever * mixture.score)
    white_information = 0.5 * np.sum(lever**2 * mixture.square_precision)
    aliased = (1 - share) ** 2 * count * cl[1:] / (4 * np.pi)
    plain, response = diagonal.solve(gradient), diagonal.solve(aliased)
    compliance = aliased @ response

    def spectrum_step(white_step: float) -> Floats:
        load = white_information * (aliased @ plain + white_step)
        return plain - response * load / (1 + white_information * compliance)

    left = white_gradient - white_information * (aliased @ spectrum_step(0.0))
    stiffness = white_information * (_OWN + 1 / (1 + white_information * compliance))
    white_step = float(np.clip(left / stiffness, -subpixel, 0.1 * field_variance(cl)))
    step = spectrum_step(white_step)
    damping = min(1.0, _LARGEST_STEP / np.abs(step).max())
    return with_monopole(np.exp(log_cl + damping * step)), subpixel + damping * white_step


_OWN = 0.1


@lru_cache(maxsize=2)
def _profile_prior(nside: int) -> tuple[Floats, Floats]:
    """Linear interpolation from knots in latitude to the rings, and the knots' precision.

    The log profile is a Matérn-3/2 process of scale 30° and strength 1.2 about a free level.
    """
    knots = np.linspace(-90, 90, min(121, 4 * nside - 1))
    latitude = rings(nside).latitude
    basis = np.maximum(0, 1 - np.abs(latitude[:, None] - knots) / (knots[1] - knots[0]))
    distance = np.sqrt(3) * np.abs(knots[:, None] - knots) / 30
    precision = np.linalg.inv(1.2**2 * (1 + distance) * np.exp(-distance))
    level = precision.sum(axis=0)
    return basis, precision - np.outer(level, level) / level.sum()


def score_profile(profile: Floats, statistics: Statistics, mixture: Mixture) -> Floats:
    """One step on the shape of the log profile. Its overall level is the spectrum's to set."""
    wiener, sightlines = statistics.wiener, statistics.wiener.sightlines
    grid = rings(sightlines.nside)
    whitened = [statistics.mean.white, *(probe.solution.white for probe in statistics.probes)]
    powers = thread_map(lambda alm: grid.mean(wiener.transform.synthesis(alm) ** 2), whitened)
    area = 4 * np.pi * grid.size / grid.size.sum()
    found, expected = area * powers[0], area * np.mean(powers[1:], axis=0)

    # A resolved mode informs in proportion to how well it is resolved.
    ring, size = grid.of(sightlines.row_pixels), len(profile)
    leverage = mixture.predicted * mixture.precision
    basis, precision = _profile_prior(sightlines.nside)

    def near_ring(values: Floats) -> Floats:
        return basis @ (basis.T @ np.bincount(ring, values, size)) + 1e-300

    information = 2 * expected * (0.3 + 0.7 * near_ring(leverage**2) / near_ring(leverage))
    gradient = found - expected * found.sum() / expected.sum()
    knots = np.linalg.lstsq(basis.T @ basis + 1e-9 * precision, basis.T @ np.log(profile))[0]
    hessian = basis.T @ (information[:, None] * basis) + precision + 1e-6 * np.eye(len(knots))
    step = np.linalg.solve(hessian, basis.T @ gradient - precision @ knots)
    step -= np.average(basis @ step, weights=information + 1e-300)
    step *= min(1.0, 0.5 * _LARGEST_STEP / max(np.abs(step).max(), 1e-300))
    return np.maximum(np.exp(basis @ (knots + step)), AMPLITUDE_FLOOR)
