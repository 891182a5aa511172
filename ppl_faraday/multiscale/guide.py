"""The guide, one Gaussian over the latent sites, and NumPyro's SVI on its mean.

Two kinds of site have a curved joint posterior with the amplitudes, which no Gaussian can follow.
They come last in the vector, so a draw whose last white numbers are zero is one given them.

- The factors, such as the sky fields' strengths, get a point estimate.
- σ_e² and the smallest bands' variance add up to what the data see. A Gaussian that has to lie
  inside that valley slides to one of its ends, and is far too narrow. So SVI holds the laws at a
  point too, and their width is the curvature there, jointly with the amplitudes.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.optim import SGD
from scipy.linalg import cholesky, solve_triangular
from scipy.special import exprel, ndtri

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.kernels.graph import aligned
from ppl_faraday.kernels.jax_runtime import QUICKEST, double_precision, serial_jit
from ppl_faraday.multiscale import latent
from ppl_faraday.multiscale.likelihood import summed_model
from ppl_faraday.multiscale.priors import FACTOR_SITES, LAW_SITES
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import thread_count, thread_map

#: No update moves a latent site by more than this, in widths of its prior.
_TRUST_RADIUS = 0.7
#: Holding some sites back can push others out. That is repeated so often, with this much slack.
_PROJECTIONS, _SLACK = 3, 1.05

#: The first rate of a climb, and by what each loss divides it.
_FIRST_RATE, _RETREAT = 0.7, 2.5

#: A draw now and then lands where the density falls steeply. No whitened entry of a gradient
#: counts for more than this.
_LARGEST_PULL = 3.0

_LARGEST_EXPONENT = 50.0  # far inside the wall
_MOST_SKEW = 0.85  # at 1 the bend would fold back
_SLOPES = np.linspace(-5, 5, 4001)  # in widths of the prior
_SCORES = np.linspace(-2.5, 2.5, 21)  # where the bend is fitted: the range of the few draws
_BELOW_ONE = 1 - 1e-12  # the last quantile needs a finite score


@partial(serial_jit, options=QUICKEST, static_argnames="layout")
def _update(
    problem: MultiscaleProblem, layout: latent.Layout, centre: Any, root: Any, key: Any, spread: Any
) -> tuple[Any, Any]:
    """One update of SVI from the mean `centre`: its whitened move at rate 1, and the ELBO.

    In the coordinates that the guide whitens, a plain gradient step is a natural-gradient step.
    `spread` multiplies the white draw, so its negative gives the mirror image.
    """

    def guide(_: MultiscaleProblem) -> None:
        shift = numpyro.param("shift", jnp.zeros_like(centre))
        unit = dist.Normal().expand(centre.shape).to_event(1)
        white = shift + spread * numpyro.sample("noise", unit, infer={"is_auxiliary": True})
        z = centre + jax.scipy.linalg.solve_triangular(root.T, white, lower=True, trans="T")
        share = jnp.sum(spread**2 * jnp.log(jnp.diagonal(root))) / len(layout)
        for name, value in latent.sites(layout, z).items():
            numpyro.sample(name, dist.Delta(value, log_density=share, event_dim=value.ndim))

    svi = SVI(summed_model, guide, SGD(1.0), Trace_ELBO())
    state, loss = svi.update(svi.init(key, problem), problem)
    return svi.get_params(state)["shift"], -loss


class Guide:
    """Gaussians of one precision matrix over the latent vector."""

    def __init__(self, layout: latent.Layout, precision: Floats) -> None:
        self.layout, self.precision = layout, precision
        self._drawn = ~latent.marked(layout, FACTOR_SITES)
        self._amplitudes = self._drawn & ~latent.marked(layout, LAW_SITES)
        space = aligned(precision.shape, float)
        space[...] = precision
        self.root = cholesky(space.T, lower=True, overwrite_a=True, check_finite=False)
        with double_precision():
            self._on_device = jax.device_put(self.root.T)  # which lies as LAPACK wants it

    def offsets(self, white: Floats, *, laws: bool = True) -> Floats:
        """Draws about zero, from standard normal ones of shape (sites, draws)."""
        return self._solve(white * (self._drawn if laws else self._amplitudes)[:, None], "T")

    def directions(self, sites: Ints) -> Floats:
        """Orthonormal columns that span the white draws on which some entries of z depend."""
        return np.linalg.qr(self._solve(self._units(sites)) * self._drawn[:, None])[0]

    def _solve(self, values: Floats, trans: str = "N") -> Floats:
        return solve_triangular(self.root, values, trans, lower=True, check_finite=False)

    def _units(self, sites: Ints) -> Floats:
        return (np.arange(len(self.root))[:, None] == sites).astype(float)

    def _pull(self, problem: MultiscaleProblem, mean: Floats, key: Any, sign: float) -> Any:
        with double_precision():
            found = _update(
                problem, self.layout, mean, self._on_device, key, sign * self._amplitudes
            )
            return jax.device_get(found)

    def whiten(self, offset: Floats) -> Floats:
        """The white vector that gives an offset."""
        return self.root.T @ offset

    def climb(self, problem: MultiscaleProblem, mean: Floats, trials: int) -> tuple[Floats, float]:
        """A mean nearer to the mode, by Newton's method without draws, and its log density.

        The `FACTOR_SITES`, which have no mode, stay. A move that loses is tried again shorter.
        """
        key, rate = np.zeros(2, np.uint32), _FIRST_RATE
        pull, best = self._pull(problem, mean, key, 0.0)
        for _ in range(trials):
            move = rate * self._trusted(self._solve(pull * self._drawn, "T"), self._drawn)
            new, value = self._pull(problem, mean + move, key, 0.0)
            if value > best and np.isfinite(new).all():
                mean, pull, best = mean + move, new, value
            else:
                rate /= _RETREAT
        return mean, float(best)

    def update(
        self, problem: MultiscaleProblem, mean: Floats, key: Any, rate: float
    ) -> tuple[Floats, float]:
        """The next mean and the ELBO, from a draw and its mirror image, to cancel their noise."""
        problem = replace(problem, threads=np.int32(max(1, thread_count() // 2)))
        pulls, values = zip(
            *thread_map(partial(self._pull, problem, mean, key), (1.0, -1.0)), strict=True
        )
        pull = np.mean(pulls, axis=0)
        if not np.isfinite(pull).all():
            return mean, np.nan
        pull = np.clip(pull, -_LARGEST_PULL, _LARGEST_PULL)
        move = self._trusted(self._solve(rate * pull, "T"), np.ones(len(mean), bool))
        return mean + move, float(np.mean(values))

    def _trusted(self, move: Floats, free: Mask) -> Floats:
        """The nearest move, in the guide's metric, that stays within the trust radius.

        Only the sites that leave it are held back, and the others make up for them.
        """
        held, columns, found = np.zeros(0, int), np.zeros((len(move), 0)), move
        for _ in range(_PROJECTIONS):
            beyond = np.flatnonzero(np.abs(found) > _SLACK * _TRUST_RADIUS)
            if not len(beyond):
                break
            white = free[:, None] * self._solve(self._units(beyond))
            columns = np.hstack([columns, self._solve(white, "T")])
            held = np.append(held, beyond)
            excess = move[held] - np.sign(found[held]) * _TRUST_RADIUS
            found = move - columns @ np.linalg.solve(columns[held], excess)
        return found / max(1, np.abs(found).max() / (_SLACK * _TRUST_RADIUS))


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
