"""Coordinates for a posterior of few parameters, from its mode, curvature and skew.

A width that may be zero has a wall on one side and a long tail on the other, which force NUTS to
take many small steps. So each parameter is stretched unevenly, until both sides fall alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ppl_faraday._types import Floats
from ppl_faraday.resources import thread_map

#: A potential and its gradient. Where they are not finite, the former is infinite.
Objective = Callable[[Floats], tuple[float, Floats]]

#: With more parameters there is no curvature or skew, and warm-up alone finds their scales.
MOST_CURVED = 300
_DIFFERENCE = 1e-4  # the step of a forward difference, in widths of the prior

#: Each side is measured where the density has fallen as a Gaussian's does at this many widths.
_REACH = 3.0
_MOST_SKEW = 0.85  # at 1 the stretch would stop rising


class SkewedCoordinates(NamedTuple):
    """A map from the sampler's coordinates z, which are near standard normal, to parameters x:

        y = root z,    x = centre + scale (y + skew (√(1 + y²) − 1)).

    Far from the centre the slope is scale (1 + skew) on one side and scale (1 − skew) on the other.

    Attributes:
        centre, scale, skew: shape (parameters,), with every skew between −1 and 1.
        root: a square root of the correlation matrix of y, shape (parameters, parameters).
    """

    centre: Floats
    scale: Floats
    skew: Floats
    root: Floats

    @classmethod
    def plain(cls, centre: Floats, scale: Floats) -> "SkewedCoordinates":
        """Independent normals."""
        return cls(centre, scale, 0 * scale, np.eye(len(scale)))

    def parameters(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The parameters at `z`, and the log Jacobian up to a constant.

        That is Σ log(1 + skew y / √(1 + y²)). `xp` is NumPy or JAX's.
        """
        y = self.root @ z
        hyperbola = xp.sqrt(1 + y**2)
        values = self.centre + self.scale * (y + self.skew * (hyperbola - 1))
        return values, xp.sum(xp.log1p(self.skew * y / hyperbola))


def mode(objective: Objective, z: Floats) -> Floats:
    """The minimum of the potential that L-BFGS finds from `z`."""
    # With so few parameters, a memory of 30 steps holds nearly their whole curvature.
    options = {"maxiter": 200, "gtol": 1e-2, "maxcor": 30}
    return minimize(objective, z, jac=True, method="L-BFGS-B", options=options).x


def approximation(objective: Objective, z: Floats) -> SkewedCoordinates:
    """Coordinates from a Laplace approximation at the mode `z`, corrected for skew.

    The covariance is the inverse of the Hessian, from forward differences of the gradient. The
    parameters must be in units of their prior's widths, since no direction may be wider than 1.

    Each parameter is then moved up and down, with the others following by regression, until the
    potential has risen by `_REACH`² / 2. Its scale and skew put y = ±`_REACH` at those two points.
    """
    if len(z) > MOST_CURVED:
        return SkewedCoordinates.plain(z, np.ones(len(z)))
    lowest, gradient = objective(z)
    moved_gradients = thread_map(lambda step: objective(z + step)[1], _DIFFERENCE * np.eye(len(z)))
    hessian = (np.array(moved_gradients) - gradient) / _DIFFERENCE
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = (vectors / np.maximum(np.abs(values), 1)) @ vectors.T
    std = np.sqrt(covariance.diagonal())

    def reach(direction: Floats) -> float:
        distance, factor = _REACH, 2.0
        for _ in range(5):  # bisection, in the logarithm of the distance
            beyond = objective(z + distance * direction)[0] - lowest > _REACH**2 / 2
            distance, factor = distance / factor if beyond else distance * factor, np.sqrt(factor)
        return distance

    up, down = (np.array(thread_map(reach, sign * covariance / std[:, None])) for sign in (1, -1))
    skew = (up - down) / (up + down) * _REACH / (np.hypot(1, _REACH) - 1)
    # The symmetric root keeps each coordinate close to one parameter, for warm-up to rescale.
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    root = (vectors * np.sqrt(np.abs(values))) @ vectors.T
    return SkewedCoordinates(
        z, std * (up + down) / (2 * _REACH), np.clip(skew, -_MOST_SKEW, _MOST_SKEW), root
    )
