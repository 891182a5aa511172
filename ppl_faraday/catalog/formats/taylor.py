"""The catalogue of Taylor, Stil and Sunstrum (2009): its own file, and its VizieR copy."""

import re
from collections.abc import Collection

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.formats.cells import typed_columns
from ppl_faraday.catalog.frames import ICRS
from ppl_faraday.catalog.matching import separation
from ppl_faraday.catalog.source import Source
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.errors import InputError

#: Its errors are too small by this factor, which Oppermann et al. 2015 apply too.
ERROR_SCALE = 1.22

#: It gives errors to 0.1 rad/m², and so do the copies that have scaled them.
ROUNDING = 0.051

# First and last character of each field in the authors' fixed-width file.
_FIELDS = {"l": (35, 43), "b": (45, 52), "rm": (95, 100), "rm_err": (102, 105)}
_WIDTH = 24  # fields between spaces, with +/- before each error
_DECIMAL = re.compile(r" *[-+]?\d*\.\d+ *")
_VIZIER_NAME = re.compile(r"J[/_]ApJ[/_]702[/_]1230", re.IGNORECASE)
_VIZIER_COLUMNS = {"Si", "Pk", "m", "RM", "e_RM"}
#: Between spaces, from 0: where RA and Dec start, and the fields of l, b and the RM.
_RA, _DEC, _L, _B, _RM = 0, 5, 10, 11, 21

#: So many rows, within so many lines, show the layout. Their two positions agree to so many
#: degrees, which other columns would not by chance.
_ROWS, _LINES, _AGREEMENT = 20, 50, 0.01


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
    head = [line.split() for line in lines[:_LINES] if line.strip() and not line.startswith("#")][
        :_ROWS
    ]
    if not head or {len(row) for row in head} not in ({_WIDTH - 1}, {_WIDTH}):
        return None
    width = len(head[0])
    try:
        ra, dec = (
            np.abs(np.array(head)[:, k : k + 3].astype(float)) @ 60.0 ** -np.arange(3)
            for k in (_RA, _DEC)
        )
        l, b = np.array(head)[:, [_L, _B]].astype(float).T
    except ValueError:
        return None
    dec *= [-1 if row[_DEC].startswith("-") else 1 for row in head]
    with np.errstate(all="ignore"):
        if not np.all(separation(l, b, *ICRS.to_galactic(15 * ra, dec)) < _AGREEMENT):
            return None
    rows = []
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            rows.append(line.split())
            if len(rows[-1]) != width:
                raise _broken(number)
    names = [
        {_L: "l", _B: "b", _RM: "rm", width - 1: "rm_err"}.get(k, f"col{k + 1}")
        for k in range(width)
    ]
    columns, _ = typed_columns(list(zip(*rows, strict=True)), [False] * width)
    return Source(Table(columns, names=names), "Taylor 2009")


def _by_characters(lines: list[str]) -> Source | None:
    head = [line for line in lines[:_LINES] if line.strip()]
    origin = next(
        (o for o in (1, 0) if head and all(_fits_layout(x, o) for x in head[:_ROWS])), None
    )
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
