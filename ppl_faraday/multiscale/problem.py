"""The data of the multiscale model: rows grouped into sources, and what the fit holds fixed."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.kriging import records
from ppl_faraday.kernels.mixture_loops import as_neighbours
from ppl_faraday.multiscale.amplitude import Amplitudes, Features
from ppl_faraday.multiscale.noise import NoiseParameters, class_table, kinds_of
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.pixels import finest_pixel

#: The guide's covariance is dense, so only this many catalogues, the largest, have their own law.
_MOST_GROUPS = 80

_TYPICAL = 2000  # sources; a mean over them is good to 2% of its scatter


@dataclass(frozen=True, eq=False)
class NoiseGroups:
    """Which entry of the `Law` a row has. The last is that of a catalogue not in the fit.

    With learned noise there is one for each catalogue. With the paper's, the first is the trusted
    rows' and the second the others'.

    Attributes:
        names, entries: the catalogues in sorted order, and their entries.
    """

    names: np.ndarray
    entries: Ints
    by_catalogue: bool

    @classmethod
    def of_catalog(cls, catalog: Catalog, model: Model) -> "NoiseGroups":
        """The groups of a fit."""
        names, sizes = np.unique(catalog.catalog, return_counts=True)
        entries = np.arange(len(names))
        if len(names) > _MOST_GROUPS:
            entries = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_GROUPS)
        return cls(names, entries, model.noise == "learned")

    @property
    def count(self) -> int:
        """The number of entries."""
        return int(self.entries.max()) + 2 if self.by_catalogue else 3

    def of(self, names: np.ndarray, trusted: Mask) -> Ints:
        """The entries of rows of the catalogues `names`."""
        if not self.by_catalogue:
            return np.where(trusted, 0, 1)
        place = np.minimum(np.searchsorted(self.names, names), len(self.names) - 1)
        return np.where(self.names[place] == names, self.entries[place], self.count - 1)


class Rows(NamedTuple):
    """The rows, in input order. Sources are in NESTED order, which keeps neighbours close.

    Attributes:
        group, source: each row's entry in the `Law`, and its source.
        leader: each source's best row, which gives it its position and the law of its φ_e.
        repeats: all other rows.
        vectors: unit vectors to the sources, shape (sources, 3).
    """

    rm: Floats
    error: Floats
    trusted: Mask
    group: Ints
    source: Ints
    leader: Ints
    repeats: Ints
    vectors: Floats

    @classmethod
    def of(cls, catalog: Catalog, group: Ints) -> "Rows":
        """The rows of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        leader, source = np.unique(leaders(catalog), return_inverse=True)
        vectors = unit_vectors(catalog.l[leader], catalog.b[leader])
        order = np.lexsort([catalog.rm[leader], finest_pixel(vectors)])
        source = np.argsort(order)[source]
        data = (
            np.asarray(catalog.rm, float),
            np.maximum(catalog.rm_err, SMALLEST_ERROR, dtype=float),
            catalog.vip,
        )
        repeats = np.setdiff1d(np.arange(len(catalog)), leader)
        return cls(*data, group, source, leader[order], repeats, vectors[order])

    @property
    def typical(self) -> Floats:
        """Unit vectors to enough of the sources for an average over them."""
        return self.vectors[:: len(self.vectors) // _TYPICAL + 1]

    def described(self, rows: Any = slice(None)) -> tuple[Any, Any, Any]:
        """What a `Law` needs to know of some rows."""
        return self.group[rows], self.error[rows], self.trusted[rows]

    def total(self, values: Floats) -> Floats:
        """Sum over the rows of each source."""
        return np.asarray(np.bincount(self.source, values, len(self.leader)), float)


class PseudoObservations(NamedTuple):
    """Each source in a prediction: one value with Gaussian scatter, whatever its rows' classes.

    Attributes:
        value: the weighted mean of its rows.
        extragalactic: the variance of its φ_e, over σ_e².
        noise: the variance of that mean's noise, over its best row's if that were no outlier.
        whole: the sum of those two variances, over the sum of their units.
        shift, extra: added to the value and to its variance, since the classes are uncertain.
    """

    value: Floats
    extragalactic: Floats
    noise: Floats
    whole: Floats
    shift: Floats
    extra: Floats

    def of(self, sources: Any) -> "PseudoObservations":
        """Some of the sources."""
        return PseudoObservations._make(values[sources] for values in self)

    def as_neighbours(self, law: NoiseParameters, rows: Rows) -> tuple[Any, Any]:
        """The variance about the field, and the value, with which each source predicts others."""
        best = rows.described(rows.leader)
        unit = law.variance_e(best[0]) + law.noise_variance(*best)
        return self.whole * unit + self.extra, self.value + self.shift

    def variances(self, law: NoiseParameters, rows: Rows) -> tuple[Any, Any]:
        """The variances of each source's φ_e and of its value's noise."""
        best = rows.described(rows.leader)
        extragalactic, noise = law.variance_e(best[0]), law.noise_variance(*best)
        return self.extragalactic * extragalactic, self.noise * noise


class FrozenPredictions(NamedTuple):
    """What the likelihood holds fixed, at the fit's estimate.

    Attributes:
        mean, variance: the field at each source, as earlier sources predict it. They decide how far
            that source is believed when it predicts later ones. If later sources had a say, those
            that agree with a source would count more in predicting it, and the smallest bands
            would come out too weak.
        log_sigma_e: with the paper's noise, the σ_e that untrusted rows assume.
    """

    mean: Floats
    variance: Floats
    log_sigma_e: Floats


class Parameters(NamedTuple):
    """Everything that is fitted. The last entry of the `law` is that of an unseen catalogue."""

    amplitudes: Amplitudes
    law: NoiseParameters

    def draw(self, index: Any) -> "Parameters":
        """One of several sets, which lie along a first axis of every array."""
        return Parameters(
            Amplitudes(*(x[index] for x in self.amplitudes)),
            NoiseParameters(*(x[index] for x in self.law)),
        )

    def flat(self) -> Floats:
        """Each of several sets as one vector."""
        parts = *self.amplitudes, self.law.table()
        return np.hstack([part.reshape(len(part), -1) for part in parts])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscaleProblem:
    """Everything that `multiscale_model` takes as given.

    Attributes:
        graph: each source's nearest earlier sources.
        features, mean_column: the amplitude's features at the sources, and their columns' means.
        knot_layer, knot_order: as in `AmplitudeBasis`.
        has_floor: for each entry in the `Law`, whether it has untrusted rows.
        any_trusted: whether any row is trusted.
        threads: how many threads the compiled primitive uses.
    """

    rows: Rows
    judged: FrozenPredictions
    graph: Graph
    features: Features
    mean_column: Floats
    knot_layer: Ints
    knot_order: Ints
    has_floor: Mask
    any_trusted: Any
    threads: Any
    model: Model

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def measured(self, chosen: Ints) -> tuple[Ints, Floats, Floats]:
        """The kinds, errors and RMs of some rows, as `row_terms` takes them."""
        group, error, trusted = self.rows.described(chosen)
        return kinds_of(group, trusted), error, self.rows.rm[chosen]

    def points(self, parameters: Parameters) -> Floats:
        """The sources as the compiled loops take them, when they predict later ones."""
        table = np.ascontiguousarray(class_table(parameters.law, self.heavy))
        data = as_neighbours(table, *self.measured(self.rows.leader), *self.judged[:2])
        return records(self.rows.vectors, self.features.log_amplitude(parameters.amplitudes), *data)

    def __repr__(self) -> str:
        return f"<MultiscaleProblem: {len(self.rows.rm)} rows, {len(self.rows.leader)} sources>"
