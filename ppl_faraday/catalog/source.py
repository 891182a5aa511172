"""One input, as read and before its columns are interpreted."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Ints
from ppl_faraday.catalog.frames import Frame
from ppl_faraday.catalog.pieces import stacked
from ppl_faraday.errors import InputError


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
        cells: each numeric column of a text table as it was written, with a line for each row.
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
            self.table = stacked(tables())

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
