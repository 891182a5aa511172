"""An input's columns by role, with their masks, units and frames."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Column, MaskedColumn

from ppl_faraday._types import Mask
from ppl_faraday.catalog.frames import GALACTIC, Frame, frame_in
from ppl_faraday.catalog.headings import MEASURED, heading
from ppl_faraday.catalog.source import Source, counted
from ppl_faraday.catalog.values import as_flags
from ppl_faraday.errors import InputError

Names = tuple[str, ...]
# The names of other angles, which stand in for ra and dec, and the frame that they imply.
OTHER_ANGLES = {
    ("elon", "elat"): frame_in("ecliptic"),
    ("sglon", "sglat"): frame_in("supergalactic"),
    ("sgl", "sgb"): frame_in("supergalactic"),
    ("lon", "lat"): None,
    ("longitude", "latitude"): None,
}
_LISTED = 20  # columns in a message, which has to stay short


@dataclass(frozen=True)
class Roles:
    """The columns of one input by role. Only `ra` and `dec` can have more than one.

    Attributes:
        hidden: rows whose cells, but for their names, count as blank and so go unchecked.
    """

    source: Source
    names: dict[str, Names]
    mapped: frozenset[str]
    units: Mapping[str, str]
    hidden: Mask | None = None

    def __contains__(self, role: str) -> bool:
        return role in self.names

    def __getitem__(self, role: str) -> Column:
        if role in ("catalog", "source_id"):
            return self.source.table[self.names[role][0]]
        return self.column(self.names[role][0])

    def column(self, name: str) -> Column:
        """Any column, with the mask that astropy writes beside it."""
        table, mask = self.source.table, self.hidden
        if f"{name}.mask" in table.colnames:
            mask = as_flags(table[f"{name}.mask"]) | (False if mask is None else mask)
        column = table[name]
        if mask is None or np.shape(column) != mask.shape or hasattr(column, "transform_to"):
            return column
        mask = mask | getattr(column, "mask", False)
        about = {"name": name, "unit": column.info.unit, "meta": column.info.meta}
        return MaskedColumn(np.asarray(column), mask=mask, copy=False, **about)

    @property
    def needed(self) -> list[str]:
        """The names of all columns that the roles use."""
        names = [name for own in self.names.values() for name in own]
        return [*names, *({f"{name}.mask" for name in names} & {*self.source.table.colnames})]

    def quiet(self, hidden: Mask | None) -> "Roles":
        """The same roles with other rows hidden, and with their messages going nowhere."""
        return replace(self, source=replace(self.source, notes=[], warnings=[]), hidden=hidden)

    def unit(self, role: str) -> str:
        """The unit from the user, the column or its name, in that order; empty if none."""
        name = self.names[role][0]
        own = str(getattr(self.source.table[name], "unit", None) or "").strip("- ")
        return str(self.units.get(role, "")) or own or heading(name).unit

    def frame(self, role: str) -> Frame | None:
        """The frame that the column declares, or else its name, description or table does."""
        source, name = self.source, self.names[role][0]
        own, declared = heading(name), source.frames.get(name)
        # Files put their equinox beside l and b too, where it means nothing.
        if role in ("l", "b"):
            return declared if declared and not declared.equatorial else GALACTIC
        described = frame_in(
            str(source.table[name].info.description or ""), equatorial=role != "position"
        )
        other = next((frame for keys, frame in OTHER_ANGLES.items() if own.key in keys), None)
        found = filter(None, (declared, own.frame, other, described, source.frame))
        general = role == "position" or any(own.key in keys for keys in OTHER_ANGLES)
        return next((frame for frame in found if general or frame.equatorial), None)

    def missing(self, what: str, example: str) -> InputError:
        """The error for an input that lacks `what`."""
        names = (self.source.head or self.source.table).colnames
        if not self.source.has_header:
            return InputError(
                f"it has no header line, so the column for {what} is unknown. Add a header, or "
                f"number the columns from 1 to {len(names)}, as in --column l=1 --column b=2 "
                "--column rm=3 --column rm_err=4. For equatorial positions, say ra and dec."
            )
        listed = ", ".join(names[:_LISTED]) + (", …" if len(names) > _LISTED else "")
        return InputError(f"no column for {what} among: {listed}. Name it with {example}.")

    def check_complete(self) -> None:
        """Refuse a text table with a row too short to reach a position, RM or error."""
        if self.source.short_row is None:
            return
        line, fields = self.source.short_row
        for role in MEASURED:
            if set(self.names.get(role, ())) & set(
                (self.source.head or self.source.table).colnames[fields:]
            ):
                raise InputError(
                    f"line {line} has only {counted(fields, 'field')}, so its {role} is missing or "
                    "misplaced. Write nan for each missing value, or start the line with # to skip "
                    "it."
                )
