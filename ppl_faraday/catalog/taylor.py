"""The catalogue of Taylor, Stil and Sunstrum (2009): its own file, and its VizieR copy."""

import re

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.source import Source
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import InputError

ERROR_SCALE = 1.22

# First and last character of each field in the authors' fixed-width file.
_FIELDS = {"l": (35, 43), "b": (45, 52), "rm": (95, 100), "rm_err": (102, 105)}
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


def read_fixed_width(lines: list[str]) -> Source | None:
    """The authors' headerless file, or None if the lines have another layout."""
    head = [line for line in lines[:50] if line.strip()]
    origin = next((o for o in (1, 0) if head and all(_fits_layout(x, o) for x in head[:20])), None)
    if origin is None:
        return None
    rows = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        if not _fits_layout(line, origin):
            raise InputError(
                f"line {number} breaks the fixed-width layout of Taylor 2009 that the file "
                "starts with. Correct the line, or download the file again."
            )
        rows.append([line[a - origin : z - origin + 1] for a, z in _FIELDS.values()])
    table = Table(np.array(rows, float), names=list(_FIELDS))
    table["catalog"] = TAYLOR_2009
    notes = ["recognised as Taylor 2009 by its fixed-width layout."]
    return Source(table, "Taylor 2009 fixed width", notes=notes)


def is_vizier_copy(table: Table, file: str) -> bool:
    """Whether VizieR's name for the catalogue, or its column names, mark this table."""
    names = [file, *(str(table.meta.get(key, "")) for key in ("name", "ID", "EXTNAME"))]
    return any(map(_VIZIER_NAME.search, names)) or set(table.colnames) >= _VIZIER_COLUMNS
