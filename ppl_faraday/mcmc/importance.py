"""Draws from a posterior that is nearly a standard normal, by importance resampling.

Each proposal z is drawn from that normal, and gets the weight w = exp(|z|² / 2 − U(z)), where U is
minus the log posterior. The proposals are then drawn again in proportion to their weights (Rubin
1987, JASA 82, 543). That takes one evaluation of U for a draw, where NUTS takes several.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from ppl_faraday._stats import systematic_sample
from ppl_faraday._types import Floats
from ppl_faraday.resources import thread_map

#: The weights are used only if their effective sample size, (Σ w)² / Σ w², is at least this
#: share of their number.
_LEAST_EFFECTIVE = 0.4


def importance_resample(
    potential: Callable[[Floats], float], shape: tuple[int, int], rng: np.random.Generator
) -> Floats | None:
    """Draws of this `shape`, (draws, coordinates), or None if a few proposals have all the weight.

    The proposals come in antithetic pairs, z and −z, and the resampling is systematic. Both lessen
    the Monte Carlo error.

    Args:
        potential: U, which is infinite where the posterior vanishes.
    """
    count, half = shape[0], rng.normal(size=((shape[0] + 1) // 2, shape[1]))
    proposals = np.vstack([half, -half])
    log_weights = np.sum(proposals**2, axis=1) / 2 - np.array(thread_map(potential, proposals))
    if not np.isfinite(log_weights.max()):
        return None
    weights = softmax(log_weights)
    if 1 / np.sum(weights**2) < _LEAST_EFFECTIVE * len(weights):
        return None
    return proposals[systematic_sample(count * weights, rng)]
