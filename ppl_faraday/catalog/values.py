"""From a column of any type to floats, text or flags, however its cells were typeset."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_faraday.errors import InputError

MISSING = frozenset(
    {"", "-", "--", "---", ".", "..", "...", "…", "—", "–", "?", "*", "<na>", "#n/a", "\\n"}
    | {"nan", "na", "n/a", "n.a.", "null", "none", "indef", "cdots", "sdotsdotsdot", "⋯"}
    | {"#ref!", "#div/0!", "#value!", "#name?", "#num!", "#null!"}  # a spreadsheet's errors
)
# Typeset minus signs and spaces, as pasted from a paper.
TYPESET = str.maketrans("−–‐‑‒－\u00a0\u202f\u2009", "------   ")
# A comma that cannot be for thousands, as it could in 1,234.
DECIMAL_COMMA = re.compile(r"^[-+]?(?![1-9]\d{0,2},\d{3}$)\d*,\d+(?:[eE][-+]?\d+)?$", re.MULTILINE)
# In a column's meta: the first row whose number the rest of its file puts in doubt.
AMBIGUOUS_ROW = "ambiguous_row"
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+|d[-+]\d+)?|inf)", re.IGNORECASE)
_UNSIGNED = r"(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?"
PLUS_MINUS = r"(?:±|\+/?-|\+or-|&plusmn;?|\\pm)"
# A value with its error: after ±, above and below, or in brackets. A unit may follow.
WITH_ERROR = re.compile(
    rf"(?P<value>[-+]?\s?{_UNSIGNED})?\s*(?:{PLUS_MINUS}\s*(?P<error>{_UNSIGNED})|"
    rf"[_^]?\{{?(?P<sign>[-+])(?P<one>{_UNSIGNED})\}}?[\s/]*[_^]?\{{?(?!(?P=sign))[-+]"
    rf"(?P<other>{_UNSIGNED})\}}?|\((?P<digits>{_UNSIGNED})\))(?:\s*rad\s*(?:/m\^?2|m\^?-2))?",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"^(-?\d+)\.0*$")
_FOOTNOTE = re.compile(r"(?<=[\d)])\s*(?:\^[a-z*](?:,[a-z])*|[*†‡]+)$")
_LONGEST = 100  # characters of any number
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0", *MISSING), False
)


# LaTeX turns up in the cells and headings of any format, as when they are pasted from a paper.
LATEX_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, nested up to three deep
_SYMBOLS = {
    **{"pm": " ± ", "sigma": "σ", "delta": "δ", "Delta": "Δ", "alpha": "α", "phi": "φ", "ell": "l"},
    **dict.fromkeys(("circ", "degr", "arcdeg", "degree", "textdegree", "deg"), "°"),
    **{"arcmin": "′", "prime": "′", "arcsec": "″", "fdg": ".", "farcs": ".", "fs": "."},
    **dict.fromkeys(("nodata", "ldots", "cdots", "dots"), "..."),
    **{"textminus": "-", "times": "×", "lesssim": "<", "gtrsim": ">", "sim": "~"},
}
_UNSEEN = re.compile(
    rf"\\(?:tablenotemark|tnote|footnote|footnotemark|tablefootmark|[hv]?phantom|[hv]space|label|"
    rf"caption|noalign|cline|cmidrule(?:\([a-z]*\))?)(?:\[[^]]*\])?\s*{LATEX_GROUP}"
)


def plain_text(cell: str) -> str:
    """Text without LaTeX's markup. A superscript keeps its caret."""
    if "\\" not in cell and "$" not in cell:
        return cell
    cell = re.sub(r"\\[,;:! ]|~", " ", _UNSEEN.sub("", cell))
    cell = re.sub(r"\\([a-zA-Z]+)", lambda macro: _SYMBOLS.get(macro[1], ""), cell)
    cell = re.sub(r"\^(?=[°′″])", "", re.sub(r"[${}\\]", "", cell))
    return " ".join(re.sub(r"^\s*--(?=\d)", "-", cell).split())


def _plain(column: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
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
    values, mask = _plain(column)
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
    values, mask = _plain(column)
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


def as_floats(column: Any) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Native floats with NaN for missing values, and which cells held unreadable text."""
    values, _, unreadable = with_errors(column, allowed=False)
    return values, unreadable


def mostly_floats(
    column: Any, remedy: str, place: Callable[[int], str] | None = None
) -> tuple[NDArray[np.float64], list[str]]:
    """The numbers of a column that may have a few other cells, such as `1.2:`, and any warning.

    Those cells count as missing. A column that has no more numbers than other cells is refused.

    Args:
        place: names a row, given its place in the column.
    """
    values, unreadable = as_floats(column)
    if not unreadable.any():
        return values, []
    row, count = int(np.argmax(unreadable)), int(unreadable.sum())
    where = cell_at(column, row, place(row) if place else "")
    if count >= np.sum(~np.isnan(values)):
        raise InputError(f"{where}, so that column does not hold numbers. {remedy}")
    others = f", as do {count - 1:,} more such cells" * (count > 1)
    return values, [f"{where}, which is no number, and so counts as missing{others}."]


def with_errors(
    column: Any, *, allowed: bool = True
) -> tuple[NDArray[np.float64], NDArray[np.float64] | None, NDArray[np.bool_]]:
    """`as_floats`, with the errors of any cells such as `12.5 ± 0.3` or `12.5(3)` between them."""
    if is_numeric(column):
        values, mask = _plain(column)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            values = values.astype(float)
        values[mask] = np.nan
        return values, None, np.zeros(len(values), bool)
    if (row := (column.info.meta or {}).get(AMBIGUOUS_ROW)) is not None:
        raise _ambiguous(column, min(row, len(column) - 1))
    cells, where = as_levels(column)
    numbers, unreadable = np.full((2, len(cells)), np.nan), np.zeros(len(cells), bool)
    for i, cell in enumerate(cells.tolist()):
        if cell.lower() in MISSING:
            continue
        cell = _FOOTNOTE.sub("", plain_text(cell[:_LONGEST].translate(TYPESET)))
        try:
            pair = _with_error(cell) if allowed else None
            numbers[:, i] = pair or (_number(cell), np.nan)
        except ArithmeticError:
            raise _ambiguous(column, int(np.argmax(where == i))) from None
        except ValueError:
            unreadable[i] = True
    errors = None if np.isnan(numbers[1]).all() else numbers[1, where]
    return numbers[0, where], errors, unreadable[where]


def _number(cell: str) -> float:
    """A ValueError if the cell is no number, and an ArithmeticError if it could be two."""
    if DECIMAL_COMMA.fullmatch(cell := re.sub(r"^([-+]) ", r"\1", cell)):
        cell = cell.replace(",", ".")
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    raise ArithmeticError if re.fullmatch(r"[-+]?\d[\d.]*,[\d.,]*\d", cell) else ValueError


def _with_error(cell: str) -> tuple[float, float] | None:
    """Errors that differ above and below are averaged."""
    if not (match := WITH_ERROR.fullmatch(cell)):
        return None
    value = _number(match["value"]) if match["value"] else np.nan
    if (digits := match["digits"]) is None:
        sizes = [_number(match[name]) for name in ("error", "one", "other") if match[name]]
        return value, sum(sizes) / len(sizes)
    decimals = len(re.sub(r"^[^.,]*.?", "", match["value"] or ""))
    if not match["value"] or "e" in match["value"].lower():
        return None
    if not digits.isdecimal() or not decimals:
        return value, _number(digits)
    # 12.5(3) counts in the last digit. After a space it could as well be 3.
    return None if " (" in cell else (value, int(digits) / 10**decimals)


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
