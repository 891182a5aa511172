"""The catalogue that a fit takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday.errors import InputError

TAYLOR_2009 = "2009ApJ...702.1230T"
MAO_2010 = "2010ApJ...714.1170M"
HEALD_2009 = "2009A&A...503..409H"

MATCH_RADIUS = 30.0  # arcseconds

ROW_FIELDS = ("l", "b", "rm", "rm_err", "catalog", "file", "row", "source_id")
_DROPPED_COLUMNS = (*ROW_FIELDS, "reason")


def _no_rows_dropped() -> Table:
    return Table(names=_DROPPED_COLUMNS, dtype=[float] * 4 + [str, str, int, str, str])


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """Usable rotation measures, in input order. Every array has shape (rows,).

    Attributes:
        l, b: Galactic coordinates in degrees, with l in [0, 360).
        rm, rm_err: the measurement and its error (after scaling), in rad/m².
        catalog: the name or bibcode of each row's catalogue.
        file, row: the input that each row came from, and its position there, from 0.
        source_id: the input's own name for the source, or "".
        vip: the input's `vip` column, if any input has one.
        dropped: the rows left out, with the columns above and a `reason`.
        inputs: the `name`, `sha256`, `rows`, `format` and `columns` by role of each input.
        notes: what was done to the rows, such as scaling errors.
        warnings: what looked wrong in the input.
        tables: the inputs as read, by `file`, from which `column` takes other columns.
        match_radius: rows of different catalogues this close, in arcseconds, are one source.
    """

    l: NDArray[np.float64]
    b: NDArray[np.float64]
    rm: NDArray[np.float64]
    rm_err: NDArray[np.float64]
    catalog: NDArray[np.str_]
    file: NDArray[np.str_]
    row: NDArray[np.int64]
    source_id: NDArray[np.str_]
    vip: NDArray[np.bool_] | None = None
    dropped: Table = field(default_factory=_no_rows_dropped)
    inputs: tuple[dict[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    match_radius: float = MATCH_RADIUS

    def __len__(self) -> int:
        return len(self.rm)

    def __repr__(self) -> str:
        return f"<Catalog: {len(self)} sources, {len(self.dropped)} rows left out>"

    def __getitem__(self, rows: Any) -> "Catalog":
        """The catalogue of the rows chosen by a mask, an index array or a slice."""
        chosen = {name: np.atleast_1d(getattr(self, name)[rows]) for name in ROW_FIELDS}
        vip = None if self.vip is None else np.atleast_1d(self.vip[rows])
        return replace(self, vip=vip, **chosen)  # type: ignore[arg-type]

    def without(self, rows: NDArray[np.bool_], reason: str) -> "Catalog":
        """Leave out the masked rows, and record them in `dropped`."""
        if not rows.any():
            return self
        gone = {name: getattr(self, name)[rows] for name in ROW_FIELDS}
        gone["reason"] = np.full(rows.sum(), reason)
        dropped = Table({k: np.concatenate([self.dropped[k], gone[k]]) for k in _DROPPED_COLUMNS})
        return replace(self[~rows], dropped=dropped)

    def column(self, name: str) -> np.ma.MaskedArray:
        """Any input column by name, in any case; masked for rows whose input lacks it."""
        if name.lower() in ROW_FIELDS:
            return np.ma.asarray(getattr(self, name.lower()))
        parts = []
        for file, table in self.tables.items():
            for found in [c for c in table.colnames if c.lower() == name.lower()][:1]:
                rows = np.flatnonzero(self.file == file)
                values = np.ma.asarray(table[found].data)[self.row[rows]]
                if values.dtype.kind == "S":
                    values = np.ma.array(np.char.decode(values.data, "utf-8"), mask=values.mask)
                parts.append((rows, values))
        if not parts:
            raise InputError(f"no input has a column named {name!r}. Check its spelling.")
        joined = np.ma.concatenate([values for _, values in parts])
        column = np.ma.masked_all(len(self), joined.dtype)
        column[np.concatenate([rows for rows, _ in parts])] = joined
        return column

    def to_table(self) -> Table:
        """The rows as an astropy Table, with units, marked so that no error is scaled again."""
        units = {"l": "deg", "b": "deg", "rm": "rad / m2", "rm_err": "rad / m2"}
        columns = {name: getattr(self, name) for name in ROW_FIELDS}
        table = Table(columns, units=units, meta={"ERRSCALD": True})
        if self.vip is not None:
            table["vip"] = self.vip
        return table
