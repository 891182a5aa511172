"""A sample's other columns: as numbers, as redshifts and luminosities, and as groups."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.errors import InputError, check_choice

#: The columns that are taken for the redshift and for the luminosity, in this order.
REDSHIFTS = ("redshift", "z_best", "zbest", "z_spec", "z")
LUMINOSITIES = ("luminosity", "lum", "l144", "l_144", "l150", "l1400")

LARGEST_REDSHIFT = 20  # anything beyond is a fill value, such as 99
_LUMINOSITY_RANGE = (1e15, 1e33)  # W/Hz; no radio source lies outside

#: Fractional numbers with more distinct values than the first are binned, into quartiles unless
#: edges are given. No column may make more groups than the second.
_MOST_LEVELS, MOST_GROUPS = 12, 50


def column_names(rows: Catalog) -> dict[str, str]:
    """Every column that `Catalog.column` has, by its name in lower case."""
    spellings = {name.lower(): name for table in rows.tables.values() for name in table.colnames}
    return spellings | {name: spellings.get(name, name) for name in ROW_FIELDS}


def first_of(rows: Catalog, names: Iterable[str]) -> str | None:
    """The first of some usual names that the sample has."""
    known = column_names(rows)
    return next((known[name] for name in names if name in known), None)


def column(rows: Catalog, name: str) -> np.ma.MaskedArray:
    """One value for each row; masked where it is missing, blank or not finite."""
    known = column_names(rows)
    if not isinstance(name, str) or name.lower() not in known:
        close = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f" Did you mean {known[close[0]]!r}?" if close else ""
        raise InputError(
            f"the sample has no column {name!r}.{hint} It has {', '.join(known.values())}."
        )
    try:
        values = rows.column(name)
    except (TypeError, ValueError) as error:
        raise InputError(f"the column {name!r} must hold one number or word a row.") from error
    if values.dtype.kind in "iufb":
        return np.ma.masked_where(~np.isfinite(values.filled(0)), values)
    text = np.char.strip(np.ma.getdata(values).astype(str))
    return np.ma.array(text, mask=np.ma.getmaskarray(values) | np.isin(text, ["", "nan", "None"]))


def numbers(rows: Catalog, name: str, remedy: str = "Choose another column.") -> Floats:
    """A column as numbers, with NaN where one is missing."""
    values = column(rows, name)
    if values.dtype.kind not in "iufb":
        raise InputError(f"the column {name!r} does not hold numbers. {remedy}")
    return np.ma.filled(values.astype(float), np.nan)


def redshifts(rows: Catalog, name: str) -> Floats:
    """Each row's redshift, with NaN where it has no possible one."""
    z = numbers(rows, name, "Name another with --redshift.")
    return np.where((z >= 0) & (z <= LARGEST_REDSHIFT), z, np.nan)


def _in_unit(rows: Catalog, name: str, unit: str, quantity: str, option: str) -> Floats:
    """A column of some quantity in this unit, which it is taken to have if it declares none."""
    values = numbers(rows, name, f"Name another with {option}.")
    for file, table in rows.tables.items():
        for column in table.itercols():
            if column.info.name.lower() == name.lower() and column.info.unit:
                try:
                    values[rows.file == file] = column.info.unit.to(unit, values[rows.file == file])
                except (u.UnitsError, ValueError) as error:
                    raise InputError(
                        f"{file}: {name} is in {column.info.unit}, which is no {quantity} in "
                        f"{unit}."
                    ) from error
    return values


def fluxes(rows: Catalog, name: str) -> Floats:
    """Each row's flux density in Jy, with NaN where it has no positive one."""
    values = _in_unit(rows, name, "Jy", "flux density", "--flux")
    return np.where(values > 0, values, np.nan)


def luminosities(rows: Catalog, name: str) -> Floats:
    """Each row's luminosity in W/Hz, with NaN where it has no possible one."""
    values = _in_unit(rows, name, "W/Hz", "luminosity", "--luminosity")
    possible = (values > _LUMINOSITY_RANGE[0]) & (values < _LUMINOSITY_RANGE[1])
    if possible.sum() < np.sum(values > 0) / 2 or not possible.any():
        raise InputError(
            f"{name} does not hold radio luminosities in W/Hz. Convert it, if it is a logarithm or "
            "in another unit, or pass --luminosity none."
        )
    return np.where(possible, values, np.nan)


def cosmology_of(given: Any) -> Any:
    """One of astropy's cosmologies, from itself or its name. "DEFROST" is the one of that code."""
    from astropy.cosmology import FLRW, FlatLambdaCDM, realizations

    if isinstance(given, FLRW):
        return given
    check_choice("cosmology", given, (*realizations.available, "DEFROST"))
    if given == "DEFROST":
        return FlatLambdaCDM(H0=70.2, Om0=0.272, name=given)
    return getattr(realizations, given)


def possible(rows: Catalog, name: str) -> np.ma.MaskedArray:
    """`column`, with impossible values masked too if its name is a redshift's."""
    values = column(rows, name)
    if name.lower() in REDSHIFTS and values.dtype.kind in "iuf":
        return np.ma.masked_invalid(redshifts(rows, name))
    return values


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


def grouped(values: np.ndarray, name: str) -> Grouping:
    """A group for each value, or for numbers with many values, quartiles."""
    levels, index = np.unique(values, return_inverse=True)
    if values.dtype.kind in "iuf":
        whole = np.all(levels == np.round(levels))
        if len(levels) > (MOST_GROUPS if whole else _MOST_LEVELS):
            return quantile_bins(values.astype(float), 4)
        levels = levels.astype(int) if whole and np.abs(levels).max() < 2**53 else levels
    if len(levels) > MOST_GROUPS:
        raise InputError(
            f"{name} has {len(levels):,} different values, and at most {MOST_GROUPS} groups can "
            "be fitted. Merge some, or choose another column."
        )
    return Grouping([str(level) for level in levels], index)
