"""The guide, one Gaussian over the latent vector z, and NumPyro's SVI on its mean.

Two kinds of site have a curved joint posterior with the amplitudes, which no Gaussian can follow.
They come last in z, so a draw whose last white numbers are zero is a draw given them.

- The scales, such as the sky fields' strengths, get a point estimate.
- σ_e² and the smallest bands' variance add up to what the data see. A Gaussian that has to lie
  inside that valley slides to one of its ends, and is far too narrow. So SVI holds the noise
  parameters at their mode, and their width is the curvature there, jointly with the amplitudes.
  A user's added sites are treated likewise.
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
from ppl_faraday.multiscale.latent import LatentModel
from ppl_faraday.multiscale.priors import Role
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import thread_count, thread_map

#: No update moves an entry of z by more than this, in widths of its prior, with this much slack.
_TRUST_RADIUS, _SLACK = 0.7, 1.05


@partial(serial_jit, options=QUICKEST, static_argnames="model")
def _svi_update(
    problem: MultiscaleProblem, model: LatentModel, mean: Any, root: Any, key: Any, spread: Any
) -> tuple[Any, Any]:
    """One update of SVI: the gradient of the ELBO by the whitened mean, and the ELBO.

    The guide is z = mean + R⁻¹ (shift + spread ε), with ε standard normal and the precision RᵀR.
    A plain gradient step in `shift` is therefore a natural-gradient step in the mean.

    Args:
        root: R, which is upper triangular.
        spread: 0 for the entries that are not drawn. Its negative gives the mirror image.
    """

    def guide(_: MultiscaleProblem) -> None:
        shift = numpyro.param("shift", jnp.zeros_like(mean))
        unit = dist.Normal().expand(mean.shape).to_event(1)
        white = shift + spread * numpyro.sample("noise", unit, infer={"is_auxiliary": True})
        z = mean + jax.scipy.linalg.solve_triangular(root.T, white, lower=True, trans="T")
        log_density = jnp.sum(spread**2 * jnp.log(jnp.diagonal(root))) / len(model.sites)
        for name, value in model.split(z).items():
            numpyro.sample(name, dist.Delta(value, log_density=log_density, event_dim=value.ndim))

    svi = SVI(model.function, guide, SGD(1.0), Trace_ELBO())
    state, loss = svi.update(svi.init(key, problem), problem)
    return svi.get_params(state)["shift"], -loss


class Guide:
    """Gaussians over z that share one precision matrix L Lᵀ.

    A white vector w, which is standard normal, stands for the offset L⁻ᵀ w from the mean.

    Attributes:
        root: L, the lower Cholesky factor.
    """

    def __init__(self, model: LatentModel, precision: Floats) -> None:
        self.model, self.precision = model, precision
        self._uncertain = ~model.entries(Role.SCALE)
        self._amplitudes = model.entries(Role.AMPLITUDE)
        space = aligned(precision.shape, float)
        space[...] = precision
        self.root = cholesky(space.T, lower=True, overwrite_a=True, check_finite=False)
        with double_precision():
            self._on_device = jax.device_put(self.root.T)  # which lies as LAPACK wants it

    def offsets(self, white: Floats, *, amplitudes_only: bool = False) -> Floats:
        """The offsets of white draws of shape (entries, draws), with the scales held fixed."""
        drawn = self._amplitudes if amplitudes_only else self._uncertain
        return self._solve(white * drawn[:, None], "T")

    def whiten(self, offset: Floats) -> Floats:
        """The white vector Lᵀ offset."""
        return self.root.T @ offset

    def directions(self, entries: Ints) -> Floats:
        """Orthonormal columns that span the white vectors on which some entries of z depend."""
        return np.linalg.qr(self._solve(self._units(entries)) * self._uncertain[:, None])[0]

    def _solve(self, values: Floats, trans: str = "N") -> Floats:
        return solve_triangular(self.root, values, trans, lower=True, check_finite=False)

    def _units(self, entries: Ints) -> Floats:
        return (np.arange(len(self.root))[:, None] == entries).astype(float)

    def _gradient(self, problem: MultiscaleProblem, mean: Floats, key: Any, sign: float) -> Any:
        """`_svi_update` with the amplitudes drawn, mirrored or, for a `sign` of 0, at the mean."""
        spread = sign * self._amplitudes
        with double_precision():
            result = _svi_update(problem, self.model, mean, self._on_device, key, spread)
            return jax.device_get(result)

    def climb(self, problem: MultiscaleProblem, mean: Floats, trials: int) -> tuple[Floats, float]:
        """A mean nearer to the mode, by damped Newton steps without draws, and its log density.

        The scales, which have no mode, stay as they are. A step that loses is tried again shorter.
        """
        key, rate, free = np.zeros(2, np.uint32), 0.7, self._uncertain
        gradient, best = self._gradient(problem, mean, key, 0.0)
        for _ in range(trials):
            move = rate * self._within_trust_radius(self._solve(gradient * free, "T"), free)
            new_gradient, value = self._gradient(problem, mean + move, key, 0.0)
            if value > best and np.isfinite(new_gradient).all():
                mean, gradient, best = mean + move, new_gradient, value
            else:
                rate /= 2.5
        return mean, float(best)

    def update(
        self, problem: MultiscaleProblem, mean: Floats, key: Any, rate: float
    ) -> tuple[Floats, float]:
        """The next mean and the ELBO, from a draw and its mirror image, to cancel their noise."""
        problem = replace(problem, threads=np.int32(max(1, thread_count() // 2)))
        results = thread_map(partial(self._gradient, problem, mean, key), (1.0, -1.0))
        gradient, elbo = (np.mean(pair, axis=0) for pair in zip(*results, strict=True))
        if not np.isfinite(gradient).all():
            return mean, np.nan
        gradient = np.clip(gradient, -3, 3)  # a draw now and then lands where the density is steep
        move = self._solve(rate * gradient, "T")
        return mean + self._within_trust_radius(move, np.ones(len(mean), bool)), float(elbo)

    def _within_trust_radius(self, move: Floats, free: Mask) -> Floats:
        """The nearest move, in the guide's metric, that stays within the trust radius.

        The entries A that leave it are held at its edge, and the other `free` ones make up for
        them, as in conditioning a Gaussian: move − Σ_·A Σ_AA⁻¹ excess. That can push other entries
        out, so it is done three times, and whatever is left is scaled back.
        """
        held, covariance, limited = np.zeros(0, int), np.zeros((len(move), 0)), move
        for _ in range(3):
            beyond = np.flatnonzero(np.abs(limited) > _SLACK * _TRUST_RADIUS)
            if not len(beyond):
                break
            white = free[:, None] * self._solve(self._units(beyond))
            covariance = np.hstack([covariance, self._solve(white, "T")])
            held = np.append(held, beyond)
            excess = move[held] - np.sign(limited[held]) * _TRUST_RADIUS
            limited = move - covariance @ np.linalg.solve(covariance[held], excess)
        return limited / max(1, np.abs(limited).max() / (_SLACK * _TRUST_RADIUS))


def _ridge_basis(y: Any, xp: Any = np) -> Any:
    return xp.stack([xp.ones_like(y), y, xp.sqrt(1 + y**2) - 1])


class Ridge(NamedTuple):
    """A bend of the guide along the one direction that is far from Gaussian.

    That is the slope of the unresolved bands. The data see the variance in those bands, not its
    logarithm. A shallow slope soon adds too much, while a steep one has ever less left to hand to
    φ_e. So the posterior has a wall on one side, and on the other a long tail in which σ_e levels
    off. A white vector's component y along `direction` is replaced by a point on that ridge.

    Attributes:
        curve: that point is these three columns times 1, y and √(1 + y²) − 1.
    """

    direction: Floats
    curve: Floats

    @classmethod
    def straight(cls, size: int) -> "Ridge":
        """The bend that changes nothing."""
        direction = np.eye(1, size)[0]
        return cls(direction, np.outer(direction, [0, 1, 0]))

    @classmethod
    def of(
        cls, direction: Floats, by_noise: Floats, mean: float, std: float, growth: float
    ) -> "Ridge":
        """The ridge whose likelihood is Gaussian in the variance, as the guide's is in the slope.

        At y the unresolved variance has changed by v(y) = (exp(g y) − 1) / g, in units in which
        v ≈ y near zero. The guide's likelihood, which is what remains of it without the prior, is
        taken as a function of v. The quantiles of the resulting posterior give the curve.

        Args:
            direction: the white unit vector along which the slope's latent site rises.
            by_noise: the part of it that moves the noise parameters, which follow v and not y.
            mean, std: of that site in the guide. Its prior is standard normal.
            growth: g, the change of the log of the unresolved variance along the direction.
        """
        grid = np.linspace(-5, 5, 4001)
        y = np.union1d((grid - mean) / std, grid)  # fine in widths of the prior and of the guide
        v = y * exprel(np.minimum(growth * y, 50.0))  # which is far inside the wall
        log_density = mean * std * v - (max(1 - std**2, 0) * v**2 + (mean + std * y) ** 2) / 2
        mass = np.exp(log_density - log_density.max()) * np.gradient(y)
        scores = ndtri((np.cumsum(mass) - mass / 2) / mass.sum() * (1 - 1e-12))  # all finite
        nodes = np.linspace(-2.5, 2.5, 21)  # the range of the few draws that are made
        points = np.array([np.interp(nodes, scores, values) for values in (y, v - y)])
        weight = np.exp(-(nodes**2) / 4)
        fitted = np.linalg.lstsq((_ridge_basis(nodes) * weight).T, (points * weight).T)[0].T
        # With a ratio of 1 between these two coefficients the bend would fold back.
        fitted[:, 2] *= min(1, 0.85 * fitted[0, 1] / (abs(fitted[0, 2]) + TINY))
        return cls(direction, np.column_stack([direction, by_noise]) @ fitted)

    def bend(self, white: Any, xp: Any = np) -> Any:
        """Bend one white vector, or several along a second axis. `xp` is NumPy or JAX's."""
        y = self.direction @ white
        return white - xp.tensordot(self.direction, y, 0) + self.curve @ _ridge_basis(y, xp)

    def log_jacobian(self, white: Any, xp: Any = np) -> Any:
        """The log determinant of the derivative of `bend`."""
        y, (_, linear, curved) = self.direction @ white, self.direction @ self.curve
        return xp.log(linear + curved * y / xp.sqrt(1 + y**2))
