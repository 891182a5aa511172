"""Finding the range of RMs around zero that a catalogue has left out, as for its leakage."""

import numpy as np
from scipy.special import betainc

from ppl_faraday._types import Floats
from ppl_faraday.kernels.tree import Tree

#: So many rows on each side of a gap show how many it should hold, and so many may lie within it.
_FLANK, _MOST_STRAYS = 20, 5

#: The gap must be this improbable by chance, judged from each side alone, and from both together.
_CHANCE_FROM_EACH, _CHANCE_FROM_BOTH = 0.01, 1e-8

#: So many rows must have one of their nearest neighbours on the other side of the gap.
_CROSSINGS, _NEIGHBOURS = 3, 8


def find_gap(rm: Floats, vectors: Floats) -> tuple[float, float]:
    """The two ends of a catalogue's gap around zero, which are RMs of its rows; (0, 0) for none.

    A candidate runs from one of the highest negative RMs to one of the lowest positive ones. It has
    the width W, and m rows inside. On one side, the next k rows span the range S. If the RMs had an
    even density there, S / (S + W) would have the distribution Beta(k, m + 1). That gives the
    chance of so empty a range, and the least probable candidate is taken.

    Two fields with different foregrounds also leave a range empty. So it counts as a gap only if
    neighbours on the sky lie on both sides of it.

    Args:
        rm, vectors: the rows' RMs and unit vectors; shapes (rows,) and (rows, 3).
    """
    values = np.sort(rm)
    last_negative = int(np.sum(values < 0)) - 1
    first_positive = int(np.sum(values <= 0))
    candidates = [
        (_chance(values, low, high), values[low], values[high])
        for low in range(last_negative, max(last_negative - _MOST_STRAYS - 1, 0), -1)
        for high in range(first_positive, min(low + _MOST_STRAYS + 2, len(values) - 1))
    ]
    chance, low_end, high_end = min(candidates, default=(1.0, 0.0, 0.0))
    if chance > _CHANCE_FROM_BOTH:
        return 0.0, 0.0
    below = rm <= low_end
    neighbours = Tree.of(vectors).nearest(vectors[below], min(_NEIGHBOURS + 1, len(rm)))
    crossings = np.sum((rm[neighbours] >= high_end).any(axis=1))
    return (float(low_end), float(high_end)) if crossings >= _CROSSINGS else (0.0, 0.0)


def _chance(values: Floats, low: int, high: int) -> float:
    """That of a range as empty as the one between these places of the sorted `values`.

    RMs that were rounded leave a range of one unit empty, or two if zero stands for no value.
    """
    flanks = values[max(low - _FLANK, 0) : low + 1], values[high : high + _FLANK + 1]
    near = np.unique(values[max(low - 50 * _FLANK, 0) : high + 50 * _FLANK])
    rounding = np.diff(near).min()
    width = values[high] - values[low] - 2 * rounding
    if width <= 0:
        return 1.0
    spans = np.array([np.ptp(flank) for flank in flanks]) + rounding
    counts = np.array([len(flank) - 1 for flank in flanks])
    chances = betainc(counts, high - low, spans / (spans + width))
    return float(chances.prod()) if chances.max() < _CHANCE_FROM_EACH else 1.0
