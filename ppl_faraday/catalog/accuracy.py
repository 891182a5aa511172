"""How accurate each catalogue's positions are, and which rows match at that accuracy.

Old catalogues give positions to 0.1°, so the match radius misses most of their common sources.
Counts of pairs show that: two catalogues then have far more pairs a few arcminutes apart than
chance gives. A position error e is the rms distance from the true position, in arcseconds. Two rows
of one source lie more than θ apart with the probability exp(−θ² / (e₁² + e₂²)).

A catalogue is *coarse* if the match radius does not suit it. Any other counts as exact.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog

#: All but one in 8,000 rows lie within so many position errors of their source.
REACH = 3

#: The match radius suits a pair of catalogues if it finds this share of their common sources.
_FOUND = 0.75

#: Pairs are counted out to these arcseconds. The last bin, of 15′ to 30′, measures chance.
_EDGES = np.append(np.geomspace(7.5, 900, 36), 1800)

_FEWEST_COMMON = 4  # sources, from which an error is learned
_MOST_REFERENCES = 40  # the largest catalogues, against which the others are measured
_MOST_ROWS = 10_000  # of one catalogue, whose pairs are counted


@dataclass(frozen=True, eq=False)
class Survey:
    """One catalogue: its rows among all, and a k-d tree of their unit vectors."""

    rows: Ints
    tree: Any

    def pairs(self, other: "Survey", arcseconds: Any) -> Floats:
        """How many pairs of a row of each lie within each of these rising separations."""
        in_bins = self.tree.count_neighbors(
            other.tree, ARCSEC * np.array(arcseconds), cumulative=False
        )
        return np.cumsum(in_bins, dtype=float)

    @cached_property
    def sample(self) -> "Survey":
        """At most `_MOST_ROWS` of the rows, whatever their order."""
        from scipy.spatial import KDTree

        if len(self.rows) <= _MOST_ROWS:
            return self
        chosen = np.argsort(self.tree.data[:, 0])[:: len(self.rows) // _MOST_ROWS + 1]
        return Survey(self.rows[chosen], KDTree(self.tree.data[chosen]))

    @cached_property
    def own_pairs(self) -> Floats:
        """The pairs of a row of the `sample` and any other row, within each of the `_EDGES`."""
        return self.sample.pairs(self, _EDGES) - len(self.sample.rows)


def surveys_at(l: Floats, b: Floats, label: Ints, names: np.ndarray) -> dict[str, Survey]:
    """The catalogues by name, the largest first. Each row's `label` indexes `names`."""
    from scipy.spatial import KDTree

    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    return {
        str(name): Survey(rows, KDTree(unit_vectors(l[rows], b[rows]), balanced_tree=False))
        for name, rows in sorted(zip(names, members, strict=False), key=lambda x: -len(x[1]))
        if len(rows)
    }


def surveys_of(catalog: Catalog) -> dict[str, Survey]:
    """The same for the rows of a `Catalog`."""
    names, label = np.unique(catalog.catalog, return_inverse=True)
    return surveys_at(catalog.l, catalog.b, label, names)


def common_sources(survey: Survey, reference: Survey, radius: float) -> tuple[float, float]:
    """How many sources two catalogues share, and how far apart they place them.

    A row that the reference lacks still has neighbours in it, by chance and as the other lobe of
    one galaxy. It is expected to have as many as the reference's own rows have, and the common
    sources are the pairs beyond that. Their median separation is e √(ln 2).

    Returns:
        Their number, and their error e. The number is 0 unless it exceeds what is expected by five
        standard deviations. The error is 0 if the match radius, `radius`, suits them.
    """
    within = survey.sample.pairs(reference, _EDGES)
    if within[-2] < _FEWEST_COMMON:
        return 0, 0
    own = reference.own_pairs
    far, own_far = within[-1] - within[-2], own[-1] - own[-2]
    chance = (far + 1) * _EDGES**2 / (_EDGES[-1] ** 2 - _EDGES[-2] ** 2)
    # Only the rows in the reference's part of the sky have neighbours there.
    overlap = min(len(survey.sample.rows) / len(reference.sample.rows), (far + 1) / max(own_far, 1))
    expected = np.maximum(chance, overlap * own)
    # The excess ends where under a third of the further pairs belong to it.
    end = int(np.argmax((within - 1.5 * expected)[:-1]))
    excess = np.maximum.accumulate(within - expected)[: end + 1]
    if excess[-1] < max(_FEWEST_COMMON, 5 * np.sqrt(expected[end]), expected[end] / 2):
        return 0, 0
    if np.interp(radius, _EDGES[: end + 1], excess) >= _FOUND * excess[-1]:
        return excess[-1], 0
    median = np.interp(excess[-1] / 2, excess, _EDGES[: end + 1])
    return excess[-1], float(median / np.sqrt(np.log(2)))


def learned_error(survey: Survey, references: list[Survey], radius: float) -> float | None:
    """The error against the reference that shares most sources, or None if none shares any."""
    found = [common_sources(survey, other, radius) for other in references[:_MOST_REFERENCES]]
    common, error = max(found, default=(0, 0))
    return round(error) if common else None


def position_errors(
    surveys: dict[str, Survey], stated: Mapping[str, float], radius: float
) -> dict[str, float]:
    """The errors of the coarse catalogues, by name.

    Each is measured against the larger ones that are not coarse. Only where it shares no sources
    with those does its `stated` error count. Even then it does not if the catalogue tells many
    closer sources apart, as when arcseconds are labelled as degrees.
    """

    def states_coarse(name: str) -> bool:
        survey, error = surveys[name], stated.get(name, 0)
        if not error * np.sqrt(-np.log(1 - _FOUND)) > radius:
            return False
        identical, within = survey.sample.pairs(survey, [1e-3, error])
        return bool(within - identical < 0.2 * len(survey.sample.rows))

    claims = {name: round(stated[name]) for name in surveys if states_coarse(name)}
    errors: dict[str, float] = {}
    references: list[Survey] = []
    for name in sorted(surveys, key=lambda name: name in claims):
        error = learned_error(surveys[name], references, radius)
        if error is None:
            error = claims.get(name, 0)
        if error:
            errors[name] = float(error)
        else:
            references.append(surveys[name])
    return errors


def pair_radius(one: Survey, other: Survey, error: float, radius: float, odds: float) -> float:
    """The separation out to which a pair of rows is one source, with at least these `odds`.

    N common sources with the joint `error` e, and c chance pairs per unit area, give the odds

        N exp(−θ² / e²) / (π e² c).

    Pairs within 2.5 e give N, which is lowered by twice the scatter of chance, and those out to
    10 e give c. So the radius shrinks in a dense survey. It is 0 if the match radius suits.
    """
    edges = min(radius, 2 * error), 2.5 * error, 10 * error
    matched, near, all_pairs = one.pairs(other, edges)
    chance_within_error = (all_pairs - near + 0.5) / (10**2 - 2.5**2)
    chance = 2.5**2 * chance_within_error
    common = near - chance - 2 * np.sqrt(chance)
    if common <= odds * chance_within_error or matched >= _FOUND * (near - chance):
        return 0.0
    return error * min(np.sqrt(np.log(common / (odds * chance_within_error))), REACH)


def coarse_pairs(
    surveys: dict[str, Survey], errors: Mapping[str, float], radius: float
) -> Iterator[tuple[int, int]]:
    """Pairs of rows that are one source at odds of 4 to 1, the closest pairs first.

    One of the two is from a coarse catalogue, and each is the other's nearest in its catalogue.
    """
    found: list[tuple[float, int, int]] = []
    for (name, one), (other_name, other) in combinations(surveys.items(), 2):
        error = np.hypot(errors.get(name, 0), errors.get(other_name, 0))
        if error and (limit := pair_radius(one, other, error, radius, odds=4)):
            chord, nearest = one.tree.query(other.tree.data)
            mutual = other.tree.query(one.tree.data[nearest])[1] == np.arange(len(nearest))
            close = mutual & (chord <= limit * ARCSEC)
            found += zip(chord[close], one.rows[nearest[close]], other.rows[close], strict=True)
    return ((first, second) for _, first, second in sorted(found))


def coarse_matches(rows: Catalog, others: Catalog) -> Mask:
    """The rows whose source may be among the `others`, where either's positions are coarse.

    Odds of 1 to 4 are enough for that.
    """
    matched = np.zeros(len(rows), bool)
    errors, other_errors = rows.position_errors or {}, others.position_errors or {}
    if not errors and not other_errors:
        return matched
    other_surveys = surveys_of(others)
    for name, one in surveys_of(rows).items():
        for other_name, other in other_surveys.items():
            error = np.hypot(errors.get(name, 0), other_errors.get(other_name, 0))
            if error and (limit := pair_radius(one, other, error, rows.match_radius, odds=1 / 4)):
                matched[one.rows] |= other.tree.query(one.tree.data)[0] <= limit * ARCSEC
    return matched


def row_errors(catalog: Catalog) -> Floats:
    """Each row's position error, which is 0 unless its catalogue is coarse; shape (rows,)."""
    errors = np.zeros(len(catalog))
    for name, error in (catalog.position_errors or {}).items():
        errors[catalog.catalog == name] = error
    return errors


def reach_chords(errors: Floats) -> Floats:
    """How far the source of a row with each error may lie, as a chord between unit vectors."""
    return REACH * errors * ARCSEC
