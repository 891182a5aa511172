"""From the cells of a text table to typed columns."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Column, MaskedColumn

from ppl_faraday.catalog.grammar import DECIMAL_COMMA, MISSING
from ppl_faraday.catalog.markup import TYPESET
from ppl_faraday.catalog.values import AMBIGUOUS_ROW

Cells = Sequence[str]


def _whole_cell(pattern: str) -> re.Pattern[str]:
    return re.compile(f"^[-+]?(?:{pattern})$", re.MULTILINE)


# 1,234 and 1.234 can each be read two ways. The other forms show which mark is the decimal one.
_EITHER_COMMA = _whole_cell(r"[1-9]\d{0,2},\d{3}")
_EITHER_POINT = _whole_cell(r"[1-9]\d{0,2}\.\d{3}")
_DECIMAL_POINT = _whole_cell(r"(?![1-9]\d{0,2}\.\d{3}$)\d*\.\d+(?:[eE][-+]?\d+)?")
_GROUPED = _whole_cell(r"[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
# Identifiers such as 0042 and the degrees of -00 30 00 would lose their meaning as integers.
_NOT_AN_INTEGER = re.compile(r"^(?:[-+]?0\d+|-0)$|_", re.MULTILINE)
# The apostrophe that keeps a spreadsheet from running a cell, or a row from passing for a comment.
_ESCAPED = re.compile(r"^'(?='*\s*(?:[-=+@#%]|//))")


def typed_columns(
    columns: Sequence[Cells], labels: Sequence[bool]
) -> tuple[list[Column], list[str]]:
    """Integers, floats or text for each column, with one decimal mark for the whole table.

    Args:
        labels: which columns hold names, so that 1.10 is not 1.1.

    Returns:
        The columns, and each one's cells as lines of text. Numbers there keep their digits, but
        have a decimal point and no grouping.
    """
    joined = ["\n".join(map(str.strip, cells)) for cells in columns]
    joined = [text if text.isascii() else text.translate(TYPESET) for text in joined]
    comma = any("," in text and DECIMAL_COMMA.search(text) for text in joined)
    point = any(_DECIMAL_POINT.search(text) for text in joined)
    typed, texts = [], []
    for cells, text, label in zip(columns, joined, labels, strict=True):
        ambiguous = _EITHER_POINT.search(text) if comma and not point else None
        texts.append(_standard(text, comma, point) if "," in text else text)
        column = None if ambiguous else _numbers(texts[-1])
        # A cell with a line break in it is text, whatever its lines hold.
        if column is None or len(column) != len(cells) or (label and column.dtype.kind == "f"):
            if "'" in text:
                cells = [_ESCAPED.sub("", cell) for cell in cells]
            column = Column(np.char.strip(np.array(cells, str)))
        if ambiguous:
            column.meta[AMBIGUOUS_ROW] = min(text.count("\n", 0, ambiguous.start()), len(cells) - 1)
        typed.append(column)
    return typed, texts


def _standard(text: str, comma: bool, point: bool) -> str:
    """Rewrite the numbers whose meaning is certain with a decimal point and no grouping."""
    if comma and not point and all(mark not in text for mark in ". '’"):
        return text.replace(",", ".")
    text = _GROUPED.sub(lambda cell: cell[0].replace(cell[1], "").replace(",", "."), text)
    if comma != point:
        text = _EITHER_COMMA.sub(lambda cell: cell[0].replace(",", "." if comma else ""), text)
    return DECIMAL_COMMA.sub(lambda cell: cell[0].replace(",", "."), text) if not point else text


def _numbers(text: str) -> Column | None:
    if _NOT_AN_INTEGER.search(text):
        return None
    cells = text.split("\n")
    for kind in (np.int64, np.float64):
        try:
            return Column(np.array(cells, kind))
        except OverflowError:
            return None
        except ValueError:
            continue
    blanks = {cell for cell in set(cells) if cell.lower() in MISSING}
    missing = np.array([cell in blanks for cell in cells])
    if not blanks or missing.all():
        return None
    present = _numbers("\n".join(cell for cell in cells if cell not in blanks))
    if present is None:
        return None
    values = np.zeros(len(cells), present.dtype)
    values[~missing] = present
    return MaskedColumn(values, mask=missing)
