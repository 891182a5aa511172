"""Text tables as people save them: CSV, TSV, semicolons, VizieR's exports, aligned columns."""

import csv
import re
from collections.abc import Collection
from operator import itemgetter

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.cells import typed_columns
from ppl_faraday.catalog.columns import known_names
from ppl_faraday.catalog.layout import (
    COMMENT,
    FILLER,
    WHITESPACE,
    Layout,
    find_layout,
    numbers_in,
    split,
)
from ppl_faraday.catalog.source import Source, counted
from ppl_faraday.errors import InputError

# Tuples, because the garbage collector would scan a million lists again and again.
Rows = list[tuple[str, ...]]

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", WHITESPACE: "space"}


def read_text(lines: list[str], mapped: Collection[str]) -> Source:
    """Read the lines of a text table. `mapped` holds the column names that the user gave."""
    layout = find_layout(lines, mapped)
    kind = f"{_SEPARATORS[layout.separator]}-separated text"
    source = Source(Table(), kind, has_header=layout.header is not None)
    numbers = _body(lines, layout, source)
    if not numbers:
        return source
    if layout.separator == WHITESPACE:
        rows = _split_on_spaces(lines, numbers, layout)
    else:
        rows, numbers = _split_on_separator(lines, numbers, layout.separator)
    _check_lengths(rows, numbers, layout, source)
    width = len(layout.names) or max(map(len, rows))
    rows = [row + ("",) * (width - len(row)) for row in rows]
    columns = [list(map(itemgetter(k), rows)) for k in range(width)]
    names = _unique(layout.names or [""] * len(columns))
    source.table = Table(typed_columns(columns), names=names, copy=False)
    if layout.separator == WHITESPACE and len(layout.units) not in (0, width):
        source.warnings.append(
            f"ignored the units on line {layout.start}, because there is not one for each column. "
            "If they are not degrees and rad/m², give them with --unit."
        )
    else:
        for column, unit in zip(source.table.itercols(), layout.units, strict=False):
            column.unit = unit.strip("[]()") or None
    for line in lines[: layout.start]:
        if found := re.match(r"#\s*(Name|ERRSCALD)\s*[:=]\s*(\S+)", line):
            source.table.meta["name" if found[1] == "Name" else found[1]] = found[2]
    return source


def _body(lines: list[str], layout: Layout, source: Source) -> list[int]:
    """The indices of the lines that hold rows. Skipped lines that might be rows get a note."""
    top = layout.start if layout.header is None else layout.header
    if titles := sum(not (FILLER.match(x) or COMMENT.match(x)) for x in lines[:top]):
        source.notes.append(f"skipped {counted(titles, 'line')} of text above the table.")
    header = None if layout.header is None else lines[layout.header]
    body, commented = [], 0
    for i, line in enumerate(lines[layout.start :], layout.start):
        if line[:1].isalnum() and line != header:
            body.append(i)
        elif COMMENT.match(line):
            if line.startswith("#Table") and body:
                raise InputError(f"a second table starts at line {i + 1}. Save one in each file.")
            commented += len(numbers_in(split(line.lstrip("# "), layout.separator))) >= 3
        elif line != header and not FILLER.match(line):
            body.append(i)
    if commented:
        source.notes.append(f"skipped {counted(commented)} of numbers marked as a comment.")
    return body


def _split_on_separator(
    lines: list[str], body: list[int], separator: str
) -> tuple[Rows, list[int]]:
    """The rows, and the line that each starts on: a quoted cell can span lines."""
    reader = csv.reader((lines[i] + "\n" for i in body), delimiter=separator, skipinitialspace=True)
    rows, starts, done = [], [], 0
    try:
        for row in reader:
            if reader.line_num > done + 1 and any(_holds_a_row(cell, separator) for cell in row):
                raise csv.Error
            rows.append(tuple(row))
            starts.append(body[done])
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"line {body[done] + 1} opens a quotation that runs over other rows. Close it."
        ) from error
    return rows, starts


def _holds_a_row(cell: str, separator: str) -> bool:
    return any(len(numbers_in(line.split(separator))) >= 3 for line in cell.split("\n")[1:])


def _split_on_spaces(lines: list[str], body: list[int], layout: Layout) -> Rows:
    rows = [tuple(split(lines[i].partition(" #")[0], WHITESPACE)) for i in body]
    lengths, width = set(map(len, rows)), len(layout.names)
    if layout.header is None or lengths == {width}:
        return rows
    angles = [
        k for k, name in enumerate(layout.names) if re.match("_?(ra|de)", name, re.IGNORECASE)
    ]
    angles = [k for k in angles if known_names([layout.names[k]], ())]
    if len(angles) == 2 and lengths == {width + 4}:
        for k in angles:
            rows = [(*row[:k], " ".join(row[k : k + 3]), *row[k + 3 :]) for row in rows]
        return rows
    return _split_aligned(lines[layout.header], [lines[i] for i in body], width) or rows


def _split_aligned(header: str, body: list[str], width: int) -> Rows | None:
    """Cut at the gaps that run down the whole table, if each name heads one block of text."""
    header = header.replace("#", " ", 1)
    filled = np.zeros(max(map(len, [header, *body])) + 1, bool)
    for line in [header, *body]:
        if "\t" in line:
            return None
        filled[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    blocks = [m.span() for m in re.finditer(b"\x01+", filled.tobytes())]
    starts = [start for start, end in blocks if header[start:end].strip()]
    # A block under no name could belong to the column on either side.
    if not len(starts) == len(blocks) == width:
        return None
    return [tuple(line[start:end].strip() for start, end in blocks) for line in body]


def _check_lengths(rows: Rows, starts: list[int], layout: Layout, source: Source) -> None:
    """Refuse rows whose cells cannot be told apart, and record the shortest of the others."""
    lengths = np.fromiter(map(len, rows), int)
    # A separator at the end of the header line names no column.
    named = [k + 1 for k, name in enumerate(layout.names) if name]
    width = named[-1] if named else int(lengths.max())
    spaces = layout.separator == WHITESPACE
    for k in np.flatnonzero(lengths != width) if named else ():
        if spaces or any(cell.strip() for cell in rows[k][max(width, len(layout.names)) :]):
            remedy = "Quote text that has spaces, and write nan for each missing value"
            if not spaces:
                remedy = f"Quote any cell with a {_SEPARATORS[layout.separator]} in it"
            if layout.separator == ",":
                remedy += "; with decimal commas, separate the cells with semicolons"
            raise InputError(
                f"line {starts[k] + 1} has {counted(lengths[k], 'field')}, but the header has "
                f"{width}. {remedy}."
            )
    if (short := lengths < width).any():
        shortest = int(np.argmin(lengths))
        source.short_row = (starts[shortest] + 1, int(lengths[shortest]))
        source.warnings.append(
            f"fewer than {width} fields in {counted(short.sum())}, first on line "
            f"{starts[int(np.argmax(short))] + 1}. Took the missing ones to be the last; "
            "if they are not, write nan in their place."
        )


def _unique(names: list[str]) -> list[str]:
    """Column names, with the number of any column that is unnamed or repeats a name."""
    return [
        f"col{k + 1}" if not name else f"{name}#{k + 1}" if name in names[:k] else name
        for k, name in enumerate(names)
    ]
