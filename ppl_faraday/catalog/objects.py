"""Lists of clusters, groups or galaxies, around which RMs are stacked.

They go through the catalogues' reader for their positions and cuts. What is added here is each
object's name, redshift and orientation, and the angle that one unit of the stack's scale subtends.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import astropy.units as u
import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.columns import ColumnMap, Roles, check_roles
from ppl_faraday.catalog.covariates import cosmology_of, possible_redshifts, redshift_fault
from ppl_faraday.catalog.headings import REDSHIFTS
from ppl_faraday.catalog.lookup import guessed, named
from ppl_faraday.catalog.measurements import Numbers
from ppl_faraday.catalog.positions import look_like_radians
from ppl_faraday.catalog.read import Located, locate
from ppl_faraday.catalog.source import counted, naming
from ppl_faraday.catalog.units import REDSHIFT, converts
from ppl_faraday.catalog.values import as_text, cell_at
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
_AXES = ("major_axis", "minor_axis")
_POSITIONS = ("l", "b", "ra", "dec", "position", "equinox")
_WITH_UNITS = ("l", "b", "ra", "dec", "radius", *_USUAL)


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
    source = replace(located.roles.source, table=located.table)
    roles = replace(located.roles, source=source, units=asked.units, hidden=located.cut)
    with _with_own_options(), naming(located.file):
        return _objects(asked, located, roles)


def _objects(asked: ObjectList, located: Located, roles: Roles) -> Objects:
    """The objects of a located list. `roles` gains each column that is used."""
    left_out, usable = {}, np.ones(len(located.l), bool)

    def leave_out(rows: Mask, reason: str) -> None:
        if count := int(np.sum(rows & usable)):
            left_out[reason], usable[rows] = count, False

    leave_out(located.cut, "cut by --object-where")
    leave_out(np.isnan(located.l), "no position")
    z = possible_redshifts(_values(asked, roles, "redshift"))
    radius, unit, scale = _radius(asked.scale, roles)
    leave_out(~(radius > 0), "no usable radius")
    about: dict[str, Any] = {"objects": located.file, "scale": scale}
    if unit.is_equivalent(u.rad):
        angle = radius * unit.to(u.rad)
    else:
        if "redshift" not in roles:
            raise InputError(
                "a scale that is a length needs the objects' redshifts, and no column looks like "
                "them. Name it with --column redshift=NAME, or use --scale arcmin."
            )
        leave_out(np.isnan(z), "no usable redshift")
        cosmology = cosmology_of(asked.cosmology)
        about["cosmology"] = str(cosmology.name or cosmology)
        angle = radius * unit.to(u.Mpc) / _angular_diameter_distance(z, cosmology)
    orientation = _orientation(asked, roles)

    lost = "; ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
    if not usable.any():
        raise InputError(f"it has no usable object ({lost}). Check --scale and --where.")
    names = _names(asked, roles)
    source = roles.source
    if left_out:
        source.warnings.append(
            f"left out {np.sum(~usable):,} of {counted(len(usable), 'object')} ({lost})."
        )
    shown = [role for role in (*_POSITIONS, *roles.names) if role in roles and role != "source_id"]
    taken = ", ".join(f"{role} = {'+'.join(roles.names[role])}" for role in dict.fromkeys(shown))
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
        warnings=[f"{located.file}: {text}" for text in source.warnings],
    )


def _take(roles: Roles, role: str, wanted: str | int, option: str) -> None:
    """Give a role the column that the user named with some option."""
    name = named(roles.source.table.colnames, wanted)
    if name is None:
        raise InputError(
            f"it has no column {wanted!r} for {option}. Its columns are "
            f"{', '.join(roles.source.table.colnames)}."
        )
    roles.names[role] = (name,)


def _size(roles: Roles, role: str) -> u.UnitBase | None:
    """Radians or Mpc, whichever the unit of a role's column or cells converts to, or None."""
    texts = [roles.unit(role)] if roles.unit(role) else Numbers.of(roles[role]).cell_units
    return next((unit for unit in (u.rad, u.Mpc) for text in texts if converts(text, unit)), None)


def _values(asked: ObjectList, roles: Roles, role: str) -> Floats:
    """The numbers in the column that the user named for a role, or else in a guess, or all NaN.

    An orientation is in degrees, and an axis in its `_size`.
    """

    def read(roles: Roles) -> Floats:
        target = REDSHIFT if role == "redshift" else u.deg
        if role in _AXES:
            target = _size(roles, role) or u.one
        return roles.measured(role, target, most=0.5).values

    def fault(name: str) -> str | None:
        try:
            values = read(replace(roles.quiet(roles.hidden), names={role: (name,)}))
        except InputError as error:
            return str(error).rpartition(". ")[0]
        return redshift_fault(values) if role == "redshift" else None

    if role in asked.columns:
        _take(roles, role, asked.columns[role], f"--column {role}")
    else:
        option = f"--object-column {role}=NAME"
        name, doubts = guessed(roles.source.table.colnames, _USUAL[role], role, option, fault)
        roles.source.warnings += doubts
        if name:
            roles.names[role] = (name,)
    return read(roles) if role in roles else np.full(len(roles.source.table), np.nan)


def _radius(scale: str, roles: Roles) -> tuple[Floats, u.UnitBase, str]:
    """One unit of the scale at each object, the angle or length that it is in, and its name."""
    table = roles.source.table
    if scale not in table.colnames or scale in SCALES:
        for name in SCALES:
            if name.lower() == scale.lower():
                return np.ones(len(table)), u.Unit(name), name
    _take(roles, "radius", scale, f"--scale, which takes radii or {', '.join(SCALES)}")
    (name,) = roles.names["radius"]
    unit = _size(roles, "radius")
    radius = roles.measured("radius", unit, most=0.5).values
    if unit is not None:
        return np.where(np.isfinite(radius), radius, np.nan), unit, name
    text = roles.unit("radius")
    fault = f"is in {text!r}, which is neither an angle nor a length" if text else "has no unit"
    raise InputError(
        f"the radius {name} {fault}. Give its unit, as in --unit radius=arcmin or --unit "
        "radius=Mpc. A length has to be proper, and not comoving."
    )


def _angular_diameter_distance(z: Floats, cosmology: Any) -> Floats:
    """In Mpc. Each costs an integral, so D_A / z, which is smooth, is interpolated from a grid."""
    grid = np.geomspace(1e-6, np.nanmax(z, initial=1), 2000)
    slopes = cosmology.angular_diameter_distance(grid).to_value(u.Mpc) / grid
    return z * np.exp(np.interp(np.log(z), np.log(grid), np.log(slopes)))


def _angles(asked: ObjectList, roles: Roles, role: str, least: float, most: float) -> Floats:
    """An orientation in degrees, with NaN outside its range."""
    angles = _values(asked, roles, role)
    impossible = (angles < least) | (angles > most)
    if impossible.any():
        roles.source.warnings.append(
            f"{cell_at(roles[role], int(np.argmax(impossible)))}, which is not from {least}° to "
            f"{most}°, so the {role} counts as unknown in {counted(impossible.sum())}."
        )
    if role in asked.needs and look_like_radians(angles, most) and not roles.unit(role):
        roles.source.warnings.append(
            f"{roles.names[role][0]!r} looks like radians, but was read as degrees. "
            f"Pass --object-unit {role}=rad, or deg if they are degrees."
        )
    return np.where(impossible, np.nan, angles)


def _orientation(asked: ObjectList, roles: Roles) -> dict[str, Floats]:
    """Position angles, and the inclinations if a selection needs them.

    Without a column of inclinations they are those of a thin disc, cos i = minor axis / major axis.
    """
    angle = _angles(asked, roles, "position_angle", -360, 360)
    inclination = np.full(len(angle), np.nan)
    if "inclination" in asked.needs and asked.columns.keys().isdisjoint(_AXES):
        inclination = 90 - np.abs(90 - _angles(asked, roles, "inclination", 0, 180))
    if "inclination" in asked.needs and "inclination" not in roles:
        major, minor = (_values(asked, roles, role) for role in _AXES)
        known = (minor > 0) & (minor <= major)
        if len({_size(roles, role) for role in _AXES if role in roles}) > 1:
            raise InputError(
                "its axes are not both angles, both lengths or both without a unit. Give their "
                "units with --unit major_axis=UNIT --unit minor_axis=UNIT."
            )
        inclination[known] = np.degrees(np.arccos(minor[known] / major[known]))
    found = {"position_angle": angle, "inclination": inclination}
    for role in asked.needs:
        if np.isnan(found[role]).all():
            axes = ", or the axes with major_axis=NAME and minor_axis=NAME"
            raise InputError(
                f"it gives no {role.replace('_', ' ')}s. Name their column with "
                f"--column {role}=NAME{axes if role == 'inclination' else ''}."
            )
    return found


def _names(asked: ObjectList, roles: Roles) -> np.ndarray:
    """From the named column, the usual one, or the first of text. A blank becomes "row N"."""
    table = roles.source.table
    words = [
        name
        for name, column in table.columns.items()
        if getattr(column, "ndim", 0) == 1 and hasattr(column, "dtype")
        if column.dtype.kind in "SUO" and name not in roles.needed and any(as_text(column))
    ]
    guess = [*roles.names.get("source_id", ()), *words][:1]
    numbered = np.char.add("row ", np.arange(1, len(table) + 1).astype(str))
    if "name" in asked.columns:
        _take(roles, "name", asked.columns["name"], "--column name")
    elif guess:
        roles.names["name"] = (guess[0],)
    else:
        return numbered
    names = as_text(roles["name"])
    return np.where(names == "", numbered, names)
