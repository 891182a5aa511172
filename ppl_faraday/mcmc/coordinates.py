"""Coordinates for a posterior of few parameters, from its mode and its shape about that.

A width that may be zero has a wall on one side and a long tail on the other, and two widths whose
squares add up lie in a curved valley. Both force NUTS to take many small steps. So the coordinates
follow the posterior's ridge along each parameter in turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ppl_faraday._types import Floats
from ppl_faraday.mcmc.integration import Curves, integrate, orthonormal
from ppl_faraday.resources import thread_map

#: A potential and its gradient. Where they are not finite, the former is infinite.
Objective = Callable[[Floats], tuple[float, Floats]]

#: With more parameters there is no curvature or skew, and warm-up alone finds their scales.
MOST_CURVED = 300
_DIFFERENCE = 1e-4  # the step of a forward difference, in widths of the prior

#: The most parameters that are followed along a curve, and the distance, in posterior standard
#: deviations, at which the two sides are compared to choose them.
_MOST_FOLLOWED, _REACH = 16, 2.5


class Coordinates(NamedTuple):
    """A map from the sampler's coordinates z, which are near standard normal, to parameters x:

        x = centre + root · curves.bend(z).

    Attributes:
        root: a square root of the covariance at the mode, shape (parameters, parameters).
    """

    centre: Floats
    root: Floats
    curves: Curves

    @classmethod
    def plain(cls, centre: Floats, scale: Floats) -> "Coordinates":
        """Independent normals. They have the shapes of any others, and share compiled programs."""
        return cls(centre, np.diag(scale), Curves.straight(np.eye(len(scale))[:_MOST_FOLLOWED]))

    def parameters(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """The parameters at `z`, and the log Jacobian up to a constant. `xp` is NumPy or JAX's."""
        return self.centre + self.root @ self.curves.bend(z, xp), self.curves.log_jacobian(z, xp)


def mode(objective: Objective, z: Floats) -> Floats:
    """The minimum of the potential that L-BFGS finds from `z`."""
    # With so few parameters, a memory of 30 steps holds nearly their whole curvature.
    options = {"maxiter": 200, "gtol": 1e-2, "maxcor": 30}
    return minimize(objective, z, jac=True, method="L-BFGS-B", options=options).x


def approximation(objective: Objective, z: Floats) -> Coordinates:
    """Coordinates from a Laplace approximation at the mode `z`, bent to follow the ridges.

    The covariance is the inverse of the Hessian, from forward differences of the gradient. The
    parameters must be in units of their prior's widths, since no direction may be wider than 1.

    Each parameter is then moved up and down, with the others following by regression. The one whose
    two sides differ most gets the first curve, and so on.
    """
    if len(z) > MOST_CURVED:
        return Coordinates.plain(z, np.ones(len(z)))
    gradient = objective(z)[1]
    moved_gradients = thread_map(lambda step: objective(z + step)[1], _DIFFERENCE * np.eye(len(z)))
    hessian = (np.array(moved_gradients) - gradient) / _DIFFERENCE
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = (vectors / np.sqrt(np.maximum(np.abs(values), 1))) @ vectors.T

    def density(white: Floats) -> tuple[float, Floats]:
        potential, slope = objective(z + root @ white)
        return -potential, -root.T @ slope

    def asymmetry(row: Floats) -> float:
        up, down = (density(sign * _REACH * row / np.linalg.norm(row))[0] for sign in (1, -1))
        return float(np.nan_to_num(abs(up - down), nan=np.inf))

    order = np.argsort(-np.array(thread_map(asymmetry, root)), kind="stable")[:_MOST_FOLLOWED]
    return Coordinates(z, root, integrate(density, orthonormal(root[order].T)))
