"""What a column's heading says, and the usual headings of each role."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from ppl_faraday.catalog.frames import Frame, frame_in
from ppl_faraday.catalog.grammar import MARK
from ppl_faraday.catalog.markup import plain_text
from ppl_faraday.catalog.units import parse_unit

# The usual names for each role, best first, in lower case and without punctuation.
_USUAL = {
    "l": "glon gallon gall galacticlongitude gallong glong lii gl l ldeg ropgl glonpol",
    "b": "glat gallat galb galacticlatitude bii gb b bdeg ropgb glatpol",
    "ra": "ra raj2000 ra2000 raicrs radeg radegj2000 rightascension rab1950 ra1950 raj rajd "
    "ropraj alphaj2000 rapol radegcont al2000",
    "dec": "dec dej2000 decj2000 de2000 dec2000 deicrs decicrs dedeg decdeg decdegj2000 de decl "
    "declination deb1950 decb1950 de1950 dec1950 decj decjd ropdecj deltaj2000 "
    "decpol decdegcont",
    "position": "radec lb glonglat position coordinates coords coord skycoord pos coord1",
    "rm": "rm rotationmeasure faradaydepth phipeakpifit phipeakpichan rmobs rmprm fdpeakfit fdpeak",
    "rm_err": "rmerr erm rmerror errrm drm sigmarm rmsigma rmunc rmuncertainty deltarm "
    "rotationmeasureerror dphipeakpifit dphipeakpichan rmobserr rmobserror ermobs rmprmerror "
    "fdpeakfiterr fdpeakerr",
    "catalog": "catalog catalogname catalogue cataloguename",
    "source_id": "sourceid catid name sourcename source id psrj psrb psr jname tnsname frbname frb "
    "identifier objectname objname",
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

#: The columns that are taken for the redshift, in this order.
REDSHIFTS = "redshift z_best zbest z_spec z zspec zsp specz z_phot zph cz".split()  # noqa: SIM905

#: The units that go without saying: those of HyperLeda, and of a velocity.
_IMPLIED_UNITS = {"al2000": "hourangle", "logd25": "0.1 arcmin", "cz": "km/s"}

_ROLE_OF = {alias: role for role, aliases in ALIASES.items() for alias in aliases}
_GREEK = str.maketrans({"σ": "sigma", "δ": "delta", "α": "alpha", "φ": "phi"})
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_UNIT_SUFFIX = re.compile(
    r"(?<=\w)[_ /]+(rad[_/ ]?m[-−^_]*2|rm2|deg(?:rees?)?|rad(?:ians?)?|hours?|hr|hms|dms)(?=$|[_ ])"
)
# All that follows such a unit belongs to it, as in r_Mpc/h.
_OTHER_SUFFIX = re.compile(
    r"(?<=\w)[_ /]+((?:[kKmM]pc|arcmin|arcsec|m?Jy|km/?s|percent|[×x]?10\^\S+)(?:[_ /].*)?)$"
)
_FOOTNOTE = re.compile(rf"(?<![\s_/]m)(?<!10){MARK}(?=$| [(\[])")  # and not a power
_FRAME_SUFFIX = re.compile(r"(?:icrs|fk[45]|[jb]?(?:18|19|20)\d\d\d?)+$")
_LONGEST = 200  # characters; more would only slow the patterns


class Heading(NamedTuple):
    """A heading, taken apart.

    Attributes:
        key: its comparable form, without punctuation or a unit in brackets.
        core: that, also without a prefix before a point, and a frame or unit at the end.
        unit: the text of its unit, with whatever qualifies that.
        remark: what stands in its brackets or after its unit, and is not understood.
    """

    key: str
    core: str
    unit: str
    frame: Frame | None
    remark: str

    @property
    def role(self) -> str | None:
        """The role that it usually has."""
        return _ROLE_OF.get(self.key) or _ROLE_OF.get(self.core)


@lru_cache(maxsize=4096)
def heading(name: str) -> Heading:
    """Take a column's name apart."""
    text = plain_text(re.sub(r"#\d+$", "", name.strip())[:_LONGEST])
    text = unicodedata.normalize("NFKC", _FOOTNOTE.sub("", text))
    units, remarks = [], []

    def without_unit(brackets: re.Match[str]) -> str:
        parts = [part.strip() for part in (brackets[1] or brackets[2] or "").split(",")]
        # astropy would take J2000 for a power of the joule.
        others = [part for part in parts if part and not (part.isdigit() or frame_in(part))]
        if not brackets.start() or not others:
            return " " + " ".join(parts)
        if _are_synonyms(text[: brackets.start()], others[0]):
            return " "
        if not any(map(_holds_a_unit, others)):
            remarks.extend(others)
            return " " + " ".join(parts)
        units.append(", ".join(others))
        after = re.split(r"[(\[±]", text[brackets.end() :])[0].strip(" )]")
        remarks.extend([after] if after else [])
        return " " + " ".join(part for part in parts if part not in others)

    text = _BRACKETS.sub(without_unit, text).strip()
    if suffix := _OTHER_SUFFIX.search(text):
        units.append(suffix[1])
    text = text.lower().translate(_GREEK)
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
    unit = units[0] if units else _IMPLIED_UNITS.get(key, "")
    is_usual = _are_synonyms(key, key) or core in _ROLE_OF
    remark = ", ".join(part for part in remarks if not is_usual and not (unit and unit in part))
    return Heading(key, core, unit, frame_in(text), remark)


def _holds_a_unit(text: str) -> bool:
    """Whether the text is a unit, or ends in one after other words, as "comoving Mpc" does."""
    has_suffix = _UNIT_SUFFIX.search(text) or _OTHER_SUFFIX.search(text)
    return parse_unit(text) is not None or bool(has_suffix and " " in text.strip())


def _are_synonyms(one: str, other: str) -> bool:
    """Whether two names are usual for one role, as in the heading Redshift (z)."""
    keys = {re.sub(r"[\W_]", "", name.lower()) for name in (one, other)}
    redshifts = [name.replace("_", "") for name in REDSHIFTS]
    return any(keys <= set(names) for names in (*ALIASES.values(), redshifts))


def known_names(names: Iterable[str], mapped: Collection[str]) -> int:
    """How many different angles, RMs, errors or mapped columns are among `names`."""
    headings = [heading(name) for name in names if name.lstrip("_ $\\(")[:1].isalpha()]
    roles = {parsed.role for parsed in headings} & {*MEASURED, "position"}
    others = {parsed.key for parsed in headings if not parsed.role}
    return len(roles) + ("position" in roles) + len(others & {heading(name).key for name in mapped})


def is_identifier(name: str) -> bool:
    """Whether a column holds labels, even if they look like numbers."""
    parsed = heading(name)
    return parsed.role in ("source_id", "catalog") or bool(
        re.search(r"(?:name|label|object|field|designation|(?:^|[\W_])id)$", name, re.IGNORECASE)
    )


def remark_warnings(name: str) -> list[str]:
    """A warning if the heading of a quantity has a part that is not understood."""
    remark = heading(name).remark
    return [f"ignored {remark!r} in the heading {name!r}, as it is no unit."] if remark else []


def unit_of(column: Any, given: object = None, default: str = "") -> str:
    """The unit that the user has `given`, or else the column's or its name's; empty if none.

    A column whose name begins with "log" holds the logarithm to base 10 of a quantity in that unit,
    or in the `default` one.
    """
    parsed = heading(column.info.name)
    declared = str(getattr(column, "unit", None) or "").strip("- ")  # CDS writes --- for none
    unit = str(given or "") or declared or parsed.unit
    if parsed.key.startswith("log") and not re.match(r"(?:dex|log)\w* ?[(\[ ]", unit):
        unit = default if unit in ("", "dex") else unit
        return f"dex({unit.strip('[]')})" if unit else ""
    return unit
