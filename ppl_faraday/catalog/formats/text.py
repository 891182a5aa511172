"""Text tables as people save them: CSV, TSV, semicolons, VizieR's exports, aligned columns."""

import csv
import io
import re
from collections.abc import Collection
from operator import itemgetter

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.formats.cells import typed_columns
from ppl_faraday.catalog.formats.layout import (
    COMMENT,
    FILLER,
    WHITESPACE,
    Layout,
    find_layout,
    glued,
    numbers_in,
    split,
)
from ppl_faraday.catalog.frames import commented_keywords, declared_frame, frame_in
from ppl_faraday.catalog.grammar import PLUS_MINUS
from ppl_faraday.catalog.headings import heading, is_identifier
from ppl_faraday.catalog.lookup import unique
from ppl_faraday.catalog.source import Source, counted
from ppl_faraday.errors import InputError

# Tuples, because the garbage collector would scan a million lists again and again.
Rows = list[tuple[str, ...]]

_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", WHITESPACE: "space"}


_FOOTNOTES = re.compile(
    r"\W*(?:notes?|references?|only a portion|\d+ rows x \d+ columns)\b[^,;\t]", re.IGNORECASE
)
_SUMMARY = re.compile(
    r"(?:weighted |grand )?(?:total|sum|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|"
    r"rms|variance|scatter|sd|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)?)\.?:?",
    re.IGNORECASE,
)
_MOST_FOOTNOTES = 60  # lines
_SAMPLE = 100  # rows that show what the columns usually hold


def read_rows(rows: list[list[str]], kind: str, mapped: Collection[str]) -> Source:
    """Read a table whose cells are known already, as those of a spreadsheet are."""
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", quoting=csv.QUOTE_ALL, lineterminator="\n")
    for row in rows:
        writer.writerow([" ".join(cell.split()) for cell in row] + [""] * (width - len(row)))
    lines = text.getvalue().split("\n")
    source = read_text(lines, find_layout(lines, mapped, "\t"))
    source.format = kind
    return source


def read_text(
    lines: list[str], layout: Layout, only: list[str] | None = None, skipped: int = 0
) -> Source:
    """Read the lines of a text table.

    Args:
        only: the columns that are wanted, if not all.
        skipped: how many lines of the file are missing after its heading, for the messages.
    """
    kind = f"{_SEPARATORS[layout.separator]}-separated text"
    source = Source(Table(), kind, has_header=layout.header is not None)
    numbers = _body(lines, layout, source)
    if not numbers:
        return source
    if layout.separator == WHITESPACE:
        rows = _split_on_spaces(lines, numbers, layout)
    else:
        rows, numbers = _split_on_separator(lines, numbers, layout.separator, skipped)
    if layout.names and not skipped and _numbers_the_columns(rows):
        source.warnings.append(f"skipped line {numbers[0] + 1}, which only numbers the columns.")
        rows, numbers = rows[1:], numbers[1:]
    _check_lengths(rows, [number + skipped for number in numbers], layout, source)
    width = len(layout.names) or max(map(len, rows))
    rows = [row + ("",) * (width - len(row)) for row in rows]
    names = unique(layout.names or [""] * width)
    cells = {
        name: list(map(itemgetter(k), rows))
        for k, name in enumerate(names)
        if name in (only or names)
    }
    columns, texts = typed_columns(list(cells.values()), list(map(is_identifier, cells)))
    source.table = Table(columns, names=list(cells), copy=False)
    for name, column, text in zip(cells, columns, texts, strict=True):
        if column.dtype.kind in "if":
            source.cells[name] = text
    _declarations(source, lines[: layout.start], layout, names)
    return source


def _declarations(source: Source, top: list[str], layout: Layout, names: list[str]) -> None:
    """Obey the units and frames under the header, and the keywords in the comments above it."""
    table = source.table
    for number, cells in layout.below.items():
        if cells is None:
            source.warnings.append(
                f"ignored the units on line {number + 1}, because there is not one for each "
                "column. If they are not degrees, J2000 and rad/m², give them with --unit."
            )
        for name, cell in zip(names, cells or [], strict=False):
            parsed = heading(f"x {cell}" if cell[:1] in ("(", "[") else f"x ({cell})")
            if parsed.frame and name in table.colnames:
                source.frames[name] = parsed.frame
            if name in table.colnames and (
                parsed.unit or not (parsed.frame or re.fullmatch(r"\W*\d*\W*", cell))
            ):
                table[name].unit = parsed.unit or cell.strip("[]()")
    for line in top:
        if match := re.match(r"#\s*(Name|ERRSCALD)\s*[:=]\s*(\S+)", line):
            table.meta["name" if match[1] == "Name" else match[1]] = match[2]
        if (match := re.match(r"#Column\s+(\S+)\s+(.*)", line)) and match[1] in table.colnames:
            column = table[match[1]]
            column.description = match[2]
            # VizieR's brackets mean a logarithm.
            for cells in filter(None, layout.below.values()):
                if dict(zip(names, cells, strict=False)).get(column.name, "").startswith("["):
                    column.unit = f"dex({column.unit})"
    source.frame = declared_frame(commented_keywords(top[: layout.header]))
    titles = {frame_in(line) for line in top[: layout.header] if re.search(r"\b[BJ]\d{4}", line)}
    if source.frame is None and len(titles) == 1 and (titled := titles.pop()) and titled.equinox:
        source.warnings += [
            f"a line above the table mentions {titled}. If ra and dec are in that frame, add a "
            f"line `# equinox = {titled}` there."
        ] * any(heading(name).role == "ra" and not heading(name).frame for name in names)


def _numbers_the_columns(rows: Rows) -> bool:
    """Whether the first row is 1, 2, 3, … and unlike those after it."""
    first = [cell.strip() for cell in rows[0] if cell.strip()]
    counts = [list(map(str, range(start, start + len(first)))) for start in (0, 1)]
    if len(rows) < 2 or len(first) < 3 or first not in counts:
        return False
    later = [[cell.strip() for cell in row[: len(first)]] for row in rows[1:_SAMPLE]]
    has_text = any(
        not numbers_in(list(column)) and all(column) for column in zip(*later, strict=False)
    )
    return has_text or (
        len(later) > 1 and all(sum("." in cell for cell in row) > 1 for row in later)
    )


def _body(lines: list[str], layout: Layout, source: Source) -> list[int]:
    """The indices of the lines that hold rows. Skipped lines that might be rows get a note."""
    top = layout.start if layout.header is None else layout.header
    if titles := sum(not (FILLER.match(x) or COMMENT.match(x)) for x in lines[:top]):
        source.notes.append(f"skipped {counted(titles, 'line')} of text above the table.")
    headings = set(lines[top : layout.start])
    body, commented = [], 0
    for i, line in enumerate(lines[layout.start :], layout.start):
        if line[:1].isalnum() and line not in headings:
            body.append(i)
        elif COMMENT.match(line):
            if line.startswith("#Table") and body:
                raise InputError(f"a second table starts at line {i + 1}. Save one in each file.")
            commented += len(numbers_in(split(line.lstrip("# "), layout.separator))) >= 3
        elif line not in headings and not FILLER.match(line):
            body.append(i)
    if commented:
        source.notes.append(f"skipped {counted(commented)} of numbers marked as a comment.")
    notes = _footnotes([lines[i] for i in body[-_MOST_FOOTNOTES:]], layout.separator)
    if 0 < notes < len(body):
        source.notes.append(f"skipped {counted(notes, 'line')} of text or totals below the table.")
        return body[:-notes]
    return body


def _footnotes(lines: list[str], separator: str) -> int:
    """How many of the last lines are prose or totals, and not rows."""
    count = 0
    for back, line in enumerate(reversed(lines), 1):
        cells = [cell for cell in split(line, separator) if cell]
        numbers = len(numbers_in(cells))
        if count == back - 1 and cells and _SUMMARY.fullmatch(cells[0]):
            count = back
        elif numbers >= 3 and 2 * numbers > len(cells):
            break
        words = len(re.findall(r"[^\W\d]{2,}", line))
        prose = words >= 3 and (numbers < 2 if separator == WHITESPACE else len(cells) == 1)
        if _FOOTNOTES.match(line) or (prose and count == back - 1):
            count = back
    return count


def _split_on_separator(
    lines: list[str], body: list[int], separator: str, skipped: int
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
            f"line {body[done] + skipped + 1} opens a quotation that runs over other rows. "
            "Close it."
        ) from error
    return rows, starts


def _holds_a_row(cell: str, separator: str) -> bool:
    return any(len(numbers_in(line.split(separator))) >= 3 for line in cell.split("\n")[1:])


def _split_on_spaces(lines: list[str], body: list[int], layout: Layout) -> Rows:
    rows = [tuple(split(lines[i].partition(" #")[0], WHITESPACE)) for i in body]
    lengths, width = set(map(len, rows)), len(layout.names)
    if layout.header is None or lengths == {width}:
        return rows
    if any(re.search(PLUS_MINUS, lines[i]) for i in body):
        # The error shares the heading of its value, or has its own.
        joined = [split(glued(lines[i].partition(" #")[0]), WHITESPACE) for i in body]
        parted = [[c for c in row if not re.fullmatch(PLUS_MINUS, c)] for row in rows]
        for candidate in joined, parted:
            if set(map(len, candidate)) in ({width}, {width + 4}):
                rows, lengths = list(map(tuple, candidate)), {len(candidate[0])}
                break
        if lengths == {width}:
            return rows
    angles = [k for k, name in enumerate(layout.names) if heading(name).role in ("ra", "dec")]
    if len(angles) == 2 and lengths == {width + 4}:
        for k in angles:
            rows = [(*row[:k], " ".join(row[k : k + 3]), *row[k + 3 :]) for row in rows]
        return rows
    return _split_aligned(lines[layout.header], [lines[i] for i in body], width) or rows


def _split_aligned(header: str, body: list[str], width: int) -> Rows | None:
    """Cut at the gaps that run down the whole table, if each name heads one block of text."""
    header = header.replace("#", " ", width != len(header.split()))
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
