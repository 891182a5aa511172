"""A NumPyro model's latent sites as one vector z, and what the fit needs to know as functions of z.

All of it is read from the model's trace, so it holds for `multiscale_model` and for a user's
function alike.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import compute_log_probs, log_density
from scipy import sparse

from ppl_faraday._types import Floats, Mask
from ppl_faraday.kernels.jax_runtime import QUICKER, QUICKEST, double_precision, serial_jit
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.model import RowDistribution, multiscale_model
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem, Parameters
from ppl_faraday.resources import thread_map

_BATCH = 32  # vectors that are constrained at once; one size, so that it is compiled once
_POSITIONS = 4096  # likewise, those at which a user's mean is worked out


class Site(NamedTuple):
    """A latent site, with the `Hints` that it gave."""

    name: str
    shape: tuple[int, ...]
    role: Role
    one_for_each: str | None
    stride: float


def is_latent(site: Mapping[str, Any]) -> bool:
    """Whether an entry of a NumPyro trace is a random variable that has not been observed."""
    return site["type"] == "sample" and not site["is_observed"]


def row_site(trace: Mapping[str, Any]) -> Any:
    """The entry of a trace that observes the sources' best rows, whatever its name."""
    rows = (site for site in trace.values() if isinstance(site.get("fn"), RowDistribution))
    return next(site for site in rows if not site["fn"].repeats)


def inspect_trace(function: Callable[..., Any], problem: Any, read: Callable[..., Any]) -> Any:
    """`read(problem, trace)` for one run of a model on abstract arrays, which computes nothing."""
    results = []

    def placeholder(site: dict[str, Any]) -> Any:
        if not is_latent(site) or site["value"] is not None:
            return None
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        return site["fn"].support.feasible_like(jnp.zeros(shape))

    def run(problem: MultiscaleProblem) -> None:
        model = handlers.substitute(function, substitute_fn=placeholder)
        results.append(read(problem, handlers.trace(model).get_trace(problem)))

    with double_precision():
        jax.eval_shape(run, problem)
    return results[0]


@dataclass(frozen=True)
class LatentModel:
    """A NumPyro model whose latent sites are all real numbers with priors of about unit width.

    Attributes:
        sites: in the order of z, which is that of their roles.
        added: the sites of a user's own whose values are reported.
        has_mean: whether the function gives the foreground a mean of its own.
    """

    function: Callable[[MultiscaleProblem], Any]
    sites: tuple[Site, ...]
    added: tuple[str, ...] = ()
    has_mean: bool = False

    @classmethod
    def of(
        cls, function: Callable[..., Any], problem: MultiscaleProblem, added: tuple[str, ...] = ()
    ) -> "LatentModel":
        """Find the sites that `function` has for this problem."""

        def read(_: MultiscaleProblem, trace: dict[str, Any]) -> "LatentModel":
            latent = {name: site for name, site in trace.items() if is_latent(site)}
            sites = [
                Site(name, x["value"].shape, *x["infer"]["hints"]) for name, x in latent.items()
            ]
            sites.sort(key=lambda site: site.role)
            return cls(function, tuple(sites), added, row_site(trace)["fn"].own_mean is not None)

        return inspect_trace(function, problem, read)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each site's shape."""
        return {site.name: site.shape for site in self.sites}

    @property
    def size(self) -> int:
        """The length of z."""
        return sum(map(math.prod, self.shapes.values()))

    def split(self, z: Any) -> dict[str, Any]:
        """The vector cut into its sites."""
        return split_sites(self.shapes.items(), z)

    def join(self, values: Mapping[str, Any]) -> Floats:
        """The inverse of `split`, with zeros for the sites that are not given."""
        parts = [values.get(name, np.zeros(shape)) for name, shape in self.shapes.items()]
        return np.concatenate([np.ravel(part) for part in parts])

    def entries(self, role: Role) -> Mask:
        """The entries of z whose sites have this `role`."""
        return self.join({x.name: np.ones(x.shape) for x in self.sites if x.role == role}) > 0

    @cached_property
    def is_knot(self) -> Mask:
        """The entries of z that are knots of the sky fields."""
        knots = [site for site in self.sites if site.one_for_each == "knot"]
        return self.join({site.name: np.ones(site.shape) for site in knots}) > 0

    @cached_property
    def strides(self) -> Floats:
        """The most that a step may move each entry of z."""
        return self.join({site.name: np.full(site.shape, site.stride) for site in self.sites})

    def trace(self, problem: MultiscaleProblem, z: Any) -> dict[str, Any]:
        """The model's trace at z. The likelihood is computed only if it is asked for."""
        return handlers.trace(handlers.substitute(self.function, self.split(z))).get_trace(problem)

    def log_scales(self, problem: MultiscaleProblem, z: Any) -> Any:
        """For each entry of z, the log of the scale that multiplies it, or 0; in JAX."""
        trace = self.trace(problem, z)
        scales = [
            trace[name]["infer"].get("log_scale", jnp.zeros(shape))
            for name, shape in self.shapes.items()
        ]
        return jnp.concatenate([jnp.ravel(scale) for scale in scales])

    def moved(self, problem: MultiscaleProblem, z: Floats, move: Floats, start: Floats) -> Floats:
        """z after a move, which changes knots and offsets as it would to first order at `start`.

        Each is its entry x times a scale. Where the data fix that product, a straight move would
        miss it. If the log scale changes by δ, x goes to (x + x_start δ + move) exp(−δ).
        """
        change = self.scale_change(problem, z, z + move)
        return (z + start * change + move) * np.exp(-change)

    def scale_change(self, problem: MultiscaleProblem, before: Floats, after: Floats) -> Floats:
        """The change of `log_scales` from one z to another."""
        with double_precision():
            return np.subtract(*(_log_scales(problem, self, z) for z in (after, before)))

    def own_mean(self, problem: MultiscaleProblem, z: Floats, vectors: Floats) -> Floats:
        """The function's own mean at unit vectors, which it gets in batches of one size."""
        padded = np.pad(vectors, ((0, -len(vectors) % _POSITIONS), (0, 0)), "edge")
        with double_precision():
            parts = [_own_mean(problem, self, z, x) for x in padded.reshape(-1, _POSITIONS, 3)]
            return np.concatenate(parts)[: len(vectors)]

    def log_density(self, problem: MultiscaleProblem, z: Floats) -> tuple[float, Floats]:
        """The model's log density at z, and its gradient."""
        with double_precision():
            value, gradient = jax.device_get(_log_density_for(problem)(problem, self, z))
        return float(value), gradient

    def compile(self, problem: MultiscaleProblem) -> None:
        """Compile `log_density` for this problem, whose arrays must be JAX's."""
        with double_precision():
            _log_density_for(problem).compile(problem, self, np.zeros(self.size))

    def constrain(
        self, problem: MultiscaleProblem, z: Floats
    ) -> tuple[Parameters, dict[str, Floats]]:
        """The parameters and the `added` sites at each row of `z`, with that first axis."""
        padded = np.pad(z, ((0, -len(z) % _BATCH), (0, 0))).reshape(-1, _BATCH, z.shape[1])
        with double_precision():
            batches = [jax.device_get(_constrain(problem, self, batch)) for batch in padded]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(z)], *batches)

    def slopes(self, problem: MultiscaleProblem, z: Floats, moves: Any) -> Floats:
        """The derivatives of the flat parameters along each row of `moves`.

        Forward differences are as good as a covariance needs, and cost no compilation.
        """
        step = 1e-6
        values = self.constrain(problem, np.vstack([z + step * moves, z]))[0].flat()
        return (values[:-1] - values[-1]) / step

    def jacobian(self, problem: MultiscaleProblem, z: Floats) -> sparse.csr_array:
        """J, the derivatives of the flat parameters by z; shape (parameters, entries of z).

        The latent value of a knot or a tile moves that one alone, so one difference serves all.
        """
        parts = self.constrain(problem, z[None])[0].parts()
        sizes = [part.size for part in parts.values()]
        starts = dict(zip(parts, np.cumsum([0, *sizes]), strict=False))
        local = [site for site in self.sites if site.one_for_each in ("knot", "tile")]
        own_place = self.join(
            {
                site.name: 1 + starts[str(site.one_for_each)] + np.arange(*site.shape)
                for site in local
            }
        ).astype(int)
        others, alone = np.flatnonzero(own_place == 0), np.flatnonzero(own_place)

        def along(moves: Any) -> sparse.coo_array:
            slopes = self.slopes(problem, z, moves)
            return sparse.coo_array(np.where(np.abs(slopes) > 1e-8, slopes, 0))  # else rounding

        batches = np.split(others, range(_BATCH - 1, len(others), _BATCH - 1))
        moves = [batch[:, None] == np.arange(len(z)) for batch in batches]
        of_others = sparse.vstack(thread_map(along, moves), format="coo")
        moved = own_place[alone] - 1
        of_local = self.slopes(problem, z, own_place[None] > 0)[0, moved]
        places = np.append(of_others.col, moved), np.append(others[of_others.row], alone)
        return sparse.csr_array((np.append(of_others.data, of_local), places), (sum(sizes), len(z)))

    def prior_terms(
        self, problem: MultiscaleProblem, z: Floats, direction: Floats
    ) -> tuple[dict[str, Floats], Floats]:
        """The log density of each site but the rows, and minus their Hessian times `direction`."""
        with double_precision():
            return jax.device_get(_prior_terms(problem, self, z, direction))

    def add_prior_curvature(self, problem: MultiscaleProblem, z: Floats, precision: Floats) -> None:
        """Add to `precision` the curvature at z of the priors and of any added factors.

        That is H = −∇² log p, for all terms of the density but the rows, by automatic
        differentiation. Most of H is diagonal. A row of H that has only its diagonal entry d gives
        (H 1)_i = d and (H r)_i = d r_i for a random r, so two products with a vector find those
        rows, and only the others cost one product each.

        Far from its peak a factor can curve the wrong way. So H's eigenvalues are replaced by their
        sizes, which keeps a Newton step going uphill, and are at least a hundredth of a prior's.
        """
        if self.function is multiscale_model:  # whose H is the identity, so nothing need compile
            precision[np.diag_indices(len(z))] += 1
            return

        def times(vector: Floats) -> Floats:
            return self.prior_terms(problem, z, vector)[1]

        probe, least = np.random.default_rng(0).uniform(1, 2, len(z)), 0.01
        diagonal = times(np.ones(len(z)))
        alone = np.isclose(times(probe), diagonal * probe, rtol=1e-9, atol=1e-9)
        precision[alone, alone] += np.maximum(np.abs(diagonal[alone]), least)
        if len(coupled := np.flatnonzero(~alone)):
            block = [times(np.eye(1, len(z), int(entry))[0])[coupled] for entry in coupled]
            values, vectors = np.linalg.eigh(block)
            sizes = np.maximum(np.abs(values), least)
            precision[np.ix_(coupled, coupled)] += (vectors * sizes) @ vectors.T


def _log_density(problem: MultiscaleProblem, model: LatentModel, z: Any) -> Any:
    def at(z: jax.Array) -> jax.Array:
        return log_density(model.function, (problem,), {}, model.split(z))[0]

    return jax.value_and_grad(at)(z)


_FOR_FEW_ROWS = serial_jit(_log_density, QUICKEST, static_argnames="model")
_FOR_MANY_ROWS = serial_jit(_log_density, QUICKER, static_argnames="model")


def _log_density_for(problem: MultiscaleProblem) -> serial_jit:
    """`_log_density`, compiled as well as the number of rows repays."""
    return _FOR_FEW_ROWS if len(problem.rows.rm) < 1000 else _FOR_MANY_ROWS


@partial(serial_jit, options=QUICKEST, static_argnames="model")
def _log_scales(problem: MultiscaleProblem, model: LatentModel, z: Any) -> Any:
    return model.log_scales(problem, z)


@partial(serial_jit, options=QUICKER, static_argnames="model")
def _own_mean(problem: MultiscaleProblem, model: LatentModel, z: Any, vectors: Any) -> Any:
    return jnp.broadcast_to(row_site(model.trace(problem, z))["fn"].own_mean(vectors), len(vectors))


@partial(serial_jit, options=QUICKER, static_argnames="model")
def _constrain(problem: MultiscaleProblem, model: LatentModel, batch: Any) -> Any:
    def at(z: jax.Array) -> tuple[Parameters, dict[str, Any]]:
        trace = model.trace(problem, z)
        added = {name: jnp.asarray(trace[name]["value"], float) for name in model.added}
        return row_site(trace)["fn"].likelihood.parameters._replace(own_mean=None), added

    return jax.vmap(at)(batch)


@partial(serial_jit, options=QUICKEST, static_argnames="model")
def _prior_terms(problem: MultiscaleProblem, model: LatentModel, z: Any, direction: Any) -> Any:
    without_rows = handlers.block(
        model.function, hide_fn=lambda site: isinstance(site.get("fn"), RowDistribution)
    )

    def potential(z: jax.Array) -> tuple[Any, dict[str, Any]]:
        terms = compute_log_probs(without_rows, (problem,), {}, model.split(z))[0]
        return -sum(terms.values()), terms

    _, product, terms = jax.jvp(jax.grad(potential, has_aux=True), (z,), (direction,), has_aux=True)
    return terms, product
