"""The rows of one input, in the units of a Catalog, with all that cleaning has to know of them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.columns import Roles
from ppl_faraday.catalog.disputes import Disputed
from ppl_faraday.catalog.formats.taylor import ERROR_SCALE, is_vizier_copy
from ppl_faraday.catalog.headings import heading
from ppl_faraday.catalog.positions import galactic
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.catalog.units import RM_UNIT, factor
from ppl_faraday.catalog.values import (
    as_bytes,
    as_flags,
    as_floats,
    as_labels,
    as_levels,
    cell_at,
    with_errors,
)
from ppl_faraday.errors import InputError

#: What catalogues write for a missing value.
_PLACEHOLDERS = np.array([999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999], np.float32)
_LIKE_TAYLOR = re.compile(r"taylor\D{0,8}(20)?09", re.IGNORECASE)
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

    def strength(column: Any) -> NDArray[np.float32]:
        with np.errstate(over="ignore"):
            return as_floats(column)[0].astype(np.float32)

    rows = {
        "l": l,
        "b": b,
        "rm": rm,
        "rm_err": rm_err,
        "catalog": catalog,
        "source_id": optional("source_id", as_bytes, b""),
        "vip": optional("vip", as_flags, False),
        "scaled": np.broadcast_to(_errors_are_final(roles.source.head or roles.source.table), size),
        "pulsar": pulsar,
        "galactic": inside,
        "component": optional("ncomp", lambda column: as_floats(column)[0] > 1, False),
        "polint": optional("polint", strength, np.float32("nan")),
        "fracpol": optional("fracpol", strength, np.float32("nan")),
    }
    if "host" in roles:
        rows["host"] = as_labels(roles["host"])
    if "maxfreq" in roles:
        rows["maxfreq"] = _max_frequency(roles)
    return rows, names, disputed


def _max_frequency(roles: Roles) -> NDArray[np.float32]:
    """The top of each row's band in Hz. No RM depends on it, so a fault is only a warning."""
    try:
        values = as_floats(roles["maxfreq"])[0]
        scale = factor(roles.unit("maxfreq") or "Hz", u.Hz, "maxfreq")
    except InputError as error:
        roles.source.warnings.append(f"its frequencies count as unknown: {error}")
        return np.broadcast_to(np.float32("nan"), len(roles.source.table))
    with np.errstate(over="ignore"):
        hertz = np.multiply(values, scale, out=values).astype(np.float32)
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
    """The RMs and their errors, which may be in a column of their own or follow a ± sign."""
    values, errors, unreadable = with_errors(roles["rm"])
    rm = _checked(roles, "rm", values, unreadable)
    if errors is not None:
        errors *= factor(roles.unit("rm") or "rad/m2", RM_UNIT, "rm")
    if "rm_err" in roles:
        values, signed, unreadable = with_errors(roles["rm_err"])
        listed = _checked(
            roles, "rm_err", values if signed is None else np.fmin(values, signed), unreadable
        )
        return rm, listed if errors is None else np.where(np.isnan(listed), errors, listed)
    if errors is None and needs_error:
        raise roles.missing(
            "the RM's error (rm_err)", "--column rm_err=NAME, or assume one with --missing-error"
        )
    return rm, np.full(len(rm), np.nan) if errors is None else errors


def _checked(roles: Roles, role: str, values: Floats, unreadable: Mask) -> Floats:
    source = roles.source
    if unreadable.any():
        problem = f"{cell_at(roles[role], int(np.argmax(unreadable)))}, which is not a number"
        if np.isnan(values).all():
            raise InputError(f"{problem}. Choose a numeric column with --column {role}=NAME.")
        source.warnings.append(
            f"{problem}; {role} counts as missing in {counted(unreadable.sum())}."
        )
    with np.errstate(over="ignore"):
        suspect = np.isin(np.abs(values).astype(np.float32), _PLACEHOLDERS)
    suspect |= values == (-999 if role == "rm" else 999)
    if (suspect := suspect & ((values > 0) | (role == "rm"))).any():
        source.warnings.append(
            f"{cell_at(roles[role], int(np.argmax(suspect)))}, which looks like a placeholder "
            f"({counted(suspect.sum())} in all). It was taken as measured; if it is not, blank it."
        )
    # An error without a unit of its own is in the unit of the RM.
    unit = roles.unit(role) or roles.unit("rm")
    if unit and (scale := factor(unit, RM_UNIT, role)) != 1:
        source.notes.append(f"converted {role} from {unit} to rad/m².")
        return values * scale
    return values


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
    lookalike = next(filter(_LIKE_TAYLOR.search, names.tolist()), None)
    if "nvss" in heading(roles.names["rm"][0]).key and TAYLOR_2009 not in names:
        lookalike = roles.names["rm"][0]
    if lookalike and not _errors_are_final(table):
        source.warnings.append(
            f"{lookalike!r} may be Taylor 2009, but its errors were not scaled by {ERROR_SCALE}. "
            f"To scale them, put {TAYLOR_2009} in a catalog column."
        )
    return names, index


def _galactic_objects(roles: Roles) -> tuple[Mask, Mask]:
    """The rows typed as pulsars, and as other objects within the Galaxy."""
    if "type" not in roles:
        if heading(roles.names.get("source_id", ("",))[0]).key.startswith("psr"):
            roles.source.warnings.append(
                "its rows are named as pulsars, whose RMs cross only part of the Galaxy. Having no "
                "type column, they were kept: do not fit the foreground to them."
            )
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
