"""Galactic positions from an input's coordinate columns."""

import re

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from ppl_faraday.catalog.columns import Roles
from ppl_faraday.catalog.matching import chord_to_arcsec, unit_vectors
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.units import factor, parse_unit
from ppl_faraday.catalog.values import TYPESET, as_floats, as_text, cell_at, is_numeric
from ppl_faraday.errors import InputError

Degrees = NDArray[np.float64]

# As astropy.coordinates gives it, whose import would double the time to read a catalogue.
_ICRS_TO_GALACTIC = np.array(
    [
        [-0.0548756577125916, -0.8734370519556159, -0.4838350736167155],
        [0.4941094371927268, -0.4448297212232952, 0.7469821839866676],
        [-0.8676661375596576, -0.1980763372730005, 0.4559838136873016],
    ]
)
# Published l and b are often rounded, which alone can put them 4 arcminutes from ra and dec.
_DISAGREEMENT_ARCSEC = 360
_SEXAGESIMAL = re.compile(
    r"""([-+]?)\s*(\d+)\s*([:hd° ])\s*(\d+(?:\.\d*)?)\s*"""
    r"""(?:[:m'′ ]\s*(?:(\d+(?:\.\d*)?)\s*(?:[s"″]|'')?)?)?"""
)


def galactic(roles: Roles) -> tuple[Degrees, Degrees]:
    """l in [0, 360) and b for every row, with NaN in both where a row has no position."""
    has_galactic, has_equatorial = "l" in roles and "b" in roles, "ra" in roles and "dec" in roles
    prefers_equatorial = roles.mapped & {"ra", "dec"} and not roles.mapped & {"l", "b"}
    if has_equatorial and (prefers_equatorial or not has_galactic):
        ra, dec = _pair(roles, "ra", "dec")
        _check_scale(roles, "ra", "dec", ra, dec)
        l, b = _from_equatorial(roles, ra, dec)
    elif has_galactic:
        l, b = _pair(roles, "l", "b")
        if not (has_equatorial and _reconcile(roles, l, b)):
            _check_scale(roles, "l", "b", l, b)
    else:
        l, b = _from_skycoord(roles)
    unknown = np.isnan(l + b)
    # The remainder of a tiny negative number rounds to 360, so it is taken twice.
    return np.where(unknown, np.nan, l % 360 % 360), np.where(unknown, np.nan, b)


def _from_skycoord(roles: Roles) -> tuple[Degrees, Degrees]:
    found = [c for c in roles.source.table.itercols() if hasattr(c, "transform_to")]
    if len(found) != 1:
        raise roles.missing(
            "the position (l and b, or ra and dec)", "--column l=NAME --column b=NAME"
        )
    return np.array(found[0].galactic.l.deg), np.array(found[0].galactic.b.deg)


def _from_equatorial(roles: Roles, ra: Degrees, dec: Degrees) -> tuple[Degrees, Degrees]:
    if "1950" in roles.names["ra"][0]:
        from astropy.coordinates import SkyCoord

        roles.source.notes.append("took ra and dec as B1950, from their column names.")
        position = SkyCoord(ra, dec, unit="deg", frame="fk4").galactic
        return position.l.deg, position.b.deg
    x, y, z = _ICRS_TO_GALACTIC @ unit_vectors(ra, dec).T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _reconcile(roles: Roles, l: Degrees, b: Degrees) -> bool:
    """Fill gaps in l and b from ra and dec, in place, and say whether the two pairs agree."""
    source = roles.source
    try:
        other_l, other_b = _from_equatorial(roles, *_pair(roles, "ra", "dec"))
    except InputError as error:
        source.warnings.append(f"used l and b without checking them against ra and dec: {error}")
        return False
    chord = np.linalg.norm(unit_vectors(l, b) - unit_vectors(other_l, other_b), axis=1)
    apart = chord_to_arcsec(chord)
    if (wrong := apart > _DISAGREEMENT_ARCSEC).any():
        worst = int(np.nanargmax(apart))
        source.warnings.append(
            f"l and b disagree with ra and dec by over {_DISAGREEMENT_ARCSEC / 3600:g}° in "
            f"{counted(wrong.sum())}, most in row {worst + 1} ({apart[worst] / 3600:.2f}°). "
            f"Used l and b; for the other pair pass --column ra={','.join(roles.names['ra'])}."
        )
    if (gaps := np.isnan(l + b) & ~np.isnan(other_b)).any():
        l[gaps], b[gaps] = other_l[gaps], other_b[gaps]
        source.notes.append(f"took the position from ra and dec in {counted(gaps.sum())}.")
    return bool(np.isfinite(apart).any() and not wrong.any())


def _pair(roles: Roles, lon_role: str, lat_role: str) -> tuple[Degrees, Degrees]:
    lon, lat = _degrees(roles, lon_role), _degrees(roles, lat_role)
    # The margin lets a pole through that was stored as single-precision radians.
    for role, angle, low, high in ((lon_role, lon, -180, 360), (lat_role, lat, -90, 90)):
        if (impossible := (angle < low - 1e-5) | (angle > high + 1e-5)).any():
            row = int(np.argmax(impossible))
            raise InputError(
                f"{cell_at(roles[role], row)}, but {role} must be from {low}° to {high}° "
                f"({counted(impossible.sum())} outside). Check the unit, and that {lon_role} and "
                f"{lat_role} are not swapped."
            )
    return lon, np.clip(lat, -90, 90)


def _degrees(roles: Roles, role: str) -> Degrees:
    column, unit = roles[role], roles.unit(role)
    if len(roles.names[role]) > 1:
        return _from_parts(roles, role)
    scale = factor(unit, u.deg, role) if unit else 1.0
    numbers, unreadable = as_floats(column)
    if unit and ":" in unit and np.any(np.abs(numbers) * scale > 360):
        raise InputError(f"{role} is sexagesimal without separators. Write it as 12:34:56.7.")
    degrees = numbers * scale
    if unit and scale != 1 and not unreadable.any():
        roles.source.notes.append(f"converted {role} from {parse_unit(unit)} to degrees.")
    if unreadable.any():
        default = scale if unit else 15.0 if role == "ra" else 1.0
        rows = np.flatnonzero(unreadable)
        degrees[rows] = [_sexagesimal(cell, default) for cell in as_text(column)[rows].tolist()]
        if (bad := unreadable & np.isnan(degrees)).any():
            raise InputError(
                f"{cell_at(column, int(np.argmax(bad)))}, which is not an angle. "
                "Write decimal degrees, or sexagesimal as in 12:34:56.7."
            )
    return degrees


def _sexagesimal(cell: str, default_scale: float) -> float:
    """Degrees from text such as 12:34:56.7, -00 30 00 or 12h34m56s; NaN if it is no angle."""
    cell = cell.translate(TYPESET).replace(",", ".")
    if re.fullmatch(r"[-+]?\d+(\.\d*)?\s*(°|d|deg)", cell):
        return float(cell.rstrip("°deg"))
    if not (found := _SEXAGESIMAL.fullmatch(cell)):
        return np.nan
    sign, whole, mark, minutes, seconds = found.groups("0")
    # Rounding leaves 60.0 in real catalogues.
    if float(minutes) > 60 or float(seconds) > 60:
        return np.nan
    size = int(whole) + float(minutes) / 60 + float(seconds) / 3600
    return (-size if sign == "-" else size) * {"h": 15, "d": 1, "°": 1}.get(mark, default_scale)


def _from_parts(roles: Roles, role: str) -> Degrees:
    """Degrees from columns of an optional sign, hours or degrees, minutes and seconds."""
    parts = [roles.source.table[name] for name in roles.names[role]]
    first = as_text(parts[0])
    negative = np.isin(first.astype("U1"), ["-", "−"])
    if roles.names[role][0] == "DE-" or (not is_numeric(parts[0]) and set(first) <= set("+-−")):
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
    unit = roles.units.get(role, "hourangle" if role == "ra" else "deg")
    return np.where(negative, -size, size) * factor(str(unit), u.deg, role)


def _check_scale(roles: Roles, lon_role: str, lat_role: str, lon: Degrees, lat: Degrees) -> None:
    """Warn when angles taken as degrees span only what radians or hours would."""
    known = ~np.isnan(lon + lat)
    stated = roles.unit(lon_role) or len(roles.names[lon_role]) > 1
    if stated or known.sum() < 3 or as_floats(roles[lon_role][:100])[1].any():
        return
    lon, lat = lon[known], lat[known]
    if np.abs(lon).max() <= 6.2832 and np.abs(lat).max() <= 1.5708:
        roles.source.warnings.append(
            f"{lon_role} and {lat_role} look like radians, but were read as degrees. "
            f"Pass --unit {lon_role}=rad --unit {lat_role}=rad, or deg if they are degrees."
        )
    elif lon_role == "ra" and 0 <= lon.min() <= lon.max() <= 24 and np.ptp(lat) > 30:
        roles.source.warnings.append(
            "ra looks like hours, but was read as degrees. "
            "Pass --unit ra=hourangle, or deg if it is degrees."
        )
