"""The one direction in which the posterior is far from Gaussian: the unresolved bands' slope.

The data see the variance in those bands, not its logarithm. A shallow slope soon adds too much,
while a steep one has ever less left to hand to φ_e. So the posterior has a wall on one side, and
on the other a long tail in which σ_e levels off. The guide's draws are bent to follow that.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats

_LARGEST_EXPONENT = 50.0  # far inside the wall
_MOST_SKEW = 0.85  # at 1 the bend would fold back
_SLOPES = np.linspace(-5, 5, 4001)  # in widths of the prior
_SCORES = np.linspace(-2.5, 2.5, 21)  # where the bend is fitted: the range of the few draws
_BELOW_ONE = 1 - 1e-12  # the last quantile needs a finite score


def _shapes(y: Any, xp: Any = np) -> Any:
    return xp.stack([xp.ones_like(y), y, xp.sqrt(1 + y**2) - 1])


class Ridge(NamedTuple):
    """A map of white draws. Their part y along `direction` becomes a point on the ridge.

    Attributes:
        curve: that point is these three columns times 1, y and √(1 + y²) − 1.
    """

    direction: Floats
    curve: Floats

    def bend(self, white: Any, xp: Any = np) -> Any:
        """For one draw, or for draws along a second axis. `xp` is NumPy or JAX's."""
        y = self.direction @ white
        return white - xp.tensordot(self.direction, y, 0) + self.curve @ _shapes(y, xp)

    def log_jacobian(self, white: Any, xp: Any = np) -> Any:
        """Of `bend`."""
        y, (_, linear, curved) = self.direction @ white, self.direction @ self.curve
        return xp.log(linear + curved * y / xp.sqrt(1 + y**2))


def ridge_of(direction: Floats, by_laws: Floats, mean: float, std: float, growth: float) -> Ridge:
    """The ridge whose likelihood is Gaussian in the variance, as the guide's is in the slope.

    Args:
        direction: the white unit vector along which the slope's latent site rises.
        by_laws: the part of it that moves the laws, which follow the variance.
        mean, std: of that site in the guide. Its prior is standard normal.
        growth: of the log of the unresolved variance, along the direction.
    """
    along = np.union1d((_SLOPES - mean) / std, _SLOPES)
    seen = along * exprel(np.minimum(growth * along, _LARGEST_EXPONENT))
    logs = mean * std * seen - (max(1 - std**2, 0) * seen**2 + (mean + std * along) ** 2) / 2
    weights = np.exp(logs - logs.max()) * np.gradient(along)
    scores = ndtri((np.cumsum(weights) - weights / 2) / weights.sum() * _BELOW_ONE)
    points = np.array([np.interp(_SCORES, scores, values) for values in (along, seen - along)])
    weight = np.exp(-(_SCORES**2) / 4)
    fitted = np.linalg.lstsq((_shapes(_SCORES) * weight).T, (points * weight).T)[0].T
    fitted[:, 2] *= min(1, _MOST_SKEW * fitted[0, 1] / (abs(fitted[0, 2]) + TINY))
    return Ridge(direction, np.column_stack([direction, by_laws]) @ fitted)
