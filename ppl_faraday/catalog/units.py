"""Units of angle and rotation measure, as catalogues spell them."""

import re
import warnings

from astropy import units as u

from ppl_faraday.errors import InputError

RM_UNIT = u.rad / u.m**2

_SPELLINGS = {
    r"deg(rees?|s)?|d|°|d:?m:?s|dd:mm:ss(\.s+)?": u.deg,
    r"h|hrs?|hours?|hourangle|h:?m:?s|hh:mm:ss(\.s+)?": u.hourangle,
    r"rad(ians?|s)?": u.rad,
    r"(rad(ians?|s)?|1)?(/m2|m-2|/m/m|/sqm)": RM_UNIT,
}


def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that `text` spells, or None."""
    bare = re.sub(r"""[\s"'()\[\]{}^*$]|\.(?=m)""", "", text.lower())
    bare = bare.translate(str.maketrans("²⁻−", "2--"))
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, bare):
            return unit
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            return u.Unit(text.strip("()[] "))
    except (ValueError, TypeError):
        return None


def factor(declared: str, target: u.UnitBase, role: str) -> float:
    """What to multiply values in the `declared` unit by to get `target`."""
    unit = parse_unit(declared)
    if unit is None or not unit.is_equivalent(target):
        raise InputError(
            f"the unit of {role} is {declared!r}, which does not convert to {target}. "
            f"Give the true unit with --unit {role}=UNIT."
        )
    return 15.0 if (unit, target) == (u.hourangle, u.deg) else float(unit.to(target))
