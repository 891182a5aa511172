"""The catalogue of Taylor, Stil and Sunstrum (2009): its own file, and its VizieR copy."""

import re
from collections.abc import Collection

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.cells import typed_columns
from ppl_faraday.catalog.frames import ICRS
from ppl_faraday.catalog.matching import separation
from ppl_faraday.catalog.source import Source
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import InputError

ERROR_SCALE = 1.22

# First and last character of each field in the authors' fixed-width file.
_FIELDS = {"l": (35, 43), "b": (45, 52), "rm": (95, 100), "rm_err": (102, 105)}
_WIDTH = 24  # fields between spaces, with +/- before each error
_DECIMAL = re.compile(r" *[-+]?\d*\.\d+ *")
_VIZIER_NAME = re.compile(r"J[/_]ApJ[/_]702[/_]1230", re.IGNORECASE)
_VIZIER_COLUMNS = {"Si", "Pk", "m", "RM", "e_RM"}


def _fits_layout(line: str, origin: int) -> bool:
    """Whether each field holds one whole number, with characters counted from `origin`."""
    return all(
        _DECIMAL.fullmatch(line[first - origin : last - origin + 1])
        and not line[first - origin - 1 : first - origin + 1].isdigit()
        and not line[last - origin + 1 : last - origin + 2].strip()
        for first, last in _FIELDS.values()
    )


def read_authors_file(lines: list[str], mapped: Collection[str]) -> Source | None:
    """The authors' headerless file, or None if the lines have another layout."""
    source = _by_fields(lines) or _by_characters(lines)
    if source is None or not all(
        name.replace(",", "").isdecimal() or name in _FIELDS for name in mapped
    ):
        return None
    source.table["catalog"] = TAYLOR_2009
    source.notes.append("recognised as Taylor 2009 by its layout.")
    return source


def _broken(number: int) -> InputError:
    return InputError(
        f"line {number} breaks the fixed-width layout of Taylor 2009 that the file starts with. "
        "Correct the line, or download the file again."
    )


def _by_fields(lines: list[str]) -> Source | None:
    """It is known by its first rows, whose equatorial and Galactic positions must agree."""
    head = [line.split() for line in lines[:50] if line.strip() and not line.startswith("#")][:20]
    if not head or {len(row) for row in head} not in ({_WIDTH - 1}, {_WIDTH}):
        return None
    width = len(head[0])
    try:
        ra, dec = (
            np.abs(np.array(head)[:, k : k + 3].astype(float)) @ 60.0 ** -np.arange(3)
            for k in (0, 5)
        )
        l, b = np.array(head)[:, 10:12].astype(float).T
    except ValueError:
        return None
    dec *= [-1 if row[5].startswith("-") else 1 for row in head]
    with np.errstate(all="ignore"):
        if not np.all(separation(l, b, *ICRS.to_galactic(15 * ra, dec)) < 0.01):
            return None
    rows = []
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            rows.append(line.split())
            if len(rows[-1]) != width:
                raise _broken(number)
    names = [
        {11: "l", 12: "b", 22: "rm", width: "rm_err"}.get(k, f"col{k}") for k in range(1, width + 1)
    ]
    columns = typed_columns(list(zip(*rows, strict=True)), [False] * width)
    return Source(Table(columns, names=names), "Taylor 2009")


def _by_characters(lines: list[str]) -> Source | None:
    head = [line for line in lines[:50] if line.strip()]
    origin = next((o for o in (1, 0) if head and all(_fits_layout(x, o) for x in head[:20])), None)
    if origin is None:
        return None
    rows = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        if not _fits_layout(line, origin):
            raise _broken(number)
        rows.append([line[a - origin : z - origin + 1] for a, z in _FIELDS.values()])
    return Source(Table(np.array(rows, float), names=list(_FIELDS)), "Taylor 2009 fixed width")


def is_vizier_copy(table: Table, file: str) -> bool:
    """Whether VizieR's name for the catalogue, or its column names, mark this table."""
    names = [file, *(str(table.meta.get(key, "")) for key in ("name", "ID", "EXTNAME"))]
    return any(map(_VIZIER_NAME.search, names)) or set(table.colnames) >= _VIZIER_COLUMNS
