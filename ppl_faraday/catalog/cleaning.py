"""Leaving out the rows that the model does not describe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_faraday.catalog.matching import crowded, nearest
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import MATCH_RADIUS, TAYLOR_2009, Catalog
from ppl_faraday.catalog.taylor import ERROR_SCALE
from ppl_faraday.errors import InputError

Mask = NDArray[np.bool_]

# In rad/m²: a hundred times the largest RM known, so only fill values such as 1e20 reach it.
_LARGEST = 1e8


@dataclass(frozen=True, kw_only=True)
class Cleaning:
    """What the reader does to the rows.

    Attributes:
        scale_taylor: multiply the errors of Taylor 2009 by 1.22.
        missing_error: the error in rad/m² to give rows whose own is missing or not positive.
            With None, those rows are left out.
        drop_pulsars: leave out pulsars, whose RMs cross only part of the Galaxy.
        drop_repeats: keep one of the rows that have the same position, RM and error.
        drop_components: keep only the strongest Faraday component of a source.
        drop_matches: keep only the smallest error of a source that several catalogues measure.
        match_radius: rows of different catalogues this close, in arcseconds, are one source.
    """

    scale_taylor: bool = True
    missing_error: float | None = None
    drop_pulsars: bool = True
    drop_repeats: bool = True
    drop_components: bool = True
    drop_matches: bool = False
    match_radius: float = MATCH_RADIUS

    def __post_init__(self) -> None:
        for name in ("missing_error", "match_radius"):
            value = getattr(self, name)
            if value is not None and not 0 < value < _LARGEST:
                raise InputError(f"{name} is {value}. Give a positive, finite number.")


def clean(catalog: Catalog, traits: dict[str, NDArray[Any]], cleaning: Cleaning) -> Catalog:
    """Apply each step in turn. Which rows stay never depends on their order.

    `traits` has, for each row, the flags `scaled`, `pulsar` and `component`, and the strengths
    `polint` and `fracpol` (NaN if unknown).
    """
    catalog = _set_errors(catalog, traits["scaled"], cleaning)
    component, strength = traits["component"], np.array([traits["polint"], traits["fracpol"]])
    left = np.arange(len(catalog))

    def drop(rows: Mask, reason: str) -> None:
        nonlocal catalog, left
        catalog, left = catalog.without(rows, reason), left[~rows]

    drop(np.isnan(catalog.l), "missing position")
    drop(~(np.abs(catalog.rm) < _LARGEST), "missing or unusable RM")
    drop(~_usable(catalog.rm_err), "missing or non-positive error")
    if cleaning.drop_pulsars:
        drop(traits["pulsar"][left], "pulsar")
    if cleaning.drop_repeats:
        drop(_repeats(catalog, component[left], strength[:, left]), "repeated row")
    if cleaning.drop_components:
        drop(_weaker(catalog, component[left], strength[:, left]), "weaker Faraday component")
    matched, beaten = _matches(catalog, cleaning.match_radius)
    if cleaning.drop_matches:
        drop(beaten, "better measured in another catalogue")
    elif matched.any():
        catalog = _noted(
            catalog,
            f"{counted(matched.sum())} lie within {cleaning.match_radius:g}″ of a row of another "
            "catalogue. Such rows share one extragalactic RM, as the multiscale model knows. The "
            "paper's model takes them as independent; --best-match leaves out the "
            f"{beaten.sum():,} with larger errors.",
        )
    return catalog


def _noted(catalog: Catalog, note: str) -> Catalog:
    return replace(catalog, notes=(*catalog.notes, note))


def _usable(error: NDArray[np.float64]) -> Mask:
    return (error > 0) & (error < _LARGEST)


def _set_errors(catalog: Catalog, scaled: Mask, cleaning: Cleaning) -> Catalog:
    error, usable = catalog.rm_err.copy(), _usable(catalog.rm_err)
    taylor = (catalog.catalog == TAYLOR_2009) & usable
    if cleaning.scale_taylor and (rows := taylor & ~scaled).any():
        error[rows] *= ERROR_SCALE
        note = f"Taylor 2009: multiplied the errors of {counted(rows.sum())} by {ERROR_SCALE}."
        catalog = _noted(catalog, note)
    if cleaning.scale_taylor and (rows := taylor & scaled).any():
        note = f"Taylor 2009: the errors of {counted(rows.sum())} are marked as scaled already."
        catalog = _noted(catalog, note)
    if cleaning.missing_error is not None and not usable.all():
        error[~usable] = cleaning.missing_error
        note = f"Gave {counted((~usable).sum())} without a usable error one of "
        catalog = _noted(catalog, f"{note}{cleaning.missing_error:g} rad/m².")
    return replace(catalog, rm_err=error)


def _runners_up(same: list[NDArray[Any]], rank: list[NDArray[Any]]) -> Mask:
    """All but the lowest-ranking row of each group that is equal in every array of `same`."""
    order = np.lexsort([*same, *rank][::-1])
    losers = np.zeros(len(order), bool)
    losers[order[1:]] = np.all([key[order][1:] == key[order][:-1] for key in same], axis=0)
    return losers


def _tie_breakers(catalog: Catalog) -> list[NDArray[Any]]:
    """Keys that order any two rows that differ, whichever came first."""
    vip = [] if catalog.vip is None else [~catalog.vip]
    values = [catalog.rm_err, np.abs(catalog.rm), catalog.rm, catalog.l, catalog.b]
    return [*vip, catalog.catalog, *values, catalog.source_id]


def _repeats(catalog: Catalog, component: Mask, strength: NDArray[np.float64]) -> Mask:
    # Single precision finds a row again after a trip through another file format.
    same = [x.astype(np.float32) for x in (catalog.l, catalog.b, catalog.rm, catalog.rm_err)]
    _, where, copies = np.unique(same[0] + 1j * same[1], return_inverse=True, return_counts=True)
    rows = np.flatnonzero(copies[where] > 1)
    repeats = np.zeros(len(catalog), bool)
    rank = [~component[rows], *_tie_breakers(catalog[rows]), *-strength[:, rows]]
    repeats[rows] = _runners_up([key[rows] for key in same], rank)
    return repeats


def _weaker(catalog: Catalog, component: Mask, strength: NDArray[np.float64]) -> Mask:
    rows = np.flatnonzero(component)
    parts = catalog[rows]
    # NaN sorts last, so a component of unknown strength loses to any other.
    rank = [*-strength[:, rows], parts.rm_err, *_tie_breakers(parts)]
    weaker = np.zeros(len(catalog), bool)
    weaker[rows] = _runners_up([parts.catalog, parts.l, parts.b], rank)
    return weaker


def _matches(catalog: Catalog, radius: float) -> tuple[Mask, Mask]:
    """The rows with a match in another catalogue, and those whose match has a smaller error."""
    matched, beaten = np.zeros(len(catalog), bool), np.zeros(len(catalog), bool)
    if np.all(catalog.catalog == catalog.catalog[:1]):
        return matched, beaten
    rows = np.flatnonzero(crowded(catalog.l, catalog.b, radius))
    near = catalog[rows]
    rows = rows[np.lexsort([near.rm_err, *_tie_breakers(near)][::-1])]
    l, b = catalog.l[rows], catalog.b[rows]
    names, label = np.unique(catalog.catalog[rows], return_inverse=True)
    for k in range(len(names)):
        own, others = np.flatnonzero(label == k), np.flatnonzero(label != k)
        index, apart = nearest(l[others], b[others], l[own], b[own])
        close = apart <= radius
        matched[rows[others[close]]] = True
        beaten[rows[others[close & (own[index] < others)]]] = True
    return matched, beaten
