"""What stays the same throughout a multiscale fit: rows, neighbours and the amplitude's basis."""

from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats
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
from ppl_faraday.multiscale.weights import Weights, weigh
from ppl_faraday.resources import thread_count
from ppl_faraday.settings.model import Model

#: How many earlier sources each is predicted from in the likelihood. Where noise outweighs the
#: foreground more are better, so a catalogue gets as many as the time for this many sources buys.
_FEWEST_EARLIER, _MOST_EARLIER, _AFFORDABLE = 20, 34, 30_000

#: How many of all the other sources judge whether one is an outlier in the predictions, and how
#: often. Each round goes halfway, or neighbours that disagree would take turns as the outlier.
_JUDGES, _ROUNDS = 25, 5


def multiscale_data(
    rows: Rows, basis: AmplitudeBasis, groups: NoiseGroups, model: Model
) -> MultiscaleProblem:
    """The data of the NumPyro model, with every source believed."""
    vectors, features = rows.vectors, basis.features(rows.vectors)
    count = np.clip(
        _FEWEST_EARLIER * np.sqrt(_AFFORDABLE / len(vectors)), _FEWEST_EARLIER, _MOST_EARLIER
    )
    earlier = earlier_neighbours(vectors, spread_order(vectors), round(count))
    has_floor = np.bincount(rows.group, ~rows.trusted, groups.count) > 0
    has_floor[-1] = True
    log_sigma_e = np.asarray(np.log(model.priors.sigma_e))
    return MultiscaleProblem(
        rows=rows,
        judged=FrozenPredictions(rows.rm[rows.leader], np.zeros(len(vectors)), log_sigma_e),
        graph=Graph.of(vectors, np.arange(len(vectors)), earlier),
        features=features,
        mean_column=features.columns.mean(axis=0),
        knot_layer=basis.layer,
        knot_order=basis.order,
        has_floor=has_floor,
        any_trusted=rows.trusted.any(),
        threads=np.int32(thread_count()),
        model=model,
    )


class FitData:
    """The rows of one catalogue, and one model."""

    def __init__(
        self, rows: Rows, basis: AmplitudeBasis, groups: NoiseGroups, model: Model
    ) -> None:
        self.rows, self.basis, self.groups, self.model = rows, basis, groups, model
        self.problem = multiscale_data(rows, basis, groups, model)
        self._watched = basis.features(rows.typical)

    @classmethod
    def of(cls, catalog: Catalog, model: Model, templates: tuple[Floats, ...]) -> "FitData":
        """For a catalogue whose split has been applied."""
        assert catalog.vip is not None
        groups = NoiseGroups.of_catalog(catalog, model)
        rows = Rows.of(catalog, groups.of(catalog.catalog, catalog.vip))
        basis = AmplitudeBasis.of(rows.vectors, templates, sky=model.amplitude == "sky")
        return cls(rows, basis, groups, model)

    @property
    def samples_sigma_e(self) -> bool:
        """Whether σ_e is free. With the paper's noise that takes a trusted row."""
        return self.model.noise == "learned" or bool(self.rows.trusted.any())

    def judge(self, parameters: Parameters, before: FrozenPredictions) -> FrozenPredictions:
        """Each source's prediction from earlier ones, with those judged as `before`."""
        points = replace(self.problem, judged=before).points(parameters)
        mean, variance, _ = krige(points, points, self.problem.graph.neighbours)
        return FrozenPredictions(mean, variance, np.asarray(parameters.law.log_sigma_e[0]))

    def drop_graph(self) -> None:
        """Free the graph, which is most of a fit's memory. Only the likelihood needs it."""
        first = Graph.of(self.rows.vectors, np.zeros(1, int), np.full((1, 1), -1))
        self.problem = replace(self.problem, graph=first)

    def weigh(self, parameters: Parameters, judged: FrozenPredictions) -> tuple[Weights, Floats]:
        """Each source's weights in the predictions, and each row's chance of being an outlier."""
        rows, law, heavy = self.rows, parameters.law, self.problem.heavy
        judges = Tree.of(rows.vectors).nearest(rows.vectors, _JUDGES + 1)
        judges[judges == np.arange(len(judges))[:, None]] = -1
        points = replace(self.problem, judged=judged).points(parameters)
        weights = Weights.plain(rows)
        for done in range(_ROUNDS):
            new, chances = weigh(rows, law, heavy, weights, *krige(points, points, judges)[:2])
            weights = weights.halfway(new) if done else new
            points[:, NOISE], points[:, VALUE] = weights.hold(rows, law).as_neighbours(law, rows)
        return weights, chances

    def reported(self, laws: NoiseParameters) -> ReportedDispersion:
        """σ_e, from many draws of the law."""
        return ReportedDispersion.of(self.rows, laws, learned=self.model.noise == "learned")

    def watched(self, parameters: Parameters) -> dict[str, Floats]:
        """The logarithms that the stopping rule watches."""
        log_amplitude, law = self._watched.log_amplitude(parameters.amplitudes), parameters.law
        noise = (
            law.log_error_scale,
            law.log_floor,
            law.log_white_share,
            law.log_dof,
            law.log_extreme,
            law.log_weights[:, 1:],
        )
        return {
            "spectrum": log_amplitude.mean(axis=0),
            "amplitude": log_amplitude,
            "sigma_e": law.log_sigma_e[:-1],
            "noise": np.column_stack(noise)[:-1],
        }


def multiscale_problem(fit: Fit) -> MultiscaleProblem:
    """The data of `multiscale_model`, with each source judged as a multiscale fit left it."""
    posterior = posterior_of(fit)
    field = posterior.field
    problem = multiscale_data(field.rows, field.basis, posterior.groups, fit.model)
    return replace(problem, judged=posterior.judged)
