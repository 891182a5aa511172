"""Reading catalogues from files and tables."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.cleaning import Cleaning, clean
from ppl_faraday.catalog.columns import ALIASES, MEASURED, ColumnMap, Roles, check_roles, find_roles
from ppl_faraday.catalog.formats import is_path, is_table, load
from ppl_faraday.catalog.positions import galactic
from ppl_faraday.catalog.rows import extract
from ppl_faraday.catalog.source import counted, naming
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.errors import FaradayWarning, InputError

_DEFAULT_CLEANING = Cleaning()


class ZeroErrors(InputError):
    """No row is left, and every error is exactly zero."""


def read_catalog(
    sources: Any,
    *,
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    cleaning: Cleaning = _DEFAULT_CLEANING,
) -> Catalog:
    """Read, join and clean rotation-measure catalogues.

    Args:
        sources: a path, an astropy Table or a pandas DataFrame, or a sequence of them.
            A Catalog is returned as it is.
        columns: the column for a role, by name or by number from 1, as in `{"rm": "RM_peak"}`.
            An input that lacks a name given here is searched for the usual names.
        units: the unit of `l`, `b`, `ra`, `dec`, `rm` or `rm_err`, overriding the input's own.
        cleaning: which rows to leave out, and whether to scale the errors of Taylor 2009.

    Raises:
        InputError: if an input cannot be read, or no usable row is left.

    Each of the result's `warnings` is also issued as a FaradayWarning.
    """
    if isinstance(sources, Catalog):
        return sources
    several = isinstance(sources, Iterable) and not isinstance(sources, Mapping | bytes)
    given = list(sources) if several and not (is_path(sources) or is_table(sources)) else [sources]
    if not given:
        raise InputError("no catalogue was given. Name at least one file or table.")
    inputs, parts = {}, []
    for source, file in zip(given, _unique_names(given), strict=True):
        with naming(str(source) if is_path(source) else file):
            inputs[file] = roles = _open(source, columns, units)
            limits.check_rows(sum(len(r.source.table) for r in inputs.values()))
            parts.append(extract(roles, file, needs_error=cleaning.missing_error is None))
    _check_mapping_used(inputs, columns)
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    vip = rows.pop("vip")
    catalog = Catalog(
        **{name: rows.pop(name) for name in ROW_FIELDS},
        match_radius=cleaning.match_radius,
        vip=vip if any("vip" in roles for roles in inputs.values()) else None,
        inputs=tuple(map(_describe, inputs, inputs.values(), parts)),
        notes=tuple(f"{f}: {note}" for f, r in inputs.items() for note in r.source.notes),
        warnings=tuple(f"{f}: {text}" for f, r in inputs.items() for text in r.source.warnings),
        tables={file: roles.source.table for file, roles in inputs.items()},
    )
    catalog = _report_dropped(clean(catalog, rows, cleaning))
    for message in catalog.warnings:
        warnings.warn(message, FaradayWarning, stacklevel=2)
    return catalog


def read_positions(
    source: Any, *, columns: ColumnMap | None = None, units: Mapping[str, str] | None = None
) -> tuple[Table, NDArray[np.float64], NDArray[np.float64]]:
    """One table as read, and Galactic l and b in degrees for every one of its rows.

    The arguments are those of `read_catalog`. No RM is needed, and a row without a position is
    an InputError.
    """
    (file,) = _unique_names([source])
    with naming(str(source) if is_path(source) else file):
        roles = _open(source, columns, units, only=("l", "b", "ra", "dec"))
        l, b = galactic(roles)
        if (unknown := np.isnan(l)).any():
            raise InputError(
                f"row {np.argmax(unknown) + 1} has no position ({counted(unknown.sum())} in all). "
                "Fill in or remove such rows."
            )
    _check_mapping_used({file: roles}, columns)
    for message in roles.source.warnings:
        warnings.warn(f"{file}: {message}", FaradayWarning, stacklevel=2)
    return roles.source.table.copy(), l, b


def _open(
    source: Any,
    columns: ColumnMap | None,
    units: Mapping[str, str] | None,
    only: Iterable[str] = ALIASES,
) -> Roles:
    columns, units = columns or {}, units or {}
    check_roles(columns, ALIASES, "--column")
    check_roles(units, MEASURED, "--unit")
    loaded = load(source, [str(name) for name in columns.values()])
    return find_roles(loaded, columns, units, only)


def _unique_names(sources: list[Any]) -> list[str]:
    """Base names, with ~2, ~3 before the extension of any that repeat."""
    names: list[str] = []
    for source in sources:
        name = base = Path(source).name if is_path(source) else "table"
        stem, dot, extension = base.partition(".")
        copy = 1
        while name in names:
            copy += 1
            name = f"{stem}~{copy}{dot}{extension}"
        names.append(name)
    return names


def _check_mapping_used(inputs: dict[str, Roles], columns: ColumnMap | None) -> None:
    """A mapped name that no input has is a misspelling, even if a usual name stood in for it."""
    for role, name in (columns or {}).items():
        if not any(role in roles.mapped for roles in inputs.values()):
            file, roles = next(iter(inputs.items()))
            with naming(file):
                raise roles.missing(f"{role} named {name!r}", f"--column {role}=NAME")


def _describe(file: str, roles: Roles, rows: dict[str, NDArray[Any]]) -> dict[str, Any]:
    """The record of one input. A table in memory is known by the checksum of its values."""
    checksum = roles.source.sha256
    if not checksum:
        digest = hashlib.sha256()
        for values in rows.values():
            digest.update(values.tobytes())
        checksum = digest.hexdigest()
    return {
        "name": file,
        "sha256": checksum,
        "rows": len(roles.source.table),
        "format": roles.source.format,
        "columns": {role: ",".join(names) for role, names in roles.names.items()},
    }


def _reasons(dropped: Table) -> str:
    counts = Counter(dropped["reason"].tolist())
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def _report_dropped(catalog: Catalog) -> Catalog:
    """Add warnings about the rows left out, or refuse a catalogue with none left."""
    dropped = catalog.dropped
    if len(dropped) == 0:
        return catalog
    remedies = {
        "missing or non-positive error": "Add errors, or assume one with --missing-error.",
        "pulsar": "Pulsars lie inside the Galaxy; --keep-pulsars uses them anyway.",
        "missing position": "Check the coordinate columns.",
        "missing or unusable RM": "Check the RM column.",
    }
    lost, messages = Counter(dropped["file"].tolist()), []
    for record in catalog.inputs:
        if lost[record["name"]] == record["rows"]:
            own = dropped[dropped["file"] == record["name"]]
            advice = [text for reason, text in remedies.items() if reason in own["reason"]]
            messages.append(
                " ".join([f"{record['name']}: no usable row is left ({_reasons(own)}).", *advice])
            )
    if len(catalog) == 0:
        raise (InputError if np.any(dropped["rm_err"]) else ZeroErrors)("\n".join(messages))
    total = counted(len(catalog) + len(dropped))
    messages.append(f"Left out {len(dropped):,} of {total} ({_reasons(dropped)}).")
    return replace(catalog, warnings=(*catalog.warnings, *messages))
