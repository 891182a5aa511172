"""`Catalog`, the cleaned rows that a fit takes.

It also remembers where each row came from and which rows were left out, and `summarize` gives that
account in numbers.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table, TableMergeError, vstack
from numpy.typing import NDArray

from ppl_faraday._cards import card
from ppl_faraday.catalog.citations import citation, with_names
from ppl_faraday.catalog.lookup import named
from ppl_faraday.catalog.source import Source, naming
from ppl_faraday.catalog.values import as_levels, as_text, is_numeric
from ppl_faraday.errors import InputError

#: The bibcodes of the catalogues that the paper treats specially.
TAYLOR_2009 = "2009ApJ...702.1230T"
MAO_2010 = "2010ApJ...714.1170M"
HEALD_2009 = "2009A&A...503..409H"

MATCH_RADIUS = 30.0  # arcseconds

ROW_FIELDS = ("l", "b", "rm", "rm_err", "catalog", "file", "row", "source_id")
_OPTIONAL_FIELDS = ("vip", "host", "max_frequency", "tile", "polarisation")
_DROPPED_COLUMNS = (*ROW_FIELDS, "reason")
_NAMED = 5  # catalogues in a notebook's summary


def _no_rows_dropped() -> Table:
    return Table(names=_DROPPED_COLUMNS, dtype=[float] * 4 + [str, str, int, str, str])


def _masked(column: Any) -> np.ma.MaskedArray:
    return np.ma.array(np.asarray(column), mask=getattr(column, "mask", False))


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
        tables: the inputs as read, by `file`. Of a large one, only the first rows.
        match_radius: rows of different catalogues this close, in arcseconds, are one source.
        unlisted: by catalogue and reason, the counts of rows left out that are too many to list.
        origins: by `file`, what reads any rows and columns of a large input again. Not public.
        host: the name of each row's host, or "", if the user named a column of them.
        max_frequency: the top of each row's band in Hz, or NaN, if any input has `maxfreq`.
        tile: the name of each row's tile or pointing, or "", if any input has such a column.
        polarisation: each row's fractional polarisation, or NaN, if any input has `fracpol`.
        position_errors: by name, the rms position error in arcseconds of each catalogue that is too
            coarse for `match_radius`. None if that radius was given, and holds for all.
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
    unlisted: Mapping[tuple[str, str], int] = field(default_factory=dict)
    origins: Mapping[str, Source] = field(default_factory=dict)
    host: NDArray[np.str_] | None = None
    max_frequency: NDArray[np.float32] | None = None
    position_errors: Mapping[str, float] | None = field(default_factory=dict)
    tile: NDArray[np.str_] | None = None
    polarisation: NDArray[np.float32] | None = None

    @property
    def n_dropped(self) -> int:
        """The number of rows left out."""
        return len(self.dropped) + sum(self.unlisted.values())

    def __len__(self) -> int:
        return len(self.rm)

    def __repr__(self) -> str:
        return f"<Catalog: {len(self)} sources, {self.n_dropped} rows left out>"

    def _repr_html_(self) -> str:
        names, sizes = np.unique(self.catalog, return_counts=True)
        order = np.argsort(-sizes, kind="stable")
        largest = [f"{citation(str(names[k])).name} ({sizes[k]:,})" for k in order[:_NAMED]]
        more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
        facts = {"Rows": f"{len(self):,} kept, {self.n_dropped:,} left out"}
        if len(self):
            facts["Catalogues"] = ", ".join(largest) + more
            facts["Median error"] = f"{np.median(self.rm_err):.3g} rad/m²"
        if self.vip is not None:
            facts["Trusted"] = f"{self.vip.sum():,} rows"
        return card("RM catalogue", facts, map(with_names, (*self.notes, *self.warnings)))

    def __getitem__(self, rows: Any) -> "Catalog":
        """The catalogue of the rows chosen by a mask, an index array or a slice."""
        names = [*ROW_FIELDS, *(n for n in _OPTIONAL_FIELDS if getattr(self, n) is not None)]
        chosen = {name: np.atleast_1d(getattr(self, name)[rows]) for name in names}
        return replace(self, **chosen)  # type: ignore[arg-type]

    def without(self, rows: NDArray[np.bool_], reason: str) -> "Catalog":
        """Leave out the masked rows, and record them in `dropped`."""
        if not rows.any():
            return self
        gone = {name: getattr(self, name)[rows] for name in ROW_FIELDS}
        gone["reason"] = np.full(rows.sum(), reason)
        dropped = Table({k: np.concatenate([self.dropped[k], gone[k]]) for k in _DROPPED_COLUMNS})
        return replace(self[~rows], dropped=dropped)

    def _origin(self, file: str) -> Source:
        origin = self.origins.get(file)
        current = origin and (origin.pieces or origin.table is self.tables[file])
        return origin if origin and current else Source(self.tables[file], "")

    def input_rows(self, *, as_written: bool = False) -> Table:
        """The rows with their inputs' own columns. One that only some inputs have is masked.

        Args:
            as_written: keep the numbers of a text table as its text.
        """
        members = {file: np.flatnonzero(self.file == file) for file in self.tables}
        if sum(map(len, members.values())) != len(self) or not len(self):
            return self.to_table()
        parts = [
            self._origin(file).take(self.row[rows], as_written=as_written)
            for file, rows in members.items()
            if len(rows)
        ]
        for name in {name for part in parts for name in part.colnames}:
            having = [part for part in parts if name in part.colnames]
            if len({is_numeric(part[name]) for part in having}) > 1:
                for part in having:
                    part[name] = as_text(part[name])
        try:
            table = vstack(parts, metadata_conflicts="silent")
        except (TableMergeError, ValueError, TypeError) as error:
            raise InputError(
                f"the inputs' columns cannot be joined ({error}). Give them one by one."
            ) from error
        return table[np.argsort(np.concatenate(list(members.values())))]

    def column(self, name: str) -> np.ma.MaskedArray:
        """Any input column by name; masked for rows whose input lacks it.

        The exact name wins over another case. The attributes from `l` to `source_id` serve where
        no input has another column of their name.
        """
        parts = []
        for file, spelling in own_columns(self, name).items():
            rows = np.flatnonzero(self.file == file)
            values = _masked(self._origin(file).take(self.row[rows], [spelling])[spelling])
            if values.dtype.kind == "S":
                values = np.ma.array(
                    np.char.decode(values.data, "utf-8", "replace"), mask=values.mask
                )
            parts.append((rows, values))
        if not parts and name.lower() in ROW_FIELDS:
            return np.ma.asarray(getattr(self, name.lower()))
        if not parts:
            raise InputError(f"no input has a column named {name!r}. Check its spelling.")
        joined = np.ma.concatenate([values for _, values in parts])
        column = np.ma.masked_all((len(self), *joined.shape[1:]), joined.dtype)
        column[np.concatenate([rows for rows, _ in parts])] = joined
        return column

    def to_table(self) -> Table:
        """The rows as an astropy Table, with units, marked so that no error is scaled again."""
        units = {"l": "deg", "b": "deg", "rm": "rad / m2", "rm_err": "rad / m2"}
        columns = {name: getattr(self, name) for name in ROW_FIELDS}
        table = Table(columns, units=units, meta={"ERRSCALD": True})
        table.update(({} if self.vip is None else {"vip": self.vip}) | survey_columns(self))
        return table


def survey_columns(rows: Catalog) -> dict[str, np.ndarray]:
    """The rows' tiles and polarisations, if they have any, under the names of their columns."""
    columns = {"tile": rows.tile, "fracpol": rows.polarisation}
    return {name: values for name, values in columns.items() if values is not None}


def own_columns(rows: Catalog, name: str) -> dict[str, str]:
    """By file, the input's own column that `name` means. None has one if it means ours.

    A column that plays the role of its name, as `b` does as a latitude, counts as ours.
    """
    roles, found = {entry["name"]: entry["columns"] for entry in rows.inputs}, {}
    for file, table in rows.tables.items():
        with naming(file):
            spelling = named(table.colnames, name, ours=ROW_FIELDS)
        is_ours = name.lower() in ROW_FIELDS and roles.get(file, {}).get(name.lower()) == spelling
        if spelling and not is_ours:
            found[file] = spelling
    return found


def summarize(catalog: Catalog) -> dict[str, Any]:
    """Counts and statistics in plain types, ready for JSON. Statistics cover the rows kept."""
    lost = Counter(catalog.dropped.iterrows("catalog", "reason")) + Counter(catalog.unlisted)
    lost = Counter({(str(name), str(reason)): count for (name, reason), count in lost.items()})
    levels, index = as_levels(
        catalog.catalog[:1] if catalog.catalog.strides == (0,) else catalog.catalog
    )
    sizes = np.bincount(index) if len(levels) > 1 else [len(catalog)]
    kept, reasons = (
        Counter(dict(zip(levels.tolist(), map(int, sizes), strict=True))),
        Counter[str](),
    )
    names = sorted({*kept, *(name for name, _ in lost)})
    catalogs: dict[str, Any] = {name: {"n_sources": kept[name], "dropped": {}} for name in names}
    for (name, reason), count in lost.items():
        catalogs[name]["dropped"][reason] = count
        reasons[reason] += count
    statistics = {"mean": np.mean, "min": np.min, "median": np.median, "max": np.max}
    return {
        "n_sources": len(catalog),
        "n_dropped": catalog.n_dropped,
        "n_vip": None if catalog.vip is None else int(catalog.vip.sum()),
        **{
            f"{label}_{name}": float(statistic(getattr(catalog, name)))  # type: ignore[operator]
            for label, statistic in statistics.items()
            for name in ("l", "b", "rm", "rm_err")
        },
        "dropped": dict(reasons),
        "catalogs": catalogs,
        "inputs": list(catalog.inputs),
        "notes": list(catalog.notes),
        "warnings": list(catalog.warnings),
    }
