"""From a column to numbers in the unit that is wanted, in one way for every table and role.

Whatever does not become a plain number is named in a warning, with its first row and its column.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.grammar import LIMIT, AmbiguousMark, Cell, read_cell
from ppl_faraday.catalog.units import converted, converts, parse_unit
from ppl_faraday.catalog.values import AMBIGUOUS_ROW, as_levels, cell_at, is_numeric, unmasked
from ppl_faraday.errors import InputError

#: What catalogues write for a missing value, with either sign.
_PLACEHOLDERS = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999], np.float32)
#: These are placeholders too, where no value lies below them.
_LOW_PLACEHOLDERS = np.array([-99, -99.9, -99.99], np.float32)


@dataclass
class Numbers:
    """The numbers of a column. `of` reads its cells, and the other methods are the later steps.

    Attributes:
        place: names a row for a message, given its place in the column, from 1.
        values: NaN where a cell is missing, unreadable or a limit.
        errors: those that stand in the cells, as in 12.5 ± 0.3, or None if no cell has one.
        unreadable: the cells that were not understood.
        cell_units: each unit that stands in a cell, with the rows that have it.
    """

    column: Any
    place: Callable[[int], str]
    values: Floats
    unreadable: Mask
    errors: Floats | None = None
    cell_units: dict[str, Mask] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, column: Any, place: Callable[[int], str] = "row {}".format, *, is_error: bool = False
    ) -> "Numbers":
        """The numbers as they are written. In a column that `is_error`, ±3 is the number 3."""
        if is_numeric(column) or not len(column):
            values, mask = unmasked(column)
            with np.errstate(invalid="ignore"):  # a signalling NaN
                values = values.astype(float)
            values[mask] = np.nan
            return cls(column, place, values, np.zeros(len(values), bool))
        texts, index = as_levels(column)
        doubted = (column.info.meta or {}).get(AMBIGUOUS_ROW)
        cells = []
        for level, text in enumerate(texts.tolist()):
            try:
                cells.append(read_cell(text))
            except AmbiguousMark:
                doubted = int(np.argmax(index == level))
                break
        if doubted is not None:
            row = min(doubted, len(column) - 1)
            raise InputError(
                f"{cell_at(column, row, place(row + 1))}, where the mark could be for decimals or "
                "for thousands. Write numbers with a decimal point and no grouping."
            )

        def part(name: str) -> Any:
            return np.array([getattr(cell or Cell(), name) for cell in cells])

        unreadable = np.array([cell is None for cell in cells], bool)[index]
        found = cls(column, place, part("value")[index], unreadable)
        errors, units = part("error"), part("unit")
        found.errors = None if np.isnan(errors).all() else errors[index]
        found.cell_units = {unit: (units == unit)[index] for unit in set(units.tolist()) - {""}}
        found.warn(part("has_mark")[index], "whose footnote mark was ignored")
        found.leave_out(part("is_limit")[index], "a limit")
        if found.errors is not None:
            alone = ~np.isnan(found.errors) & np.isnan(part("value"))[index]
            found.values[alone] = found.errors[alone] if is_error else np.nan
            found.unreadable |= alone & (not is_error)
        return found

    def first(self, rows: Mask) -> str:
        """The first of these cells, in words."""
        row = int(np.argmax(rows))
        return cell_at(self.column, row, self.place(row + 1))

    def warn(self, rows: Mask, fault: str, remedy: str = "") -> None:
        """Name the first of these cells and count them, if there is any."""
        if rows.any():
            count = f" ({rows.sum():,} such cells)" if rows.sum() > 1 else ""
            self.warnings.append(f"{self.first(rows)}, {fault}{count}. {remedy}".strip())

    def leave_out(self, rows: Mask, what: str, remedy: str = "") -> None:
        """Count these cells as missing, and say what they are."""
        self.warn(rows, f"which is {what}, and so counts as missing", remedy)
        self.values[rows] = np.nan

    def drop_limits(self, flags: Any) -> None:
        """Leave out the rows for which a column of `flags`, like VizieR's l_RM, has < or >."""
        signs, index = as_levels(flags)
        is_limit = np.array([bool(re.match(LIMIT, sign)) for sign in signs])
        self.leave_out(is_limit[index], f"a limit by the column {flags.info.name!r}")

    def drop_placeholders(self, *, signed: bool = False) -> None:
        """Leave out the likes of −999. In a `signed` quantity, such as an RM, −99 is a value."""
        suspect = (self.values <= -99) | ((self.values >= 999) & (self.values < 1e6))
        candidates = self.values[suspect].clip(-1e6).astype(np.float32)
        is_placeholder = np.isin(np.abs(candidates), _PLACEHOLDERS)
        low = np.isin(candidates, _LOW_PLACEHOLDERS)
        if not signed and np.all(is_placeholder | low | (candidates > 0)):
            is_placeholder |= low
        suspect[suspect] = is_placeholder
        # 999 is a rare placeholder, and among large values a likely measurement.
        if suspect.any() and np.any(np.abs(self.values[~suspect]) > 500):
            suspect &= self.values != 999
        self.leave_out(suspect, "a placeholder", "If it was measured, add 0.001 to it.")

    def convert(self, target: Any = None, units: Mapping[str, Any] | None = None) -> None:
        """Convert to `target` from each cell's own unit, or else from that of its column.

        A cell whose unit does not fit is unreadable, as any is where there is no `target`. So is a
        number without any unit, if other cells show that it may not be in `target`.

        Args:
            units: each unit that the column declares, with a mask of its rows, or True for all.
        """
        bare, parts = ~np.isnan(self.values), []
        for text, rows in self.cell_units.items():
            bare &= ~rows
            if target is not None and converts(text, target):
                parts.append((text, rows))
            else:
                self.unreadable |= rows
        in_doubt = any(parse_unit(text) != target for text, _ in parts)
        for text, rows in (units or {}).items():
            if text:
                parts.append((text, bare & rows))
            elif in_doubt:
                self.unreadable |= bare & rows
        for text, rows in parts:
            for numbers in self.values, self.errors:
                if numbers is not None and parse_unit(text) != target:
                    np.copyto(numbers, converted(numbers, text, target), where=rows)
        self.values[self.unreadable] = np.nan

    def name_unreadable(self, remedy: str, most: float = 0.5) -> None:
        """Warn of the unreadable cells. If they are `most` of all or more, refuse the column."""
        count = self.unreadable.sum()
        if count and count >= most * (count + np.sum(~np.isnan(self.values))):
            raise InputError(
                f"{self.first(self.unreadable)}, so that column does not hold numbers. {remedy}"
            )
        self.leave_out(self.unreadable, "not a number")


def as_floats(column: Any) -> tuple[Floats, Mask]:
    """A column's numbers as written, with NaN for the others, and which cells are unreadable."""
    found = Numbers.of(column)
    found.convert()
    return found.values, found.unreadable
