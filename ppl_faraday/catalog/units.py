"""Units as catalogues spell them, and the conversion of numbers from one."""

import re
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from astropy import units as u

from ppl_faraday._types import Floats
from ppl_faraday.catalog.markup import plain_text
from ppl_faraday.errors import InputError

RM_UNIT = u.rad / u.m**2

#: The unit of a redshift. A velocity converts to it as cz.
REDSHIFT = u.def_unit("redshift", u.one)
_SPEED_OF_LIGHT = u.Unit(299_792.458 * u.km / u.s)

_LONGEST = 60  # characters
# What astropy does not know, or takes for something else, as d for a day.
_SPELLINGS = {
    r"deg(rees?|s)?|d|[°ºo]|"
    r"[-+±s]?(dd?|[°ºo]|deg):?(mm?|′|arcmin):?(ss?(\.s+)?|″|′′|arcsec)?": u.deg,
    r"h|hrs?|hours?|hourangle|hh?:?(mm?|min):?(ss?(\.s+)?|sec)?": u.hourangle,
    r"rad(ians?|s)?": u.rad,
    r"arcmin(utes?|s)?|['′]": u.arcmin,
    r"""arcsec(onds?|s)?|["″]|''|′′""": u.arcsec,
    r"kpc": u.kpc,
    r"mpc": u.Mpc,  # no object is measured in milliparsecs
    r"percent": u.percent,
    r"kms": u.km / u.s,
    r"redshift": u.one,
    r"(rad(ians?|s)?|1)?(/m2|m-2|m2|/m/m|/sqm|perm2)": RM_UNIT,
}
_LOGARITHM = re.compile(r"(?:dex|log(?:_?10)?) ?[(\[ ](.+?)[)\]]?")
_FACTOR = re.compile(r"[×x*]? ?(?:10(?:\^|\*\*)\{?([-+]?\d\d?)\}?|(\d*\.?\d+)(?![-+\d.e]))[ *×]*")


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Any:
    """The astropy unit that the whole of `text` spells, with any factor or logarithm, or None."""
    if len(text) > _LONGEST or re.search(r"\d{4}", text):  # astropy would work out any power
        return None
    text = re.sub(r"""^["'(\[](.+)["')\]]$""", r"\1", plain_text(text).strip())
    bare = re.sub(r"^(?:in|decimal) |[\s()\[\]{}^*]|\.(?=m)", "", text.lower())
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, bare):
            return unit
    logarithm, factor = _LOGARITHM.fullmatch(text), _FACTOR.match(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            if logarithm:
                return u.DexUnit(u.Unit(parse_unit(logarithm[1])))
            if factor:
                scale = float(factor[2] or f"1e{factor[1]}")
                return u.Unit(scale * parse_unit(text[factor.end() :]))
            return None if "," in text else u.Unit(text)
    except (ValueError, TypeError, ArithmeticError):
        return None


def converts(text: str, target: Any) -> bool:
    """Whether numbers in the unit that `text` spells can be given in the `target` unit."""
    unit = parse_unit(text)
    also = (_SPEED_OF_LIGHT,) if target is REDSHIFT else ()
    return unit is not None and unit.is_equivalent((target, *also))


def converted(values: Floats, text: str, target: Any) -> Floats:
    """The values in the `target` unit, from one that `converts` to it."""
    unit = parse_unit(text)
    with np.errstate(over="ignore"):
        return unit.to(target if unit.is_equivalent(target) else _SPEED_OF_LIGHT, values)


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
