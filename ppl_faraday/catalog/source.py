"""One input, as read and before its columns are interpreted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from astropy.table import Table

from ppl_faraday.errors import InputError


@dataclass
class Source:
    """A table and what the reader learned about it.

    Attributes:
        table: every row and column.
        format: the name of the file format.
        sha256: the checksum of the file as stored; empty for a table in memory.
        has_header: False if the columns are known only by number.
        short_row: the line number and field count of the shortest row, if rows differ in length.
        notes, warnings: messages for the user, without the input's name.
    """

    table: Table
    format: str
    sha256: str = ""
    has_header: bool = True
    short_row: tuple[int, int] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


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
