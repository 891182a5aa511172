"""The catalogue of Taylor, Stil and Sunstrum (2009): its own file, and its VizieR copy."""

import re
from collections.abc import Callable, Collection
from functools import partial

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.formats.cells import typed_columns
from ppl_faraday.catalog.source import Source
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import InputError

#: Its errors are too small by this factor, which Oppermann et al. 2015 apply too.
ERROR_SCALE = 1.22

#: It gives errors to 0.1 rad/m², and so do the copies that have scaled them.
ROUNDING = 0.051

# First and last character of each field in the authors' fixed-width file.
_FIELDS = {"l": (35, 43), "b": (45, 52), "rm": (95, 100), "rm_err": (102, 105)}
_DECIMAL = re.compile(r" *[-+]?\d*\.\d+ *")
_VIZIER_NAME = re.compile(r"J[/_]ApJ[/_]702[/_]1230", re.IGNORECASE)
_VIZIER_COLUMNS = {"Si", "Pk", "m", "RM", "e_RM"}
_ROWS = 20  # that show the layout


def read_authors_file(lines: list[str], mapped: Collection[str]) -> Source | None:
    """The authors' headerless file, or None if the lines have another layout."""
    if not all(name.replace(",", "").isdecimal() or name in _FIELDS for name in mapped):
        return None
    filled = {k: line for k, line in enumerate(lines, 1) if line.strip() and line[0] != "#"}
    head = list(filled.values())[:_ROWS]
    layouts: list[Callable[[str], dict[str, str]]]
    layouts = [_by_fields, partial(_by_characters, 1), partial(_by_characters, 0)]
    cells_of = next((layout for layout in layouts if head and all(map(layout, head))), None)
    if cells_of is None:
        return None
    rows = {number: cells_of(line) for number, line in filled.items()}
    names = list(cells_of(head[0]))
    for number, row in rows.items():
        if len(row) != len(names):
            raise InputError(
                f"line {number} breaks the fixed-width layout of Taylor 2009 that the file starts "
                "with. Correct the line, or download the file again."
            )
    cells = [[row[name] for row in rows.values()] for name in names]
    table = Table(typed_columns(cells, [False] * len(names))[0], names=names)
    table["catalog"] = TAYLOR_2009
    kind = "Taylor 2009" if cells_of is _by_fields else "Taylor 2009 fixed width"
    return Source(table, kind, notes=["recognised as Taylor 2009 by its layout."])


def _by_fields(line: str) -> dict[str, str]:
    """A line's fields by name, if it has +/- after the position and three fluxes; else none."""
    words = line.split()
    if len(words) not in (23, 24) or {words[k] for k in (3, 8, 13, 16, 19)} != {"+/-"}:
        return {}
    names = {11: "l", 12: "b", 22: "rm", len(words): "rm_err"}
    return {names.get(k, f"col{k}"): word for k, word in enumerate(words, 1)}


def _by_characters(origin: int, line: str) -> dict[str, str]:
    """A line's fields by name, if each is one whole number; else none. Counted from `origin`."""
    cells = {}
    for name, (first, last) in _FIELDS.items():
        start, end = first - origin, last - origin + 1
        runs_on = line[start - 1 : start + 1].isdigit() or line[end : end + 1].strip()
        if runs_on or not _DECIMAL.fullmatch(line[start:end]):
            return {}
        cells[name] = line[start:end]
    return cells


def lacks_factor(error: Floats, scaled: Floats) -> Mask:
    """Where an error is a `scaled` one of Taylor's as it was published."""
    return (np.abs(ERROR_SCALE * error - scaled) <= ROUNDING) & (scaled - error > ROUNDING)


def has_published_values(rm: Floats, error: Floats) -> bool:
    """Whether ten or more rows look like Taylor's own, before the factor on their errors.

    Those are in tenths of rad/m², with errors about 10. Errors that were scaled and rounded again
    skip 18% of the tenths, so 20 different ones show whether they were.
    """
    known = np.isfinite(rm) & (error > 0)
    tenths = 10 * np.array([rm[known], error[known]])
    if known.sum() < 10 or np.abs(tenths - tenths.round()).max() > 0.01:
        return False
    levels = np.unique(error[known])
    rescaled = lacks_factor(np.round(levels / ERROR_SCALE, 1), levels) | (levels < 0.3)
    return bool(np.median(error[known]) > 3 and not (len(levels) >= 20 and rescaled.all()))


def is_vizier_copy(table: Table, file: str) -> bool:
    """Whether VizieR's name for the catalogue, or its column names, mark this table."""
    names = [file, *(str(table.meta.get(key, "")) for key in ("name", "ID", "EXTNAME"))]
    return any(map(_VIZIER_NAME.search, names)) or set(table.colnames) >= _VIZIER_COLUMNS
