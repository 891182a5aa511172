"""A NumPyro model's latent sites as one vector, on the scale of their priors."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ppl_faraday._stats import QUARTILES
from ppl_faraday._types import Floats

#: So many draws give a prior's quartiles to about a tenth of its width.
PRIOR_DRAWS = 400


def split_sites(shapes: Iterable[tuple[str, tuple[int, ...]]], vector: Any) -> dict[str, Any]:
    """The vector cut into sites of these names and shapes."""
    sites, start = {}, 0
    for name, shape in shapes:
        sites[name] = vector[start : (start := start + math.prod(shape))].reshape(shape)
    return sites


def centre_and_scale(draws: Floats) -> tuple[Floats, Floats]:
    """The median along the first axis, and the width of a Gaussian with the same quartiles."""
    low, centre, high = np.quantile(draws, QUARTILES, axis=0)
    return centre, (high - low) / 1.349
