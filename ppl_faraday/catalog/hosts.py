"""Which sources may be components of one radio galaxy, their host, and so share most of their φ_e.

Positions alone decide that here. Two sources at a separation θ are either a physical pair or a
chance pair, and a catalogue's own pair counts tell how often they are which.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import best_first, leaders
from ppl_faraday.catalog.splits import shuffled_rows
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError

ARCMIN = np.pi / 180 / 60

#: Sources are linked out to where this share of the pairs is physical, but never beyond this many
#: arcminutes, nor so far that a source has more than this many others within reach by chance. A
#: physical pair that is not linked biases σ_e, and a chance pair that is linked costs little.
_LEAST_PROBABILITY, _LONGEST_LINK, _MOST_BY_CHANCE = 0.02, 10.0, 1.5

#: No pair is surer than this, which leaves room for components whose RMs have nothing in common.
SUREST = 0.98

#: A pair below this probability is almost always a chance one.
_UNLIKELY = 0.1

_SEPARATIONS = np.geomspace(0.02, _LONGEST_LINK, 64)  # arcminutes


class PairModel(NamedTuple):
    """What the pair counts of one catalogue say, or those between two.

    Attributes:
        probability: that a pair at each of `_SEPARATIONS` is physical.
        reach: the separation out to which pairs are linked, in arcminutes.
    """

    probability: Floats
    reach: float

    def at(self, separation: Floats) -> Floats:
        """The probability at separations in arcminutes. It is zero beyond the reach."""
        probability = np.interp(separation, _SEPARATIONS, self.probability)
        return np.where(separation <= self.reach, probability, 0.0)


def pair_model(first: Any, second: Any) -> PairModel:
    """Learn the share of physical pairs from two k-d trees of unit vectors, or from one twice.

    The number of pairs at the separation θ is a Poisson process of intensity

        A θ (1 − c θ / θ_max) + N lognormal(θ; median, spread).

    The first term is the chance pairs, of which the edges of a field take away the share c at
    θ_max. That is 20′, or less where a source has over 20 others so close. The posterior is summed
    on a grid, with A set by the total count. The prior expects 0.05 companions for each source, to
    a factor of e², at a median of 1′, to a factor of 2.
    """
    from scipy.spatial import KDTree

    same = first is second
    first, second = sorted((first, second), key=lambda tree: tree.n)
    if first.n > 20_000:  # so many sources give the counts to a few percent
        spread_out = first.data[np.lexsort(first.data.T)][:: first.n // 20_000 + 1]
        first = KDTree(spread_out)
    edges = np.append(0, np.geomspace(0.1, 20, 25))
    within = first.count_neighbors(second, edges * ARCMIN).astype(float)
    within -= within[0]
    edges = edges[: max(np.searchsorted(within, 20 * first.n, "right"), 12)]
    # Within one catalogue every pair has been counted from both of its ends.
    counts, sources = np.diff(within[: len(edges)]) / (1 + same), first.n / (1 + same)

    share = np.geomspace(1e-4, 2, 64)[:, None, None, None, None]
    median = np.geomspace(1 / 6, 4, 15)[:, None, None, None]
    spread = np.array([0.35, 0.5, 0.7, 0.9])[:, None, None]
    edge_loss = np.array([0, 0.1, 0.25, 0.6])[:, None] / edges[-1]
    in_bins = np.diff(ndtr(np.log(np.maximum(edges, 1e-9) / median) / spread))
    area = np.diff(edges**2 / 2 - edge_loss * edges**3 / 3)
    physical = share * sources * in_bins
    by_chance = np.maximum(counts.sum() - physical.sum(axis=-1, keepdims=True), 0.5)
    density = by_chance / area.sum(axis=-1, keepdims=True)
    expected = physical + density * area
    log_posterior = np.sum(counts * np.log(expected) - expected, axis=-1, keepdims=True)
    log_posterior -= (np.log(share / 0.05) / 2) ** 2 / 2 + (np.log(median) / np.log(2)) ** 2 / 2
    weight = np.exp(log_posterior - log_posterior.max())
    weight /= weight.sum()

    lognormal = np.exp(-((np.log(_SEPARATIONS / median) / spread) ** 2) / 2) / spread
    amounts = np.sum(weight * share * sources, axis=(0, 3), keepdims=True)
    intensity = np.sum(amounts * lognormal, axis=(0, 1, 2, 3)) / np.sqrt(2 * np.pi) / _SEPARATIONS
    chance = float(np.sum(weight * density))
    probability = intensity / (intensity + chance * _SEPARATIONS)
    # A closer pair is never less likely to be physical, whatever the lognormal says.
    probability = np.minimum(np.maximum.accumulate(probability[::-1])[::-1], SUREST)
    uncrowded = chance * _SEPARATIONS**2 / 2 <= _MOST_BY_CHANCE * sources
    linked = _SEPARATIONS[(probability >= _LEAST_PROBABILITY) & uncrowded]
    return PairModel(probability, float(linked.max(initial=0)))


@dataclass(frozen=True, eq=False)
class Links:
    """Sources in small families. A family is a primary and the companions that may share its host.

    A companion is linked to one primary alone, and to no other companion. So links never form a
    chain, however crowded the field is. Arrays have one entry for each source.

    Attributes:
        primary: the primary of the source's family, which is itself for a primary.
        probability: that a companion shares its primary's host, from positions alone; else zero.
        known: whether the user's `host` column made that link.
        reach: the chord within which another source of its catalogue would be linked to it.
    """

    primary: Ints
    probability: Floats
    known: np.ndarray
    reach: Floats


def link_sources(catalog: Catalog, best: Ints, source: Ints) -> Links:
    """Link the sources of a catalogue, whatever the order of its rows.

    Sources are taken in the order of `best_first`: trusted, then precise. One that is within
    reach of an earlier primary becomes a companion, of the primary that most probably shares its
    host. A chance neighbour should not break up a pair that is more likely than not physical. So
    the sources of such pairs come first, and two of them from different pairs are linked only if
    their own probability exceeds `_UNLIKELY`.

    Args:
        best: each source's best row.
        source: each row's source.
    """
    from scipy.spatial import KDTree

    size, best_rows = len(best), catalog[best]
    vectors = unit_vectors(best_rows.l, best_rows.b)
    names, group = np.unique(best_rows.catalog, return_inverse=True)
    trees = [KDTree(vectors[group == number]) for number in range(len(names))]
    models = [pair_model(tree, tree) for tree in trees]
    rank = np.argsort(best_first(best_rows))
    label = _labels(catalog, source, size)
    primary = _known_primaries(catalog, best, vectors, label, rank)
    known = primary != np.arange(size)
    probability = SUREST * known

    pairs, chance = _candidates(vectors, group, trees, models)
    # The user's labels settle both ends of a pair of labelled sources.
    free = (label[pairs] < 0).any(axis=0) & ~known[pairs].any(axis=0)
    paired = label >= 0
    paired[pairs[:, free & (chance > 0.5)]] = True
    free &= (chance > _UNLIKELY) | ~paired[pairs].all(axis=0)
    pairs, chance = pairs[:, free], chance[free]
    rank = rank - size * (label >= 0) - size * paired
    later, earlier = np.where(rank[pairs[0]] > rank[pairs[1]], pairs, pairs[::-1])
    is_primary = ~known
    for one, other in np.column_stack([later, earlier])[np.argsort(rank[later])].tolist():
        is_primary[one] &= not is_primary[other]
    one, other = np.hstack([pairs, pairs[::-1]])
    chance, possible = np.tile(chance, 2), ~is_primary[one] & is_primary[other]
    order = np.lexsort(
        [rank[other], np.linalg.norm(vectors[one] - vectors[other], axis=1), -chance]
    )
    order = order[possible[order]]
    companions, first = np.unique(one[order], return_index=True)
    primary[companions], probability[companions] = other[order[first]], chance[order[first]]
    reach = ARCMIN * np.array([model.reach for model in models])[group]
    return Links(primary, probability, known, reach)


def _candidates(
    vectors: Floats, group: Ints, trees: list[Any], models: list[PairModel]
) -> tuple[Ints, Floats]:
    """The pairs within reach among each source's eight nearest, and their probabilities.

    Returns:
        Arrays of shapes (2, pairs) and (pairs,).
    """
    from scipy.spatial import KDTree

    tree = KDTree(vectors)
    longest = _LONGEST_LINK if len(trees) > 1 else models[0].reach
    chord, nearest = tree.query(vectors, 1 + 8, distance_upper_bound=longest * ARCMIN)
    one, column = np.nonzero(np.isfinite(chord) & (nearest != np.arange(len(vectors))[:, None]))
    low, high = np.sort([one, nearest[one, column]], axis=0)
    first = np.unique(low * len(vectors) + high, return_index=True)[1]
    pairs, separation = np.array([low[first], high[first]]), chord[one, column][first] / ARCMIN
    kinds = np.ravel_multi_index(tuple(np.sort(group[pairs], axis=0)), (len(trees),) * 2)
    probability = np.zeros(len(kinds))
    for kind in np.unique(kinds):
        left, right = divmod(int(kind), len(trees))
        model = models[left] if left == right else pair_model(trees[left], trees[right])
        probability[kinds == kind] = model.at(separation[kinds == kind])
    return pairs[:, probability > 0], probability[probability > 0]


def _labels(catalog: Catalog, source: Ints, size: int) -> Ints:
    """A number for each source's known host, from its best labelled row, or −1.

    `source` gives each row's number among the `size` sources. A label names a host within its own
    catalogue alone.
    """
    label = np.full(size, -1)
    if catalog.host is None:
        return label
    rows = best_first(catalog)
    rows = rows[catalog.host[rows] != ""]
    keys = np.rec.fromarrays([catalog.catalog[rows], catalog.host[rows]])
    sources, first = np.unique(source[rows], return_index=True)
    label[sources] = np.unique(keys, return_inverse=True)[1][first]
    return label


def _known_primaries(
    catalog: Catalog, best: Ints, vectors: Floats, label: Ints, rank: Ints
) -> Ints:
    """For each source, the best source that has its label, or else itself."""
    primary, labelled = np.arange(len(label)), np.flatnonzero(label >= 0)
    labelled = labelled[np.argsort(rank[labelled])]
    _, first, host = np.unique(label[labelled], return_index=True, return_inverse=True)
    primary[labelled] = labelled[first][host]
    apart = np.degrees(np.linalg.norm(vectors - vectors[primary], axis=1))
    if apart.max(initial=0) > 1:
        assert catalog.host is not None
        row = best[apart.argmax()]
        raise InputError(
            f"the rows of the host {str(catalog.host[row])!r} lie {apart.max():.1f} degrees apart. "
            "A host is one radio galaxy, and may span up to a degree. Leave the host column blank "
            "where no host is known."
        )
    return primary


def link_rows(catalog: Catalog) -> tuple[Ints, Links]:
    """Each row's source, and the links of those sources."""
    best, source = np.unique(leaders(catalog), return_inverse=True)
    return source, link_sources(catalog, best, source)


def default_link_notes(vectors: Floats, names: np.ndarray) -> tuple[str, ...]:
    """A note that names the catalogues whose sources, at unit vectors, have too few pairs."""
    from scipy.spatial import KDTree

    def pairs(name: str) -> float:
        tree = KDTree(vectors[names == name][:20_000])
        return (tree.count_neighbors(tree, 20 * ARCMIN) - tree.n) / 2

    if not (few := [str(name) for name in np.unique(names) if pairs(name) < 20]):
        return ()
    return (
        f"too few pairs of sources lie within 20 arcmin to learn which share a host, in: "
        f"{', '.join(few)}. Their close pairs follow the default, which expects a companion for "
        "one source in twenty, about 1 arcmin away. Name known hosts with --column host=NAME.",
    )


def physical_probability(catalog: Catalog, first: Ints, second: Ints) -> Floats:
    """For pairs of rows, the probability of sharing a host that all the rows' pair counts give."""
    from scipy.spatial import KDTree

    vectors, best = unit_vectors(catalog.l, catalog.b), np.unique(leaders(catalog))
    separation = np.linalg.norm(vectors[first] - vectors[second], axis=1) / ARCMIN
    if not (close := separation <= _LONGEST_LINK).any():
        return np.zeros(len(first))
    probability = np.zeros(len(first))
    probability[close] = pair_model(*[KDTree(vectors[best])] * 2).at(separation[close])
    return probability


def rows_with_a_companion(catalog: Catalog) -> int:
    """How many rows more likely than not belong to a host with several components."""
    source, links = link_rows(catalog)
    multiple = links.probability > 0.5
    multiple[links.primary[multiple]] = True
    return int(multiple[source].sum())


def folds_by_host(catalog: Catalog, folds: int, seed: int) -> Ints:
    """A random fold for each row. Rows within the match radius stay together, as do families."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (source, links), size = link_rows(catalog), len(catalog)
    row_of = np.unique(source, return_index=True)[1]
    ends = np.append(leaders(catalog, own_catalogue=1), row_of[links.primary[source]])
    edges = coo_array((np.ones(2 * size), (np.tile(np.arange(size), 2), ends)), (size, size))
    together = connected_components(edges, directed=False)[1]
    first_seen = np.unique(together[shuffled_rows(catalog, seed)], return_index=True)[1]
    return (np.argsort(np.argsort(first_seen)) % folds)[together]
