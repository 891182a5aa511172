"""The whole multiscale model as a `Target`, whitened by the fit's curvature."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.linalg import lapack

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.multiscale import latent
from ppl_faraday.inference.multiscale.ridge import Ridge
from ppl_faraday.inference.multiscale.variational import Variational
from ppl_faraday.models.multiscale import NormalMixture, multiscale_model
from ppl_faraday.models.multiscale_priors import FACTOR_SITES
from ppl_faraday.models.sources import Judged, MultiscaleProblem
from ppl_faraday.models.summed import summed_model

#: How many of the pilot chains' draws the curvature is averaged over.
_CURVATURES = 8

#: The curvature gives the factors' widths with all that they multiply held, and the slope's with
#: the factors held. Their own are wider, and a few directions too wide cost NUTS nothing.
_WIDER = 1.4

#: A small catalogue's white scatter can be measured in one mode, and all but free in another in
#: which the amplitude explains it. So its width is stretched by up to this, toward the prior's.
_WHITE_STRETCH = 2.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FullTarget:
    """The posterior of the latent vector `mean + root @ ridge.bend(z)`.

    Attributes:
        root: large, and in need of no accuracy, so it has single precision.
        followed: the sources whose log likelihood is kept.
    """

    problem: MultiscaleProblem
    mean: Floats
    root: Floats
    ridge: Ridge
    followed: Ints
    layout: latent.Layout = field(metadata={"static": True})

    @property
    def adapts_metric(self) -> bool:
        """The fit supplies the metric."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A draw from the fit's Gaussian."""
        return rng.normal(size=len(self.mean))

    def latent(self, z: Any) -> Any:
        """The latent vector."""
        return self.mean + self.root @ self.ridge.bend(z, jnp).astype(np.float32)

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        given = latent.sites(self.layout, self.latent(z))
        density = log_density(summed_model, (self.problem,), {}, given)[0]
        return -density - self.ridge.log_jacobian(z, jnp)

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The latent vector, and the followed sources' terms and replicates."""
        vector = self.latent(z)
        model = handlers.substitute(multiscale_model, latent.sites(self.layout, vector))
        site = handlers.trace(model).get_trace(self.problem)["rm"]
        parts = site["fn"].means, site["fn"].classes
        law = NormalMixture(*jax.tree.map(lambda x: x[:, self.followed], parts))
        key = jax.lax.bitcast_convert_type(z[0], jnp.uint32)  # a position's digits are random
        kept = {
            "latent": vector,
            "log_likelihood": law.log_prob(site["value"][self.followed]),
            "replicate": law.sample(key),
        }
        kept = {name: values.astype(jnp.float32) for name, values in kept.items()}
        return kept, self.ridge.log_jacobian(z, jnp)


def first_target(solver: Variational, mean: Floats, judged: Judged, followed: Ints) -> FullTarget:
    """The target as whitened about a fit's `mean`. Each chain has one thread."""
    rng = np.random.default_rng(0)
    guide = solver.guide(solver.curvature(mean, judged, None, rng))
    problem = replace(solver.setting.problem, judged=judged, threads=np.int32(1))
    return _whitened(solver, problem, followed, mean, solver.curvature(mean, judged, guide, rng))


def settled_target(solver: Variational, first: FullTarget, draws: Floats) -> FullTarget:
    """The same density, whitened by its mean curvature at some latent vectors drawn from it.

    The fit holds the laws at their mode, where the curvature can be far from the typical one.
    """
    rng, judged = np.random.default_rng(0), first.problem.judged
    chosen = draws[spaced(len(draws), _CURVATURES)]
    precision = sum(solver.curvature(z, judged, None, rng) for z in chosen) / _CURVATURES
    return _whitened(solver, first.problem, first.followed, draws.mean(axis=0), precision)


def _whitened(
    solver: Variational, problem: MultiscaleProblem, followed: Ints, mean: Floats, precision: Any
) -> FullTarget:
    root = np.ascontiguousarray(lapack.dtrtri(solver.guide(precision).root, True)[0].T, np.float32)
    root[:, latent.marked(solver.layout, FACTOR_SITES)] *= _WIDER
    white = latent.marked(solver.layout, ("white_raw",))
    root[:, white] *= np.clip(1 / root.diagonal()[white], 1, _WHITE_STRETCH)
    ridge = solver.ridge(mean, precision)
    ridge = ridge._replace(curve=ridge.curve * _WIDER)
    return FullTarget(problem, mean, root, ridge, followed, solver.layout)
