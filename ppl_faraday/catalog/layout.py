"""Finding the separator and the header of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from ppl_faraday.catalog.columns import known_names
from ppl_faraday.catalog.units import parse_unit
from ppl_faraday.catalog.values import TYPESET
from ppl_faraday.errors import InputError

WHITESPACE = " "
COMMENT = re.compile(r"""\s*(?:"?#(?!N/A)|%|//)""")
# Blank lines, rows of empty cells, rules drawn across the table, and Markdown's fences.
FILLER = re.compile(r"""[-=_+:\s,;|"]*$|```""")

_NUMBER = re.compile(
    r"""[-+]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?|[-+]?\d+[:hd° ]\d+[:m'′ ][\d.,s"″]*"""
)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_SAMPLE = 200


@dataclass(frozen=True)
class Layout:
    """How to cut up the lines. `header` and `start` index the header line and the first row."""

    separator: str
    header: int | None
    start: int
    names: list[str]
    units: list[str]


def split(line: str, separator: str) -> list[str]:
    """The stripped cells of one line."""
    if separator == WHITESPACE:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def numbers_in(cells: list[str]) -> list[str]:
    """The cells that look like a number or a sexagesimal angle."""
    return [cell for cell in cells if _NUMBER.fullmatch(cell.translate(TYPESET))]


def find_layout(lines: list[str], mapped: Collection[str]) -> Layout:
    """Work out the layout from the top of the file."""
    content = []
    for i, line in enumerate(lines):
        if not (FILLER.match(line) or COMMENT.match(line)):
            content.append(i)
            if len(content) == _SAMPLE:
                break
    if not content:
        raise InputError("the table is empty: it has no rows. Check how it was exported.")
    separator = _separator([lines[i] for i in content], mapped)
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
        fits = len(names) == width or (separator == WHITESPACE and len(names) + 4 == width)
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
        return Layout(separator, None, min(first, next(gappy)), [], [])
    *_, header, names = max(ranked)
    below = next((i for i in range(header + 1, first) if not FILLER.match(lines[i])), None)
    units = [] if below is None else split(lines[below].lstrip("# "), separator)
    if below is not None and _are_units(units):
        return Layout(separator, header, below + 1, names, units)
    return Layout(separator, header, header + 1, names, [])


def _mostly_data(cells: list[str], width: int) -> bool:
    """Tell a row from a title that has a number or two in it."""
    numbers = len(numbers_in(cells))
    return 2 * numbers > len(cells) or (len(cells) == width and numbers >= min(4, width - 1))


def _names(line: str, separator: str) -> list[str]:
    line = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
    if separator == WHITESPACE and '"' not in line:
        # A unit in brackets belongs to the name before it.
        return re.findall(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^]]*\]))*\S*", line)
    return split(line, separator)


def _are_units(cells: list[str]) -> bool:
    units = [parse_unit(cell) for cell in cells if cell]
    angular = [unit for unit in units if unit is not None and "rad" in str(unit.decompose())]
    return bool(angular) and 2 * units.count(None) <= len(units) and not numbers_in(cells)


def _separator(lines: list[str], mapped: Collection[str]) -> str:
    """The first separator that makes rows of numbers, or failing that, a header."""
    rows = {mark: [split(line, mark) for line in lines] for mark in ("\t", ";", "|", ",", " ")}
    data = {mark: [row for row in rows[mark] if len(numbers_in(row)) >= 2] for mark in rows}
    known = {mark: max(known_names(row, mapped) for row in rows[mark][:20]) for mark in rows}
    digits = {mark: sum(len(c) for row in data[mark] for c in numbers_in(row)) for mark in rows}
    most = max(len(found) for found in data.values())
    for mark in ("\t", ";", "|", ","):
        if 2 * len(data[mark]) < most or not (data[mark] or known[mark] >= 2):
            continue
        if mark == "," and known[mark] < 2 and digits[mark] < 0.7 * digits[WHITESPACE]:
            continue  # The commas are decimal marks between spaces.
        if mark == "\t" and _aligned_with_tabs(rows[mark], rows[WHITESPACE], known):
            break
        return mark
    return WHITESPACE


def _aligned_with_tabs(
    by_tab: list[list[str]], by_space: list[list[str]], known: dict[str, int]
) -> bool:
    """Whether tabs only pad the columns, so that any run of white space separates them."""
    uneven = len({len(row) for row in by_tab}) > 1 or known["\t"] < known[WHITESPACE]
    return uneven and len({len(row) for row in by_space}) == 1
