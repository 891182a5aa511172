"""Galactic positions from an input's coordinate columns.

`galactic` chooses the columns, converts them from their frame, and warns if they look like another
frame or unit. The second half of the file reads a single angle in degrees: from numbers, from
sexagesimal text, or from separate columns of its parts.
"""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column

from ppl_faraday._types import Floats
from ppl_faraday.catalog.columns import PAIRS, Roles
from ppl_faraday.catalog.disputes import Disputed, reconcile
from ppl_faraday.catalog.frames import GALACTIC, ICRS, Frame, declared_frame
from ppl_faraday.catalog.grammar import MARK, MISSING
from ppl_faraday.catalog.headings import heading
from ppl_faraday.catalog.markup import plain_text
from ppl_faraday.catalog.measurements import as_floats
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.units import converted, converts, parse_unit
from ppl_faraday.catalog.values import as_text, cell_at, is_numeric
from ppl_faraday.errors import InputError

_SAMPLE = 100  # rows that show whether angles are sexagesimal
_MARGIN = 1e-5  # degrees; it lets a pole through that was stored as single-precision radians


def galactic(roles: Roles) -> tuple[Floats, Floats, Disputed]:
    """l in [0, 360) and b for every row, with NaN in both where a row has none or two."""
    offered = [lon for lon, lat in PAIRS.items() if lon in roles and lat in roles]
    chosen = [lon for lon in offered if roles.mapped & {lon, PAIRS[lon]}]
    disputed = Disputed.none()
    if "position" in roles and ("position" in roles.mapped or not offered):
        l, b = _one_column(roles)
    elif not offered:
        raise roles.missing(
            "the position",
            "--column ra=NAME --column dec=NAME if it is equatorial, --column l=NAME --column "
            "b=NAME if it is Galactic, or --column position=NAME if one column holds both angles",
        )
    else:
        first = (chosen or offered)[0]
        lon, lat = _pair(roles, first)
        l, b = _to_galactic(roles, first, lon, lat)
        checked = None
        if first == "l" and "ra" in offered:
            try:
                equatorial = _pair(roles, "ra")
                other = _to_galactic(roles, "ra", *equatorial)
            except InputError as error:
                roles.source.warnings.append(f"used l and b, unchecked against ra and dec: {error}")
            else:
                disputed, checked = reconcile(roles, (l, b), other, equatorial, chosen == ["l"])
        if not checked:
            _check_scale(roles, first, lon, lat)
    unknown = np.isnan(l + b)
    l[unknown] = b[unknown] = np.nan
    return wrapped(l), b, disputed


def wrapped(l: Floats) -> Floats:
    """Longitudes in [0, 360). The remainder of a tiny negative number rounds to 360."""
    return l % 360 % 360


def _one_column(roles: Roles) -> tuple[Floats, Floats]:
    """l and b from a column of whole positions: a SkyCoord, or both angles in each cell."""
    column, names = roles["position"], roles.names["position"]
    if hasattr(column, "transform_to"):
        if column.ndim != 1:
            raise InputError(f"column {names[0]!r} has several positions in each row. Give one.")
        spherical = column.galactic.spherical
        l, b = np.array(spherical.lon.deg, float), np.array(spherical.lat.deg, float)
        l[getattr(spherical.lon, "mask", False) | getattr(spherical.lat, "mask", False)] = np.nan
        return l, b
    frame = roles.frame("position")
    lon_role = "l" if frame == GALACTIC or heading(names[0]).key in ("lb", "glonglat") else "ra"
    both = replace(roles, names=roles.names | dict.fromkeys((lon_role, PAIRS[lon_role]), names))
    lon, lat = _pair(both, lon_role)
    decimal = not as_floats(both_angles(column[:_SAMPLE])[0])[1].any()
    if lon_role == "ra" and decimal and not frame and heading(names[0]).core != "radec":
        roles.source.warnings.append(
            f"took {names[0]!r} as ra and dec. If it holds Galactic coordinates, pass "
            f"--column l={names[0]} --column b={names[0]}."
        )
    return _to_galactic(both, lon_role, lon, lat)


def _to_galactic(roles: Roles, lon_role: str, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """l and b from two angles in degrees, in their declared frame or each row's equinox."""
    lat_role, notes = PAIRS[lon_role], roles.source.notes
    declared = {roles.frame(lon_role), roles.frame(lat_role)} - {None}
    if len(declared) > 1:
        raise InputError(
            f"{roles.names[lon_role][0]!r} and {roles.names[lat_role][0]!r} are in different "
            f"frames. Choose a pair with --column {lon_role}=NAME --column {lat_role}=NAME."
        )
    frame: Frame = next(iter(declared), None) or ICRS
    if lon_role == "ra" and "equinox" in roles and not heading(roles.names["ra"][0]).frame:
        cells, l, b = as_text(roles["equinox"]), *np.empty((2, len(lon)))
        for cell in np.unique(cells):
            rows, row_frame = cells == cell, declared_frame({"EQUINOX": cell}) if cell else frame
            if row_frame is None:
                where = cell_at(roles["equinox"], int(np.argmax(rows)))
                raise InputError(f"{where}. Write an equinox as in B1950 or J2000.")
            l[rows], b[rows] = row_frame.to_galactic(lon[rows], lat[rows])
            notes += [f"took ra and dec as {row_frame} in {counted(rows.sum())}."] * (
                row_frame != ICRS
            )
        return l, b
    if frame != (ICRS if lon_role == "ra" else GALACTIC):
        names = " and ".join(roles.names[role][0] for role in (lon_role, lat_role))
        notes.append(f"took {names} as {frame}, as the table declares.")
    return frame.to_galactic(lon, lat)


def _pair(roles: Roles, lon_role: str) -> tuple[Floats, Floats]:
    """A longitude and its latitude in degrees, in the input's own frame, checked for range."""
    lat_role = PAIRS[lon_role]
    shared = roles.names[lon_role] == roles.names[lat_role]
    columns = both_angles(roles[lon_role]) if shared else (None, None)
    hours = lon_role == "ra" and (roles.frame("ra") or ICRS).equatorial
    lon, lat = (
        degrees(roles, lon_role, columns[0], hours=hours),
        degrees(roles, lat_role, columns[1]),
    )
    for role, angle, low, high in ((lon_role, lon, -180, 360), (lat_role, lat, -90, 90)):
        if (impossible := (angle < low - _MARGIN) | (angle > high + _MARGIN)).any():
            row = int(np.argmax(impossible))
            where = cell_at(columns[role == lat_role] if shared else roles[role], row)
            raise InputError(
                f"{where}, but {role} must be from {low}° to {high}° "
                f"({counted(impossible.sum())} outside). Check the unit, and that {lon_role} and "
                f"{lat_role} are not swapped."
            )
    if not shared:
        _check_frame(roles, lon_role)
    return lon, np.clip(lat, -90, 90, out=lat)


def _check_frame(roles: Roles, lon_role: str) -> None:
    """Warn when the columns of one frame are taken for those of the other."""
    other = "ra" if lon_role == "l" else "l"
    names = [roles.names[role][0] for role in (lon_role, PAIRS[lon_role])]
    keys = [heading(name).key for name in names]
    looks = any(heading(name).role in (other, PAIRS[other]) for name in names)
    if lon_role == "l":
        looks |= keys[0].startswith(("ra", "alpha")) or keys[0].endswith("ra") or "dec" in keys[1]
        cells = as_text(roles["l"][:_SAMPLE])
        looks |= bool(np.any((np.char.find(cells, ":") > 0) | (np.char.find(cells, "h") > 0)))
    if looks:
        kind, taken = ("equatorial", "Galactic")[:: 1 if lon_role == "l" else -1]
        roles.source.warnings.append(
            f"{names[0]!r} and {names[1]!r} look {kind}, but were read as {taken}. If they are "
            f"{kind}, pass --column {other}={names[0]} --column {PAIRS[other]}={names[1]}."
        )


def look_like_radians(angles: Floats, most: float) -> bool:
    """Whether three or more angles, which could reach `most` degrees, stay within its radians."""
    sizes = np.abs(angles[~np.isnan(angles)])
    rounding = 0.005  # of a table with two decimals
    return len(sizes) >= 3 and sizes.max() <= np.radians(most) + rounding


def _check_scale(roles: Roles, lon_role: str, lon: Floats, lat: Floats) -> None:
    """Warn when angles taken as degrees span only what radians or hours would."""
    known, lat_role = ~np.isnan(lon + lat), PAIRS[lon_role]
    unit = roles.unit(lon_role)
    stated = lon_role in roles.units or len(roles.names[lon_role]) > 1
    stated = stated or (unit != "" and parse_unit(unit) != u.deg)
    stated = stated or roles.names[lon_role] == roles.names[lat_role]
    if stated or known.sum() < 3 or as_floats(roles[lon_role][:_SAMPLE])[1].any():
        return
    lon, lat = lon[known], lat[known]
    if not unit and look_like_radians(lon, 360) and look_like_radians(lat, 90):
        roles.source.warnings.append(
            f"{lon_role} and {lat_role} look like radians, but were read as degrees. "
            f"Pass --unit {lon_role}=rad --unit {lat_role}=rad, or deg if they are degrees."
        )
    # A strip of sky that is 24° wide and over 30° long is unlikely, and so suggests hours.
    elif lon_role == "ra" and 0 <= lon.min() <= lon.max() <= 24 and np.ptp(lat) > 30:
        roles.source.warnings.append(
            "ra looks like hours, but was read as degrees. "
            "Pass --unit ra=hourangle, or deg if it is degrees."
        )


_SEXAGESIMAL = re.compile(
    r"""([-+]?)\s*(\d{1,3})\s*([:hd° ])\s*(\d+(?:\.\d*)?)\s*"""
    r"""(?:[:m'′ ]\s*(?:(\d+(?:\.\d*)?)\s*(?:[s"″]|''|′′)?)?)?"""
)
# CASA writes degrees, minutes and seconds with points between them, as in +32.15.00.0.
_DOTTED = re.compile(r"^([-+]?\d{1,3})\.(\d\d?)\.(\d\d?(?:\.\d*)?)$")
# Journals put the mark of seconds over the decimal point.
_MARK_AT_POINT = re.compile(r"""(?:(?:s|"|′′|'')\.|\.(?:s|"|′′|''))(?=\d)""")
# A designation such as J122900.0+454500, which is precise enough to be a position.
_PACKED = re.compile(r"(?:.*J)?(\d\d)(\d\d)(\d\d(?:\.\d*)?)\s?([-+]\d\d)(\d\d)(\d\d(?:\.\d*)?)")
_LONGEST = 100  # characters of any angle


def degrees(roles: Roles, role: str, column: Any = None, *, hours: bool = False) -> Floats:
    """The angle of a role, or of a `column` that stands for it.

    Args:
        hours: whether sexagesimal text without a unit is in hours.
    """
    if column is None and len(roles.names[role]) > 1:
        return _from_parts(roles, role, hours)
    found, unit = roles.numbers(role, u.deg, column), roles.unit(role)
    angle, rows = found.values, np.flatnonzero(found.unreadable)
    if ":" in unit and np.any(np.abs(angle) > 360):
        raise InputError(f"{role} is sexagesimal without separators. Write it as 12:34:56.7.")
    if len(rows):
        cells = as_text(found.column)[rows].tolist()
        size, cell_unit = np.array([_sexagesimal(cell) for cell in cells]).T
        if np.isnan(size).any():
            raise InputError(
                f"{cell_at(found.column, rows[np.argmax(np.isnan(size))])}, which is not an angle. "
                "Write decimal degrees, or sexagesimal as in 12:34:56.7."
            )
        bare = cell_unit == 0
        in_hours = parse_unit(unit) == u.hourangle if unit else hours
        headed = hours and not in_hours and role not in roles.units
        if headed and bare.any() and np.abs(size[bare]).max() <= 24:
            in_hours = True
            found.warnings.append(
                f"{cell_at(found.column, rows[np.argmax(bare)])}, which was read as hours although "
                f"its heading says {unit}. If not, pass --unit {role}=deg."
            )
        angle[rows] = size * np.where(bare, 15 if in_hours else 1, cell_unit)
    roles.source.warnings += found.warnings
    return angle


def _sexagesimal(cell: str) -> tuple[float, float]:
    """The size of an angle, NaN if it is none, and its own unit in degrees, 0 if it has none."""
    if len(cell) > _LONGEST:
        return np.nan, 0
    cell = unicodedata.normalize("NFKC", plain_text(cell).replace("º", "°"))
    cell = re.sub(rf"{MARK}$", "", re.sub(r"\^ ?(?=[hdms])", "", cell))
    cell = _MARK_AT_POINT.sub(".", cell.replace(",", "."))
    match = _SEXAGESIMAL.fullmatch(_DOTTED.sub(r"\1d\2m\3", cell))
    if match is None:
        return np.nan, 0
    sign, whole, mark, minutes, seconds = match.groups("0")
    # Rounding leaves 60.0 in real catalogues.
    if float(minutes) > 60 or float(seconds) > 60:
        return np.nan, 0
    size = int(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" else size, {"h": 15, "d": 1, "°": 1}.get(mark, 0)


def _from_parts(roles: Roles, role: str, hours: bool) -> Floats:
    """Degrees from columns of an optional sign, hours or degrees, minutes and seconds."""
    parts = [roles.column(name) for name in roles.names[role]]
    first = as_text(parts[0])
    negative = np.isin(first.astype("U1"), ["-", "−", "–"])
    if (not is_numeric(parts[0]) and set(first) <= {*"+-−–", ""}) or len(parts) > 3:
        parts = parts[1:]
    size = np.zeros(len(first))
    for place, part in enumerate(parts):
        numbers, unreadable = as_floats(part)
        if (bad := unreadable | (place > 0) & ((numbers < 0) | (numbers > 60))).any():
            raise InputError(
                f"{cell_at(part, int(np.argmax(bad)))}, which is not part of a sexagesimal angle. "
                f"Check the columns given for {role}."
            )
        size += np.abs(numbers) / 60**place
    unit = str(roles.units.get(role, "hourangle" if hours else "deg"))
    if not converts(unit, u.deg):
        raise InputError(f"the unit of {role} is {unit!r}, which is no angle. Check --unit.")
    return converted(np.where(negative, -size, size), unit, u.deg)


def both_angles(column: Any) -> tuple[Column, Column]:
    """A column that holds whole positions, cut into its longitudes and latitudes."""
    name = column.info.name
    if is_numeric(column) and np.shape(column)[1:] == (2,):
        return column[:, 0], column[:, 1]
    halves = []
    for row, cell in enumerate(as_text(column).tolist()):
        if (pair := _halves(plain_text(cell))) is None:
            raise InputError(
                f"{cell_at(column, row)}, which is not a position. Write it as in "
                "12:29:00.0 +45:45:00 or 187.25 45.75."
            )
        halves.append(pair)
    lon, lat = zip(*halves, strict=True)
    unit = column.info.unit
    return Column(lon, name, unit=unit), Column(lat, name, unit=unit)


def _halves(cell: str) -> tuple[str, str] | None:
    """The text of the two angles in a cell, or None if it is no position."""
    if cell.lower() in MISSING:
        return "", ""
    if len(cell) > 2 * _LONGEST:
        return None
    if packed := _PACKED.fullmatch(cell):
        return ":".join(packed.groups()[:3]), ":".join(packed.groups()[3:])
    cell = cell.strip("()[] ").removeprefix("J")
    words = cell.split()
    for parts in (
        re.split(r"\s*;\s*|,\s+" if " " in cell or ";" in cell else ",", cell),
        re.split(r"(?<=[\ds ])\s*(?=[-+])", re.sub(r"\s+(?=[-+])", "", cell)),
        [" ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])]
        * (1 - len(words) % 2),
    ):
        if len(parts) == 2:
            return parts[0], parts[1]
    return None
