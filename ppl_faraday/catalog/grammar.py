"""What one cell can say: a value, with perhaps a limit, an error, a unit and a footnote mark.

A cell is understood whole, or not at all.
"""

import math
import re
from typing import NamedTuple

from ppl_faraday.catalog.markup import plain_text

#: What stands for no value, in lower case.
MISSING = frozenset(
    {"", "-", "--", "---", ".", "..", "...", "…", "—", "–", "?", "*", "~", "<na>", "#n/a", "\\n"}
    | {"nan", "na", "n/a", "n.a.", "null", "none", "indef", "cdots", "sdotsdotsdot", "⋯"}
    | {"#ref!", "#div/0!", "#value!", "#name?", "#num!", "#null!"}  # a spreadsheet's errors
)
#: A comma that cannot be for thousands, as it could in 1,234.
DECIMAL_COMMA = re.compile(r"^[-+]?(?![1-9]\d{0,2},\d{3}$)\d*,\d+(?:[eE][-+]?\d+)?$", re.MULTILINE)
PLUS_MINUS = r"(?:±|\+/?-|\+or-|&plusmn;?|\\pm)"
LIMIT = r"[<>≤≥≲≳⩽⩾≦≧]=?"
_SYMBOL = r"[*∗⋆†‡§]"
_LABEL = rf"(?:[a-z]|\d\d?|{_SYMBOL}+)"
_LABELS = rf"{_LABEL}(?:,\s?{_LABEL})*"
MARK = rf"\s?(?:\^\s?(?:{_LABELS}|[({{]{_LABELS}[)}}])|{_SYMBOL}+)"

_NUMBER = r"(?:\d+(?:[.,]\d*)*|\.\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?"
_CELL = re.compile(
    rf"""(?P<limit>{LIMIT})?\s*(?P<bracket>\()?
    (?P<value>[-+]?\s?(?:{_NUMBER}|[iI]nf))?(?P<inner_mark>{MARK})?\s*
    (?: {PLUS_MINUS}\s*(?P<error>{_NUMBER})                       # 12.5 ± 0.3
      | [_^]?\{{?(?P<sign>[-+])(?P<one>{_NUMBER})\}}?[\s/]*       # 12.5 +0.4 -0.2
        [_^]?\{{?(?!(?P=sign))[-+](?P<other>{_NUMBER})\}}?
      | \((?P<digits>{_NUMBER})\)                                 # 12.5(3)
    )?(?(bracket)\))
    (?:\s*[×x*·]\s*10\^\{{?(?P<power>[-+]?\d\d?)\}}?)?
    \s*(?P<unit>[°%′″'"]|[a-zA-Z][a-zA-Z/\ ]*(?:\^?-[12]|\^?2)?)?
    (?P<mark>{MARK})?""",
    re.VERBOSE,
)
_LONGEST = 100  # characters of any cell that holds a number


class Cell(NamedTuple):
    """The parts of a cell. A value or error that it lacks is NaN."""

    value: float = math.nan
    error: float = math.nan
    unit: str = ""
    is_limit: bool = False
    has_mark: bool = False


class AmbiguousMark(Exception):
    """A comma or point could be for decimals or for thousands."""


def read_cell(text: str) -> Cell | None:
    """The parts of a cell, or None if any of it is not understood or could mean two things.

    Errors that differ above and below are averaged.
    """
    if len(text) > _LONGEST:
        return None
    if text.lower() in MISSING or plain_text(text).lower() in MISSING:
        return Cell()
    parts = _CELL.fullmatch(plain_text(text))
    if parts is None or _is_doubtful(parts):
        return None
    try:
        value = _number(parts["value"]) if parts["value"] else math.nan
        error = _error(parts)
    except ValueError:
        return None
    scale = float(f"1e{parts['power'] or 0}")
    has_mark = bool(parts["mark"] or parts["inner_mark"])
    return Cell(value * scale, error * scale, parts["unit"] or "", bool(parts["limit"]), has_mark)


def numbers_held(text: str) -> int:
    """2 if the text has an error, 1 if it is a value without a unit, and otherwise 0."""
    parts = _CELL.fullmatch(text)
    if parts is None or _is_doubtful(parts):
        return 0
    has_error = bool(parts["error"] or parts["one"] or parts["digits"])
    return 2 if has_error else int(not parts["unit"])


def _is_doubtful(parts: re.Match[str]) -> bool:
    """Whether the cell has no number, or one that people write with two meanings."""
    has_error = parts["error"] or parts["one"]
    return bool(
        not (parts["value"] or has_error)
        or (parts["bracket"] and not has_error)  # (12) is uncertain, or an accountant's −12
        or (parts["power"] and has_error and not parts["bracket"])  # 1.2 ± 0.3 × 10³
        or re.match(r"\W*10\s?\^\s?[({]?\d", parts[0])  # 10³ is a power, or has a footnote
    )


def _error(parts: re.Match[str]) -> float:
    sizes = [_number(parts[name]) for name in ("error", "one", "other") if parts[name]]
    value, digits = parts["value"], parts["digits"]
    if digits is None:
        return sum(sizes) / len(sizes) if sizes else math.nan
    decimals = len(re.sub(r"^[^.,]*.?", "", value))
    in_last_digits = decimals and digits.isdecimal()
    # 12.5(3) counts in the last digit. After a space it could as well be 3.
    if re.search("[eEdD]", value) or (in_last_digits and " (" in parts[0]):
        raise ValueError
    return int(digits) / 10**decimals if in_last_digits else _number(digits)


def _number(text: str) -> float:
    text = "".join(text.split())
    if "," in text and not DECIMAL_COMMA.fullmatch(text):
        raise AmbiguousMark if re.search(r"\d,\d{3}(?!\d)|\.\d{3},\d", text) else ValueError
    return float(text.replace(",", ".").lower().replace("d", "e"))
