"""From a column of any type to text, labels or flags."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_faraday.catalog.grammar import MISSING
from ppl_faraday.errors import InputError

#: In a column's meta: the first row whose number the rest of its file puts in doubt.
AMBIGUOUS_ROW = "ambiguous_row"

_WHOLE = re.compile(r"^(-?\d+)\.0*$")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0", *MISSING), False
)


def unmasked(column: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The values and the mask of a column that has one value in each row."""
    values = np.asarray(column, object if hasattr(column, "transform_to") else None)
    if values.size != len(values):
        raise InputError(
            f"column {column.info.name!r} has several values in each row. Give one row for each RM."
        )
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
    return values.reshape(-1), mask.reshape(-1)


def is_numeric(column: Any) -> bool:
    """Whether the column is stored as numbers."""
    return getattr(getattr(column, "dtype", None), "kind", "O") in "iuf"


def as_text(column: Any, *, stripped: bool = False) -> NDArray[np.str_]:
    """Stripped strings, no wider than they need be; empty where masked.

    Args:
        stripped: the column comes from `as_bytes`.
    """
    values = column if stripped else _strings(column)
    try:
        return values.astype(f"U{max(1, np.char.str_len(values).max(initial=0))}")
    except UnicodeDecodeError:
        return np.char.decode(values, "utf-8", "replace")


def as_bytes(column: Any) -> NDArray[np.bytes_]:
    """`as_text` in UTF-8, which takes a quarter of the memory."""
    values: Any = _strings(column)
    try:
        return values.astype(f"S{max(1, np.char.str_len(values).max(initial=0))}", copy=False)
    except UnicodeEncodeError:
        return np.char.encode(values, "utf-8", "replace")


def as_levels(column: Any) -> tuple[NDArray[np.str_], NDArray[np.int32]]:
    """The distinct texts of a column, and each row's place among them."""
    values = _strings(column)
    # Most such columns come in long runs, which need not be sorted.
    changes = np.append(True, values[1:] != values[:-1])[: len(values)]
    levels, index = np.unique(values[changes], return_inverse=True)
    return as_text(levels), index.astype(np.int32)[np.cumsum(changes, dtype=np.int32) - 1]


def as_labels(column: Any) -> NDArray[np.bytes_]:
    """`as_bytes`, but empty for any missing value, and with whole numbers written as integers."""
    values, mask = unmasked(column)
    if values.dtype.kind in "iu":
        return as_bytes(column)
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            whole = (np.abs(values) < 2.0**63) & (values == np.rint(values))
        text = np.where(
            whole, np.where(whole, values, 0).astype(np.int64).astype("S"), values.astype("S")
        )
        return as_bytes(np.ma.array(text, mask=mask | np.isnan(values)))
    cells, where = as_levels(column)
    labels = ["" if cell.lower() in MISSING else _WHOLE.sub(r"\1", cell) for cell in cells.tolist()]
    return as_bytes(np.array(labels, str))[where]


def _strings(column: Any) -> NDArray[Any]:
    values, mask = unmasked(column)
    if values.dtype.kind in "OVT":
        values = np.array([_object_text(value) for value in values], str)
    elif values.dtype.kind not in "SU":
        values = values.astype(str)
    values = np.char.strip(values)
    values[mask] = ""
    return values


def _object_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    missing = value is None or value is np.ma.masked or type(value).__name__ == "NAType"
    return "" if missing or (isinstance(value, float) and math.isnan(value)) else str(value)


def as_flags(column: Any) -> NDArray[np.bool_]:
    """Booleans from booleans, 0 and 1, or words; a missing value is False."""
    values, mask = unmasked(column)
    if values.dtype.kind == "b":
        return values & ~mask
    cells, where = as_levels(column)
    flags = [_FLAGS.get(cell.lower()) for cell in cells]
    if None in flags:
        row = int(np.argmax(where == flags.index(None)))
        raise InputError(f"{cell_at(column, row)}. Write true or false, or 1 or 0.")
    return np.array(flags, bool)[where]


def cell_at(column: Any, row: int, place: str = "") -> str:
    """Name one cell and its value for a message. Data rows count from 1, as in a table viewer."""
    value = str(as_text(column[row : row + 1])[0])
    return f"{place or f'row {row + 1}'} has {value!r} in column {column.info.name!r}"
