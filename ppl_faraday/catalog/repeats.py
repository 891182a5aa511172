"""Which rows measure the same source, and folds that keep such rows together."""

import numpy as np

from ppl_faraday._types import Ints
from ppl_faraday.catalog.matching import ARCSEC, crowded, unit_vectors
from ppl_faraday.catalog.splits import shuffled_rows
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
    never grows into a chain.
    """
    from scipy.spatial import KDTree

    leader, order = np.arange(len(catalog)), best_first(catalog)
    rows = order[crowded(catalog.l, catalog.b, catalog.match_radius)[order]]
    if not len(rows):
        return leader
    vectors, radius = unit_vectors(catalog.l[rows], catalog.b[rows]), catalog.match_radius * ARCSEC
    tree, names, free = KDTree(vectors), catalog.catalog[rows], np.ones(len(rows), bool)
    for i, row in enumerate(rows):
        if free[i]:
            near = np.array(tree.query_ball_point(vectors[i], radius))
            close = np.linalg.norm(vectors[near] - vectors[i], axis=1) <= own_catalogue * radius
            near = near[free[near] & (close | (names[near] != names[i]))]
            leader[rows[near]], free[near] = row, False
    return leader


def folds_by_source(catalog: Catalog, folds: int, seed: int) -> Ints:
    """A random fold for each row. Rows within the match radius stay together."""
    leader, order = leaders(catalog, own_catalogue=1), shuffled_rows(catalog, seed)
    order = order[leader[order] == order]
    fold = np.empty(len(catalog), int)
    fold[order] = np.arange(len(order)) % folds
    return fold[leader]
