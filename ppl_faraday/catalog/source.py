"""One input, as read and before its columns are interpreted.

A small input is held whole. A large one is read in pieces whenever some of its columns or rows are
wanted, and `stacked` joins the pieces in little memory. `naming` and `counted` word the messages
about an input.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from ppl_faraday._types import Ints
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.frames import Frame
from ppl_faraday.catalog.values import AMBIGUOUS_ROW, as_bytes
from ppl_faraday.errors import InputError

#: Pieces. Hundreds of small arrays would leave gaps in memory that no large one can use.
_JOINED_AT_ONCE = 32


@dataclass
class Source:
    """A table and what the reader learned about it.

    Attributes:
        table: every row and column. Of a large input, first its `head`, and then the columns
            that `load_columns` was given.
        format: the name of the file format.
        sha256: the checksum of the file as stored; empty for a table in memory.
        has_header: False if the columns are known only by number.
        short_row: the line number and field count of the shortest row, if rows differ in length.
        notes, warnings: messages for the user, without the input's name.
        frame, frames: the frame that the whole table declares, and those of single columns.
        cells: each numeric column of a text table with its own digits, and a line for each row.
        head, pieces: of a large input, the first rows; and, given some columns' names, all rows.
    """

    table: Table
    format: str
    sha256: str = ""
    has_header: bool = True
    short_row: tuple[int, int] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    frame: Frame | None = None
    frames: dict[str, Frame] = field(default_factory=dict)
    cells: dict[str, str] = field(default_factory=dict)
    head: Table | None = None
    pieces: Callable[[list[str]], Iterator["Source"]] | None = None

    def load_columns(self, names: Sequence[str]) -> None:
        """Make sure that `table` has every row of these columns."""
        pieces = self.pieces

        def tables() -> Iterator[Table]:
            assert pieces is not None
            for piece in pieces(list(dict.fromkeys(names))):
                self.notes += [note for note in piece.notes if note not in self.notes]
                self.warnings += [text for text in piece.warnings if text not in self.warnings]
                short = filter(None, (self.short_row, piece.short_row))
                self.short_row = min(short, key=lambda row: row[1], default=None)
                yield piece.table

        if pieces:
            head, self.table = self.table, stacked(tables())
            for name, column in self.table.columns.items():
                column.info.description = head[name].info.description

    def take(
        self, rows: Ints, names: Sequence[str] | None = None, *, as_written: bool = False
    ) -> Table:
        """Some rows, of some columns or of all. `as_written` keeps numbers as their text."""
        names = list(names or (self.head or self.table).colnames)
        if self.pieces is None:
            table = self.table[names][rows]
            for name in self.cells.keys() & names if as_written else ():
                table[name] = np.array(self.cells[name].split("\n"))[rows]
            return table
        (wanted, back), pieces = np.unique(rows, return_inverse=True), self.pieces

        def tables() -> Iterator[Table]:
            start = 0
            for piece in pieces(names):
                low, high = np.searchsorted(wanted, [start, start + len(piece.table)])
                yield piece.take(wanted[low:high] - start, as_written=as_written)
                start += len(piece.table)

        return stacked(tables())[back]


def stacked(pieces: Iterable[Table]) -> Table:
    """One table, whose text is UTF-8 bytes no wider than they need be. No piece is kept."""
    parts: dict[str, list[Any]] = {}
    rows, meta = 0, {}
    for count, piece in enumerate(pieces, 1):
        for name, column in piece.columns.items():
            parts.setdefault(name, []).append(_compact(column, rows))
            if count % _JOINED_AT_ONCE == 0:
                parts[name][-_JOINED_AT_ONCE:] = [_joined(parts[name][-_JOINED_AT_ONCE:])]
        rows, meta = rows + len(piece), piece.meta
        limits.check_rows(rows)
    return Table({name: _joined(parts.pop(name)) for name in list(parts)}, meta=meta, copy=False)


def _like(column: Column, values: np.ndarray, mask: np.ndarray) -> Column:
    """A column of these values and this mask, with the name, unit and notes of `column`."""
    about = {key: getattr(column, key) for key in ("name", "unit", "description", "meta")}
    if mask.any():
        return MaskedColumn(values, mask=mask, copy=False, **about)
    return Column(values, copy=False, **about)


def _compact(column: Any, before: int) -> Any:
    """A copy of one piece's column that does not keep the piece alive. `before` rows precede it."""
    if not isinstance(column, Column) or column.ndim > 1:
        return column.copy()
    if column.dtype.kind in "SU":
        compact = _like(column, as_bytes(column), np.ma.getmask(column))
    else:
        native = np.asarray(column).astype(column.dtype.newbyteorder("="))
        compact = _like(column, native, np.ma.getmask(column))
    if AMBIGUOUS_ROW in compact.meta:
        compact.meta[AMBIGUOUS_ROW] += before
    return compact


def _joined(parts: list[Any]) -> Any:
    """One column from its pieces. It is text if any piece has text that is not blank."""
    if not isinstance(parts[0], Column) or parts[0].ndim > 1:
        return vstack([Table({"x": part}, copy=False) for part in parts])["x"]
    # A piece of text whose cells are all blank says nothing about their type.
    blank = [part.dtype.kind == "S" and not np.any(np.asarray(part) != b"") for part in parts]
    typed = [part for part, empty in zip(parts, blank, strict=True) if not empty] or parts
    first = next((part for part in parts if AMBIGUOUS_ROW in part.meta), typed[0])
    if any(part.dtype.kind == "S" for part in typed):
        values, masks = [as_bytes(part) for part in parts], [np.ma.getmaskarray(p) for p in parts]
    else:
        pairs = list(zip(parts, blank, strict=True))
        values = [np.zeros(len(p), first.dtype) if empty else np.asarray(p) for p, empty in pairs]
        masks = [np.ma.getmaskarray(part) | empty for part, empty in pairs]
    return _like(first, np.concatenate(values), np.concatenate(masks))


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put the input's name in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from error.__cause__


def counted(number: int, noun: str = "row") -> str:
    """A number with its noun, as in "1 row" and "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
