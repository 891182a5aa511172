"""Markov chains on the whole multiscale model, in coordinates that the fit's curvature whitens."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro.infer.util import log_density

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.kernels.reporting import Reported, Reporting
from ppl_faraday.mcmc.chains import Records, Tuning, chosen_rows
from ppl_faraday.mcmc.hamiltonian import Rescaled
from ppl_faraday.mcmc.metric import Metric
from ppl_faraday.mcmc.rounds import Rounds, learning_length
from ppl_faraday.multiscale.inference.chains import FOLLOWED, posterior_groups
from ppl_faraday.multiscale.inference.latent import LatentModel, row_site
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.multiscale.inference.own_mean import tabulate
from ppl_faraday.multiscale.inference.whitening import Whitening
from ppl_faraday.multiscale.parts.likelihood import BestRows
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.parts.problem import Moments, MultiscaleProblem
from ppl_faraday.multiscale.results.posterior import current_data, is_current, posterior_of

#: The length of the first pilot chains, and at how many of their draws the curvature is averaged.
_PILOT_LENGTH, _CURVATURES = 24, 8


def pilot_lengths(tuning: Tuning) -> tuple[int, int]:
    """The length of the first pilots, and of those that then learn a metric."""
    return _PILOT_LENGTH, learning_length(tuning)


class Followed(NamedTuple):
    """The sources whose terms of the likelihood are kept.

    Attributes:
        sources: their numbers among all sources.
        links: for those that are companions, their numbers among all companions.
        companions: the places of those same ones in `sources`.
        reporting, link_reporting: how their best rows were reported, and those of the companions.
    """

    sources: Ints
    links: Ints
    companions: Ints
    reporting: Reporting
    link_reporting: Reporting

    @classmethod
    def of(cls, problem: MultiscaleProblem, sources: Ints) -> "Followed":
        """These sources of a problem."""
        companions = np.flatnonzero(np.isin(sources, problem.rows.companions))
        links = np.searchsorted(problem.rows.companions, sources[companions])
        of_sources = problem.reporting["best"].of_rows(sources)
        of_links = problem.reporting["companions"].of_rows(links)
        return cls(sources, links, companions, of_sources, of_links)

    def among(self, rows: BestRows) -> BestRows:
        """Their distribution, from that of all sources."""
        unlinked = Reported(rows.unlinked.measured.of_rows(self.sources), self.reporting)
        if rows.linked is None or not len(self.links):
            return BestRows(unlinked, None, self.companions)
        linked = Reported(rows.linked.measured.of_rows(self.links), self.link_reporting)
        return BestRows(unlinked, linked, self.companions)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FullDensity:
    """The posterior of the latent vector z, as a `Density` of the `whitening`'s coordinates."""

    problem: MultiscaleProblem
    whitening: Whitening
    followed: Followed
    model: LatentModel = field(metadata={"static": True})

    def potential(self, white: Any) -> tuple[Any, tuple[Any, Any, BestRows]]:
        """Minus the log posterior; and z, its own log density, and the best rows' distribution."""
        z, log_jacobian = self.whitening.latent(white)
        density, trace = log_density(self.model.function, (self.problem,), {}, self.model.split(z))
        return -density - log_jacobian, (z, density, row_site(trace)["fn"].rows)

    def record(self, found: tuple[Any, Any, BestRows]) -> dict[str, Any]:
        """z, and the log densities and replicates of the followed sources' best rows."""
        z, density, of_all = found
        rows, sources = self.followed.among(of_all), self.followed.sources
        observed = self.problem.rows.rm[self.problem.rows.best_row[sources]]
        key = jax.lax.bitcast_convert_type(density, jnp.uint32)  # its last digits are random
        for_class, for_value = jax.random.uniform(key, (2, len(sources)))
        kept = {
            "latent": z,
            "log_likelihood": rows.log_density(observed, jnp),
            "replicate": rows.quantile_draw(for_class, for_value, jnp),
        }
        return {name: x.astype(jnp.float32) for name, x in kept.items()} | {"lp": density}


class FullSampler:
    """A run of Hamiltonian Monte Carlo on a fit's rows.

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

    def _fitted(self) -> tuple[Floats, Floats, Moments]:
        """The fit's mean, precision and frozen predictions.

        For any other function or model than the fit's, the rows are first fitted again.
        """
        solver, posterior = self.solver, posterior_of(self.fit)
        if not (self.is_the_fits_model and is_current(self.fit)):
            *_, state = solver.iterate(solver.first_state())
            return state.mean, state.precision, state.frozen
        mean, frozen = solver.latent.join(posterior.latent_mean), posterior.frozen
        rng = np.random.default_rng(0)
        precision = solver.curvature(mean, frozen, rng)  # since a fit does not save its own
        precision = (precision + solver.curvature_at_a_draw(mean, precision, frozen, rng)) / 2
        return mean, precision, frozen

    def target(self, chains: Rounds) -> Rescaled:
        """The posterior in its final coordinates, which both sets of pilots have shaped.

        The fit holds the noise parameters and the scales at point estimates, where the curvature
        can be far from the typical one. So the first pilots give a new mean and curvature.
        """
        solver, (mean, precision, frozen) = self.solver, self._fitted()
        problem = replace(solver.data.problem, frozen=frozen, threads=np.int32(1))
        followed = Followed.of(problem, self.followed)
        is_scale = solver.latent.entries(Role.SCALE)
        slopes = np.zeros((len(mean), is_scale.sum()))
        for column, entry in enumerate(np.flatnonzero(is_scale).tolist()):
            slopes[:, column] = solver.scale_slopes(mean, entry)

        def whitened(mean: Floats, precision: Floats) -> Rescaled:
            whitening = Whitening.of(mean, precision, slopes[~is_scale])
            density = FullDensity(problem, whitening, followed, solver.latent)
            return Rescaled(density, Metric.identity(len(mean)))

        draws = chains.pilots(whitened(mean, precision))["latent"].astype(float)
        chosen, rng = draws[spaced(len(draws), _CURVATURES)], np.random.default_rng(0)
        total: Any = sum(solver.curvature(z, frozen, rng) for z in chosen)
        return chains.rescaled(whitened(draws.mean(axis=0), total / len(chosen)))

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
