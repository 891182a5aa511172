"""The data of the multiscale model: rows grouped into sources, and what the fit holds fixed."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import reach_chords, row_errors
from ppl_faraday.catalog.hosts import link_sources
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.kernels import mixture_loops
from ppl_faraday.kernels.bands import correlations
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.kriging import records
from ppl_faraday.multiscale.amplitude import Amplitudes, Features
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.pixels import finest_pixel

#: The guide's covariance is dense, so only this many catalogues, the largest, are a group each.
_MOST_GROUPS = 80


@dataclass(frozen=True, eq=False)
class NoiseGroups:
    """Which group of the `NoiseParameters` a row is in. The last is a catalogue not in the fit.

    With learned noise there is a group for each catalogue. With the paper's noise the first group
    is the trusted rows, and the second the others.

    Attributes:
        names, entries: the catalogues in sorted order, and their groups.
        low_frequency: the groups that were observed below 500 MHz. They see only sources of small
            φ_e, since the others are depolarised.
        separate: groups that are a part of a catalogue, and whose σ_e is free. Only a refit for a
            population has any.
    """

    names: np.ndarray
    entries: Ints
    by_catalogue: bool
    low_frequency: Ints
    separate: Ints = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of_catalog(cls, catalog: Catalog, model: Model) -> "NoiseGroups":
        """The groups of a fit."""
        names, index, sizes = np.unique(catalog.catalog, return_inverse=True, return_counts=True)
        entries = np.arange(len(names))
        if len(names) > _MOST_GROUPS:
            entries = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_GROUPS)
        learned, low = model.noise == "learned", np.zeros(0, int)
        if learned and catalog.max_frequency is not None:
            votes = np.where(catalog.max_frequency < 500e6, 1, -1)
            low = np.flatnonzero(np.bincount(entries[index], votes) > 0)
        return cls(names, entries, learned, low)

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.entries.max()) + 2 if self.by_catalogue else 3

    def of(self, names: np.ndarray, trusted: Mask) -> Ints:
        """The groups of rows from the catalogues `names`."""
        if not self.by_catalogue:
            return np.where(trusted, 0, 1)
        place = np.minimum(np.searchsorted(self.names, names), len(self.names) - 1)
        return np.where(self.names[place] == names, self.entries[place], self.count - 1)


class Rows(NamedTuple):
    """The rows, in input order, and their sources, in NESTED order, which keeps neighbours close.

    Attributes:
        rm, error, trusted: each row's RM, its quoted error, and whether that error is right.
        group, source: each row's group in the `NoiseParameters`, and its source.
        best_row: each source's best row, which gives it its position and the group of its φ_e.
        repeats: all other rows.
        vectors: unit vectors to the sources, shape (sources, 3).
        primary, host_prior, known_host, reach: each source's `Links`. The reach also spans the
            error of a coarse position.
        companions: the sources that are linked to another.
    """

    rm: Floats
    error: Floats
    trusted: Mask
    group: Ints
    source: Ints
    best_row: Ints
    repeats: Ints
    vectors: Floats
    primary: Ints
    host_prior: Floats
    known_host: Mask
    reach: Floats
    companions: Ints

    @staticmethod
    def unlinked(sources: int) -> dict[str, Any]:
        """The fields that describe links, for sources that have none."""
        none = np.zeros(sources)
        links = {"primary": np.arange(sources), "host_prior": none, "known_host": none > 0}
        return links | {"reach": none, "companions": np.zeros(0, int)}

    @classmethod
    def of(cls, catalog: Catalog, group: Ints, *, link: bool = True) -> "Rows":
        """The rows of a catalogue whose split has been applied, which are linked into hosts."""
        assert catalog.vip is not None
        best, source = np.unique(leaders(catalog), return_inverse=True)
        vectors = unit_vectors(catalog.l[best], catalog.b[best])
        order = np.lexsort([catalog.rm[best], finest_pixel(vectors)])
        best, source, hosts = best[order], np.argsort(order)[source], cls.unlinked(len(best))
        if link:
            links = link_sources(catalog, best, source)
            hosts = {
                "primary": links.primary,
                "host_prior": links.probability,
                "known_host": links.known,
                "reach": np.maximum(links.reach, reach_chords(row_errors(catalog)[best])),
                "companions": np.flatnonzero(links.probability),
            }
        return cls(
            rm=np.asarray(catalog.rm, float),
            error=np.maximum(catalog.rm_err, SMALLEST_ERROR, dtype=float),
            trusted=catalog.vip,
            group=group,
            source=source,
            best_row=best,
            repeats=np.setdiff1d(np.arange(len(catalog)), best),
            vectors=vectors[order],
            **hosts,
        )

    def of_sources(self, kept: Mask) -> "Rows":
        """The rows of the `kept` sources, which must include every companion's primary."""
        rows = kept[self.source]
        source_place, row_place = np.cumsum(kept) - 1, np.cumsum(rows) - 1
        by_row = {name: getattr(self, name)[rows] for name in ("rm", "error", "trusted", "group")}
        by_source = "vectors", "host_prior", "known_host", "reach"
        return Rows(
            **by_row,
            **{name: getattr(self, name)[kept] for name in by_source},
            source=source_place[self.source[rows]],
            best_row=row_place[self.best_row[kept]],
            repeats=row_place[self.repeats[rows[self.repeats]]],
            primary=source_place[self.primary[kept]],
            companions=source_place[self.companions[kept[self.companions]]],
        )

    @property
    def typical_vectors(self) -> Floats:
        """Unit vectors to up to 2,000 sources. A mean over them is good to 2% of its scatter."""
        return self.vectors[:: len(self.vectors) // 2000 + 1]

    def noise_columns(self, rows: Any = slice(None)) -> tuple[Any, Any, Any]:
        """The group, error and trust of some rows, as `NoiseParameters` takes them."""
        return self.group[rows], self.error[rows], self.trusted[rows]

    def measurements(self, rows: Any) -> mixture_loops.Measurements:
        """Some rows as the compiled loops take them, beside `NoiseParameters.class_table`."""
        group, error, trusted = self.noise_columns(rows)
        kind = (2 * group + trusted).astype(np.int32)
        return mixture_loops.Measurements(kind, error, self.rm[rows])

    def companion_gaps(self) -> Floats:
        """One less each band's correlation with the primary; shape (companions, bands)."""
        apart = self.vectors[self.companions] - self.vectors[self.primary[self.companions]]
        return 1 - correlations(np.linalg.norm(apart, axis=1))

    def sharing(self, noise: NoiseParameters, xp: Any = np) -> tuple[Any, Any]:
        """For each companion, f and q of `second_given_first`, were it of its primary's host."""
        first = self.noise_columns(self.best_row[self.primary[self.companions]])
        second = self.noise_columns(self.best_row[self.companions])
        return xp.exp(noise.log_own_share)[first[0]], noise.shared_noise(first, second, xp)

    def sum_by_source(self, values: Floats) -> Floats:
        """The sum of `values` over the rows of each source."""
        return np.asarray(np.bincount(self.source, values, len(self.best_row)), float)


def at_least(variance: Any, semivariance: Any) -> Any:
    """A smooth maximum of the foreground's variance at a primary, and the semivariance d.

    d is the part of that variance which a companion does not share. It can exceed the variance
    only if other sources lie nearer to the primary than the companion does.
    """
    return (variance**4 + semivariance**4) ** 0.25


class FrozenPredictions(NamedTuple):
    """What the likelihood holds fixed at the fit's estimate. The fit renews it at every step.

    Attributes:
        mean, variance: the foreground at each source, as earlier sources predict it. They decide
            how far that source is believed when it predicts later ones. If later sources had a
            say, those that agree with a source would count more in predicting it, and the
            smallest bands would come out too weak.
        log_sigma_e: with the paper's noise, the σ_e that untrusted rows assume.
    """

    mean: Floats
    variance: Floats
    log_sigma_e: Floats


class Parameters(NamedTuple):
    """Everything that is fitted: one set, or several along a first axis of every array."""

    amplitudes: Amplitudes
    noise: NoiseParameters

    def draw(self, index: Any) -> "Parameters":
        """One or some of several sets."""
        return Parameters(
            Amplitudes._make(x[index] for x in self.amplitudes),
            NoiseParameters._make(x[index] for x in self.noise),
        )

    def flat(self) -> Floats:
        """Each of several sets as one vector; shape (sets, parameters)."""
        parts = *self.amplitudes, self.noise.table()
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def with_values(self, flat: Floats) -> "Parameters":
        """The inverse of `flat`, for any number of sets that are shaped like these sets."""
        like = *self.amplitudes, self.noise.table()
        pieces = np.split(flat, np.cumsum([part[0].size for part in like[:-1]]), axis=1)
        *amplitudes, table = (
            piece.reshape(len(flat), *part.shape[1:])
            for piece, part in zip(pieces, like, strict=True)
        )
        return Parameters(Amplitudes(*amplitudes), NoiseParameters.of_table(table))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscaleProblem:
    """Everything that `multiscale_model` takes as given. JAX sees it as a tree of arrays.

    Attributes:
        graph: each source's nearest earlier primaries.
        features: what the amplitudes at the sources are made from.
        mean_column: the mean of each of the features' columns over the sources.
        mean_layer_weights: each knot's weight in each layer, averaged over the sources; shape
            (layers, knots).
        knot_layer, knot_order: as in `AmplitudeBasis`.
        companion_gaps: as in `Rows`.
        has_floor: for each group of rows, whether any is untrusted.
        low_frequency: the low-frequency groups, if there are others too.
        separate: as in `NoiseGroups`.
        reference: for each group, the group of its kind whose white scatter is measured best.
        any_trusted: whether any row is trusted.
        threads: how many threads the compiled loops use.
    """

    rows: Rows
    frozen: FrozenPredictions
    graph: Graph
    features: Features
    mean_column: Floats
    mean_layer_weights: Floats
    knot_layer: Ints
    knot_order: Ints
    companion_gaps: Floats
    has_floor: Mask
    low_frequency: Ints
    separate: Ints
    reference: Ints
    any_trusted: Any
    threads: Any
    model: Model

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def band_semivariances(self, amplitude: Any) -> Any:
        """a_k² (1 − ρ_k(θ)) between each companion and its primary; shape (companions, bands).

        Their sum is half the foreground's structure function at that separation θ.

        Args:
            amplitude: a_k at every source.
        """
        return amplitude[self.rows.primary[self.rows.companions]] ** 2 * self.companion_gaps

    def points(self, parameters: Parameters) -> Floats:
        """The sources as the likelihood uses them to predict later ones, as `krige` takes them."""
        table = np.ascontiguousarray(parameters.noise.class_table(self.heavy))
        best = self.rows.measurements(self.rows.best_row)
        variance, value = mixture_loops.match_moments(table, best, *self.frozen[:2])
        log_amplitude = self.features.log_amplitude(parameters.amplitudes)
        return records(self.rows.vectors, log_amplitude, variance, value)

    def __repr__(self) -> str:
        return f"<MultiscaleProblem: {len(self.rows.rm)} rows, {len(self.rows.best_row)} sources>"
