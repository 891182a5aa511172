"""A stack's scatter straight from its residual RMs, with a bootstrap and a null test.

This is the usual way of published stacks. It does not use the population's model, and so is a
check on that.
"""

from collections.abc import Callable

import numpy as np

from ppl_faraday._stats import ONE_SIGMA, Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.populations.surroundings import Surroundings
from ppl_faraday.resources import thread_map

BOOTSTRAPS = 400

#: The sources that a bin needs for a place in the null test, and for an estimate that is quoted.
FEWEST, _FEWEST_TO_QUOTE = 3, 10

#: A range of longitude this wide, in degrees, without any source is no part of the survey.
_GAP = 10.0


def usual_variance(residual: Floats, error: Floats) -> float:
    """The variance s for which 68% of the residuals lie within ±√(s + error²) of their median.

    That is the 68% quantile of r² − error², where r is the residual less the median. Published
    stacks subtract one typical error from a robust width instead. That is too high where the errors
    differ, as the foreground's do between the poles and the plane.
    """
    if len(residual) < FEWEST:
        return np.nan
    return float(np.quantile((residual - np.median(residual)) ** 2 - error**2, ONE_SIGMA))


def bootstrap(residual: Floats, error: Floats, group: Ints, objects: Ints, seed: int) -> Floats:
    """Each group's `usual_variance`, and then that of resamples of it. A small group has NaN.

    The sources behind one object share the foreground's error there. So a resample draws whole
    objects with replacement. Where they are few, it also draws the sources behind each.

    Args:
        objects: the one that each source lies behind. All of the control's have the same number.

    Returns:
        Shape (groups, 1 + `BOOTSTRAPS`).
    """

    def of_group(index: int) -> list[float]:
        rows = np.flatnonzero(group == index)
        if len(rows) < _FEWEST_TO_QUOTE:
            return [np.nan] * (1 + BOOTSTRAPS)
        rng = Stream.BOOTSTRAP.rng(seed, index)
        rows = rows[np.argsort(objects[rows], kind="stable")]
        _, starts, sizes = np.unique(objects[rows], return_index=True, return_counts=True)
        variances = [usual_variance(residual[rows], error[rows])]
        for _ in range(BOOTSTRAPS):
            chosen = rng.integers(len(sizes), size=len(sizes))
            owner = np.repeat(chosen, sizes[chosen])
            if len(sizes) < _FEWEST_TO_QUOTE:
                within = rng.integers(sizes[owner])
            else:
                first = np.cumsum(sizes[chosen]) - sizes[chosen]
                within = np.arange(len(owner)) - np.repeat(first, sizes[chosen])
            drawn = rows[starts[owner] + within]
            variances.append(usual_variance(residual[drawn], error[drawn]))
        return variances

    return np.array(thread_map(of_group, range(group.max() + 1)))


def turning(l: Floats) -> Callable[[float], Floats]:
    """A function that turns these longitudes by some share of the range that they cover.

    For the whole sky that range is the full circle. For a field, or several, the gaps between are
    skipped, so that a source that leaves one side comes back on the other.
    """
    order = np.argsort(l, kind="stable")
    around = np.append(l[order], l[order[0]] + 360)
    steps = np.diff(around)
    steps = np.where(steps > _GAP, np.median(steps), steps) + 1e-9  # so that they strictly rise
    covered, position = np.append(0, np.cumsum(steps)), np.empty(len(l))
    position[order] = covered[:-1]
    return lambda share: np.interp((position + share * covered[-1]) % covered[-1], covered, around)


def turned(
    around: Surroundings,
    sources: tuple[Floats, Floats, Floats],
    residual: Floats,
    error: Floats,
    turns: int,
) -> tuple[Floats, Ints]:
    """Each bin's usual excess variance, as the objects are turned in Galactic longitude.

    The turns are evenly spaced, and the first is none at all. It is the sources that are moved,
    the other way, which is the same and spares a new search tree.

    Args:
        sources: their l, b and redshift.

    Returns:
        The excess and the number of sources, each of shape (1 + turns, bins).
    """
    (l, b, redshift), bins = sources, len(around.edges) - 1
    turn = turning(l)

    def of_turn(number: int) -> Floats:
        vectors = unit_vectors(turn(number / (turns + 1)) if number else l, b)
        group = around.groups(around.places(vectors, redshift, near_only=True))
        members = [np.flatnonzero(group == index) for index in range(bins + 1)]
        variances = np.array([usual_variance(residual[rows], error[rows]) for rows in members])
        return np.array([variances[:-1] - variances[-1], [len(rows) for rows in members[:-1]]])

    excess, sizes = np.swapaxes(thread_map(of_turn, range(turns + 1)), 0, 1)
    return excess, sizes.astype(int)


def comparable(excess: Floats, sizes: Ints) -> Floats:
    """The excesses from `turned`, scaled to the real number of sources.

    The scatter of an estimate falls as 1 / √n, and each turn has its own n.
    """
    return excess * np.sqrt(sizes / sizes[0])


def p_values(excess: Floats, sizes: Ints) -> Floats:
    """For each bin, the share of the turns whose `comparable` excess is at least the real one's.

    The real one counts among them, and a turn without an estimate does not. With fewer than 20,
    no p-value could be small, and it is NaN.
    """
    scaled = comparable(excess, sizes)
    usable = np.isfinite(scaled).sum(axis=0)
    as_large = np.sum(scaled >= scaled[0], axis=0)
    return np.where(
        (usable >= 20) & np.isfinite(scaled[0]), as_large / np.maximum(usable, 1), np.nan
    )
