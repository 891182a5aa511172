"""Finding which column of an input plays which role.

A role is a meaning that the reader knows, such as `ra`, `rm` or `rm_err`. `find_roles` takes the
user's mapping first, then the usual names and UCDs, and then a column's place beside another. Its
result, `Roles`, gives each role's column with its mask, unit and frame.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn

from ppl_faraday._types import Mask
from ppl_faraday.catalog.frames import GALACTIC, ICRS, Frame, frame_in
from ppl_faraday.catalog.headings import ALIASES, MEASURED, heading, remark_warnings, unit_of
from ppl_faraday.catalog.lookup import named
from ppl_faraday.catalog.markup import plain_text
from ppl_faraday.catalog.measurements import Numbers, as_floats
from ppl_faraday.catalog.source import Source, counted
from ppl_faraday.catalog.units import converts, parse_unit
from ppl_faraday.catalog.values import as_flags, as_text
from ppl_faraday.errors import InputError

Names = tuple[str, ...]
ColumnMap = Mapping[str, str | int]

# The role of each longitude, and that of its latitude.
PAIRS = {"l": "b", "ra": "dec"}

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
    """The columns of one input by role. Only `ra`, `dec` and `rm_err` can have several.

    Attributes:
        names: each role's columns.
        mapped: the roles whose columns the user named.
        units: the user's units, by role.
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
        names = [name for parts in self.names.values() for name in parts]
        beside = {other for name in names for other in (f"{name}.mask", f"l_{name}")}
        return [*names, *beside.intersection(self.source.table.colnames)]

    def quiet(self, hidden: Mask | None) -> "Roles":
        """The same roles with other rows hidden, and with their messages going nowhere."""
        return replace(self, source=replace(self.source, notes=[], warnings=[]), hidden=hidden)

    def unit(self, role: str) -> str:
        """The unit of the role's column, as `unit_of` finds it."""
        return unit_of(self.source.table[self.names[role][0]], self.units.get(role))

    def numbers(self, role: str, target: Any, column: Any = None, unit: str = "") -> Numbers:
        """The numbers of a role in the `target` unit, without limits and placeholders.

        Args:
            target: None takes the numbers as they are, in whatever unit the column has.
            column: stands in for the role's first column.
            unit: the one to assume if the column has none. By default it is `target`.
        """
        column = self[role] if column is None else column
        name, source = column.info.name, self.source
        if target is not None:
            unit = unit_of(column, self.units.get(role), unit or str(target)) or unit
        if unit and not converts(unit, target):
            raise InputError(
                f"the unit of {role} is {unit!r} in column {name!r}, which does not convert to "
                f"{target}. Give the true unit with --unit {role}=UNIT."
            )
        found = Numbers.of(column, is_error=role == "rm_err")
        if role not in self.units:
            found.warnings += remark_warnings(name)
        if f"l_{name}" in source.table.colnames:
            found.drop_limits(self.column(f"l_{name}"))
        found.drop_placeholders(signed=role in ("rm", "l", "ra"))
        found.convert(target, {unit: True})
        is_converted = unit and parse_unit(unit) != target and not found.unreadable.any()
        if is_converted and role in (*MEASURED, "redshift"):
            source.notes.append(f"converted {role} from {unit} to {target}.")
        return found

    def measured(self, role: str, target: Any, unit: str = "", most: float = 1) -> Numbers:
        """`numbers`, with the warnings told. A column with `most` cells unreadable is refused."""
        found = self.numbers(role, target, unit=unit)
        found.name_unreadable(f"Choose another with --column {role}=NAME.", most)
        self.source.warnings += found.warnings
        return found

    def frame(self, role: str) -> Frame | None:
        """The frame that the column declares, or else its name, description or table does."""
        source, name = self.source, self.names[role][0]
        parsed, declared = heading(name), source.frames.get(name)
        # Files put their equinox beside l and b too, where it means nothing.
        if role in ("l", "b"):
            return declared if declared and not declared.equatorial else GALACTIC
        described = frame_in(
            str(source.table[name].info.description or ""), equatorial=role != "position"
        )
        other = next((frame for keys, frame in OTHER_ANGLES.items() if parsed.key in keys), None)
        candidates = filter(None, (declared, parsed.frame, other, described, source.frame))
        general = role == "position" or any(parsed.key in keys for keys in OTHER_ANGLES)
        return next((frame for frame in candidates if general or frame.equatorial), None)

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


# CDS tables spread a sexagesimal angle over several columns.
_PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("ded", "dem", "des")}
_SIGN = re.compile(r"(?:de|dec)[-_ ]?(?:-|sign)|sign", re.IGNORECASE)
_LATER_PARTS = re.compile(r"(?:ra|de|dec)?(?:m|mm|min|arcmin|s|ss|sec|arcsec|)|col\d+|unnamed\d+")
_BARE_ERROR = re.compile(r"e|err|error|sigma|unc|uncertainty")
# The heading of an upper or lower error, such as +err or err_lo, once the RM's name is taken out.
_ERROR_WORD = rf"[_^ ]*(?:{_BARE_ERROR.pattern}|σ|d)?[_^ ]*"
_ONE_SIDED = re.compile(
    rf"(?=.*(?:[-+σ]|e(?:rr|_)|sigma|unc)){_ERROR_WORD}"
    rf"(?:(?P<upper>\+|plus|up(?:per)?|hi(?:gh)?)|-|minus|lo(?:w|wer)?|down){_ERROR_WORD}(?:[(\[].*)?",
    re.IGNORECASE,
)
_UCDS = {
    "l": "pos.galactic.lon",
    "b": "pos.galactic.lat",
    "ra": "pos.eq.ra",
    "dec": "pos.eq.dec",
    "rm": "phys.polarization.rotmeasure",
    "rm_err": "stat.error;phys.polarization.rotmeasure",
}
_SAMPLE = 1000  # rows that show what a column holds


def check_roles(keys: Iterable[str], allowed: Collection[str], option: str) -> None:
    """Refuse a mapping whose keys are not roles."""
    for role in keys:
        if role not in allowed:
            raise InputError(
                f"{option} does not know {role!r}. Before the = put one of: {', '.join(allowed)}."
            )


def find_roles(
    source: Source, columns: ColumnMap, units: Mapping[str, str], only: Iterable[str]
) -> Roles:
    """Match columns to roles: by the user's mapping where it fits this input, else by name."""
    names: dict[str, Names] = {}
    for role, wanted in columns.items():
        if matched := _mapped(source.table.colnames, role, wanted):
            twin = next((r for r in MEASURED if names.get(r) == matched), None)
            if twin and {twin, role} not in map(set, PAIRS.items()):
                raise InputError(f"{matched[0]!r} is given for both {twin} and {role}. Change one.")
            names[role] = matched
    mapped = frozenset(names)
    # The hosts' names may be the sources' names too.
    taken = {name for role, matched in names.items() if role != "host" for name in matched}
    free = [
        name for name in source.table.colnames if name not in taken and not _SIGN.fullmatch(name)
    ]
    for role in only:
        if role == "rm_err" and role not in names and "rm" in names:
            names |= _two_errors(names["rm"][0], source.table.colnames)
        if role not in names and (name := _usual(source, role, free)):
            names[role] = (name,)
    is_guess = "rm_err" in only and "rm_err" not in mapped and len(names.get("rm_err", ())) < 2
    if "rm" in mapped and is_guess:
        names |= _error_of(names["rm"][0], free)
    if not any({lon, lat} <= names.keys() for lon, lat in PAIRS.items()):
        names |= _other_position(source, free)
    parted: dict[str, Names] = {
        role: _with_parts(source, names[role]) for role in ("ra", "dec") if role in names
    }
    if all(len(parts) > 1 for parts in parted.values()):  # one alone would be chance
        names |= parted
    if "rm" in names and "rm_err" not in names and "rm_err" in only:
        names |= _error_beside(source, names["rm"][0])
    for pair in map(set, PAIRS.items()):  # a `b` without an `l` may be an impact parameter
        if not (pair <= names.keys() or pair & mapped):
            names = {role: columns for role, columns in names.items() if role not in pair}
    return Roles(source, names, mapped, units)


def guesses(columns: Mapping[str, str]) -> str:
    """The position's and the RM's columns, if any is not plainly named after its role."""
    shown = {role: name for role, name in columns.items() if role in (*MEASURED, "position")}
    if all(name.lower() == role for role, name in shown.items()):
        return ""
    return "took the columns " + ", ".join(f"{role} = {name}" for role, name in shown.items()) + "."


def _usual(source: Source, role: str, free: list[str]) -> str | None:
    """The column with the role's best name, or failing that its name's core, or its UCD."""
    for part in "key", "core":
        for alias in ALIASES[role]:
            if matches := [name for name in free if getattr(heading(name), part) == alias]:
                if part == "core" and role in ("ra", "dec"):  # one position, in several forms
                    return min(matches, key=lambda name: (heading(name).frame or ICRS) != ICRS)
                return _only(matches, role)
    ucds = {name: str((source.table[name].info.meta or {}).get("ucd", "")) for name in free}
    for ending in ";meta.main", ";stat.fit", "":  # a fitted peak is finer than a channel
        wanted = f"{_UCDS.get(role)}{ending}"
        if matches := [name for name in free if "".join(ucds[name].lower().split()) == wanted]:
            return _only(matches, role)
    return None


def _two_errors(rm: str, colnames: list[str]) -> dict[str, Names]:
    """The upper and lower errors: CDS's E_RM and e_RM, or a pair like +err, -err after the RM."""
    if {f"E_{rm}", f"e_{rm}"} <= set(colnames):
        return {"rm_err": (f"E_{rm}", f"e_{rm}")}
    after = colnames[colnames.index(rm) + 1 :][:2]
    sides = [_ONE_SIDED.fullmatch(plain_text(name).replace(rm, "")) for name in after]
    if {bool(side["upper"]) for side in sides if side} == {True, False}:
        return {"rm_err": tuple(after)}
    return {}


def _error_of(rm: str, free: list[str]) -> dict[str, Names]:
    """The error that is named after a chosen RM. It beats that of another RM in the table."""
    key = heading(rm).key
    forms = [f"{key}err", f"{key}error", f"e{key}", f"d{key}", f"err{key}"]
    return next(({"rm_err": (n,)} for form in forms for n in free if heading(n).key == form), {})


def _error_beside(source: Source, rm: str) -> dict[str, Names]:
    """An error that is known only by following the RM, or a column of ± signs after it."""
    after = source.table.colnames[source.table.colnames.index(rm) + 1 :][:2]
    if after and source.table[after[0]].shape[1:] == ():
        if set(as_text(source.table[after[0]][:_SAMPLE]).tolist()) - {""} in ({"±"}, {"+/-"}):
            after = after[1:]
        elif not _BARE_ERROR.fullmatch(heading(after[0]).key) and not (
            "PSRJ" in source.table.colnames and re.fullmatch(r"col\d+", after[0])  # psrcat's CSV
        ):
            return {}
        if after:
            source.notes.append(f"took {after[0]!r}, which follows {rm!r}, as its error.")
            return {"rm_err": (after[0],)}
    return {}


def _other_position(source: Source, free: list[str]) -> dict[str, Names]:
    """A SkyCoord, the parts of sexagesimal angles, or the angles of another frame."""
    coordinates = [name for name in free if hasattr(source.table[name], "transform_to")]
    if coordinates:
        return {"position": (_only(coordinates, "position"),)}
    by_key = {heading(name).core.replace("dec", "de"): name for name in reversed(free)}
    by_key |= {heading(name).key.replace("dec", "de"): name for name in reversed(free)}
    if all(key in by_key for keys in _PARTS.values() for key in keys[:2]):
        return {
            role: tuple(by_key[k] for k in keys if k in by_key) for role, keys in _PARTS.items()
        }
    for keys, frame in OTHER_ANGLES.items():
        if {*keys} <= by_key.keys() and (frame or source.frame or by_key[keys[0]] in source.frames):
            return {"ra": (by_key[keys[0]],), "dec": (by_key[keys[1]],)}
    return {}


def _with_parts(source: Source, names: Names) -> Names:
    """An angle's columns, with its sign before them, and any minutes and seconds after them.

    A heading that spans three columns leaves two of them without a name.
    """
    table = source.table[:_SAMPLE]
    place = table.colnames.index(names[0])

    def within(name: str, most: float, *, whole: bool) -> bool:
        if np.shape(table[name])[1:] or hasattr(table[name], "transform_to"):
            return False
        values, unreadable = as_floats(table[name])
        values = np.abs(values[~np.isnan(values)])
        fits = (values <= most).all() and (not whole or (values % 1 == 0).all())
        return bool(len(values) and fits and not unreadable.any())

    if len(names) == 1 and source.has_header:
        signs = table[names[0]].dtype.kind in "SU" if hasattr(table[names[0]], "dtype") else False
        signs = signs and set(as_text(table[names[0]]).tolist()) <= {*"+-−", ""}
        for name in table.colnames[place + 1 : place + 3 + signs]:
            first = signs and len(names) == 1
            if not (
                _LATER_PARTS.fullmatch(heading(name).key)
                and within(name, 90 if first else 60, whole=False)
            ):
                break
            if not (first or within(names[-1], 360, whole=True)):
                break
            names = (*names, name)
    signed = place and len(names) > 1 and _SIGN.fullmatch(table.colnames[place - 1])
    return (table.colnames[place - 1], *names) if signed else names


def _mapped(colnames: list[str], role: str, wanted: str | int) -> Names:
    """The column that the user gave for a role, or the several parts of an angle."""
    if role in _PARTS and "," in str(wanted) and wanted not in colnames:
        parts = [named(colnames, part.strip()) for part in str(wanted).split(",")]
        return tuple(filter(None, parts)) if all(parts) else ()
    if (name := named(colnames, wanted)) is None and str(wanted).isdecimal():
        raise InputError(
            f"there is no column {wanted} for {role}. Give a number from 1 to {len(colnames)}."
        )
    return (name,) if name else ()


def _only(candidates: list[str], role: str) -> str:
    """The one candidate for a role. Beside `l` or `b`, a capital is another quantity."""
    if role in ("l", "b") and sorted(candidates) == [role.upper(), role]:
        return role
    if role in _PARTS:
        # VizieR adds _RAJ2000 and _DEJ2000, its own decimal copies of the position.
        candidates = [name for name in candidates if f"_{name}" not in candidates]
    elif role in ("l", "b"):
        candidates = [name for name in candidates if not name.startswith("_")] or candidates
    if len(candidates) > 1 and role in (*MEASURED, "vip"):
        raise InputError(
            f"the columns {' and '.join(map(repr, candidates))} could each be {role}. "
            f"Choose one with --column {role}=NAME."
        )
    if len(candidates) > 1 and role == "position":
        raise InputError(
            f"it has several positions. Choose one with --column position={candidates[0]}."
        )
    return candidates[0]
