"""The posterior of the scales of the zero points and of the tiles' offsets.

The fit holds each scale at its mode. But a scale that rests on a few offsets is uncertain, and far
from Gaussian, and the offsets' own errors follow it. Given the scale, the offsets are Gaussian, so
they can be integrated out.

In the principal axes of their posterior, let the offsets' entries of z have the means m and the
variances v. Their prior is N(0, 1), so the rows gave them the precision λ = 1 / v − 1. Under a
scale that is ρ times as large,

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
    z: Floats, mean: Floats, gaussian: Gaussian, optimiser: Optimiser, rng: np.random.Generator
) -> Floats:
    """Draws with the offsets' scales free, from draws `z` in which they are held; same shape.

    The scales are freed one by one. Each one's offsets move to their posterior under the scale that
    was drawn, and all other entries follow by their regression on those.
    """
    z, held = z.copy(), optimiser.latent.entries(Role.SCALE)
    log_ratio = np.zeros_like(z)  # log ρ, for the entries that a scale multiplies
    for entry in np.flatnonzero(held):
        slopes = optimiser.scale_slopes(mean, entry)
        scaled = np.flatnonzero(slopes > 1e-9)
        if not len(scaled):
            continue
        columns = gaussian.columns_given(scaled, held)
        variance, axes = np.linalg.eigh(columns[scaled])
        centre = mean[scaled] @ axes

        new_centre, new_variance = _posterior(centre, variance, slopes.max() * _GRID)
        log_likelihood = np.sum(np.log(new_variance) + new_centre**2 / new_variance, axis=1) / 2
        log_likelihood -= len(scaled) * slopes.max() * _GRID
        log_prior = np.log(np.gradient(_GRID)) - (mean[entry] + _GRID) ** 2 / 2
        below = np.cumsum(softmax(log_likelihood + log_prior))
        change = np.interp((rng.permutation(len(z)) + 0.5) / len(z), below, _GRID)

        new_centre, new_variance = _posterior(centre, variance, slopes.max() * change)
        before = z[:, scaled] @ axes
        after = new_centre + np.sqrt(new_variance / variance) * (before - centre)
        z += (after - before) / variance @ (columns @ axes).T
        z[:, entry] += change
        log_ratio += np.outer(change, slopes)
    return z / np.exp(log_ratio)


def _posterior(centre: Floats, variance: Floats, log_ratio: Floats) -> tuple[Floats, Floats]:
    """m′ and v′ from m and v, for each log ρ; both of shape (ratios, offsets)."""
    from_rows = np.maximum(1 / variance - 1, 0)
    new_variance = 1 / (from_rows + np.exp(-2 * log_ratio)[:, None])
    return centre * new_variance / variance, new_variance
