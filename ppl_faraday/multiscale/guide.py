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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer import ELBO, SVI, util
from numpyro.optim import SGD
from scipy.linalg import cholesky, solve_triangular

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.kernels.jax_runtime import QUICKEST, double_precision, serial_jit
from ppl_faraday.mcmc.integration import orthonormal
from ppl_faraday.multiscale.latent import LatentModel
from ppl_faraday.multiscale.priors import Role
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import aligned, thread_count, thread_map

#: No update moves an entry of z by more than this, in widths of its prior, with this much slack.
_TRUST_RADIUS, _SLACK = 0.7, 1.05


class _OrderedELBO(ELBO):
    """The loss log q(z) − log p(z, y) at one draw z of the guide, as in NumPyro's `Trace_ELBO`.

    That class adds the sites' terms in the order of a set, which differs from process to process.
    The rounding then differs too, and NUTS on a refitted foreground turns that into other draws.
    """

    def loss(self, key: Any, parameters: Any, model: Any, guide: Any, *args: Any, **_: Any) -> Any:
        guide = handlers.seed(guide, jax.random.split(key)[1])
        log_q, trace = util.log_density(guide, args, {}, parameters)
        return log_q - util.log_density(handlers.replay(model, trace), args, {}, {})[0]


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

    svi = SVI(model.function, guide, SGD(1.0), _OrderedELBO())
    state, loss = svi.update(svi.init(key, problem), problem)
    return svi.get_params(state)["shift"], -loss


def compile_updates(problem: MultiscaleProblem, model: LatentModel) -> None:
    """Compile what a `Guide` will run on this problem, whose arrays must be on the device."""
    vector, root = np.zeros(model.size), jax.ShapeDtypeStruct((model.size, model.size), float)
    with double_precision():
        _svi_update.compile(_halved(problem), model, vector, root, np.zeros(2, np.uint32), vector)


def _halved(problem: MultiscaleProblem) -> MultiscaleProblem:
    """The problem with half of the threads, since two gradients are worked out at once."""
    return replace(problem, threads=np.int32(max(1, thread_count() // 2)))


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
        self._units: dict[int, Floats] = {}
        space = aligned(precision.shape, float)
        space[...] = precision
        self.root = cholesky(space.T, lower=True, overwrite_a=True, check_finite=False)
        with double_precision():
            self._on_device = jax.device_put(self.root.T)  # which lies as LAPACK wants it

    def offsets(self, white: Floats, *, amplitudes_only: bool = False) -> Floats:
        """The offsets of white draws of shape (entries, draws), with the scales held fixed."""
        drawn = self._amplitudes if amplitudes_only else self._uncertain
        return self.unwhiten(white * drawn[:, None])

    def unwhiten(self, white: Floats) -> Floats:
        """The offsets L⁻ᵀ w, in which the scales may change too."""
        return self._solve(white, "T")

    def directions(self, gradients: Floats, free: Mask) -> Floats:
        """Orthonormal rows that span the white vectors on which some functions of z depend.

        The first row is along the first function, the second along the second given the first, and
        so on.

        Args:
            gradients: of the functions by z, shape (functions, entries).
            free: the entries of the white vectors that are not zero.
        """
        return orthonormal(self._solve(gradients.T) * free[:, None])

    def log_density(self, problem: MultiscaleProblem, points: Floats) -> tuple[float, Floats]:
        """The model's log density and its gradient by the white vector, averaged over rows of z."""
        at = partial(self._gradient, _halved(problem), key=np.zeros(2, np.uint32), sign=0.0)
        gradients, values = zip(*thread_map(at, points), strict=True)
        # NumPyro adds its terms in an order that varies, and a seed must give the same chains.
        return round(float(np.mean(values)), 4), np.mean(gradients, axis=0)

    def _solve(self, values: Floats, trans: str = "N") -> Floats:
        return solve_triangular(self.root, values, trans, lower=True, check_finite=False)

    def _whitened_units(self, entries: Ints) -> Floats:
        """The columns L⁻¹ e_i for some entries i. They are kept, since the same ones recur."""
        if new := [entry for entry in entries if entry not in self._units]:
            solved = self._solve(1.0 * (np.array(new)[:, None] == np.arange(len(self.root))).T)
            self._units.update(zip(new, solved.T, strict=True))
        return np.array([self._units[entry] for entry in entries]).T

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
        results = thread_map(partial(self._gradient, _halved(problem), mean, key), (1.0, -1.0))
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
        held, limited = np.zeros(0, int), move
        for _ in range(3):
            beyond = np.flatnonzero(np.abs(limited) > _SLACK * _TRUST_RADIUS)
            if not len(beyond):
                break
            held = np.append(held, beyond)
            white = free[:, None] * self._whitened_units(held)  # Σ_·A = L⁻ᵀ white
            excess = move[held] - np.sign(limited[held]) * _TRUST_RADIUS
            limited = move - self.unwhiten(white @ np.linalg.solve(white.T @ white, excess))
        return limited / max(1, np.abs(limited).max() / (_SLACK * _TRUST_RADIUS))
