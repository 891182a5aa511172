"""Degrees from the columns of an angle: numbers, sexagesimal text, or its parts."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column

from ppl_faraday._types import Floats
from ppl_faraday.catalog.roles import Roles
from ppl_faraday.catalog.units import factor, parse_unit
from ppl_faraday.catalog.values import MISSING, TYPESET, as_floats, as_text, cell_at, is_numeric
from ppl_faraday.errors import InputError

_SEXAGESIMAL = re.compile(
    r"""([-+]?)\s*(\d{1,3})\s*([:hd° ])\s*(\d+(?:\.\d*)?)\s*"""
    r"""(?:[:m'′ ]\s*(?:(\d+(?:\.\d*)?)\s*(?:[s"″]|''|′′)?)?)?"""
)
# A designation such as J122900.0+454500, which is precise enough to be a position.
_PACKED = re.compile(r"(?:.*J)?(\d\d)(\d\d)(\d\d(?:\.\d*)?)\s?([-+]\d\d)(\d\d)(\d\d(?:\.\d*)?)")
_LONGEST = 100  # characters of any angle


def degrees(roles: Roles, role: str, column: Any = None, *, hours: bool = False) -> Floats:
    """The angle of a role, or of a `column` that stands for it.

    Args:
        hours: whether sexagesimal text without a unit is in hours.
    """
    unit, source = roles.unit(role), roles.source
    if column is None and len(roles.names[role]) > 1:
        return _from_parts(roles, role, hours)
    column = roles[role] if column is None else column
    scale = factor(unit, u.deg, role) if unit else 1.0
    found, unreadable = as_floats(column)
    if ":" in unit and np.any(np.abs(found) * scale > 360):
        raise InputError(f"{role} is sexagesimal without separators. Write it as 12:34:56.7.")
    found *= scale
    if scale != 1 and not unreadable.any():
        source.notes.append(f"converted {role} from {parse_unit(unit)} to degrees.")
    if unreadable.any():
        rows = np.flatnonzero(unreadable)
        size, own = np.array([_sexagesimal(cell) for cell in as_text(column)[rows].tolist()]).T
        if (bad := np.isnan(size)).any():
            raise InputError(
                f"{cell_at(column, rows[np.argmax(bad)])}, which is not an angle. "
                "Write decimal degrees, or sexagesimal as in 12:34:56.7."
            )
        bare = own == 0
        headed = hours and unit and scale != 15 and role not in roles.units
        if headed and bare.any() and np.abs(size[bare]).max() <= 24:
            unit = ""
            source.warnings.append(
                f"{cell_at(column, rows[np.argmax(bare)])}, which was read as hours although "
                f"its heading says {roles.unit(role)}. If not, pass --unit {role}=deg."
            )
        found[rows] = size * np.where(bare, 15 if scale == 15 or (hours and not unit) else 1, own)
    return found


def _sexagesimal(cell: str) -> tuple[float, float]:
    """The size of an angle, NaN if it is none, and its own unit in degrees, 0 if it has none."""
    cell = unicodedata.normalize("NFKC", cell[:_LONGEST].translate(TYPESET).replace("º", "°"))
    cell = re.sub(
        r"""(?:(?:s|"|′′|'')\.|\.(?:s|"|′′|''))(?=\d)""",
        ".",
        cell.replace(",", ".").replace("^", ""),
    )
    if not (found := _SEXAGESIMAL.fullmatch(cell)):
        return _by_astropy(cell), 1
    sign, whole, mark, minutes, seconds = found.groups("0")
    # Rounding leaves 60.0 in real catalogues.
    if float(minutes) > 60 or float(seconds) > 60:
        return np.nan, 0
    size = int(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" else size, {"h": 15, "d": 1, "°": 1}.get(mark, 0)


def _by_astropy(cell: str) -> float:
    """Degrees of any other angle that names its unit. astropy's parser is too slow for them all."""
    if re.fullmatch(r"[-+]?\d+(\.\d*)?\s*(°|d|deg)", cell):
        return float(cell.rstrip("°deg"))
    from astropy.coordinates import Angle

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return float(Angle(cell).deg)
    except (ValueError, TypeError, ArithmeticError, u.UnitsError, Warning):
        return np.nan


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
    unit = roles.units.get(role, "hourangle" if hours else "deg")
    return np.where(negative, -size, size) * factor(str(unit), u.deg, role)


def both_angles(column: Any) -> tuple[Column, Column]:
    """A column that holds whole positions, cut into its longitudes and latitudes."""
    name = column.info.name
    if is_numeric(column) and np.shape(column)[1:] == (2,):
        return column[:, 0], column[:, 1]
    halves = []
    for row, cell in enumerate(as_text(column).tolist()):
        if (found := _halves(cell[: 2 * _LONGEST].translate(TYPESET))) is None:
            raise InputError(
                f"{cell_at(column, row)}, which is not a position. Write it as in "
                "12:29:00.0 +45:45:00 or 187.25 45.75."
            )
        halves.append(found)
    lon, lat = zip(*halves, strict=True)
    return Column(lon, name), Column(lat, name)


def _halves(cell: str) -> tuple[str, str] | None:
    if cell.lower() in MISSING:
        return "", ""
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
