"""What stays the same throughout a multiscale fit: rows, neighbours and the amplitude's basis."""

import numpy as np
from scipy.spatial import cKDTree

from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.gaussian.neighbours import earlier_neighbours, nearest, spread_order
from ppl_faraday.inference.multiscale.weights import Weights, weigh
from ppl_faraday.models.amplitude import AmplitudeBasis
from ppl_faraday.models.settings import Model
from ppl_faraday.models.sources import Groups, Held, MultiscaleProblem, Parameters, Rows
from ppl_faraday.sky.kriging import Graph, krige, records
from ppl_faraday.threads import thread_count

#: How many earlier sources each is predicted from in the likelihood. Where noise outweighs the
#: foreground more are better, so a catalogue gets as many as the time for this many sources buys.
_FEWEST_EARLIER, _MOST_EARLIER, _AFFORDABLE = 20, 50, 30_000

#: How many of all the other sources judge whether one is an outlier.
_JUDGES = 25


def multiscale_data(
    rows: Rows, held: Held, basis: AmplitudeBasis, groups: Groups, model: Model
) -> MultiscaleProblem:
    """The data of the NumPyro model."""
    vectors, features = rows.vectors, basis.features(rows.vectors)
    count = np.clip(
        _FEWEST_EARLIER * np.sqrt(_AFFORDABLE / len(vectors)), _FEWEST_EARLIER, _MOST_EARLIER
    )
    earlier = earlier_neighbours(vectors, spread_order(vectors), round(count))
    has_floor = np.bincount(rows.group, ~rows.trusted, groups.count) > 0
    has_floor[-1] = True
    return MultiscaleProblem(
        rows=rows,
        held=held,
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


class Setting:
    """One catalogue, whose split has been applied, and one model."""

    def __init__(self, catalog: Catalog, model: Model, templates: tuple[Floats, ...]) -> None:
        assert catalog.vip is not None
        self.model, self.groups = model, Groups.of_catalog(catalog, model)
        self.rows = rows = Rows.of(catalog, self.groups.of(catalog.catalog, catalog.vip))
        vectors, ones = rows.vectors, np.ones(len(rows.leader))
        self.basis = AmplitudeBasis.of(vectors, templates, sky=model.amplitude == "sky")
        zeros, log_sigma_e = 0 * ones, np.asarray(np.log(model.priors.sigma_e))
        held = Held(rows.rm[rows.leader], ones, ones, ones, zeros, zeros, log_sigma_e)
        self.problem = multiscale_data(rows, held, self.basis, self.groups, model)
        self._judges = nearest(cKDTree(vectors), vectors, _JUDGES + 1)
        self._judges[self._judges == np.arange(len(ones))[:, None]] = -1
        self._watched = self.basis.features(rows.typical)

    def weigh(self, parameters: Parameters, before: Weights) -> tuple[Weights, Floats]:
        """The weights that follow those `before`, and each row's chance of being an outlier."""
        rows, law, held = self.rows, parameters.law, before.hold(self.rows, parameters.law)
        log_amplitude = self.problem.features.log_amplitude(parameters.amplitudes)
        points = records(rows.vectors, log_amplitude, *held.as_neighbours(law, rows))
        mean, variance, _ = krige(points, points, self._judges)
        return weigh(rows, law, self.model.extragalactic == "student", before, mean, variance)

    def watched(self, parameters: Parameters) -> dict[str, Floats]:
        """The logarithms that the stopping rule watches."""
        log_amplitude, law = self._watched.log_amplitude(parameters.amplitudes), parameters.law
        noise = (
            law.log_error_scale,
            law.log_floor,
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
