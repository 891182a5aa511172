"""The rows of one input, in the units and types of a Catalog."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday.catalog.columns import Roles
from ppl_faraday.catalog.positions import galactic
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.catalog.taylor import ERROR_SCALE, is_vizier_copy
from ppl_faraday.catalog.units import RM_UNIT, factor
from ppl_faraday.catalog.values import as_flags, as_floats, as_text, cell_at
from ppl_faraday.errors import InputError

_PLACEHOLDERS = np.array([999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999], np.float32)
_LIKE_TAYLOR = re.compile(r"taylor\D{0,8}(20)?09", re.IGNORECASE)
_PULSAR = re.compile(r"(?<![a-z])(pulsars?|psr|msp)(?![a-z])", re.IGNORECASE)


def extract(roles: Roles, file: str, *, needs_error: bool) -> dict[str, NDArray[Any]]:
    """The per-row fields of a Catalog, and the traits that cleaning uses."""
    table = roles.source.table
    if "rm" not in roles:
        raise roles.missing("the rotation measure (rm)", "--column rm=NAME")
    if "rm_err" not in roles and needs_error:
        raise roles.missing(
            "the RM's error (rm_err)", "--column rm_err=NAME, or assume one with --missing-error"
        )
    l, b = galactic(roles)
    return {
        "l": l,
        "b": b,
        "rm": _measurement(roles, "rm"),
        "rm_err": _measurement(roles, "rm_err"),
        "catalog": _catalog_names(roles, file),
        "file": np.full(len(table), file),
        "row": np.arange(len(table), dtype=np.int64),
        "source_id": _text(roles, "source_id"),
        "vip": as_flags(roles["vip"]) if "vip" in roles else np.zeros(len(table), bool),
        "scaled": np.full(len(table), _errors_are_final(table)),
        "pulsar": _pulsars(roles),
        "component": _numbers(roles, "ncomp") > 1,
        "polint": _numbers(roles, "polint"),
        "fracpol": _numbers(roles, "fracpol"),
    }


def _text(roles: Roles, role: str) -> NDArray[np.str_]:
    return as_text(roles[role]) if role in roles else np.full(len(roles.source.table), "")


def _numbers(roles: Roles, role: str) -> NDArray[np.float64]:
    return as_floats(roles[role])[0] if role in roles else np.full(len(roles.source.table), np.nan)


def _measurement(roles: Roles, role: str) -> NDArray[np.float64]:
    source = roles.source
    if role not in roles:
        return np.full(len(source.table), np.nan)
    values, unreadable = as_floats(roles[role])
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


def _catalog_names(roles: Roles, file: str) -> NDArray[np.str_]:
    names = _text(roles, "catalog")
    if (blank := names == "").any():
        fallback = Path(re.sub(r"\.(gz|zip|bz2|xz)$", "", file, flags=re.IGNORECASE)).stem
        if is_vizier_copy(roles.source.table, file):
            roles.source.notes.append("recognised as VizieR's copy of Taylor 2009.")
            fallback = TAYLOR_2009
        names = np.where(blank, fallback, names)
    lookalike = next(filter(_LIKE_TAYLOR.search, sorted(set(names.tolist()))), None)
    if lookalike and not _errors_are_final(roles.source.table):
        roles.source.warnings.append(
            f"{lookalike!r} may be Taylor 2009, but its errors were not scaled by {ERROR_SCALE}. "
            f"To scale them, put {TAYLOR_2009} in a catalog column."
        )
    return names


def _pulsars(roles: Roles) -> NDArray[np.bool_]:
    kinds, where = np.unique(_text(roles, "type"), return_inverse=True)
    return np.array([bool(_PULSAR.search(kind)) for kind in kinds])[where]


def _errors_are_final(table: Table) -> bool:
    """Whether this package wrote the errors. CSV and VOTable lose the keyword, not the columns."""
    for key, value in table.meta.items():
        if str(key).upper() == "ERRSCALD":
            return str(value).lower() in ("true", "t", "1")
    return {"rm_err", "catalog", "file", "row", "source_id"} <= set(table.colnames)
