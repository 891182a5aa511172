"""Which rows measure the same source."""

import numpy as np

from ppl_faraday._types import Ints
from ppl_faraday.catalog.accuracy import REACH, coarse_pairs, row_errors, surveys_of
from ppl_faraday.catalog.matching import ARCSEC, crowded, unit_vectors
from ppl_faraday.catalog.table import Catalog

#: A catalogue tells its own components apart, such as the lobes of a radio galaxy. Its rows are
#: one source only within this share of the match radius.
OWN_CATALOGUE = 0.1


def best_first(catalog: Catalog) -> Ints:
    """The rows in order of merit, whatever their input order: trusted, then precise."""
    untrusted = [] if catalog.vip is None else [~catalog.vip]
    keys = [catalog.catalog, catalog.rm, catalog.b, catalog.l, catalog.rm_err, *untrusted]
    return np.lexsort(keys)


def leaders(catalog: Catalog, own_catalogue: float = OWN_CATALOGUE) -> Ints:
    """For each row, the best row of its source.

    Sources are formed within the match radius, and then joined by the pairs that coarse positions
    give. Two are not joined if they have rows of one catalogue, or rows too far apart for their
    errors. So a coarse row between two precise sources joins only the nearer.
    """
    leader = _within_the_radius(catalog, own_catalogue)
    if not catalog.position_errors:
        return leader
    rank, error = np.argsort(best_first(catalog)), row_errors(catalog)
    vectors = unit_vectors(catalog.l, catalog.b)
    members: dict[int, list[int]] = {}
    for row in np.flatnonzero(leader != np.arange(len(leader))).tolist():
        members.setdefault(leader[row], [leader[row]]).append(row)
    for pair in coarse_pairs(surveys_of(catalog), catalog.position_errors, catalog.match_radius):
        better, worse = sorted(leader[list(pair)], key=rank.__getitem__)
        one, other = members.get(better, [better]), members.get(worse, [worse])
        apart = np.linalg.norm(vectors[one, None] - vectors[other], axis=2) / ARCSEC
        allowed = catalog.match_radius + REACH * np.hypot(error[one, None], error[other])
        if np.all((apart <= allowed) & (catalog.catalog[one, None] != catalog.catalog[other])):
            members[better], leader[other] = one + other, better
    return leader


def _within_the_radius(catalog: Catalog, own_catalogue: float) -> Ints:
    """`leaders`, were every position exact.

    Each row in order of merit claims the unclaimed rows within the match radius, so a source
    never grows into a chain. Of each catalogue it claims one component: the nearest such row,
    and those within `own_catalogue` match radii of that one. So a row that lies between two
    lobes does not join them. With `own_catalogue` at 1, no components are told apart.
    """
    from scipy.spatial import KDTree

    leader, order = np.arange(len(catalog)), best_first(catalog)
    alone = np.all(catalog.catalog == catalog.catalog[:1])
    arcseconds = catalog.match_radius * (min(own_catalogue, 1) if alone else 1)
    rows = order[crowded(catalog.l, catalog.b, arcseconds)[order]]
    if not len(rows):
        return leader
    vectors, radius = unit_vectors(catalog.l[rows], catalog.b[rows]), catalog.match_radius * ARCSEC
    tree, names, free = KDTree(vectors), catalog.catalog[rows], np.ones(len(rows), bool)

    def unclaimed(i: int, reach: float) -> Ints:
        near = np.array(tree.query_ball_point(vectors[i], reach))
        return near[free[near]]

    def component(i: int) -> Ints:
        near = unclaimed(i, own_catalogue * radius)
        return near[names[near] == names[i]]

    for i, row in enumerate(rows):
        if free[i]:
            near = unclaimed(i, radius)
            if own_catalogue < 1:
                # Of equally near rows the better one comes first, and so does the leader itself.
                distance = np.linalg.norm(vectors[near] - vectors[i], axis=1)
                near = near[np.lexsort([near, distance])]
                nearest = near[np.unique(names[near], return_index=True)[1]]
                near = np.concatenate([component(k) for k in nearest])
            leader[rows[near]], free[near] = row, False
    return leader
