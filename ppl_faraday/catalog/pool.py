"""The rows of all inputs, held compactly until it is known which of them stay."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ppl_faraday._types import Ints, Mask
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.table import ROW_FIELDS
from ppl_faraday.catalog.values import as_text

_SHARED_ABOVE = 1_000_000  # rows, from which a name that all have is stored once, read-only


@dataclass
class Pool:
    """Every row that was read, and which of them are still in.

    Attributes:
        values: as `extract` gives them, with `file` too. That and `catalog` index the next two.
        starts: the first row of each input, and the number of all rows.
        left: the rows still in, in order.
        gone: each reason, with the rows that it took.
        position_errors: as in `Catalog`, once the rows are cleaned.
    """

    values: dict[str, NDArray[Any]]
    files: NDArray[np.str_]
    catalogs: NDArray[np.str_]
    starts: Ints
    left: Ints
    gone: list[tuple[str, Ints]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    position_errors: dict[str, float] | None = None

    @classmethod
    def of(
        cls, files: Sequence[str], parts: list[dict[str, NDArray[Any]]], names: Sequence[Any]
    ) -> "Pool":
        """Join the inputs' values, which are emptied. Each one's `catalog` indexes its `names`."""
        catalogs, sizes = np.unique(np.concatenate(names)), [len(part["l"]) for part in parts]
        for number, (part, part_names) in enumerate(zip(parts, names, strict=True)):
            part["catalog"] = np.searchsorted(catalogs, part_names).astype(np.int32)[
                part["catalog"]
            ]
            part["file"] = np.broadcast_to(np.int32(number), sizes[number])
        unknown = np.float32("nan")
        blanks = dict.fromkeys(("maxfreq", "pos_err", "fracpol"), unknown)
        for key, blank in (blanks | {"host": b"", "tile": b""}).items():
            if any(key in part for part in parts):
                for part, size in zip(parts, sizes, strict=True):
                    part.setdefault(key, np.broadcast_to(blank, size))
        values = parts[0]
        if len(parts) > 1:
            values = {
                key: np.concatenate([part.pop(key) for part in parts]) for key in list(values)
            }
        starts = np.cumsum([0, *sizes])
        return cls(values, np.array(files), catalogs, starts, np.arange(starts[-1], dtype=np.int32))

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A value of the rows that are still in."""
        values = self.values[name]
        return values if len(self.left) == len(values) else values[self.left]

    def at(self, places: Ints, *names: str) -> list[NDArray[Any]]:
        """Some values of some of those rows. A number that no input has is NaN."""
        unknown = np.broadcast_to(np.float32("nan"), self.starts[-1])
        return [self.values.get(name, unknown)[self.left[places]] for name in names]

    def drop(self, rows: Mask, reason: str) -> None:
        """Take out some of the rows that are still in."""
        if rows.any():
            self.gone.append((reason, self.left[rows]))
            self.left = self.left[~rows]

    def fields(self, rows: Ints, *, last: bool = False) -> dict[str, NDArray[Any]]:
        """The `ROW_FIELDS` of some rows. The `last` call frees each value as it is taken."""
        if last:
            self.values = {name: self.values[name] for name in ROW_FIELDS if name != "row"}
        take = self.values.pop if last else self.values.__getitem__
        chosen = slice(None) if last and len(rows) == self.starts[-1] else rows  # spares a copy
        columns = {name: take(name)[chosen] for name in ROW_FIELDS if name != "row"}
        columns["row"] = rows - self.starts[columns["file"]]
        for name, labels in ("catalog", self.catalogs), ("file", self.files):
            shared = len(labels) == 1 and len(rows) > _SHARED_ABOVE
            columns[name] = np.broadcast_to(labels, len(rows)) if shared else labels[columns[name]]
        columns["source_id"] = as_text(columns["source_id"], stripped=True)
        return {name: columns[name] for name in ROW_FIELDS}

    def dropped(self) -> tuple[Table, dict[tuple[str, str], int]]:
        """The rows left out, and for reasons that took too many to list, counts by catalogue."""
        listed = [(why, rows) for why, rows in self.gone if len(rows) <= limits.MAX_LISTED]
        table = Table(self.fields(np.concatenate([self.left[:0], *(rows for _, rows in listed)])))
        table["reason"] = np.repeat(
            np.array([why for why, _ in listed], str), [len(r) for _, r in listed]
        )
        unlisted: Counter[tuple[str, str]] = Counter()
        for why, rows in self.gone:
            if len(rows) > limits.MAX_LISTED:
                counts = np.bincount(self.values["catalog"][rows])
                unlisted.update(
                    {(str(self.catalogs[k]), why): int(counts[k]) for k in np.flatnonzero(counts)}
                )
        return table, dict(unlisted)
