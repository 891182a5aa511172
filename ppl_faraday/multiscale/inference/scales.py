"""The posterior of the scales of the zero points and of the tiles' offsets.

The fit holds each scale at its mode. But a scale that rests on a few offsets is uncertain, and far
from Gaussian, and the offsets' own errors follow it. Given the scale, the offsets are Gaussian, so
they can be integrated out.

An offset is its scale times an entry of the latent vector z. In the principal axes of their
posterior, let those entries have the means m and the variances v. Their prior is N(0, 1), so the
rows gave them the precision λ = 1 / v − 1. Under a scale that is ρ times as large, but still in
units of the old one,

    v′ = 1 / (λ + 1 / ρ²),    m′ = m v′ / v,    log L(ρ) = ½ Σ [log(v′ / ρ²) + m′² / v′].
"""

import numpy as np
from scipy.special import softmax

from ppl_faraday._types import Floats
from ppl_faraday.multiscale.inference.optimiser import Gaussian, Optimiser
from ppl_faraday.multiscale.parts.priors import Role

#: The changes of a scale's entry of z at which its posterior is taken. They are finest near zero.
_GRID = 6 * np.linspace(-1, 1, 801) ** 3


def with_free_scales(
    draws: Floats, mean: Floats, gaussian: Gaussian, optimiser: Optimiser, rng: np.random.Generator
) -> Floats:
    """Draws of z with the scales free, from `draws` in which they are held; (draws, entries).

    Each scale's offsets move to their posterior under the value that was drawn, and all other
    entries follow by their regression on those. That is exact for one scale. Several are freed one
    by one, each as if the others were still held. The strengths of the sky fields stay held.
    """
    z, held = draws.copy(), optimiser.latent.entries(Role.SCALE)
    log_ratio = np.zeros_like(z)  # log ρ, for the entries that a scale multiplies
    for entry in np.flatnonzero(held).tolist():
        slopes = optimiser.scale_slopes(mean, entry) * ~optimiser.latent.is_knot
        scaled = np.flatnonzero(slopes > 1e-9)
        if not len(scaled):
            continue
        slope = slopes[scaled[0]]  # log ρ for a unit of this entry, the same for all its offsets
        columns = gaussian.columns_given(scaled, held)
        variance, axes = np.linalg.eigh(columns[scaled])
        centre = mean[scaled] @ axes

        new_centre, new_variance = _posterior(centre, variance, slope * _GRID)
        log_likelihood = np.sum(np.log(new_variance) + new_centre**2 / new_variance, axis=1) / 2
        log_likelihood -= len(scaled) * slope * _GRID
        log_prior = -((mean[entry] + _GRID) ** 2) / 2
        log_cell_width = np.log(np.gradient(_GRID))
        below = np.cumsum(softmax(log_likelihood + log_prior + log_cell_width))
        change = np.interp((rng.permutation(len(z)) + 0.5) / len(z), below, _GRID)

        new_centre, new_variance = _posterior(centre, variance, slope * change)
        before = z[:, scaled] @ axes
        after = new_centre + np.sqrt(new_variance / variance) * (before - centre)
        z += (after - before) / variance @ (columns @ axes).T
        z[:, entry] += change
        log_ratio += np.outer(change, slopes)
    return z / np.exp(log_ratio)  # in units of the new scales


def _posterior(centre: Floats, variance: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
    """m′ and v′ from m and v, for each log ρ; both of shape (ratios, offsets)."""
    from_rows = np.maximum(1 / variance - 1, 0)
    new_variance = 1 / (from_rows + np.exp(-2 * log_ratio)[:, None])
    return centre * new_variance / variance, new_variance
