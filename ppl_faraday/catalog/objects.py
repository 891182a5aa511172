"""Lists of clusters, groups or galaxies, around which RMs are stacked.

They go through the catalogues' reader for their positions and cuts. What is added here is each
object's name, redshift and orientation, and the angle that one unit of the stack's scale subtends.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.columns import ColumnMap, check_roles
from ppl_faraday.catalog.covariates import (
    REDSHIFTS,
    cosmology_of,
    possible_redshifts,
    redshift_fault,
)
from ppl_faraday.catalog.headings import unit_of
from ppl_faraday.catalog.lookup import guessed, named
from ppl_faraday.catalog.read import Located, locate
from ppl_faraday.catalog.source import counted, naming
from ppl_faraday.catalog.units import parse_unit
from ppl_faraday.catalog.values import as_text, is_numeric, mostly_floats
from ppl_faraday.errors import InputError

#: The scales that are the same angle or length for every object.
SCALES = ("arcsec", "arcmin", "deg", "kpc", "Mpc")

#: The usual names of the columns that only objects have, in the order in which they are taken.
_USUAL = {
    "redshift": REDSHIFTS,
    "position_angle": ("position_angle", "posang", "pa"),
    "inclination": ("inclination", "incl", "inc"),
    "major_axis": ("major_axis", "majax", "major", "maj"),
    "minor_axis": ("minor_axis", "minax", "minor"),
}
_POSITIONS = ("l", "b", "ra", "dec", "position", "equinox")
_WITH_UNITS = ("l", "b", "ra", "dec", "radius", "position_angle", "inclination")


@dataclass(frozen=True)
class ObjectList:
    """A list of objects as a user gives it.

    Attributes:
        source: a path or a table.
        scale: one of `SCALES`, or the column of each object's radius.
        where, columns, units: as for a catalogue, with the roles of objects.
        needs: which of "position_angle" and "inclination" a selection cannot do without.
    """

    source: Any
    scale: str
    where: str | Sequence[str] = ()
    columns: ColumnMap = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    cosmology: Any = "Planck18"
    needs: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Objects:
    """The usable objects of a list. Every array has shape (objects,), with NaN for the unknown.

    Attributes:
        row: each one's place in the list, from 0.
        l, b: Galactic degrees.
        unit: the angle in radians that one unit of the scale subtends at each object.
        position_angle: of the major axis, in degrees east of equatorial north.
        inclination: in degrees, where 0 is face-on.
        left_out: how many objects were left out, by reason.
        about: the list's name, the scale, and the columns that were used.
        notes, warnings: what was taken for what, and what was left out or looked wrong.
    """

    name: np.ndarray
    row: Ints
    l: Floats
    b: Floats
    redshift: Floats
    unit: Floats
    position_angle: Floats
    inclination: Floats
    left_out: dict[str, int]
    about: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.row)


@contextmanager
def _with_own_options() -> Iterator[None]:
    """The reader's errors name the sample's options, and objects have options of their own."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r"--(column|unit|where)\b", r"--object-\1", str(error))) from error


class _Columns:
    """The columns of one list by role, a record of which were used, and any warnings."""

    def __init__(self, located: Located, asked: ObjectList) -> None:
        self.table, self.file, self.asked = located.table, located.file, asked
        self.used, self.warnings = dict[str, str](), list(located.roles.source.warnings)

    def require(self, name: str | int, what: str, remedy: str) -> str:
        """The column of this name."""
        with naming(self.file):
            if found := named(self.table.colnames, name):
                return found
        raise InputError(
            f"{self.file} has no column {name!r} for {what}. {remedy} Its columns are "
            f"{', '.join(self.table.colnames)}."
        )

    def find(self, role: str) -> str | None:
        """The column that the user named for a role, or else a guess."""
        if role in self.asked.columns:
            return self.require(self.asked.columns[role], role, "Check --object-column.")
        option, fault = f"--object-column {role}=NAME", partial(self._fault, role)
        with naming(self.file):
            name, doubts = guessed(self.table.colnames, _USUAL[role], role, option, fault)
        self.warnings += [text for text in doubts if text not in self.warnings]
        return name

    def _fault(self, role: str, name: str) -> str | None:
        try:
            values = mostly_floats(self.table[name], "")[0]
        except InputError:
            return "it does not hold numbers"
        text = self.unit(role, name)
        if role == "redshift":
            return redshift_fault(values, text)
        sizes = (u.deg, u.Mpc) if role.endswith("axis") else u.deg
        fits = isinstance(unit := parse_unit(text or "deg"), u.UnitBase) and unit.is_equivalent(
            sizes
        )
        return None if fits else f"its unit is {text}"

    def numbers(self, role: str, name: str | None) -> Floats:
        """A column's values, with NaN for a blank. Without a column, all are NaN."""
        if name is None:
            return np.full(len(self.table), np.nan)
        with naming(self.file):
            values, odd = mostly_floats(self.table[name], f"It cannot be the {role}.")
        self.used[role] = name
        self.warnings += odd
        return np.where(np.isfinite(values), values, np.nan)

    def unit(self, role: str, name: str) -> str:
        """The unit of the role's column, as `unit_of` finds it."""
        return unit_of(self.table[name], self.asked.units.get(role))

    def degrees(self, role: str, lowest: float, highest: float) -> Floats:
        """An angle, which is in degrees unless it declares a unit; NaN outside a range."""
        values = self.numbers(role, name := self.find(role))
        if name and (text := self.unit(role, name)):
            if not (isinstance(unit := parse_unit(text), u.UnitBase) and unit.is_equivalent(u.deg)):
                raise InputError(
                    f"{self.file}: {name} is in {text}, which is no angle. Name the {role} with "
                    f"--object-column {role}=NAME, or its unit with --object-unit {role}=deg."
                )
            values = values * unit.to(u.deg)
        return np.where((values >= lowest) & (values <= highest), values, np.nan)


def read_objects(asked: ObjectList) -> Objects:
    """Read a list, and leave out the objects that lack what its scale needs."""
    check_roles(asked.columns, (*_POSITIONS, "name", *_USUAL), "--object-column")
    check_roles(asked.units, _WITH_UNITS, "--object-unit")
    if not isinstance(asked.scale, str):
        raise InputError(f"--scale must be {', '.join(SCALES)} or a column, not {asked.scale!r}.")
    with _with_own_options():
        located = locate(
            asked.source,
            {role: name for role, name in asked.columns.items() if role in _POSITIONS},
            {role: unit for role, unit in asked.units.items() if role in _POSITIONS},
            Cleaning(where=asked.where),
        )
    columns, left_out, usable = _Columns(located, asked), {}, np.ones(len(located.l), bool)

    def leave_out(rows: Mask, reason: str) -> None:
        if count := int(np.sum(rows & usable)):
            left_out[reason], usable[rows] = count, False

    leave_out(located.cut, "cut by --object-where")
    leave_out(np.isnan(located.l), "no position")
    z = columns.numbers("redshift", columns.find("redshift"))
    z = possible_redshifts(z)
    radius, unit = _radius(columns)
    leave_out(~(radius > 0), "no usable radius")
    about: dict[str, Any] = {
        "objects": located.file,
        "scale": columns.used.get("radius", str(unit)),
    }
    if unit.is_equivalent(u.rad):
        angle = radius * unit.to(u.rad)
    else:
        if "redshift" not in columns.used:
            raise InputError(
                f"a scale in {unit} needs the objects' redshifts, and {located.file} has no column "
                "that looks like them. Name it with --object-column redshift=NAME, or use --scale "
                "arcmin."
            )
        leave_out(np.isnan(z), "no usable redshift")
        cosmology = cosmology_of(asked.cosmology)
        about["cosmology"] = str(cosmology.name or cosmology)
        angle = radius * unit.to(u.Mpc) / _angular_diameter_distance(z, cosmology)
    orientation = _orientation(columns)

    lost = "; ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
    if not usable.any():
        raise InputError(
            f"{located.file} has no usable object ({lost or 'it is empty'}). Check --scale and "
            "--object-where."
        )
    names, source = _names(columns, located), located.roles.source
    messages = [f"{located.file}: {text}" for text in columns.warnings]
    if left_out:
        messages.append(
            f"{located.file}: left out {np.sum(~usable):,} of {counted(len(usable), 'object')} "
            f"({lost})."
        )
    used = {
        role: "+".join(located.roles.names[role]) for role in _POSITIONS if role in located.roles
    }
    taken = ", ".join(f"{role} = {name}" for role, name in (used | columns.used).items())
    notes = [f"{counted(usable.sum(), 'object')}, with the columns {taken}.", *source.notes]
    return Objects(
        name=names[usable],
        row=np.flatnonzero(usable),
        l=located.l[usable],
        b=located.b[usable],
        redshift=z[usable],
        unit=angle[usable],
        **{role: values[usable] for role, values in orientation.items()},
        left_out=left_out,
        about=about | {"object_columns": taken, "n_objects": int(usable.sum())},
        notes=[f"{located.file}: {text}" for text in notes],
        warnings=messages,
    )


def _radius(columns: _Columns) -> tuple[Floats, u.UnitBase]:
    """One unit of the scale at each object, as a number of some angle or length."""
    scale = columns.asked.scale
    if scale not in columns.table.colnames or scale in SCALES:
        for name in SCALES:
            if name.lower() == scale.lower():
                return np.ones(len(columns.table)), u.Unit(name)
    name = columns.require(scale, "--scale", f"Give a column of radii, or {', '.join(SCALES)}.")
    radius, text = columns.numbers("radius", name), columns.unit("radius", name)
    unit = parse_unit(text) if text else None
    if not (isinstance(unit, u.UnitBase) and unit.is_equivalent((u.rad, u.Mpc))):
        fault = f"is in {text}, which is neither an angle nor a length" if text else "has no unit"
        raise InputError(
            f"{columns.file}: the radius {name} {fault}. Give its unit, as in --object-unit "
            "radius=arcmin or --object-unit radius=Mpc."
        )
    return radius, unit


def _angular_diameter_distance(z: Floats, cosmology: Any) -> Floats:
    """In Mpc. Each costs an integral, so D_A / z, which is smooth, is interpolated from a grid."""
    grid = np.geomspace(1e-6, np.nanmax(z, initial=1), 2000)
    slopes = cosmology.angular_diameter_distance(grid).to_value(u.Mpc) / grid
    return z * np.exp(np.interp(np.log(z), np.log(grid), np.log(slopes)))


def _orientation(columns: _Columns) -> dict[str, Floats]:
    """Position angles, and the inclinations if a selection needs them.

    Without a column of inclinations they are those of a thin disc, cos i = minor axis / major axis.
    """
    angle, needs = columns.degrees("position_angle", -360, 360), columns.asked.needs
    inclination = np.full(len(angle), np.nan)
    if "inclination" in needs:
        mapped = {"major_axis", "minor_axis"} & {*columns.asked.columns}
        if columns.find("inclination") and not mapped:
            inclination = 90 - np.abs(90 - columns.degrees("inclination", 0, 180))
        else:
            major, minor = (
                columns.numbers(r, columns.find(r)) for r in ("major_axis", "minor_axis")
            )
            known = (minor > 0) & (minor <= major)
            inclination[known] = np.degrees(np.arccos(minor[known] / major[known]))
    found = {"position_angle": angle, "inclination": inclination}
    for role in needs:
        if np.isnan(found[role]).all():
            axes = ", or the axes with major_axis=NAME and minor_axis=NAME" * (
                role == "inclination"
            )
            raise InputError(
                f"{columns.file} gives no {role.replace('_', ' ')}s. Name their column with "
                f"--object-column {role}=NAME{axes}."
            )
    return found


def _names(columns: _Columns, located: Located) -> np.ndarray:
    """From the named column, the usual one, or the first of text. A blank becomes "row N"."""
    table, roles = columns.table, located.roles
    if "name" in columns.asked.columns:
        name = columns.require(columns.asked.columns["name"], "name", "Check --object-column.")
    else:
        taken = {*roles.needed, *columns.used.values()}
        text = [
            name
            for name, column in table.columns.items()
            if name not in taken and getattr(column, "ndim", 0) == 1 and _is_words(column)
        ]
        name = next(iter([*roles.names.get("source_id", ()), *text]), "")
    numbered = np.char.add("row ", np.arange(1, len(table) + 1).astype(str))
    if not name:
        return numbered
    columns.used["name"], names = name, as_text(table[name])
    return np.where(names == "", numbered, names)


def _is_words(column: Any) -> bool:
    return hasattr(column, "dtype") and column.dtype.kind in "SUO" and not is_numeric(column)
