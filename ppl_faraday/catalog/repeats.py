"""Which rows measure the same source."""

import numpy as np

from ppl_faraday._types import Ints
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
