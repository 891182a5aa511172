"""Groups of rows, from a column's labels or from bins of its numbers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import InputError

#: Fractional numbers with more distinct values than the first are binned, into quartiles unless
#: edges are given. No column may make more groups than the second.
MOST_LEVELS, MOST_GROUPS = 12, 50


class Grouping(NamedTuple):
    """The groups' names, and each row's group, or −1."""

    names: list[str]
    of_row: Ints


def check_edges(bins: Any) -> Floats:
    """The edges of bins, from numbers or from text such as "0,0.5,1"."""
    try:
        edges = np.array(bins.split(",") if isinstance(bins, str) else bins, float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or not 2 <= len(edges) <= MOST_GROUPS + 1 or not np.all(np.diff(edges) > 0):
        raise InputError(
            f"bins must be 2 to {MOST_GROUPS + 1} rising edges, as in 0,0.5,1,inf, not {bins!r}."
        )
    return edges


def binned(values: Floats, edges: Sequence[float] | Floats) -> Grouping:
    """Bins that hold their lower edge. The last holds both."""
    index = np.minimum(np.searchsorted(edges, values, side="right") - 1, len(edges) - 2)
    digits = next(n for n in range(4, 18) if len({f"{e:.{n}g}" for e in edges}) == len(edges))
    names = [f"{low:.{digits}g} to {high:.{digits}g}" for low, high in pairwise(edges)]
    return Grouping(names, np.where(values <= edges[-1], index, -1))


def quantile_bins(values: Floats, count: int) -> Grouping:
    """About equally full bins. Ties can make them fewer."""
    edges = np.unique(np.quantile(values, np.linspace(0, 1, count + 1), method="nearest"))
    if len(edges) == 1:
        return Grouping([f"{edges[0]:.4g}"], np.zeros(len(values), int))
    return binned(values, edges)


def plain_label(label: object) -> str:
    """A label without the case and the spacing in which its spellings differ."""
    return " ".join(str(label).casefold().split())


def one_spelling(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Labels that differ only in case or spacing, each in its commonest spelling, and any notes."""
    spellings, first, index, counts = np.unique(labels, True, True, True)
    alike: dict[str, list[str]] = {}
    for spelling in spellings[np.lexsort([first, -counts])].tolist():
        alike.setdefault(plain_label(spelling), []).append(spelling)
    chosen = np.array([alike[plain_label(spelling)][0] for spelling in spellings])
    notes = [
        f"took {' and '.join(map(repr, own))} as one group, {own[0]!r}."
        for own in alike.values()
        if len(own) > 1
    ]
    return chosen[index], notes


def grouped(values: np.ndarray, name: str) -> Grouping:
    """A group for each value, or for numbers with many values, quartiles."""
    levels, index = np.unique(values, return_inverse=True)
    if values.dtype.kind in "iuf":
        whole = np.all(levels == np.round(levels))
        if len(levels) > (MOST_GROUPS if whole else MOST_LEVELS):
            return quantile_bins(values.astype(float), 4)
        levels = levels.astype(int) if whole and np.abs(levels).max() < 2**53 else levels
    if len(levels) > MOST_GROUPS:
        raise InputError(
            f"{name} has {len(levels):,} different values, and at most {MOST_GROUPS} groups can "
            "be fitted. Merge some, or choose another column."
        )
    return Grouping([str(level) for level in levels], index)
