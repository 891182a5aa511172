"""Leaving out the rows that the model does not describe."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import coarse_pairs, position_errors, surveys_at
from ppl_faraday.catalog.formats.taylor import ERROR_SCALE, ROUNDING, lacks_factor
from ppl_faraday.catalog.matching import ARCSEC, crowded, nearest, unit_vectors
from ppl_faraday.catalog.pool import Pool
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import MATCH_RADIUS, TAYLOR_2009
from ppl_faraday.catalog.where import Condition
from ppl_faraday.errors import InputError

#: Why a row is left out, with the advice for an input that loses all its rows.
CUT, DISPUTED = "cut by --where", "l, b and ra, dec disagree"
REMEDIES = {
    CUT: "Loosen the condition.",
    DISPUTED: "Choose a pair with --column l=NAME or --column ra=NAME.",
    "missing or non-positive error": "Add errors, or assume one with --missing-error.",
    "pulsar": "Pulsars lie inside the Galaxy; --keep-galactic uses them anyway.",
    "Galactic object": "They lie inside the Galaxy; --keep-galactic uses them anyway.",
    "missing position": "Check the coordinate columns.",
    "missing or unusable RM": "Check the RM column.",
}

# Values that differ by less than this share are one number that has been through other formats.
_SAME = 2e-5

# In rad/m²: a hundred times the largest RM known, so only fill values such as 1e20 reach it.
_LARGEST = 1e8


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """What the reader does to the rows.

    Attributes:
        scale_taylor: multiply the errors of Taylor 2009 by 1.22.
        missing_error: the error in rad/m² to give rows whose own is missing or not positive.
            With None, those rows are left out.
        drop_pulsars: leave out pulsars and other objects within the Galaxy, whose RMs cross only
            part of it.
        drop_repeats: keep one of the rows that have the same position, RM and error, even if
            one is a copy in another catalogue.
        drop_components: keep only the strongest Faraday component of a source.
        drop_matches: keep only the smallest error of a source that several catalogues measure.
        match_radius: rows of different catalogues this close, in arcseconds, are one source.
            By default it is 30, and more for catalogues whose positions prove coarse.
        where: keep only the rows that meet a condition such as "snr >= 8 and good", or several.
        best_per: of a catalogue's rows with one value in this column, keep the smallest error.
    """

    scale_taylor: bool = True
    missing_error: float | None = None
    drop_pulsars: bool = True
    drop_repeats: bool = True
    drop_components: bool = True
    drop_matches: bool = False
    match_radius: float | None = None
    where: str | Sequence[str] = ()
    best_per: str | None = None

    @property
    def conditions(self) -> list[Condition]:
        """`where`, parsed."""
        several = isinstance(self.where, list | tuple)
        return [Condition.parse(text) for text in (self.where if several else [self.where])]  # type: ignore[arg-type]

    @property
    def radius(self) -> float:
        """The match radius between catalogues that are not coarse."""
        return self.match_radius or MATCH_RADIUS

    def __post_init__(self) -> None:
        _ = self.conditions
        for name in ("missing_error", "match_radius"):
            value = getattr(self, name)
            if value is not None and not 0 < value < _LARGEST:
                raise InputError(f"{name} is {value}. Give a positive, finite number.")


def clean(pool: Pool, cleaning: Cleaning) -> None:
    """Apply each step in turn. Which rows stay never depends on their order."""
    pool.drop(pool["cut"], CUT)
    _set_errors(pool, cleaning)
    pool.drop(pool["disputed"], DISPUTED)
    pool.drop(np.isnan(pool["l"]), "missing position")
    pool.drop(~(np.abs(pool["rm"]) < _LARGEST), "missing or unusable RM")
    pool.drop(~_usable(pool["rm_err"]), "missing or non-positive error")
    if cleaning.drop_pulsars:
        pool.drop(pool["pulsar"], "pulsar")
        pool.drop(pool["galactic"], "Galactic object")
    if cleaning.scale_taylor:
        _scale_copies_of_taylor(pool, cleaning.radius)
    if cleaning.drop_repeats:
        pool.drop(_repeats(pool), "repeated row")
        pool.drop(_copies(pool, cleaning.radius), "repeated row of another catalogue")
    if cleaning.drop_components:
        pool.drop(_weaker(pool), "weaker Faraday component")
    if cleaning.best_per:
        pool.drop(_worse(pool), f"not the best row of its {cleaning.best_per}")
    matched, beaten = _matches(pool, cleaning.radius)
    if cleaning.match_radius is None:
        pairs = _coarse_matches(pool)
        rank = np.argsort(_by_error(pool, pairs.ravel())).reshape(pairs.shape)
        matched[pairs] = True
        beaten[np.where(rank[0] > rank[1], *pairs)] = True
    if cleaning.drop_matches:
        pool.drop(beaten, "better measured in another catalogue")
    elif matched.any():
        pool.notes.append(
            f"{counted(matched.sum())} lie within {cleaning.radius:g}″ of a row of another "
            f"catalogue{', or within a coarse position’s error' * bool(pool.position_errors)}, "
            "and so measure the same source. A fit counts such a source once."
        )


def _usable(error: Floats) -> Mask:
    return (error > 0) & (error < _LARGEST)


def _set_errors(pool: Pool, cleaning: Cleaning) -> None:
    error, scaled, notes = pool.values["rm_err"], pool.values["scaled"], pool.notes
    usable, wanted = _usable(error), ~pool.values["cut"]
    taylor = pool.values["taylor"] & usable & wanted
    if cleaning.scale_taylor and (rows := taylor & ~scaled).any():
        error[rows] *= ERROR_SCALE
        notes.append(
            f"Taylor 2009: multiplied the errors of {counted(rows.sum())} by {ERROR_SCALE}."
        )
    if cleaning.scale_taylor and (rows := taylor & scaled).any():
        notes.append(
            f"Taylor 2009: the errors of {counted(rows.sum())} are marked as scaled already."
        )
    if cleaning.missing_error is not None and (rows := wanted & ~usable).any():
        error[rows] = cleaning.missing_error
        note = f"Gave {counted(rows.sum())} without a usable error one of "
        notes.append(f"{note}{cleaning.missing_error:g} rad/m².")


def _runners_up(same: list[NDArray[Any]], rank: list[NDArray[Any]]) -> Mask:
    """All but the lowest-ranking row of each group that is equal in every array of `same`."""
    order = np.lexsort([*same, *rank][::-1])
    losers = np.zeros(len(order), bool)
    losers[order[1:]] = np.all([key[order][1:] == key[order][:-1] for key in same], axis=0)
    return losers


def _marked(pool: Pool, places: Ints) -> Mask:
    mask = np.zeros(len(pool.left), bool)
    mask[places] = True
    return mask


def _shared(keys: NDArray[Any]) -> Ints:
    """The places whose key is not the only one of its value."""
    order = np.argsort(keys)
    keys = keys[order]
    same = keys[1:] == keys[:-1]
    return (
        np.sort(order[np.append(same, False) | np.append(False, same)]) if same.any() else order[:0]
    )


def _tie_breakers(pool: Pool, places: Ints) -> list[NDArray[Any]]:
    """Keys that order any two rows that differ, whichever came first."""
    vip, catalog, error, rm, *rest = pool.at(
        places, "vip", "catalog", "rm_err", "rm", "l", "b", "source_id"
    )
    return [~vip, catalog, error, np.abs(rm), rm, *rest]


def _weakness(pool: Pool, places: Ints) -> list[NDArray[Any]]:
    """NaN sorts last, so a component of unknown strength loses to any other."""
    return [-strength for strength in pool.at(places, "polint", "fracpol")]


def _repeats(pool: Pool) -> Mask:
    # Single precision finds a row again after a trip through another file format.
    position = np.column_stack([pool[name].astype(np.float32) + 0 for name in ("l", "b")])
    places = _shared(position.view(np.int64)[:, 0])
    same = [values.astype(np.float32) for values in pool.at(places, "l", "b", "rm", "rm_err")]
    (component,), ties = pool.at(places, "component"), _tie_breakers(pool, places)
    rank = [~component, ties[0], _standing(pool)[ties[1]], *ties[2:], *_weakness(pool, places)]
    return _marked(pool, places[_runners_up(same, rank)])


def _standing(pool: Pool) -> Ints:
    """Each catalogue's claim to be the original: Taylor's first, then bibcodes by their year."""
    return np.argsort(np.argsort(pool.catalogs != TAYLOR_2009, kind="stable"))


def _same_rm(pool: Pool, radius: float) -> Ints:
    """The pairs of places with one RM at one position, shape (2, pairs). One input has none."""
    if len(pool.files) == len(pool.catalogs) == 1 or not len(pool.left):
        return np.zeros((2, 0), int)
    from scipy.spatial import KDTree

    points = np.column_stack(
        [unit_vectors(pool["l"], pool["b"]) / (radius * ARCSEC), np.arcsinh(pool["rm"]) / _SAME]
    )
    return KDTree(points, balanced_tree=False).query_pairs(1, output_type="ndarray").T


def _scale_copies_of_taylor(pool: Pool, radius: float) -> None:
    """Give Taylor's factor to the rows that repeat one of Taylor's without it."""
    if pool["taylor"].all() or not pool["taylor"].any():
        return
    pairs = _same_rm(pool, radius)
    pairs = np.hstack([pairs, pairs[::-1]])
    error, taylor = pool.at(pairs, "rm_err", "taylor")
    copies = np.unique(pairs[1, taylor[0] & ~taylor[1] & lacks_factor(error[1], error[0])])
    if len(copies):
        pool.values["rm_err"][pool.left[copies]] *= ERROR_SCALE
        pool.notes.append(
            f"Copies of Taylor 2009: multiplied the errors of {counted(len(copies))} by "
            f"{ERROR_SCALE}."
        )


def _copies(pool: Pool, radius: float) -> Mask:
    """Rows that another catalogue or file has too: the same source, RM and error.

    Errors may differ by the factor that is applied to Taylor's.
    """
    pairs = _same_rm(pool, radius)
    error, catalog, file, vip = pool.at(pairs, "rm_err", "catalog", "file", "vip")
    taylor = pool.at(pairs, "taylor")[0].any(axis=0)
    low, high = np.sort(error, axis=0)
    reach = np.where(taylor, ROUNDING, _SAME * high)
    same = (high - low <= reach) | (np.abs(high - ERROR_SCALE * low) <= reach)
    same &= (catalog[0] != catalog[1]) | (file[0] != file[1])
    ties = _tie_breakers(pool, pairs.ravel())
    keys = [
        ~vip.ravel(),
        _standing(pool)[catalog.ravel()],
        -error.ravel(),
        *ties[3:],
        pairs.ravel(),
    ]
    rank = np.argsort(np.lexsort(keys[::-1])).reshape(pairs.shape)
    swapped = rank[0] > rank[1]
    original, copy = np.where(swapped, catalog[::-1], catalog)[:, same]
    counts = Counter(zip(pool.catalogs[copy], pool.catalogs[original], strict=True))
    for (one, other), count in sorted(counts.items()):
        if one != other:
            pool.notes.append(f"{one} repeats {counted(count)} of {other}, value for value.")
    return _marked(pool, np.where(swapped, *pairs)[same])


def _catalogs_of_lobes(pool: Pool, places: Ints) -> Ints:
    """The catalogues whose components, at these places, are lobes that were given one position.

    Faraday components have strengths, and RMs that differ. Here none has a strength, and most of
    ten or more pairs agree within three errors.
    """
    places = places[np.lexsort(pool.at(places, "rm", "b", "l", "catalog"))]
    pairs = np.array([places[:-1], places[1:]])
    together = [values[0] == values[1] for values in pool.at(pairs, "catalog", "l", "b")]
    pairs = pairs[:, np.all(together, axis=0)]
    catalog, rm, error = pool.at(pairs, "catalog", "rm", "rm_err")
    no_strength = np.isnan(pool.at(pairs, "polint", "fracpol")).all(axis=(0, 1))
    alike = no_strength & (rm[1] - rm[0] < 3 * np.hypot(*error))
    count = np.bincount(catalog[0])
    return np.flatnonzero((count >= 10) & (np.bincount(catalog[0], alike) > count / 2))


def _weaker(pool: Pool) -> Mask:
    places = np.flatnonzero(pool["component"])
    places = places[~np.isin(pool["catalog"][places], _catalogs_of_lobes(pool, places))]
    rank = [*_weakness(pool, places), *pool.at(places, "rm_err"), *_tie_breakers(pool, places)]
    return _marked(pool, places[_runners_up(pool.at(places, "catalog", "l", "b"), rank)])


def _worse(pool: Pool) -> Mask:
    """All but the smallest error of each identifier. A blank one identifies nothing."""
    named = np.flatnonzero(pool["identifier"] != b"")
    places = named[_shared(*pool.at(named, "identifier"))]
    rank = [*pool.at(places, "rm_err"), *_tie_breakers(pool, places)]
    return _marked(pool, places[_runners_up(pool.at(places, "catalog", "identifier"), rank)])


def _by_error(pool: Pool, places: Ints) -> Ints:
    """The order of some places, from the smallest error up."""
    return np.lexsort([*pool.at(places, "rm_err"), *_tie_breakers(pool, places)][::-1])


def _coarse_matches(pool: Pool) -> Ints:
    """Set the `position_errors`, and return the pairs of places that they match; (2, pairs)."""
    label, stated, pool.position_errors = pool["catalog"], {}, {}
    if "pos_err" in pool.values:
        known = pool["pos_err"] > 0
        for number in np.unique(label[known]):
            errors = pool["pos_err"][known & (label == number)]
            stated[str(pool.catalogs[number])] = float(np.median(errors))
    if np.all(label == label[:1]) and max(stated.values(), default=0) < MATCH_RADIUS / 2:
        return np.zeros((2, 0), int)
    surveys = surveys_at(pool["l"], pool["b"], label, pool.catalogs)
    pool.position_errors = position_errors(surveys, stated, MATCH_RADIUS)
    if pool.position_errors:
        listed = ", ".join(f"{name} ({e:.0f}″)" for name, e in sorted(pool.position_errors.items()))
        pool.notes.append(f"Coarse positions, which are matched at their own accuracy: {listed}.")
    pairs = coarse_pairs(surveys, pool.position_errors, MATCH_RADIUS)
    return np.array(list(pairs), int).reshape(-1, 2).T


def _matches(pool: Pool, radius: float) -> tuple[Mask, Mask]:
    """The rows with a match in another catalogue, and those whose match has a smaller error."""
    matched, beaten = np.zeros((2, len(pool.left)), bool)
    if np.all(pool["catalog"] == pool["catalog"][:1]):
        return matched, beaten
    rows = np.flatnonzero(crowded(pool["l"], pool["b"], radius))
    rows = rows[_by_error(pool, rows)]
    l, b, catalog = pool.at(rows, "l", "b", "catalog")
    names, label = np.unique(catalog, return_inverse=True)
    for k in range(len(names)):
        members, others = np.flatnonzero(label == k), np.flatnonzero(label != k)
        index, apart = nearest(l[others], b[others], l[members], b[members])
        close = apart <= radius
        matched[rows[others[close]]] = True
        beaten[rows[others[close & (members[index] < others)]]] = True
    return matched, beaten
