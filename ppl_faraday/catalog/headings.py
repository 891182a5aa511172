"""What a column's heading says, and the usual headings of each role."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from ppl_faraday.catalog.frames import Frame, frame_in
from ppl_faraday.catalog.units import declared_unit, parse_unit
from ppl_faraday.catalog.values import plain_text

# The usual names for each role, best first, in lower case and without punctuation.
_USUAL = {
    "l": "glon gallon gall galacticlongitude gallong glong lii gl l ldeg ropgl glonpol",
    "b": "glat gallat galb galacticlatitude bii gb b bdeg ropgb glatpol",
    "ra": "ra raj2000 ra2000 raicrs radeg radegj2000 rightascension rab1950 ra1950 raj rajd "
    "ropraj alphaj2000 rapol radegcont",
    "dec": "dec dej2000 decj2000 de2000 dec2000 deicrs decicrs dedeg decdeg decdegj2000 de decl "
    "declination deb1950 decb1950 de1950 dec1950 decj decjd ropdecj deltaj2000 "
    "decpol decdegcont",
    "position": "radec lb glonglat position coordinates coords coord skycoord pos",
    "rm": "rm rotationmeasure faradaydepth phipeakpifit phipeakpichan rmobs rmprm fdpeakfit fdpeak",
    "rm_err": "rmerr erm rmerror errrm drm sigmarm rmsigma rmunc rmuncertainty deltarm "
    "rotationmeasureerror dphipeakpifit dphipeakpichan rmobserr rmobserror ermobs rmprmerror "
    "fdpeakfiterr fdpeakerr",
    "catalog": "catalog catalogname catalogue cataloguename",
    "source_id": "sourceid catid name sourcename source id psrj psrb psr jname tnsname frbname frb",
    "vip": "vip",
    "type": "type sourcetype objecttype otype",
    "ncomp": "ncomp",
    "polint": "polint",
    "fracpol": "fracpol",
    "tile": "tile tileid sbid field",
    "equinox": "equinox",
    "maxfreq": "maxfreq",
    "pos_err": "poserr positionerr positionerror poserror epos",
    "host": "",  # never guessed: a column called so may as well hold a galaxy's type or a flag
}
ALIASES = {role: names.split() for role, names in _USUAL.items()}
MEASURED = ("l", "b", "ra", "dec", "rm", "rm_err")

_ROLE_OF = {alias: role for role, aliases in ALIASES.items() for alias in aliases}
_GREEK = str.maketrans({"σ": "sigma", "δ": "delta", "α": "alpha", "φ": "phi"})
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_UNIT_SUFFIX = re.compile(
    r"(?<=\w)[_ /]+(rad[_/ ]?m[-−^_]*2|rm2|deg(?:rees?)?|rad(?:ians?)?|hours?|hr|hms|dms)(?=$|[_ ])"
)
_FRAME_SUFFIX = re.compile(r"(?:icrs|fk[45]|[jb]?(?:18|19|20)\d\d\d?)+$")
_LONGEST = 200  # characters; more would only slow the patterns


class Heading(NamedTuple):
    """A heading, taken apart.

    Attributes:
        key: its comparable form, without punctuation or a unit in brackets.
        core: that, also without a prefix before a point, and a frame or unit at the end.
    """

    key: str
    core: str
    unit: str
    frame: Frame | None

    @property
    def role(self) -> str | None:
        """The role that it usually has."""
        return _ROLE_OF.get(self.key) or _ROLE_OF.get(self.core)


@lru_cache(maxsize=4096)
def heading(name: str) -> Heading:
    """Take a column's name apart."""
    text = unicodedata.normalize("NFKC", plain_text(re.sub(r"#\d+$", "", name.strip()))[:_LONGEST])
    units = []

    def without_units(brackets: re.Match[str]) -> str:
        parts = [part.strip() for part in (brackets[1] or brackets[2] or "").split(",")]
        # astropy would take J2000 for a power of the joule.
        unit_words = [
            p for p in parts if p and not (p.isdigit() or frame_in(p) or parse_unit(p) is None)
        ]
        units.extend(unit_words if brackets.start() else [])
        return " " + " ".join(p for p in parts if p not in unit_words or not brackets.start())

    text = _BRACKETS.sub(without_units, text).lower().translate(_GREEK).strip()
    text = re.split(r"±|\+/-", text)[0] or ("error" if text else "")
    core = re.sub(r"^\w{2,}\.(?=(?:ra|dec|l|b)$)", "", text)
    if suffix := _UNIT_SUFFIX.search(core):
        core = core[: suffix.start()] + core[suffix.end() :]
        units.append("rad/m2" if suffix[1].endswith("2") else suffix[1])
    key, core = (re.sub(r"[\W_]", "", x) for x in (text, core))
    bare = _FRAME_SUFFIX.sub("", core)
    if bare != core:
        core = {"alpha": "ra", "delta": "dec"}.get(bare, bare)
        core = core if _ROLE_OF.get(core) in ("ra", "dec", "position") else key
    return Heading(key, core, units[0] if units else "", frame_in(text))


def known_names(names: Iterable[str], mapped: Collection[str]) -> int:
    """How many different positions, RMs, errors or mapped columns are among `names`."""
    headings = [heading(name) for name in names if name.lstrip("_ $\\(")[:1].isalpha()]
    roles = {parsed.role for parsed in headings} & {*MEASURED, "position"}
    others = {parsed.key for parsed in headings if not parsed.role}
    return len(roles) + len(others & {heading(name).key for name in mapped})


def is_identifier(name: str) -> bool:
    """Whether a column holds labels, even if they look like numbers."""
    parsed = heading(name)
    return parsed.role in ("source_id", "catalog") or bool(
        re.search(r"(?:name|label|object|field|designation|(?:^|[\W_])id)$", name, re.IGNORECASE)
    )


def unit_of(column: Any, given: object = None) -> str:
    """The unit that the user has `given`, or else the column's or its name's; empty if none."""
    return str(given or "") or declared_unit(column) or heading(column.info.name).unit
