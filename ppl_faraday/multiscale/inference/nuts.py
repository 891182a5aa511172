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
from ppl_faraday.mcmc.metric import LowRank, Rescaled
from ppl_faraday.mcmc.rounds import Rounds, learning_length
from ppl_faraday.mcmc.transport import TransportMap
from ppl_faraday.multiscale.inference.approximation import Approximation, Regression
from ppl_faraday.multiscale.inference.chains import FOLLOWED, posterior_groups
from ppl_faraday.multiscale.inference.latent import LatentModel, row_site
from ppl_faraday.multiscale.inference.optimiser import Gaussian, Optimiser
from ppl_faraday.multiscale.inference.own_mean import tabulate
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem
from ppl_faraday.multiscale.results.posterior import current_data, is_current, posterior_of

#: The length of the first pilot chains, at whose draws the curvature is averaged.
_PILOT_LENGTH = 30


def pilot_lengths(tuning: Tuning) -> tuple[int, int]:
    """The length of the first pilots, and of those that then learn a metric."""
    return _PILOT_LENGTH, learning_length(tuning)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FullTarget:
    """The posterior of the latent vector z, as a `Target` in the fit's standard normal numbers.

    Attributes:
        root: a square root of z's covariance. It is large, and needs no accuracy, so it has single
            precision.
        regression, transport: the Gaussian is bent by these, as in `Approximation`.
        followed: the sources whose terms of the likelihood are kept.
    """

    problem: MultiscaleProblem
    mean: Floats
    root: Floats
    regression: Regression
    transport: TransportMap | None
    followed: Ints
    model: LatentModel = field(metadata={"static": True})

    @property
    def adapts_metric(self) -> bool:
        """The fit supplies the metric."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A draw from the fit's posterior."""
        return rng.normal(size=len(self.mean))

    def latent(self, white: Any) -> tuple[Any, Any]:
        """The latent vector z, and the log Jacobian up to a constant.

        As in `LatentModel.moved`, an offset's entry follows its scale along a curve. That is a
        shear, whose Jacobian is 1.
        """
        move, log_jacobian = self.root @ white.astype(np.float32), 0.0
        if self.transport is not None:
            x, log_jacobian = self.transport.parameters(self.regression.scores @ move)
            move = self.regression.moved_to(move, x)
        before, after = (self.model.log_scales(self.problem, self.mean + x) for x in (0, move))
        return self.mean * (jnp.exp(before - after) + after - before) + move, log_jacobian

    def potential(self, white: Any) -> Any:
        """Minus the log posterior."""
        z, log_jacobian = self.latent(white)
        density = log_density(self.model.function, (self.problem,), {}, self.model.split(z))[0]
        return -density - log_jacobian

    def record(self, white: Any) -> tuple[dict[str, Any], Any]:
        """z, and the log densities and replicates of the followed sources' best rows."""
        z, log_jacobian = self.latent(white)
        rows = row_site(self.model.trace(self.problem, z))["fn"]
        key = jax.lax.bitcast_convert_type(white[0], jnp.uint32)  # a position's digits are random
        kept = {
            "latent": z,
            "log_likelihood": rows.log_prob(rows.observed)[self.followed],
            "replicate": rows.sample(key)[self.followed],
        }
        return {name: values.astype(jnp.float32) for name, values in kept.items()}, log_jacobian


class FullSampler:
    """A run of NUTS on a fit's rows.

    Args:
        function: a user's NumPyro function, in place of `multiscale_model`.
    """

    def __init__(self, fit: Fit, function: Callable[..., Any] | None = None) -> None:
        self.fit, seed = fit, fit.summary["settings"]["seed"]
        self.solver = Optimiser(current_data(fit), seed, posterior_of(fit), function)
        rows = self.solver.data.rows
        followed = chosen_rows(rows.trusted[rows.best_row], FOLLOWED)
        self.followed = followed[np.argsort(rows.best_row[followed])]

    @property
    def is_the_fits_model(self) -> bool:
        """Whether the NumPyro function is the one that the fit was made with."""
        ours, saved = self.solver.description or {}, self.fit.summary.get("numpyro_model") or {}
        return ours.get("fingerprint") == saved.get("fingerprint")

    def _approximation(self) -> Approximation:
        """The fit's posterior. For any other function or model, the rows are first fitted again."""
        solver, posterior = self.solver, posterior_of(self.fit)
        if not (self.is_the_fits_model and is_current(self.fit)):
            *_, state = solver.iterate(solver.first_state())
            return Approximation(solver, state.mean, state.precision, state.frozen)
        mean, frozen = solver.latent.join(posterior.latent_mean), posterior.frozen
        rng = np.random.default_rng(0)
        precision = solver.curvature(mean, frozen, rng)  # since a fit does not save its own
        for _ in range(4):
            precision = (precision + solver.curvature_at_a_draw(mean, precision, frozen, rng)) / 2
        return Approximation(solver, mean, precision, frozen)

    def _target(self, fitted: Approximation, gaussian: Gaussian) -> FullTarget:
        """The target whose coordinates are white for this Gaussian, but for a few wider ones.

        A few directions that are too wide cost NUTS nothing. The curvature gives the scales' widths
        with all that they multiply held fixed, so they are widened. And a small catalogue's white
        scatter can be measured in one mode, but all but free in another in which the amplitude
        explains it, so it is stretched toward its prior.
        """
        model, root = self.solver.latent, lapack.dtrtri(gaussian.root, lower=True)[0].T
        root[:, model.entries(Role.SCALE)] *= 1.4
        white = model.join({"white_raw": np.ones(model.shapes.get("white_raw", ()))}) > 0
        root[:, white] *= np.clip(1 / root.diagonal()[white], 1, 2.5)
        return FullTarget(
            problem=replace(self.solver.data.problem, frozen=fitted.frozen, threads=np.int32(1)),
            mean=fitted.mean,
            root=np.ascontiguousarray(root, np.float32),
            regression=Regression.of(fitted.gradients, root @ (fitted.gradients @ root).T),
            transport=fitted.transport,
            followed=self.followed,
            model=model,
        )

    def target(self, chains: Rounds) -> Rescaled:
        """The target in its final coordinates, which both sets of pilots have shaped.

        The fit takes the curvature at the mode of the noise parameters, where it can be far from
        the typical one. So it is averaged over eight draws of the first pilots.
        """
        fitted, rng = self._approximation().bend(), np.random.default_rng(0)
        first = Rescaled(self._target(fitted, fitted.gaussian), LowRank.identity(len(fitted.mean)))
        draws = chains.pilots(first)["latent"].astype(float)
        chosen = draws[spaced(len(draws), 8)]
        total: Any = sum(self.solver.curvature(z, fitted.frozen, rng) for z in chosen)
        settled = self._target(fitted, Gaussian(total / len(chosen)))
        return chains.rescaled(first._replace(target=settled))

    def groups(self, records: Records, attrs: dict[str, Any]) -> dict[str, xr.Dataset]:
        """The groups of the posterior, from the chains' records."""
        solver, z = self.solver, np.concatenate(records["latent"], dtype=float)
        # σ_e is sampled if it differs between two draws from the prior, however the chains moved.
        probes = solver.constrain(np.random.default_rng(0).normal(size=(2, z.shape[1])))[0]
        return posterior_groups(
            solver.data,
            records,
            *solver.constrain(z),
            own_mean=tabulate(solver, z.mean(axis=0), z),
            followed=self.followed,
            shapes=solver.latent.shapes,
            samples_sigma_e=bool(np.ptp(probes.noise.log_sigma_e[:, :-1], axis=0).any()),
            attrs=attrs,
        )
