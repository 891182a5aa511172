"""A catalogue as the multiscale model sees it: rows in groups, sources, and links between them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import reach_chords, row_errors
from ppl_faraday.catalog.hosts import link_sources
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.kernels.bands import correlations
from ppl_faraday.kernels.mixture import NEVER
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.multiscale.parts.noise import Measurements
from ppl_faraday.multiscale.parts.surveys import Conditions
from ppl_faraday.sphere.pixels import finest_pixel

#: The fit's covariance is dense, so only this many catalogues, the largest, are a group each.
_MOST_GROUPS = 80


@dataclass(frozen=True, eq=False)
class NoiseGroups:
    """Which group of the `NoiseParameters` a row is in. The last is a catalogue not in the fit.

    Attributes:
        names, entries: the catalogues in sorted order, and their groups.
        low_frequency: the groups that were observed below 500 MHz. They see only sources of small
            φ_e, since the others are depolarised.
        separate: groups that are a part of a catalogue, and whose σ_e is free. Only a refit for a
            population has any.
    """

    names: np.ndarray
    entries: Ints
    low_frequency: Ints
    separate: Ints = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of_catalog(cls, catalog: Catalog) -> "NoiseGroups":
        """The groups of a fit."""
        names, index, sizes = np.unique(catalog.catalog, return_inverse=True, return_counts=True)
        entries = np.arange(len(names))
        if len(names) > _MOST_GROUPS:
            entries = np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), _MOST_GROUPS)
        low_frequency = np.zeros(0, int)
        if catalog.max_frequency is not None:
            votes = np.where(catalog.max_frequency < 500e6, 1, -1)
            low_frequency = np.flatnonzero(np.bincount(entries[index], votes) > 0)
        return cls(names, entries, low_frequency)

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.entries.max()) + 2

    def of(self, names: np.ndarray, trusted: Mask) -> Ints:
        """The groups of rows from the catalogues `names`, whether they are `trusted` or not."""
        place = np.minimum(np.searchsorted(self.names, names), len(self.names) - 1)
        return np.where(self.names[place] == names, self.entries[place], self.count - 1)

    def kinds(self) -> Ints:
        """For each group, the number of the kind of source that it sees, counted from 0.

        The low-frequency groups are a kind if there are others too, and each separate group is one.
        """
        kind = np.zeros(self.count, int)
        if len(self.low_frequency) < self.count - 1:
            kind[self.low_frequency] = 1
        kind[self.separate] = 2 + np.arange(len(self.separate))
        return np.unique(kind, return_inverse=True)[1]


class Links(NamedTuple):
    """The rows that are predicted from another row: the companions' best, and then the repeats.

    Attributes:
        first_row, second_row: the row that predicts, and the one that is predicted; shape (links,).
        first_source, second_source: their sources, which for a repeated row are the same.
        log_chances: that the two are of one host, and that they are not; shape (2, links).
        gaps: one less each band's correlation between them; shape (links, bands).
        is_companion: whether they are different components.
        may_share_noise: whether they are that, and of one catalogue.
        step, gap: those of the second row. If the first has a step, the second is known only modulo
            that, given the first.
    """

    first_row: Ints
    second_row: Ints
    first_source: Ints
    second_source: Ints
    log_chances: Floats
    gaps: Floats
    is_companion: Mask
    may_share_noise: Mask
    step: Floats
    gap: Floats

    def of(self, chosen: Any) -> "Links":
        """Some of the links."""
        values = {name: x[chosen] for name, x in self._asdict().items() if name != "log_chances"}
        return Links(**values, log_chances=self.log_chances[:, chosen])

    def semivariance(self, log_amplitude: Any, xp: Any = np) -> Any:
        """Half the foreground's structure function between the two, Σ_k a_k² (1 − ρ_k).

        Args:
            log_amplitude: log a_k at the first source; shape (links, bands).
        """
        return xp.sum(xp.exp(2 * log_amplitude) * self.gaps, axis=1)


class Rows(NamedTuple):
    """The rows, in input order, and their sources, in NESTED order, which keeps neighbours close.

    Attributes:
        rm, error, trusted: each row's RM, its quoted error, and whether that error is right.
        group, source: each row's group in the `NoiseParameters`, and its source.
        conditions: those under which each row was measured and reported.
        best_row: each source's best row, which gives it its position and the group of its φ_e.
        repeats: all other rows.
        vectors: unit vectors to the sources, shape (sources, 3).
        primary, host_prior, known_host, reach: each source's link to a host, as
            `link_sources` gives it. The reach also spans the error of a coarse position.
        companions: the sources that are linked to another.
    """

    rm: Floats
    error: Floats
    trusted: Mask
    group: Ints
    source: Ints
    conditions: Conditions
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
    def of(
        cls, catalog: Catalog, group: Ints, conditions: Conditions, leader: Ints, *, link: bool
    ) -> "Rows":
        """The rows of a catalogue whose split has been applied.

        Args:
            leader: the best row of each one's source, from `leaders`.
            link: whether the sources are linked into hosts.
        """
        assert catalog.vip is not None
        best, source = np.unique(leader, return_inverse=True)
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
        repeats = np.setdiff1d(np.arange(len(catalog)), best)
        return cls(
            rm=np.asarray(catalog.rm, float),
            error=np.maximum(catalog.rm_err, SMALLEST_ERROR, dtype=float),
            trusted=catalog.vip,
            group=group,
            source=source,
            conditions=conditions,
            best_row=best,
            repeats=repeats[np.lexsort([catalog.rm[repeats], source[repeats]])],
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
            conditions=self.conditions.of_rows(rows),
            best_row=row_place[self.best_row[kept]],
            repeats=row_place[self.repeats[rows[self.repeats]]],
            primary=source_place[self.primary[kept]],
            companions=source_place[self.companions[kept[self.companions]]],
        )

    @property
    def typical_vectors(self) -> Floats:
        """Unit vectors to up to 2,000 sources. A mean over them is good to 2% of its scatter."""
        return self.vectors[:: len(self.vectors) // 2000 + 1]

    def measurements(self, rows: Any = slice(None)) -> Measurements:
        """Some rows, by default all, as `NoiseParameters` takes them."""
        conditions = self.conditions.log_polarisation[rows], self.conditions.in_small_tile[rows]
        return Measurements(self.group[rows], self.error[rows], self.trusted[rows], *conditions)

    def links(self) -> Links:
        """Each companion with its primary, and then each repeated row with its source's best."""
        second_row = np.append(self.best_row[self.companions], self.repeats)
        second_source = self.source[second_row]
        is_companion = np.arange(len(second_row)) < len(self.companions)
        first_source = np.where(is_companion, self.primary[second_source], second_source)
        first_row = self.best_row[first_source]

        same_host = np.where(is_companion, self.host_prior[second_source], 1)
        chances = np.array([same_host, 1 - same_host])
        chords = np.linalg.norm(self.vectors[first_source] - self.vectors[second_source], axis=1)
        return Links(
            first_row=first_row,
            second_row=second_row,
            first_source=first_source,
            second_source=second_source,
            log_chances=np.log(chances, out=np.full_like(chances, NEVER), where=chances > 0),
            gaps=1 - correlations(chords),
            is_companion=is_companion,
            may_share_noise=is_companion & (self.group[first_row] == self.group[second_row]),
            step=np.maximum(self.conditions.step[first_row], self.conditions.step[second_row]),
            gap=self.conditions.gap[second_row],
        )

    def reporting(self, links: Links) -> dict[str, Reporting]:
        """How the `best` rows, the `companions` and the `repeats` were reported, given `links`."""
        count = len(self.companions)
        return {
            "best": self.conditions.of_rows(self.best_row).reporting(),
            "companions": Reporting.of(links.step[:count], links.gap[:count]),
            "repeats": Reporting.of(links.step[count:], links.gap[count:]),
        }

    def companion_links(self) -> Links:
        """The `links` of the companions alone."""
        return self.links().of(slice(len(self.companions)))

    def sum_by_source(self, values: Floats) -> Floats:
        """The sum of `values` over the rows of each source."""
        return np.asarray(np.bincount(self.source, values, len(self.best_row)), float)
