"""NUTS on the whole multiscale model, in coordinates that the fit's curvature whitens."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro.infer.util import log_density
from scipy.linalg import lapack

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.chains import Records, Tuning, chosen_rows
from ppl_faraday.mcmc.integration import Curves
from ppl_faraday.mcmc.metric import LowRank, Rescaled
from ppl_faraday.mcmc.rounds import Rounds, learning_length
from ppl_faraday.multiscale.draws import FOLLOWED, posterior_groups
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.guide import Guide
from ppl_faraday.multiscale.latent import LatentModel, row_site
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.multiscale.priors import Role
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.multiscale.variational import Variational

#: The length of the first pilot chains, at whose draws the curvature is averaged.
_PILOT_LENGTH = 30


def pilot_lengths(tuning: Tuning) -> tuple[int, int]:
    """The length of the first pilots, and of those that then learn a metric."""
    return _PILOT_LENGTH, learning_length(tuning)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FullTarget:
    """The posterior of the latent vector z = mean + root · curves.bend(w), as a `Target` in w.

    Attributes:
        root: a square root of z's covariance. It is large, and needs no accuracy, so it has single
            precision.
        followed: the sources whose terms of the likelihood are kept.
    """

    problem: MultiscaleProblem
    mean: Floats
    root: Floats
    curves: Curves
    followed: Ints
    model: LatentModel = field(metadata={"static": True})

    @property
    def adapts_metric(self) -> bool:
        """The fit supplies the metric."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A draw from the fit's Gaussian."""
        return rng.normal(size=len(self.mean))

    def latent(self, white: Any) -> Any:
        """The latent vector z."""
        return self.mean + self.root @ self.curves.bend(white, jnp).astype(np.float32)

    def potential(self, white: Any) -> Any:
        """Minus the log posterior."""
        sites = self.model.split(self.latent(white))
        density = log_density(self.model.function, (self.problem,), {}, sites)[0]
        return -density - self.curves.log_jacobian(white, jnp)

    def record(self, white: Any) -> tuple[dict[str, Any], Any]:
        """z, and the log densities and replicates of the followed sources' best rows."""
        z = self.latent(white)
        rows = row_site(self.model.trace(self.problem, z))["fn"]
        followed = rows.likelihood.best_rows().of_rows(self.followed)
        key = jax.lax.bitcast_convert_type(white[0], jnp.uint32)  # a position's digits are random
        kept = {
            "latent": z,
            "log_likelihood": followed.log_prob(rows.observed[self.followed]),
            "replicate": followed.sample(key),
        }
        kept = {name: values.astype(jnp.float32) for name, values in kept.items()}
        return kept, self.curves.log_jacobian(white, jnp)


def _covariance_root(guide: Guide) -> Floats:
    """L⁻ᵀ, in single precision."""
    return np.ascontiguousarray(lapack.dtrtri(guide.root, True)[0].T, np.float32)


class FullSampler:
    """A run of NUTS on a fit's rows.

    Args:
        function: a user's NumPyro function, in place of `multiscale_model`.
    """

    def __init__(self, fit: Fit, function: Callable[..., Any] | None = None) -> None:
        self.fit, seed = fit, fit.summary["settings"]["seed"]
        self.solver = Variational(FitData.of_fit(fit), seed, posterior_of(fit), function)
        rows = self.solver.data.rows
        followed = chosen_rows(rows.trusted[rows.best_row], FOLLOWED)
        self.followed = followed[np.argsort(rows.best_row[followed])]

    @property
    def is_the_fits_model(self) -> bool:
        """Whether the NumPyro function is the one that the fit was made with."""
        ours, saved = self.solver.description or {}, self.fit.summary.get("numpyro_model") or {}
        return ours.get("fingerprint") == saved.get("fingerprint")

    def first_target(self) -> FullTarget:
        """The target as whitened about the fit, which is made again for any other function."""
        solver, posterior = self.solver, posterior_of(self.fit)
        if self.is_the_fits_model:
            mean, frozen = solver.latent.join(posterior.latent_mean), posterior.frozen
        else:
            *_, state = solver.iterate(solver.first_state())
            mean, frozen = state.mean, state.frozen
        rng = np.random.default_rng(0)
        guide = solver.guide(solver.curvature(mean, frozen, None, rng))
        problem = replace(solver.data.problem, frozen=frozen, threads=np.int32(1))  # for each chain
        guide = solver.guide(solver.curvature(mean, frozen, guide, rng))
        curves, root = solver.curves(mean, guide, frozen), _covariance_root(guide)
        return self._whitened(
            FullTarget(problem, mean, root, curves, self.followed, solver.latent), root
        )

    def settled_target(self, first: FullTarget, draws: Floats) -> FullTarget:
        """The same density, whitened by its mean curvature at eight of its `draws` of z.

        The fit holds the noise parameters at their mode, where the curvature can be far from the
        typical one.
        """
        rng, frozen, chosen = np.random.default_rng(0), first.problem.frozen, spaced(len(draws), 8)
        total: Any = sum(self.solver.curvature(z, frozen, None, rng) for z in draws[chosen])
        return self._whitened(first, _covariance_root(self.solver.guide(total / len(chosen))))

    def _whitened(self, target: FullTarget, root: Floats) -> FullTarget:
        """The target whose coordinates are white for this `root`, but for a few wider ones.

        A few directions that are too wide cost NUTS nothing. The curvature gives the scales' widths
        with all that they multiply held fixed, so they are widened. And a small catalogue's white
        scatter can be measured in one mode, but all but free in another in which the amplitude
        explains it, so it is stretched toward its prior.
        """
        model, root = self.solver.latent, root.copy()
        root[:, model.entries(Role.SCALE)] *= 1.4
        white = model.entries(Role.WHITE)
        root[:, white] *= np.clip(1 / root.diagonal()[white], 1, 2.5)
        return replace(target, root=root, curves=target.curves.in_coordinates(target.root, root))

    def target(self, chains: Rounds) -> Rescaled:
        """The target in its final coordinates, which both sets of pilots have shaped."""
        first = self.first_target()
        unscaled = Rescaled(first, LowRank.identity(len(first.mean)))
        settled = self.settled_target(first, chains.pilots(unscaled)["latent"].astype(float))
        return chains.rescaled(unscaled._replace(target=settled))

    def groups(self, records: Records, attrs: dict[str, Any]) -> dict[str, xr.Dataset]:
        """The groups of the posterior, from the chains' records."""
        solver, z = self.solver, np.concatenate(records["latent"], dtype=float)
        # σ_e is sampled if it differs between two draws from the prior, however the chains moved.
        probes = solver.constrain(np.random.default_rng(0).normal(size=(2, z.shape[1])))[0]
        return posterior_groups(
            solver.data,
            records,
            *solver.constrain(z),
            followed=self.followed,
            shapes=solver.latent.shapes,
            samples_sigma_e=bool(np.ptp(probes.noise.log_sigma_e[:, :-1], axis=0).any()),
            attrs=attrs,
        )
