"""From a column of any type to floats, text or flags."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_faraday.errors import InputError

MISSING = frozenset(
    {"", "-", "--", "---", ".", "..", "...", "…", "—", "–", "?", "*", "<na>", "#n/a", "\\n"}
    | {"nan", "na", "n/a", "n.a.", "null", "none", "indef"}
)
# Typeset minus signs and spaces, as pasted from a paper.
TYPESET = str.maketrans("−–‐‑‒－\u00a0\u202f\u2009", "------   ")
# A comma that cannot be for thousands, as it could in 1,234.
DECIMAL_COMMA = re.compile(r"^[-+]?(?![1-9]\d{0,2},\d{3}$)\d*,\d+(?:[eE][-+]?\d+)?$", re.MULTILINE)
# In a column's meta: the first row whose number the rest of its file puts in doubt.
AMBIGUOUS_ROW = "ambiguous_row"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+|d[-+]\d+)?|inf)", re.IGNORECASE)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0", *MISSING), False
)


def _plain(column: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The values and the mask of a column that has one value in each row."""
    values = np.asarray(column)
    if values.size != len(values):
        raise InputError(
            f"column {column.info.name!r} has several values in each row. Give one row for each RM."
        )
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
    return values.reshape(-1), mask.reshape(-1)


def is_numeric(column: Any) -> bool:
    """Whether the column is stored as numbers."""
    return np.asarray(column).dtype.kind in "iuf"


def as_text(column: Any) -> NDArray[np.str_]:
    """Stripped strings, no wider than they need be; empty where masked."""
    values, mask = _plain(column)
    if values.dtype.kind == "O":
        values = np.array([_object_text(value) for value in values])
    elif values.dtype.kind not in "SU":
        values = values.astype(str)
    values = np.char.strip(values)
    values[mask] = ""
    width = max(1, np.char.str_len(values).max(initial=0))
    try:
        return values.astype(f"U{width}")
    except UnicodeDecodeError:
        return np.char.decode(values, "utf-8", "replace")


def _object_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return "" if value is None or value is np.ma.masked else str(value)


def as_floats(column: Any) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Native floats with NaN for missing values, and which cells held unreadable text."""
    if is_numeric(column):
        values, mask = _plain(column)
        return np.where(mask, np.nan, values.astype(float)), np.zeros(len(values), bool)
    if (row := (column.info.meta or {}).get(AMBIGUOUS_ROW)) is not None:
        raise _ambiguous(column, row)
    cells, where = np.unique(as_text(column), return_inverse=True)
    numbers, unreadable = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for i, cell in enumerate(cells.tolist()):
        if cell.lower() in MISSING:
            continue
        cell = cell.translate(TYPESET)
        if DECIMAL_COMMA.fullmatch(cell):
            cell = cell.replace(",", ".")
        if _NUMBER.fullmatch(cell):
            numbers[i] = float(cell.lower().replace("d", "e"))
        elif re.fullmatch(r"[-+]?\d[\d.]*,[\d.,]*\d", cell):
            raise _ambiguous(column, int(np.argmax(where == i)))
        else:
            unreadable[i] = True
    return numbers[where], unreadable[where]


def _ambiguous(column: Any, row: int) -> InputError:
    return InputError(
        f"{cell_at(column, row)}, where the mark could be for decimals or for thousands. "
        "Write numbers with a decimal point and no grouping."
    )


def as_flags(column: Any) -> NDArray[np.bool_]:
    """Booleans from booleans, 0 and 1, or words; a missing value is False."""
    values, mask = _plain(column)
    if values.dtype.kind == "b":
        return values & ~mask
    cells, where = np.unique(as_text(column), return_inverse=True)
    flags = [_FLAGS.get(cell.lower()) for cell in cells]
    if None in flags:
        row = int(np.argmax(where == flags.index(None)))
        raise InputError(f"{cell_at(column, row)}. Write true or false, or 1 or 0.")
    return np.array(flags, bool)[where]


def cell_at(column: Any, row: int) -> str:
    """Name one cell and its value for a message. Data rows count from 1, as in a table viewer."""
    value = str(as_text(column[row : row + 1])[0])
    return f"row {row + 1} has {value!r} in column {column.info.name!r}"
