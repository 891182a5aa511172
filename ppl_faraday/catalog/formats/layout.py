"""Finding the separator and the header of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ppl_faraday.catalog.frames import frame_in
from ppl_faraday.catalog.grammar import PLUS_MINUS, numbers_held
from ppl_faraday.catalog.headings import known_names
from ppl_faraday.catalog.markup import TYPESET
from ppl_faraday.catalog.units import parse_unit
from ppl_faraday.errors import InputError

WHITESPACE = " "
# A spreadsheet's error, such as #N/A or #REF!, begins a row and not a comment.
COMMENT = re.compile(r"""\s*(?:"?#(?!N/A|[¡¿]?[A-Z][A-Z/0]+[!?]"?(?:[\s,;|]|$))|%|//)""")
# Blank lines, rows of empty cells, rules drawn across the table, and Markdown's fences.
FILLER = re.compile(r"""[-=_+:\s,;|"]*$|```""")

_NUMBER = re.compile(
    r"""[-+]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?|[-+]?\d+[:hd° ]\d+[:m'′ ][\d.,s"″]*"""
)
# Both angles of a position in one cell.
_ANGLE = r"""(?:\d+(?:\.\d+){1,3}|\d+[:hd° ]\d+[:m'′ ][\d.]+[s"″]?)"""
_POSITION = re.compile(rf"[(\[J]?{_ANGLE}(?:[,; ] *[-+]?|[-+]){_ANGLE}[)\]]?")
_SPACED_SIGN = re.compile(rf"\s+({PLUS_MINUS})\s*|({PLUS_MINUS})\s+")
_HEADING = re.compile(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^]]*\]))*\S*")
_SUBHEADING = re.compile(r"\([^)]*\)|\[[^]]*\]|\S+")
_LONGEST = 100  # characters of a number or position
_MARKED = re.compile(r"[\t;|]|,(?!\d)|(?<!\d),")  # a separator, and no decimal comma
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_SNIFFED, _LONGEST_LINE = 50, 2000  # lines and characters that show the separator
_SAMPLE = 200  # lines, which reach past any title or description


@dataclass(frozen=True)
class Layout:
    """How to cut up the lines.

    Attributes:
        header, start: the indices of the header line and of the first row.
        below: for each line of units or equinoxes under the header, its cell in each column. One
            that cannot be matched to the columns has None.
    """

    separator: str
    header: int | None
    start: int
    names: list[str]
    below: dict[int, list[str] | None]


def split(line: str, separator: str) -> list[str]:
    """The stripped cells of one line."""
    if separator == WHITESPACE:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def glued(line: str) -> str:
    """The line without spaces around any ±, so that a value and its error are one word."""
    return (
        _SPACED_SIGN.sub(lambda sign: sign[1] or sign[2], line)
        if re.search(PLUS_MINUS, line)
        else line
    )


def numbers_in(cells: list[str]) -> list[str]:
    """The cells that look like a number, with or without its error, an angle or a position."""
    numbers = []
    for cell in (cell.translate(TYPESET) for cell in cells if len(cell) <= _LONGEST):
        if _NUMBER.fullmatch(cell):
            numbers.append(cell)
        elif count := 2 if _POSITION.fullmatch(cell) else numbers_held(cell):
            numbers += [cell, ""][:count]
    return numbers


def find_layout(lines: list[str], mapped: Collection[str], separator: str | None = None) -> Layout:
    """Work out the layout from the top of the file."""
    content = []
    for i, line in enumerate(lines):
        if not (FILLER.match(line) or COMMENT.match(line)):
            content.append(i)
            if len(content) == _SAMPLE:
                break
    if not content:
        raise InputError("the table is empty: it has no rows. Check how it was exported.")
    separator = separator or _separator([lines[i] for i in content])
    cells = {i: split(lines[i], separator) for i in content}
    data = [i for i in content if len(numbers_in(cells[i])) >= 2]
    # On a tie the later width wins, because titles come first.
    widths = Counter(len(cells[i]) for i in reversed(data or content))
    width = widths.most_common(1)[0][0]
    first = next((i for i in data if _mostly_data(cells[i], width)), content[-1] + 1)

    ranked = []
    for i in range(first):
        if FILLER.match(lines[i]):
            continue
        names = _names(lines[i], separator)
        known = known_names(names, mapped)
        if len(names) + 1 == width and separator == WHITESPACE:
            names = [*_index_heading(lines[i], [lines[k] for k in data]), *names]
        fits = len(names) == width
        if separator == WHITESPACE and data:  # ± and sexagesimal angles take several words
            fits |= len(split(glued(lines[data[0]]), separator)) - len(names) in (0, 4)
        plausible = bool(data) and fits and i in cells and not numbers_in(names)
        if plausible or (known >= 2 and (fits or i in cells)):
            ranked.append((fits and known >= 2, known, i in cells, i if known else -i, i, names))
    if not ranked:
        if not data:
            raise InputError(
                "found no table in it. It needs a header line and rows of numbers, separated by "
                "commas, semicolons, tabs or spaces."
            )
        # Above the first full row, one of the same width with any number in it is a row with gaps.
        gappy = (i for i in content if len(cells[i]) == width and numbers_in(cells[i]))
        return Layout(separator, None, min(first, next(gappy)), [], {})
    *_, header, names = max(ranked)
    start = header + 1
    below: dict[int, list[str] | None] = {}
    for i in range(header + 1, min(first + 1, len(lines))):
        if FILLER.match(lines[i]):
            continue
        line = re.sub(r"^\s*#", lambda mark: " " * len(mark[0]), lines[i])
        subheading = (
            _SUBHEADING.findall(line) if separator == WHITESPACE else split(line, separator)
        )
        if not _is_subheading(subheading):
            break
        start, below[i] = i + 1, subheading
        if separator == WHITESPACE and len(subheading) != len(names):
            below[i] = _aligned(lines[header], line, len(names))
    return Layout(separator, header, start, names, below)


def _index_heading(header: str, rows: list[str]) -> list[str]:
    """A name for a first column that only counts or labels the rows, if the header lacks one.

    Either a # stands above its numbers, or nothing does, as in a printed DataFrame.
    """
    firsts = [first for row in rows if (first := re.match(r"\s*(\S+)", row))]
    if re.match(r"#\s\s", header) and all(first[1].isdecimal() for first in firsts[:3]):
        return ["#"]
    indent = len(header) - len(header.lstrip(" "))
    return [""] if firsts and all(first.end() < indent for first in firsts) else []


def _aligned(header: str, line: str, width: int) -> list[str] | None:
    """The cells of `line` by the headings above them, if the table is laid out in columns."""
    spans = np.array([name.span() for name in _HEADING.finditer(header)][-width:])
    if "  " not in header or "\t" in header + line or len(spans) != width:
        return None
    cells = [""] * width
    for cell in _SUBHEADING.finditer(line):
        overlap = np.minimum(spans[:, 1], cell.end()) - np.maximum(spans[:, 0], cell.start())
        if np.sum(overlap > 0) != 1:
            return None
        cells[np.argmax(overlap)] += cell[0]
    return cells


def _mostly_data(cells: list[str], width: int) -> bool:
    """Tell a row from a title that has a number or two in it."""
    numbers = len(numbers_in(cells))
    return 2 * numbers > len(cells) or (len(cells) == width and numbers >= min(4, width - 1))


def _names(line: str, separator: str) -> list[str]:
    line = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
    if separator == WHITESPACE and '"' not in line:
        # A unit in brackets belongs to the name before it.
        return _HEADING.findall(glued(line))
    return split(line, separator)


def _is_subheading(cells: list[str]) -> bool:
    """Whether a line gives the columns' units or equinox, or numbers them as in (1), (2)."""
    cells = [cell for cell in cells if cell]
    if cells and all(re.fullmatch(r"[(\[]\d+[)\]]", cell) for cell in cells):
        return True
    frames = [cell for cell in cells if re.fullmatch(r"\W*[JB]?\d{4}(\.0)?\W*|\W*ICRS\W*", cell)]
    frames = [cell for cell in frames if frame_in(cell) and not cell.isdecimal()]
    cells = [cell for cell in cells if cell not in frames]
    units = [parse_unit(cell) for cell in cells]
    angular = [
        unit for unit in units if unit is not None and re.search("rad|deg|hourangle|arc", str(unit))
    ]
    others = [
        cell
        for cell, unit in zip(cells, units, strict=True)
        if unit is None and cell[0] not in "(["
    ]
    return bool(angular or frames) and 2 * len(others) <= len(cells) and not numbers_in(cells)


def _separator(lines: list[str]) -> str:
    """The separator that CleverCSV finds. Tabs that only pad the columns are white space."""
    from clevercsv import Detector

    sample = "\n".join(line[:_LONGEST_LINE] for line in lines[:_SNIFFED])
    # Names and sexagesimal angles have spaces too, so those come last.
    marked = sum(bool(_MARKED.search(re.sub(r'"[^"]*"', "x", line))) for line in lines)
    marks = ["\t", ";", "|", ",", *([] if 2 * marked > len(lines) else [WHITESPACE])]
    dialect = Detector().detect(sample, delimiters=marks, method="consistency")
    is_even = {mark: len({len(split(line, mark)) for line in lines}) == 1 for mark in "\t "}
    if not dialect or (dialect.delimiter == "\t" and is_even[WHITESPACE] and not is_even["\t"]):
        return WHITESPACE
    return dialect.delimiter or WHITESPACE
