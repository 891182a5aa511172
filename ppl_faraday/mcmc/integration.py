"""Numerical integration along the few directions in which the posterior is far from Gaussian.

The data see the variance of the unresolved bands, not their slope. A shallow slope soon adds too
much, while a steep one has ever less left to hand to φ_e. So that slope's posterior has a wall on
one side and a long tail on the other, and σ_e follows it along a curved valley. σ_e also trades off
against the weight of the tails. No Gaussian has such a shape.

Everything here is in white coordinates w, in which the posterior is roughly a standard
normal. For a unit vector d, Laplace's method (Tierney & Kadane 1986, JASA 81, 82) gives the
marginal density of y = d·w as

    log p(y) = max { f(w) : d·w = y } + constant.

f is the log posterior. In a fit it is averaged over the amplitudes' uncertainty, which stands for
the method's determinant. The maximum is followed outward on a grid of y, as in INLA (Rue, Martino &
Chopin 2009, JRSS B 71, 319), which gives both p(y) and the curve on which the other parameters
lie. The next direction is integrated likewise, given the earlier ones. All others stay Gaussian.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ppl_faraday._types import Floats

#: f(w) and its gradient.
Density = Callable[[Floats], tuple[float, Floats]]

#: A curve is kept at the quantiles that have these normal scores, and rounded over this range.
_SCORES, _ROUNDING = np.linspace(-2.4, 2.4, 9), 0.15

#: The grid's first step, and a change of log p(y) that is too large for one step.
_FIRST_STEP, _TOO_FAR = 1.25, 6.0

#: The grid ends where an exponential tail would hold this much, with p(y) = 1 at the peak. For a
#: Gaussian that is at 2.4σ.
_NEGLIGIBLE = 0.03

#: The most steps on each side, and the most evaluations of f at each.
_MOST_STEPS, _MOST_TRIALS = 8, 5

#: A maximum is found once Newton's method expects to gain less than this in f.
_TOLERANCE = 0.3


class Curves(NamedTuple):
    """A map that takes standard normal white vectors to draws from the integrated posterior.

    A vector's component u = d·w along each direction d is replaced by the point of that direction's
    curve at the quantile Φ(u) of y.

    Attributes:
        directions: orthonormal rows, shape (directions, entries).
        points: each curve at the `_SCORES`, shape (directions, scores, entries).
    """

    directions: Floats
    points: Floats

    @classmethod
    def straight(cls, directions: Floats) -> "Curves":
        """The map that changes nothing."""
        return cls(directions, _SCORES[:, None] * directions[:, None])

    def bend(self, white: Any, xp: Any = np) -> Any:
        """The map, for one vector or for several along a second axis. `xp` is NumPy or JAX's."""
        scores = self.directions @ white
        moves = xp.diff(self.points, axis=1)
        along = xp.einsum("dse,sd...->...e", moves, _ramps(scores, xp)[0])
        return white - self.directions.T @ scores + (along + self.points[:, 0].sum(axis=0)).T

    def in_coordinates(self, old_root: Floats, new_root: Floats) -> "Curves":
        """The same curves for offsets new_root · w, where they were old_root · w.

        Both roots are upper triangular.
        """
        points = self.points.reshape(-1, len(old_root))
        points = solve_triangular(new_root, old_root @ points.T).T.reshape(self.points.shape)
        gradients = solve_triangular(old_root, self.directions.T, trans="T")
        return Curves(orthonormal(new_root.T @ gradients), points)

    def log_jacobian(self, white: Any, xp: Any = np) -> Any:
        """The log determinant of the derivative of `bend`, at one vector.

        No curve moves along an earlier direction, so the derivative is triangular.
        """
        rises = xp.einsum("dse,de->sd", xp.diff(self.points, axis=1), self.directions)
        return xp.log(xp.sum(rises * _ramps(self.directions @ white, xp)[1], axis=0)).sum()


def orthonormal(columns: Floats) -> Floats:
    """The rows that Gram and Schmidt's method makes of some columns."""
    basis, triangle = np.linalg.qr(columns)
    return (basis * np.where(triangle.diagonal() < 0, -1, 1)).T


def _ramps(score: Any, xp: Any) -> tuple[Any, Any]:
    """How much of each step between the `_SCORES` lies below `score`, and the derivative of that.

    The corners are rounded, and the first and last steps go on for ever. The steps are along a new
    first axis.
    """
    beyond = xp.stack([(score - corner) / _ROUNDING for corner in _SCORES[1:-1]])
    passed = [(score - _SCORES[0])[None], _ROUNDING * xp.logaddexp(0, beyond), 0 * beyond[:1]]
    rate = [1 + 0 * beyond[:1], (1 + xp.tanh(beyond / 2)) / 2, 0 * beyond[:1]]
    step = _SCORES[1] - _SCORES[0]
    return -xp.diff(xp.concatenate(passed), axis=0) / step, -xp.diff(
        xp.concatenate(rate), axis=0
    ) / step


class _Node(NamedTuple):
    """The maximum of f at one value of y."""

    white: Floats
    value: float


def integrate(density: Density, directions: Floats) -> Curves:
    """The curves of a density that is roughly a standard normal, along orthonormal `directions`."""
    points = Curves.straight(directions).points
    centre: Floats = np.zeros(directions.shape[1])
    for number, direction in enumerate(directions):
        held = directions[: number + 1]
        start = _maximise(density, centre, held)
        sides = [list(_follow(density, start, held, sign)) for sign in (-1, 1)]
        nodes = [*sides[0][::-1], start, *sides[1]]
        # Where f is not finite, or its peak is far away, the Gaussian has to do.
        if len(nodes) >= 3 and max(node.value for node in nodes) <= start.value + _TOO_FAR / 2:
            points[number], centre = _quantiles(nodes, direction) - centre, start.white
    return Curves(directions, points)


def _maximise(density: Density, white: Floats, held: Floats) -> _Node:
    """The maximum of f with the components along the `held` directions fixed.

    In white coordinates Newton's step is the gradient g, and it gains |g|² / 2. Where f curves more
    or less than that, the step is scaled as Barzilai & Borwein (1988) do.
    """
    (value, gradient), rate = density(white), 1.0
    for trials_left in range(_MOST_TRIALS, 0, -1):
        free = gradient - held.T @ (held @ gradient)
        gain = rate * float(free @ free) / 2
        if not gain > _TOLERANCE or trials_left == 1:
            break
        new_value, new_gradient = density(white + rate * free)
        curvature = float(free @ (gradient - new_gradient)) / (2 * gain)
        if new_value > value:
            white, value, gradient = white + rate * free, new_value, new_gradient
        rate = 1 / min(max(curvature, 0.5), 30) if np.isfinite(curvature) else rate / 10
    if not gain <= _TOLERANCE:
        return _Node(white, value)
    return _Node(white + rate * free, value + gain)


def _follow(density: Density, node: _Node, held: Floats, sign: int) -> Iterator[_Node]:
    """The maxima at ever larger or smaller y along the last `held` direction, until p(y) is small.

    A step that runs into a wall is tried again at half the length, and one over flat ground makes
    the next longer.
    """
    tangent, step, highest = sign * held[-1], _FIRST_STEP, node.value
    for _ in range(_MOST_STEPS):
        new = _maximise(density, node.white + step * tangent, held)
        if not (fall := node.value - new.value) < _TOO_FAR:
            step /= 2
            continue
        yield new
        highest = max(highest, new.value)
        if np.exp(new.value - highest) < _NEGLIGIBLE * fall / step:
            return
        tangent, node = (new.white - node.white) / step, new
        step *= np.clip(0.8 / max(fall, 0.1), 1, 1.6)


def _quantiles(nodes: list[_Node], direction: Floats) -> Floats:
    """The curve through the nodes at the quantiles of y that have the `_SCORES`.

    A cubic spline interpolates log p(y), and straight lines join the nodes. Beyond the last nodes
    p(y) falls on as the tail of a Gaussian.
    """
    from scipy.interpolate import CubicSpline, make_interp_spline  # too slow for a query to import

    whites, values = np.array([x.white for x in nodes]), np.array([x.value for x in nodes])
    y = whites @ direction
    spline, span = CubicSpline(y, values - values.max()), np.ptp(y)
    grid = np.linspace(y[0] - span / 2, y[-1] + span / 2, 2001)
    inside = np.clip(grid, y[0], y[-1])
    beyond = np.abs(grid - inside)
    log_density = spline(inside) - beyond * np.abs(spline(inside, 1)) - (5 * beyond / span) ** 2 / 2
    mass = np.exp(log_density)
    scores = ndtri((np.cumsum(mass) - mass / 2) / mass.sum() * (1 - 1e-12))  # all finite
    return make_interp_spline(y, whites, k=1)(np.interp(_SCORES, scores, grid))
