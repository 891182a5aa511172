"""Tables for users, in the format that a file's ending names, with their own columns unchanged."""

import csv
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.table.serialize import represent_mixins_as_columns

from ppl_faraday.catalog.frames import declared_frame
from ppl_faraday.catalog.values import AMBIGUOUS_ROW, as_text
from ppl_faraday.errors import InputError
from ppl_faraday.files import FORMAT_VERSION, atomic_path, new_file
from ppl_faraday.storage.fits_tables import utf8

_KEPT_META = ("ERRSCALD", "RADESYS", "EQUINOX")

# What a spreadsheet would run, and the signed numbers and angles among that, which it would not.
# Text that already has the apostrophe gets another, or reading it back would take its own away.
_FORMULA = re.compile(r"'*\s*[-=+@]|[\t\r]|'+\s*(?:[#%]|//)")
_COMMENT = re.compile(r"\s*(?:[#%]|//)")
_HARMLESS = re.compile(
    r"[-+]*|[-+]\s?(?:\d|\.\d|inf)(?:[\d\s.,:dhms°'\"′″±]|[eED][-+]?\d|\+/-|\(\d[\d.]*\))*"
)


def check_table_file(path: Path | None, overwrite: bool) -> None:
    """Refuse, before any work is done, a file that `write_table_file` could not write."""
    if path is not None:
        if path.suffix.lower() not in _WRITERS:
            raise InputError(f"{path} must end in one of {', '.join(_WRITERS)}.")
        new_file(path, overwrite=overwrite)


def keeps_text(path: Path | None) -> bool:
    """Whether the file has no types, so that numbers are best left as they were written."""
    return path is not None and path.suffix.lower() == ".csv"


def write_table_file(table: Table, path: Path) -> None:
    """Write the table, or say which format could hold it."""
    table, ending = table.copy(copy_data=False), path.suffix.lower()
    for column in table.itercols():
        if column.info.meta:
            column.info.meta = {k: v for k, v in column.info.meta.items() if k != AMBIGUOUS_ROW}
    try:
        with atomic_path(path) as partial, warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module="astropy"
            )  # of names and units beyond a standard
            _WRITERS[ending](table, str(partial))
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"this table cannot be written as {path.name} ({cause}). End the name in "
            f"{'.fits' if ending == '.ecsv' else '.ecsv'} instead."
        ) from error


def _replace_text(table: Table, convert: Any) -> None:
    for name, column in list(table.columns.items()):
        if isinstance(column, Column) and column.ndim == 1 and _is_text(column):
            about = {key: getattr(column, key) for key in ("unit", "description", "meta")}
            table[name] = Column(convert(column), **about)


def _is_text(column: Column) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "SU"
    return all(isinstance(cell, str | bytes | None) for cell in column.tolist())


def _unstripped(column: Column) -> np.ndarray:
    if column.dtype.kind == "O":
        return as_text(column)
    values = np.where(np.ma.getmaskarray(column), column.dtype.type(), np.asarray(column))
    return np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values


def flattened(table: Table) -> Table:
    """The table with plain columns in place of coordinates, times and quantities."""
    table = table.copy(copy_data=False)
    for name, column in list(table.columns.items()):
        if hasattr(column, "jd1"):
            table[name] = column.value
    return Table(represent_mixins_as_columns(table, exclude_classes=(MaskedColumn,)), meta={})


def _widen(table: Table, types: dict[str, str]) -> None:
    """Replace the types that a format lacks by ones that hold the same values."""
    for name, column in list(table.columns.items()):
        if isinstance(column, Column) and column.dtype.name in types:
            table[name] = column.astype(types[column.dtype.name])


def _with_free_null(column: Column) -> Column:
    """The column with a null that is none of its values."""
    if not isinstance(column, MaskedColumn) or column.dtype.kind not in "biu":
        return column
    column = column.copy(copy_data=False)
    if column.dtype.kind == "i" or column.dtype == np.uint8:
        limits, taken = np.iinfo(column.dtype), set(column.compressed().tolist())
        ends = range(limits.min, limits.max + 1)
        free = (n for n in (ends if column.dtype.kind == "i" else reversed(ends)) if n not in taken)
        if (null := next(free, None)) is not None:
            column.fill_value = null
            return column
    column.info.serialize_method["fits"] = "data_mask"  # the mask becomes a column of its own
    return column


def _write_fits(table: Table, path: str) -> None:
    if odd := [name for name in table.colnames if not name.isascii()]:
        raise ValueError(f"FITS cannot hold the heading {odd[0]!r}")
    _replace_text(table, lambda column: utf8(_unstripped(column)))
    _widen(table, {"int8": "i2", "float16": "f4"})
    for name, column in list(table.columns.items()):
        if isinstance(column, Column):
            table[name] = _with_free_null(column)
    table.meta = {key: table.meta[key] for key in _KEPT_META if key in table.meta}
    table.meta.update(EXTNAME="table", FMTVERS=FORMAT_VERSION)
    table.write(path, format="fits")


def _write_ecsv(table: Table, path: str) -> None:
    _replace_text(table, _unstripped)
    table.write(text := io.StringIO(), format="ascii.ecsv")
    # astropy would take a row that begins with # for a comment, unless its first cell is quoted.
    head, *rows = re.split(r"(?m)^(?=[^#])", text.getvalue(), maxsplit=1)
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(head + re.sub(r"(?m)^(#\S*)", r'"\1"', "".join(rows)))


def _write_votable(table: Table, path: str) -> None:
    from astropy.io import votable

    frame, table = declared_frame(table.meta), flattened(table)
    _replace_text(table, _unstripped)
    _widen(table, {"int8": "i2", "uint16": "i4", "uint32": "i8", "float16": "f4"})
    for column in table.itercols():
        column.meta, column.format = {k: v for k, v in column.meta.items() if k == "ucd"}, None
    document = votable.from_table(table)
    if frame and frame.equatorial and frame.equinox:
        system = f"eq_{frame.system[:3].upper()}"
        declared = votable.tree.CooSys(ID="positions", system=system, equinox=str(frame))
        document.resources[0].coordinate_systems.append(declared)
    document.to_xml(path)


def as_plain_text(cell: str) -> str:
    """The cell, with an apostrophe before it if a spreadsheet would take it for a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell) else cell


def _write_csv(table: Table, path: str) -> None:
    frame, table = declared_frame(table.meta), flattened(table)
    columns: list[Any] = []
    for name, column in table.columns.items():
        if column.ndim > 1 or (column.dtype.kind == "O" and not _is_text(column)):
            raise ValueError(f"a cell of CSV cannot hold the several values of {name!r}")
        if _is_text(column):
            columns.append(list(map(as_plain_text, _unstripped(column).tolist())))
        else:
            columns.append(np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(str)))
    with open(path, "w", encoding="utf-8", newline="") as file:
        if frame and frame.equatorial and frame.equinox:
            file.write(f"# equinox = {frame}\n")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_plain_text, table.colnames))
        columns[0] = [f"'{cell}" if _COMMENT.match(cell) else cell for cell in columns[0]]
        writer.writerows(zip(*columns, strict=True))


_WRITERS = {".fits": _write_fits, ".ecsv": _write_ecsv, ".csv": _write_csv, ".vot": _write_votable}
ENDINGS = tuple(_WRITERS)


def records(table: Table) -> list[dict[str, Any]]:
    """The rows as dictionaries that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(item) for item in (value.tolist() if hasattr(value, "tolist") else value)]
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return None if isinstance(value, float) and not math.isfinite(value) else value

    table = flattened(table)
    columns = [map(plain, column.tolist()) for column in table.itercols()]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
