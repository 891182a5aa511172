"""Units of angle and rotation measure, as catalogues spell them."""

import re
import warnings

from astropy import units as u

from ppl_faraday.errors import InputError

RM_UNIT = u.rad / u.m**2

_LONGEST = 60  # characters
_SPELLINGS = {
    r"deg(rees?|s)?|d|[°ºo]|"
    r"[-+±s]?(dd?|[°ºo]|deg):?(mm?|′|arcmin):?(ss?(\.s+)?|″|′′|arcsec)?": u.deg,
    r"h|hrs?|hours?|hourangle|hh?:?(mm?|min):?(ss?(\.s+)?|sec)?": u.hourangle,
    r"rad(ians?|s)?": u.rad,
    r"arcmin(utes?|s)?": u.arcmin,
    r"arcsec(onds?|s)?": u.arcsec,
    r"kpc": u.kpc,
    r"mpc": u.Mpc,  # no object is measured in milliparsecs
    r"(rad(ians?|s)?|1)?(/m2|m-2|m2|/m/m|/sqm|perm2)": RM_UNIT,
}


def parse_unit(text: str) -> u.UnitBase | None:
    """The unit that `text` spells, or None."""
    bare = re.sub(r"""[\s"'()\[\]{}^*$,]|\.(?=m)""", "", text.lower())
    if len(text) > _LONGEST or re.search(r"\d{4}", text):  # astropy would work out any power
        return None
    bare = bare.translate(str.maketrans("²⁻−", "2--"))
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, bare):
            return unit
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            return u.Unit(text.strip("()[] "))
    except (ValueError, TypeError, ArithmeticError):
        return None


def declared_unit(column: object) -> str:
    """A column's unit as text, which is empty if it has none. CDS writes --- for that."""
    return str(getattr(column, "unit", None) or "").strip("- ")


def factor(declared: str, target: u.UnitBase, role: str) -> float:
    """What to multiply values in the `declared` unit by to get `target`."""
    unit = parse_unit(declared)
    if not isinstance(unit, u.UnitBase) or not unit.is_equivalent(target):
        raise InputError(
            f"the unit of {role} is {declared!r}, which does not convert to {target}. "
            f"Give the true unit with --unit {role}=UNIT."
        )
    return 15.0 if (unit, target) == (u.hourangle, u.deg) else float(unit.to(target))


def degrees_in(name: str, angle: object, most: float) -> float:
    """The degrees in a setting such as "0.4deg", or in a Quantity, from 0 to `most`."""
    try:
        value = float(u.Quantity(angle).to_value(u.deg))
    except (TypeError, ValueError, u.UnitsError) as error:
        raise InputError(
            f"{name} must be an angle with its unit, as in 0.4deg, not {angle}."
        ) from error
    if not 0 <= value <= most:
        raise InputError(f"{name} must be from 0 to {most:g} degrees, not {angle}.")
    return value
