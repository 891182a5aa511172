"""The rows of one input, in the units of a Catalog, with all that cleaning has to know of them."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.columns import Roles
from ppl_faraday.catalog.disputes import Disputed
from ppl_faraday.catalog.formats.taylor import ERROR_SCALE, has_published_values, is_vizier_copy
from ppl_faraday.catalog.headings import heading
from ppl_faraday.catalog.positions import galactic
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.catalog.values import as_bytes, as_flags, as_labels, as_levels, cell_at
from ppl_faraday.errors import InputError

_LIKE_TAYLOR = re.compile(r"taylor\D{0,8}(20)?09|nvss", re.IGNORECASE)
_PULSAR = re.compile(r"(?<![a-z])(pulsars?|psr|msp|rrat|magnetar)(?![a-z])", re.IGNORECASE)
_GALACTIC = re.compile(
    r"(?<![a-z])(snrs?|supernova remnant|h[ _]?ii|h2 region|pne?|planetary nebula|pwn|"
    r"[hl]mxb|xrb|x-ray binary|microquasar|yso|star|galactic)(?![a-z])",
    re.IGNORECASE,
)
# These have a word of the last pattern in them, but lie outside the Galaxy.
_BEYOND = re.compile(r"galax|extra|nucle|agn|form|burst|quasi|hii[ _]?g", re.IGNORECASE)


def extract(
    roles: Roles, file: str, *, needs_error: bool
) -> tuple[dict[str, NDArray[Any]], NDArray[np.str_], Disputed]:
    """Each row's values, the names that its `catalog` indexes, and the rows with two positions.

    Text is UTF-8 bytes, and a value that all rows share is stored once.
    """
    size = len(roles.source.table)
    if "rm" not in roles:
        raise roles.missing("the rotation measure (rm)", "--column rm=NAME")
    rm, rm_err = _measurements(roles, needs_error)
    l, b, disputed = galactic(roles)
    names, catalog = _catalog_names(roles, file)
    pulsar, inside = _galactic_objects(roles)

    def optional(role: str, convert: Any, default: Any) -> NDArray[Any]:
        return convert(roles[role]) if role in roles else np.broadcast_to(default, size)

    rows = {
        "l": l,
        "b": b,
        "rm": rm,
        "rm_err": rm_err,
        "catalog": catalog,
        "source_id": optional("source_id", as_bytes, b""),
        "taylor": _taylors_rows(roles, names, catalog, rm, rm_err),
        "vip": optional("vip", as_flags, False),
        "scaled": np.broadcast_to(_errors_are_final(roles.source.head or roles.source.table), size),
        "pulsar": pulsar,
        "galactic": inside,
        "component": _hint(roles, "ncomp") > 1,
        "polint": _hint(roles, "polint"),
    }
    if "fracpol" in roles:
        rows["fracpol"] = _polarised_fraction(roles, names, catalog)
    if "tile" in roles:
        rows["tile"] = as_labels(roles["tile"])
    if "source_id" in roles:
        rows["pulsar"] = pulsar | _named_as_pulsars(roles.names["source_id"][0], rows["source_id"])
    if "pos_err" in roles:
        arcseconds = _hint(roles, "pos_err", u.arcsec, "deg")
        largest = 900  # no RM catalogue is coarser, so more is in another unit
        rows["pos_err"] = np.where(np.abs(arcseconds) <= largest, arcseconds, np.float32("nan"))
    if "host" in roles:
        rows["host"] = as_labels(roles["host"])
    if "maxfreq" in roles:
        rows["maxfreq"] = _max_frequency(roles)
    return rows, names, disputed


def _hint(roles: Roles, role: str, target: Any = None, unit: str = "") -> NDArray[np.float32]:
    """The numbers of a role on which no RM depends, so that a fault is only a warning."""
    if role not in roles:
        return np.broadcast_to(np.float32("nan"), len(roles.source.table))
    try:
        values = roles.measured(role, target, unit).values
    except InputError as error:
        roles.source.warnings.append(f"{role} counts as unknown: {error}")
        values = np.full(len(roles.source.table), np.nan)
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _polarised_fraction(
    roles: Roles, names: NDArray[np.str_], catalog: Ints
) -> NDArray[np.float32]:
    """Each row's fractional polarisation, or NaN where it is not a positive number.

    Without a unit, a catalogue's values are percentages if most of them exceed 1.
    """
    fraction = _hint(roles, "fracpol", u.one)
    fraction[~(fraction > 0) | np.isinf(fraction)] = np.nan
    if roles.unit("fracpol"):
        return fraction
    above = np.bincount(catalog[fraction > 1], minlength=len(names))
    in_percent = above > np.bincount(catalog[fraction <= 1], minlength=len(names))
    if in_percent.any():
        listed = ", ".join(names[in_percent])
        roles.source.notes.append(f"took the fractional polarisation of {listed} as a percentage.")
        fraction[in_percent[catalog]] /= 100
    return fraction


def _max_frequency(roles: Roles) -> NDArray[np.float32]:
    """The top of each row's band in Hz, or NaN."""
    hertz = _hint(roles, "maxfreq", u.Hz)
    lowest = 1e6  # no radio wave below it passes the ionosphere
    if (low := (hertz > 0) & (hertz < lowest)).any():
        roles.source.warnings.append(
            f"{cell_at(roles['maxfreq'], int(np.argmax(low)))}, which is under 1 MHz, so the "
            f"frequency counts as unknown in {counted(low.sum())}. Give its unit, as in "
            "--unit maxfreq=MHz."
        )
    hertz[(hertz < lowest) | np.isinf(hertz)] = np.nan
    return hertz


def _measurements(roles: Roles, needs_error: bool) -> tuple[Floats, Floats]:
    """The RMs and their errors, which are in the RMs' cells, in a column, or the mean of two."""
    rm = roles.measured("rm", RM_UNIT)
    if "rm_err" not in roles and rm.errors is None and needs_error:
        raise roles.missing(
            "the RM's error (rm_err)", "--column rm_err=NAME, or assume one with --missing-error"
        )
    if "rm_err" not in roles:
        return rm.values, np.full(len(rm.values), np.nan) if rm.errors is None else rm.errors
    sides = []
    for name in roles.names["rm_err"]:
        side = replace(roles, names={"rm_err": (name,)})
        # An error without a unit of its own is in the unit of the RM.
        sides.append(side.measured("rm_err", RM_UNIT, roles.unit("rm")).values)
    errors = sides[0] if len(sides) == 1 else np.abs(sides).mean(axis=0)
    return rm.values, errors if rm.errors is None else np.where(np.isnan(errors), rm.errors, errors)


def _catalog_names(roles: Roles, file: str) -> tuple[NDArray[np.str_], Ints]:
    source, table = roles.source, roles.source.head or roles.source.table
    names, index = np.array([""]), np.broadcast_to(np.int32(0), len(source.table))
    if "catalog" in roles:
        names, index = as_levels(roles["catalog"])
    if (blank := names == "").any():
        fallback = Path(re.sub(r"\.(gz|zip|bz2|xz)$", "", file, flags=re.IGNORECASE)).stem
        if is_vizier_copy(table, file):
            source.notes.append("recognised as VizieR's copy of Taylor 2009.")
            fallback = TAYLOR_2009
        names = np.where(blank, fallback, names)
    return names, index


def _taylors_rows(
    roles: Roles, names: NDArray[np.str_], catalog: Ints, rm: Floats, rm_err: Floats
) -> Mask:
    """The rows of Taylor 2009: under its bibcode, or with its values under a name like its own."""
    source, is_taylor = roles.source, names == TAYLOR_2009
    rm_column = roles.names["rm"][0]
    by_column = "nvss" in heading(rm_column).key and not is_taylor.any()
    for number, name in enumerate(names.tolist()):
        label = rm_column if by_column else name
        if not _LIKE_TAYLOR.search(label) or _errors_are_final(source.head or source.table):
            continue
        rows = catalog == number
        is_taylor[number] = has_published_values(rm[rows], rm_err[rows])
        if is_taylor[number]:
            source.notes.append(
                f"recognised {label!r} as Taylor 2009, by that name and its values."
            )
        elif by_column or "taylor" in name.lower():
            source.warnings.append(
                f"{label!r} lacks the published values of Taylor 2009, so its errors were not "
                f"scaled by {ERROR_SCALE}. To scale them, put {TAYLOR_2009} in a catalog column."
            )
    return is_taylor[catalog]


def _named_as_pulsars(column: str, names: NDArray[np.bytes_]) -> Mask:
    """The rows whose name begins with PSR, or that have a name in a column such as PSRJ."""
    start = np.char.lstrip(names.astype("S8")).astype("S3")
    if heading(column).key.startswith("psr"):
        return ~np.isin(start, [b"", b"*", b"-", b"--", b"nan"])
    return np.isin(start, [b"PSR", b"psr"])


def _galactic_objects(roles: Roles) -> tuple[Mask, Mask]:
    """The rows typed as pulsars, and as other objects within the Galaxy."""
    if "type" not in roles:
        return (np.broadcast_to(False, len(roles.source.table)),) * 2
    kinds, index = as_levels(roles["type"])
    pulsar = [bool(_PULSAR.search(kind)) for kind in kinds]
    inside = [bool(_GALACTIC.search(kind)) and not _BEYOND.search(kind) for kind in kinds]
    return np.array(pulsar)[index], np.array(inside)[index]


def _errors_are_final(table: Table) -> bool:
    """Whether this package wrote the errors. CSV and VOTable lose the keyword, not the columns."""
    for key, value in table.meta.items():
        if str(key).upper() == "ERRSCALD":
            return str(value).lower() in ("true", "t", "1")
    return {"rm_err", "catalog", "file", "row", "source_id"} <= set(table.colnames)
