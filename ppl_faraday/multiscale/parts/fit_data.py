"""What stays the same throughout a multiscale fit: rows, neighbours and the amplitude's basis."""

import gc
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.multiscale.parts.amplitude import AmplitudeBasis
from ppl_faraday.multiscale.parts.likelihood import Likelihood
from ppl_faraday.multiscale.parts.means import Means
from ppl_faraday.multiscale.parts.problem import Calibration, Moments, MultiscaleProblem, Parameters
from ppl_faraday.multiscale.parts.rows import NoiseGroups, Rows
from ppl_faraday.multiscale.parts.surveys import HELD, Surveys, with_source_polarisation
from ppl_faraday.resources import return_freed_memory, thread_count
from ppl_faraday.settings.model import Model


class FitData:
    """The rows of one catalogue, prepared for one model.

    Attributes:
        typical: the amplitudes' features at a sample of the sources.
    """

    def __init__(
        self,
        rows: Rows,
        basis: AmplitudeBasis,
        groups: NoiseGroups,
        surveys: Surveys,
        means: Means,
        model: Model,
    ) -> None:
        self.rows, self.basis, self.groups = rows, basis, groups
        self.surveys, self.means, self.model = surveys, means, model
        self.typical = basis.features(rows.typical_vectors)

    @classmethod
    def of(
        cls,
        catalog: Catalog,
        model: Model,
        templates: tuple[Floats, ...],
        means: tuple[Floats, ...] = (),
    ) -> "FitData":
        """The data of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        groups, leader = NoiseGroups.of_catalog(catalog), leaders(catalog)
        group = groups.of(catalog.catalog, catalog.vip)
        catalog = with_source_polarisation(catalog, leader)
        surveys = Surveys.of(catalog, groups.entries, model.surveys)
        rows = Rows.of(catalog, group, surveys.conditions(catalog), leader, link=True)
        basis = AmplitudeBasis.of(rows.vectors, templates, sky=model.amplitude == "sky")
        all_means = Means.of(means, fits_zero_points=surveys.fits_zero_points)
        return cls(rows, basis, groups, surveys, all_means, model)

    def replace(self, **changes: Any) -> "FitData":
        """The data with other `rows`, `groups` or `basis`."""
        names = "rows", "basis", "groups", "surveys", "means", "model"
        return FitData(**{name: getattr(self, name) for name in names} | changes)

    @cached_property
    def problem(self) -> MultiscaleProblem:
        """The argument of the NumPyro model, with every source believed as a neighbour.

        Where noise outweighs the foreground, more neighbours are better. So a source has 20 in a
        catalogue of 30,000 sources or more, and in a smaller one as many as that time buys.
        """
        rows, size = self.rows, len(self.rows.vectors)
        neighbours = round(np.clip(20 * np.sqrt(30_000 / size), 20, 34))
        primaries = np.flatnonzero(rows.host_prior == 0)
        order = np.append(primaries[spread_order(rows.vectors[primaries])], rows.companions)
        earlier = earlier_neighbours(rows.vectors, order, neighbours, among=len(primaries))

        untrusted = np.bincount(rows.group, ~rows.trusted, self.groups.count) > 0
        untrusted[-1] = True
        features = self.basis.features(rows.vectors)
        links = rows.links()
        reporting = rows.reporting(links)
        nearest_zero = reporting["best"].unwrapped(rows.rm[rows.best_row], 0)
        return MultiscaleProblem(
            rows=rows,
            links=links,
            reporting=reporting,
            calibration=self._calibration(),
            frozen=Moments(nearest_zero, np.zeros(size)),
            graph=Graph.of(rows.vectors, np.arange(size), earlier),
            features=features,
            mean_maps=self.means.columns(rows.vectors),
            mean_column=features.columns.mean(axis=0),
            mean_layer_weights=self.basis.mean_layer_weights(features),
            knot_field=self.basis.field,
            knot_order=self.basis.order,
            untrusted=untrusted,
            kind=self.groups.kinds(),
            best_of_kind=self._best_of_kind(untrusted),
            separate=self.groups.separate,
            threads=np.int32(thread_count()),
            model=self.model,
        )

    def _calibration(self) -> Calibration:
        """A parameter that the model does not hold is fitted, or is zero if no row shows it."""
        surveys, rows = self.surveys, self.rows
        survey = np.arange(self.groups.count)
        survey[rows.group] = rows.conditions.zero_point - len(surveys.tiles)
        could_show = {
            "zero_point": np.full(len(surveys.names), surveys.fits_zero_points),
            "tile_scatter": surveys.has_tiles,
            "polarisation_index": np.isfinite(surveys.polarisation),
        }
        held: dict[str, Floats] = {}
        for name, given in zip(HELD, surveys.held.T, strict=True):
            by_group = np.zeros(self.groups.count)
            by_group[surveys.groups] = np.where(np.isnan(given) & ~could_show[name], 0, given)
            if name == "zero_point" and surveys.fits_zero_points:
                by_group[-1] = np.nan  # that of any other catalogue, as `regions` needs it
            held[name] = by_group[survey]
        fitted: dict[str, Ints] = {
            name: np.flatnonzero(np.isnan(values)) for name, values in held.items()
        }
        return Calibration(held, fitted, survey, surveys.groups[surveys.tile_catalog])

    def _best_of_kind(self, untrusted: Mask) -> Ints:
        """For each kind of group, a trusted one if there is any, and a precise one."""
        rows, kind = self.rows, self.groups.kinds()
        weight = (rows.error**2 + self.model.priors.sigma_e**2) ** -2
        best_first = np.lexsort([-np.bincount(rows.group, weight, len(kind)), untrusted])
        return best_first[np.unique(kind[best_first], return_index=True)[1]]

    def drop_graph(self) -> None:
        """Free the graph, which is most of a fit's memory. Only the likelihood needs it."""
        first = Graph.of(self.rows.vectors, np.zeros(1, int), np.full((1, 1), -1))
        self.problem = replace(self.problem, graph=first)
        gc.collect(0)  # JAX lets go of the arrays that it has borrowed only at a collection
        return_freed_memory()

    def likelihood(self, parameters: Parameters, frozen: Moments) -> Likelihood:
        """The rows' distributions in NumPy, with their moments matched at `frozen`."""
        return Likelihood(replace(self.problem, frozen=frozen), parameters, NumPyBackend)

    def first_predictions(self, parameters: Parameters) -> Moments:
        """`MultiscaleProblem.frozen` at these parameters, without any earlier value to go by."""
        frozen = self.problem.frozen
        for _ in range(3):  # each rests on the one before, and the first believes every source
            frozen = self.likelihood(parameters, frozen).predicted
        return frozen
