"""What stays the same throughout a multiscale fit: rows, neighbours and the amplitude's basis."""

import gc
from dataclasses import replace
from functools import cached_property

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.kernels.bands import NOISE, VALUE
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.amplitude import AmplitudeBasis
from ppl_faraday.multiscale.dispersion import ReportedDispersion
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.multiscale.problem import (
    FrozenPredictions,
    MultiscaleProblem,
    NoiseGroups,
    Parameters,
    Rows,
)
from ppl_faraday.multiscale.weights import Weights, reweigh, share_hosts
from ppl_faraday.resources import return_freed_memory, thread_count
from ppl_faraday.settings.model import Model


class FitData:
    """The rows of one catalogue, prepared for one model."""

    def __init__(
        self, rows: Rows, basis: AmplitudeBasis, groups: NoiseGroups, model: Model
    ) -> None:
        self.rows, self.basis, self.groups, self.model = rows, basis, groups, model
        self._typical = basis.features(rows.typical_vectors)

    @classmethod
    def of(cls, catalog: Catalog, model: Model, templates: tuple[Floats, ...]) -> "FitData":
        """The data of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        groups = NoiseGroups.of_catalog(catalog, model)
        rows = Rows.of(catalog, groups.of(catalog.catalog, catalog.vip))
        basis = AmplitudeBasis.of(rows.vectors, templates, sky=model.amplitude == "sky")
        return cls(rows, basis, groups, model)

    @classmethod
    def of_fit(cls, fit: Fit) -> "FitData":
        """The data that a multiscale fit was made from."""
        posterior = posterior_of(fit)
        return cls(posterior.field.rows, posterior.field.basis, posterior.groups, fit.model)

    @cached_property
    def problem(self) -> MultiscaleProblem:
        """The argument of the NumPyro model, with every source believed as a neighbour.

        Where noise outweighs the foreground, more neighbours are better. So a source has 20 in a
        catalogue of 30,000 sources or more, and in a smaller one as many as that time buys.
        """
        rows, features = self.rows, self.basis.features(self.rows.vectors)
        size = len(rows.vectors)
        neighbours = round(np.clip(20 * np.sqrt(30_000 / size), 20, 34))
        primaries = np.flatnonzero(rows.host_prior == 0)
        order = np.append(primaries[spread_order(rows.vectors[primaries])], rows.companions)
        earlier = earlier_neighbours(rows.vectors, order, neighbours, among=len(primaries))
        has_floor = np.bincount(rows.group, ~rows.trusted, self.groups.count) > 0
        has_floor[-1] = True
        low = self.groups.low_frequency
        low = low if len(low) < self.groups.count - 1 else low[:0]
        log_sigma_e = np.asarray(np.log(self.model.priors.sigma_e))
        return MultiscaleProblem(
            rows=rows,
            frozen=FrozenPredictions(rows.rm[rows.best_row], np.zeros(size), log_sigma_e),
            graph=Graph.of(rows.vectors, np.arange(size), earlier),
            features=features,
            mean_column=features.columns.mean(axis=0),
            mean_layer_weights=self.basis.mean_layer_weights(features),
            knot_layer=self.basis.layer,
            knot_order=self.basis.order,
            companion_gaps=rows.companion_gaps(),
            has_floor=has_floor,
            low_frequency=low,
            separate=self.groups.separate,
            reference=self._references(has_floor, low),
            any_trusted=rows.trusted.any(),
            threads=np.int32(thread_count()),
            model=self.model,
        )

    def _references(self, has_floor: Mask, low_frequency: Ints) -> Ints:
        """`MultiscaleProblem.reference`: a trusted group if there is any, and a precise one."""
        rows, count = self.rows, self.groups.count
        information = np.bincount(rows.group, (rows.error**2 + self.model.priors.sigma_e**2) ** -2)
        best_first = np.lexsort([-information, has_floor[: len(information)]])
        is_low = np.isin(np.arange(count), low_frequency)
        return np.array([best_first[is_low[best_first] == kind][0] for kind in is_low])

    def drop_graph(self) -> None:
        """Free the graph, which is most of a fit's memory. Only the likelihood needs it."""
        first = Graph.of(self.rows.vectors, np.zeros(1, int), np.full((1, 1), -1))
        self.problem = replace(self.problem, graph=first)
        gc.collect(0)  # JAX lets go of the arrays that it has borrowed only at a collection
        return_freed_memory()

    def freeze(self, parameters: Parameters, before: FrozenPredictions) -> FrozenPredictions:
        """Predict each source from earlier ones, whose moments are matched at `before`."""
        points = replace(self.problem, frozen=before).points(parameters)
        mean, variance, _ = krige(points, points, self.problem.graph.neighbours)
        return FrozenPredictions(mean, variance, np.asarray(parameters.noise.log_sigma_e[0]))

    def weigh(self, parameters: Parameters, frozen: FrozenPredictions) -> tuple[Weights, Floats]:
        """Each source's weights in the predictions, and each row's chance of being an outlier.

        A source is set against its 25 nearest outside its family, whose own weights then change, so
        this takes five rounds. Each goes halfway, or neighbours that disagree would take turns as
        the outlier.
        """
        rows, noise, heavy = self.rows, parameters.noise, self.problem.heavy
        others = Tree.of(rows.vectors).nearest(rows.vectors, 25 + 1)
        others[rows.primary[others] == rows.primary[:, None]] = -1
        amplitude = np.exp(self.problem.features.log_amplitude(parameters.amplitudes))
        semivariance = self.problem.band_semivariances(amplitude).sum(axis=1)
        points = replace(self.problem, frozen=frozen).points(parameters)
        weights = Weights.plain(rows)
        for done in range(5):
            mean, variance, _ = krige(points, points, others)
            new, outlier_probability = reweigh(rows, noise, heavy, weights, mean, variance)
            weights = weights.halfway(new) if done else new
            weights = share_hosts(rows, noise, heavy, weights, mean, variance, semivariance)
            observations = weights.observations(rows, noise)
            points[:, NOISE], points[:, VALUE] = observations.as_neighbours(noise, rows)
        return weights, outlier_probability

    def reported(self, draws: NoiseParameters) -> ReportedDispersion:
        """The σ_e that the fit reports, from many draws of the noise parameters."""
        return ReportedDispersion.of(self.rows, draws, learned=self.model.noise == "learned")

    def watched(self, parameters: Parameters) -> dict[str, Floats]:
        """The logarithms that the stopping rule watches, for the catalogues in the fit."""
        log_amplitude, table = self._typical.log_amplitude(parameters.amplitudes), parameters.noise
        others = table._replace(log_weights=table.log_weights[:, 1:]).table()[:-1, 1:]
        return {
            "spectrum": log_amplitude.mean(axis=0),
            "amplitude": log_amplitude,
            "sigma_e": table.log_sigma_e[:-1],
            "noise": others,
        }


def multiscale_problem(fit: Fit) -> MultiscaleProblem:
    """The argument of `multiscale_model`, for the rows and the settings of a multiscale fit."""
    return replace(FitData.of_fit(fit).problem, frozen=posterior_of(fit).frozen)
