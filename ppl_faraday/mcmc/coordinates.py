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

_MOST_STEPS, _FLAT = 200, 1e-2  # of a climb

#: With more parameters there is no curvature or skew, and warm-up alone finds their scales.
MOST_CURVED = 300
_DIFFERENCE = 1e-4  # the step of a forward difference, in widths of the prior

#: Each side is measured where the density has fallen as a Gaussian's does at this many widths.
_REACH, _BISECTIONS = 3.0, 5
_MOST_SKEW = 0.85  # at 1 the stretch would stop rising
_MEMORY = 30  # of L-BFGS; with so few parameters that is nearly their whole curvature


class SkewedCoordinates(NamedTuple):
    """centre + scale (y + skew (√(1 + y²) − 1)), of correlated standard normals y = root z."""

    centre: Floats
    scale: Floats
    skew: Floats
    root: Floats

    @classmethod
    def plain(cls, centre: Floats, scale: Floats) -> "SkewedCoordinates":
        """Independent normals."""
        return cls(centre, scale, 0 * scale, np.eye(len(scale)))

    def parameters(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The parameters at `z`, and the log Jacobian up to a constant. `xp` is NumPy or JAX's."""
        y = self.root @ z
        bent = xp.sqrt(1 + y**2)
        values = self.centre + self.scale * (y + self.skew * (bent - 1))
        return values, xp.sum(xp.log1p(self.skew * y / bent))


def mode(objective: Objective, z: Floats) -> Floats:
    """The minimum that a climb from `z` finds."""
    options = {"maxiter": _MOST_STEPS, "gtol": _FLAT, "maxcor": _MEMORY}
    return minimize(objective, z, jac=True, method="L-BFGS-B", options=options).x


def approximation(objective: Objective, z: Floats) -> SkewedCoordinates:
    """About the mode `z`, in units of the prior's widths, which the curvature never exceeds."""
    if len(z) > MOST_CURVED:
        return SkewedCoordinates.plain(z, np.ones(len(z)))
    lowest, here = objective(z)
    moved = thread_map(lambda step: objective(z + step)[1], _DIFFERENCE * np.eye(len(z)))
    curvature = (np.array(moved) - here) / _DIFFERENCE
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    covariance = (vectors / np.maximum(np.abs(values), 1)) @ vectors.T
    std = np.sqrt(covariance.diagonal())

    def reach(direction: Floats) -> float:
        distance, factor = _REACH, 2.0
        for _ in range(_BISECTIONS):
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
