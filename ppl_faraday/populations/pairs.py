"""Pairs of sources by their separation: how many there are, and how much their RMs differ.

No model enters the counts or the differences. `pair_table` measures them, and can apply the same
statistics to the differences that a fit simulates for the same pairs.

Every error is that of a jackknife over blocks of sky, since pairs that share a source, a host or a
patch of foreground are not independent. See `SkyBlocks`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table
from scipy.special import ndtri

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import chord_to_arcsec, unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.splits import shuffled_rows
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT, degrees_in
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.posterior import Posterior
from ppl_faraday.sphere.pixels import FINEST_NSIDE, finest_pixel

#: The default edges of the bins, in arcminutes.
EDGES = (0, 0.5, 1, 2, 3, 5, 8, 12, 20, 35, 60, 120)

#: The separations, in arcminutes, whose pairs measure the rate of chance. Few radio galaxies are
#: larger than the first, and most fields are wider than the second.
REFERENCE = (12.0, 40.0)

_COLUMNS = {
    "low": (u.arcmin, "the bin's lower edge, which belongs to it"),
    "high": (u.arcmin, "its upper edge"),
    "separation": (u.arcmin, "the mean separation of its pairs"),
    "pairs": (None, "the number of pairs; an estimate if the bin is subsampled"),
    "pairs_used": (None, "the number of pairs behind the statistics"),
    "subsampled": (None, "whether only a random subset of the sources was used"),
    "expected": (None, "the number of pairs that chance gives"),
    "physical": (None, "1 - expected / pairs"),
    "physical_err": (None, "its error"),
    "robust": (RM_UNIT, "the robust width of the RM differences, less the quoted errors"),
    "robust_err": (RM_UNIT, "its error"),
    "rms": (RM_UNIT, "their rms, less the quoted errors: the root of the structure function"),
    "rms_err": (RM_UNIT, "its error"),
    "median": (RM_UNIT, "the median size of the differences, with nothing taken off"),
    "noise": (RM_UNIT, "the rms quoted error of a difference"),
    "robust_fit": (RM_UNIT, "robust, as the fit predicts it"),
    "rms_fit": (RM_UNIT, "rms, as the fit predicts it"),
    "missed": (None, "whether robust_fit misses robust by over 20% and over three errors"),
}


def check_bins(bins: Any) -> Floats:
    """Edges in arcminutes, from numbers, angles, or text such as "0,30arcsec,5,2deg"."""

    def arcminutes(edge: Any) -> float:
        try:
            angle = edge if isinstance(edge, u.Quantity) else float(edge) * u.arcmin
        except (TypeError, ValueError):
            angle = edge
        return round(60 * degrees_in("an edge of bins", angle, 180), 10)

    listed = EDGES if bins is None else bins.split(",") if isinstance(bins, str) else bins
    edges = np.array([arcminutes(edge) for edge in listed] if np.iterable(listed) else [])
    if not 2 <= len(edges) <= 101 or not np.all(np.diff(edges) > 0):
        raise InputError(
            f"bins must be 2 to 101 rising edges in arcminutes or with a unit, as in "
            f"0,30arcsec,5,2deg, not {bins!r}."
        )
    return edges


class Pairs(NamedTuple):
    """Some pairs of sources, each listed once.

    Attributes:
        first, second: the two sources' numbers, shape (pairs,).
        separation: in arcminutes, shape (pairs,).
        weight: how many of the catalogue's pairs each stands for; 1 unless they are a subsample.
    """

    first: Ints
    second: Ints
    separation: Floats
    weight: float


def find_pairs(vectors: Floats, low: float, high: float, most: int) -> Pairs:
    """The pairs that are from `low` to `high` arcminutes apart, without the upper end.

    If over about `most` pairs are closer than `high`, only the first m of the n sources are
    searched, and each pair has the weight n (n − 1) / m (m − 1).

    Args:
        vectors: unit vectors in a random order, shape (sources, 3).
    """
    from scipy.spatial import KDTree

    size, chord = len(vectors), 2 * np.sin(np.radians(high / 60) / 2)
    tree, kept = KDTree(vectors, balanced_tree=False), size
    neighbours = tree.query_ball_point(vectors[:2000], chord, return_length=True) - 1
    if (total := size * neighbours.mean() / 2) > most:
        kept = max(2, int(size * np.sqrt(most / total)))
        tree = KDTree(vectors[:kept], balanced_tree=False)
    first, second = tree.query_pairs(chord, output_type="ndarray").T
    apart = chord_to_arcsec(np.sqrt(sum((x[first] - x[second]) ** 2 for x in vectors.T))) / 60
    inside = (apart >= low) & (apart < high)
    weight = 1.0 if kept == size else size * (size - 1) / (kept * (kept - 1))
    return Pairs(first[inside], second[inside], apart[inside], weight)


class SkyBlocks:
    """HEALPix pixels that are left out in turn, to give the error of a statistic of pairs.

    They are 7° wide, or at least three times the pairs' separation. In a small footprint they are
    halved until there are 24, counted as 1 / Σ (share of the sources)², or until they are 1.7′
    wide and would part most hosts.

    Args:
        pixels: each source's `finest_pixel`.
        separation: the largest of the pairs', in arcminutes.
    """

    def __init__(self, pixels: Ints, separation: float) -> None:
        widest = int(np.clip(np.log2(3518 / (3 * separation)), 0, 3))  # nside 1 is 3518′ wide
        for order in range(widest, 12):
            _, self._block, sizes = np.unique(
                pixels // (FINEST_NSIDE >> order) ** 2, return_inverse=True, return_counts=True
            )
            if len(pixels) ** 2 >= 24 * np.sum(sizes**2):
                break
        self._count = len(sizes)

    def error(self, first: Ints, second: Ints, influence: Floats) -> float:
        """The standard error of a statistic to which each pair adds its `influence`.

        The influences sum to zero. Leaving out block A lowers the statistic by T_A, their sum over
        the pairs with a source in A. A pair across two blocks is left out twice, so the sums C_AB
        over such pairs are taken off once:

            variance = K / (K − 1) (Σ_A T_A² − Σ_{A<B} C_AB²),

        which is never taken below half of its first term. K blocks hold pairs. With under 4 of
        them, or under 10 pairs, the error is NaN.
        """
        one, other = self._block[first], self._block[second]
        occupied = np.count_nonzero(np.bincount(np.append(one, other)))
        if occupied < 4 or len(first) < 10:
            return np.nan
        across = one != other
        totals = np.bincount(one, influence, self._count)
        one, other, influence = one[across], other[across], influence[across]
        totals += np.bincount(other, influence, self._count)
        link = np.minimum(one, other) * self._count + np.maximum(one, other)
        between = np.bincount(np.unique(link, return_inverse=True)[1], influence)
        variance = max(totals @ totals - between @ between, totals @ totals / 2)
        return float(np.sqrt(variance * occupied / (occupied - 1)))


def _chance(reference: Pairs, low: float, high: float) -> Floats:
    """What each reference pair adds to the number of chance pairs from `low` to `high` arcminutes.

    The number of chance pairs per unit of area falls with their separation θ, since more of the
    ring about a source lies outside the footprint. To first order it falls linearly, whatever the
    footprint's shape. The line through the N reference pairs, whose mean separation is t, is

        g(θ) = N / A (1 + λ (t − m) (θ − m) / v),

    where A is the area of the reference ring, and m and v are the mean and variance of θ over that
    area. Few pairs cannot measure a slope, so λ = 1 / (1 + v / N τ²) shrinks it. τ = 0.5′ is the
    size of t − m in fields some 3° across. The result sums to the integral of g over the bin.
    """

    def moment(power: int, inner: float, outer: float) -> float:
        return (outer ** (power + 2) - inner ** (power + 2)) / (power + 2)

    area, area_of_bin = moment(0, *REFERENCE), moment(0, low, high)
    mean = moment(1, *REFERENCE) / area
    variance = moment(2, *REFERENCE) / area - mean**2
    shrinkage = 1 / (1 + variance / (len(reference.first) * 0.5**2))
    slope = shrinkage * (reference.separation - mean) / variance
    return (
        reference.weight
        * (area_of_bin + slope * (moment(1, low, high) - mean * area_of_bin))
        / area
    )


def _counts(
    pairs: Pairs, reference: Pairs, low: float, high: float, blocks: SkyBlocks
) -> dict[str, Any]:
    """A bin's pairs against chance. Those beyond the start of `REFERENCE` are all chance."""
    used, total = len(pairs.first), pairs.weight * len(pairs.first)
    row: dict[str, Any] = {"pairs": round(total), "pairs_used": used}
    row["subsampled"] = pairs.weight > 1
    if low >= REFERENCE[0]:
        return row | {"expected": total, "physical": 0.0 if used else np.nan}
    if not len(reference.first):
        return row
    close = pairs.separation < REFERENCE[0]
    chance = _chance(reference, low, min(high, REFERENCE[0]))
    row["expected"] = max(chance.sum(), 0) + pairs.weight * np.sum(~close)
    if used:
        row["physical"] = share = 1 - row["expected"] / total
        row["physical_err"] = blocks.error(
            np.append(pairs.first, reference.first),
            np.append(pairs.second, reference.second),
            np.append((close - share) / used, -chance / total),
        )
    return row


def _signed_root(square: Any) -> Any:
    return np.sign(square) * np.sqrt(np.abs(square))


def _excesses(difference: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """For each pair, the values whose median is `robust`², and those whose mean is `rms`².

    With the difference Δ and its quoted variance n = σ₁² + σ₂², they are

        (Δ / 0.6745)² − n    and    Δ² − n.

    The first is under w² exactly if |Δ| < 0.6745 √(w² + n). That is so for half of the pairs if
    Δ ~ N(0, w² + n), however much their errors differ.
    """
    return (difference / ndtri(0.75)) ** 2 - noise, difference**2 - noise


def _widths(rows: Catalog, pairs: Pairs, blocks: SkyBlocks) -> dict[str, Any]:
    """The statistics of a bin's RM differences.

    The error of the median is Woodruff's: the share of pairs below it has an error e, and the
    quantiles at 1/2 ± 2e span four errors. That of the rms is likewise a quarter of the range
    that two errors of its square span, so both stay finite at zero.
    """
    first, second = pairs.first, pairs.second
    difference = rows.rm[first] - rows.rm[second]
    noise = rows.rm_err[first] ** 2 + rows.rm_err[second] ** 2
    robust, squares = _excesses(difference, noise)
    median, mean, two = np.median(robust), squares.mean(), np.array([-2, 2])
    below = robust <= median
    share_error = blocks.error(first, second, (below - below.mean()) / len(first))
    mean_error = blocks.error(first, second, (squares - mean) / len(first))
    row = {
        "separation": pairs.separation.mean(),
        "robust": _signed_root(median),
        "rms": _signed_root(mean),
        "median": np.median(np.abs(difference)),
        "noise": np.sqrt(noise.mean()),
    }
    if np.isfinite(share_error):
        share_error = max(share_error, 0.5 / np.sqrt(len(first)))  # that of independent pairs
        ends = np.quantile(robust, np.clip(0.5 + two * share_error, 0, 1))
        row["robust_err"] = np.ptp(_signed_root(ends)) / 4
        row["rms_err"] = np.ptp(_signed_root(mean + two * mean_error)) / 4
    return row


def _predicted(
    posterior: Posterior, rows: Catalog, chosen: dict[int, Ints], rng: np.random.Generator
) -> dict[int, tuple[float, float]]:
    """By bin, `robust` and `rms` of the fit's simulated differences for pairs of shape (2, n)."""
    if not chosen:
        return {}
    first, second = np.concatenate(list(chosen.values()), axis=1)
    noise = rows.rm_err[first] ** 2 + rows.rm_err[second] ** 2
    excesses = _excesses(posterior.differences(rows, first, second, rng), noise)
    robust, squares = np.reshape(excesses, (2, len(chosen), -1))
    widths = _signed_root(np.median(robust, axis=1)), _signed_root(squares.mean(axis=1))
    return dict(zip(chosen, zip(*widths, strict=True), strict=True))


def one_row_each(rows: Catalog, seed: int) -> Ints:
    """The best row of each source, in a random order that does not depend on the input's."""
    order = shuffled_rows(rows, seed)
    return order[leaders(rows)[order] == order]


def pair_table(
    sources: Catalog,
    edges: Sequence[float] | Floats = EDGES,
    posterior: Posterior | None = None,
    *,
    seed: int = 0,
    most_pairs: int = 1_000_000,
    draws: int = 10_000,
) -> Table:
    """The table that `pairs` returns. Its `meta` has the number of `sources`, and `notes`.

    Args:
        sources: the rows that `one_row_each` chooses, in its order.
        edges: in arcminutes.
        most_pairs: about the most that are held at once.
        draws: the simulated differences in each bin. 10,000 give its robust width to about 1.5%.
    """
    vectors, rng = unit_vectors(sources.l, sources.b), np.random.default_rng(seed)
    pixels, reference = finest_pixel(vectors), find_pairs(vectors, *REFERENCE, most_pairs)
    entries, chosen = [], {}
    for index, (low, high) in enumerate(pairwise(edges)):
        pairs, blocks = find_pairs(vectors, low, high, most_pairs), SkyBlocks(pixels, high)
        entry = {"low": float(low), "high": float(high)}
        entry |= _counts(pairs, reference, low, high, blocks)
        if len(pairs.first):
            entry |= _widths(sources, pairs, blocks)
            picks = np.resize(rng.permutation(len(pairs.first)), draws)
            chosen[index] = np.array([pairs.first[picks], pairs.second[picks]])
        entries.append(entry)
    names = list(_COLUMNS)[: -3 if posterior is None else -1]
    if posterior is not None:
        for index, (robust, rms) in _predicted(posterior, sources, chosen, rng).items():
            entries[index] |= {"robust_fit": robust, "rms_fit": rms}
    table = Table({name: [entry.get(name, np.nan) for entry in entries] for name in names})
    if posterior is not None:
        table["missed"] = _missed(table)
    for name in table.colnames:
        table[name].unit, table[name].description = _COLUMNS[name]
    table.meta.update(sources=len(sources), seed=int(seed), notes=_notes(table, reference))
    return table


def _missed(table: Table) -> Mask:
    miss = np.abs(table["robust_fit"] - table["robust"])
    return np.asarray((miss > 0.2 * np.abs(table["robust"])) & (miss > 3 * table["robust_err"]))


def _notes(table: Table, reference: Pairs) -> list[str]:
    """What a reader of the table has to know about this sample."""
    notes, ring = [], "{:g}′ to {:g}′ apart".format(*REFERENCE)
    if not table["pairs"].any():
        notes.append("No pair of sources lies in these bins.")
    elif table["low"][0] < REFERENCE[0]:
        if not len(reference.first):
            notes.append(f"No two sources are {ring}, so the rate of chance pairs is unknown.")
        elif len(reference.first) >= 30 and reference.separation.mean() < 23:
            # An unbounded field gives 28.5′, and fields 50′ across give 23′.
            notes.append(
                f"Pairs {ring} thin out so fast that the fields seem to be under a degree wide. "
                "The pairs expected by chance are then too few, and the physical share too high."
            )
    if thinned := int(table["subsampled"].sum()):
        notes.append(
            f"The pairs of {counted(thinned, 'bin')} are too many to list. They come from a random "
            "subset of the sources, and their number is scaled up to match."
        )
    return notes


def missed_ranges(table: Table) -> str:
    """The separations at which a fit's prediction is `missed`, as in "0′–1′ (too low)"."""
    runs: list[list[Any]] = []
    for row in table[table["missed"]]:
        side = "high" if row["robust_fit"] > row["robust"] else "low"
        if runs and runs[-1][1:] == [row["low"], side]:
            runs[-1][1] = row["high"]
        else:
            runs.append([row["low"], row["high"], side])
    return ", ".join(f"{low:g}′–{high:g}′ (too {side})" for low, high, side in runs)
