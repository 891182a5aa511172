"""Which column of an input plays which role."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from astropy.table import Column

from ppl_faraday.catalog.source import Source, counted
from ppl_faraday.catalog.units import parse_unit
from ppl_faraday.errors import InputError

ColumnMap = Mapping[str, str | int]

# The usual names for each role, best first, in lower case and without punctuation.
_USUAL = {
    "l": "glon gallon gall galacticlongitude gallong glong lii gl l ldeg",
    "b": "glat gallat galb galacticlatitude bii gb b bdeg",
    "ra": "ra raj2000 ra2000 raicrs radeg radegj2000 rightascension rab1950 ra1950",
    "dec": "dec dej2000 decj2000 de2000 dec2000 deicrs decicrs dedeg decdeg decdegj2000 de decl "
    "declination deb1950 decb1950 de1950 dec1950",
    "rm": "rm rotationmeasure faradaydepth",
    "rm_err": "rmerr erm rmerror errrm drm sigmarm rmsigma rmunc rmuncertainty "
    "rotationmeasureerror",
    "catalog": "catalog catalogname catalogue cataloguename",
    "source_id": "sourceid catid name sourcename source id",
    "vip": "vip",
    "type": "type sourcetype",
    "ncomp": "ncomp",
    "polint": "polint",
    "fracpol": "fracpol",
}
ALIASES = {role: names.split() for role, names in _USUAL.items()}
# CDS tables spread a sexagesimal angle over several columns.
_PARTS = {"ra": ("RAh", "RAm", "RAs"), "dec": ("DE-", "DEd", "DEm", "DEs")}
MEASURED = ("l", "b", "ra", "dec", "rm", "rm_err")
_ROLE_OF = {alias: role for role, aliases in ALIASES.items() for alias in aliases}
# An equinox is part of the name, though astropy would take J2000 for a power of the joule.
_BRACKETED = re.compile(r"(.+?)\s*[(\[](?![JBjb]?\d{4})(.*)[)\]]")


def _split_name(name: str) -> tuple[str, str]:
    """The comparable form of a column name, and the unit in brackets after it, if any."""
    name, unit = re.sub(r"#\d+$", "", name.strip()), ""
    if (found := _BRACKETED.fullmatch(name)) and parse_unit(found[2]) is not None:
        name, unit = found[1], found[2]
    return re.sub(r"[\W_]", "", name.lower()), unit


def known_names(names: Iterable[str], mapped: Collection[str]) -> int:
    """How many different positions, RMs, errors or mapped columns are among `names`."""
    keys = {_split_name(name)[0] for name in names if name[:2].lstrip("_").strip()[:1].isalpha()}
    roles = {_ROLE_OF.get(key) for key in keys} & set(MEASURED)
    return len(roles) + len(keys & {_split_name(name)[0] for name in mapped} - set(_ROLE_OF))


def check_roles(given: Iterable[str], allowed: Collection[str], option: str) -> None:
    """Refuse a mapping whose keys are not roles."""
    for role in given:
        if role not in allowed:
            raise InputError(
                f"{option} does not know {role!r}. Before the = put one of: {', '.join(allowed)}."
            )


@dataclass(frozen=True)
class Roles:
    """The columns of one input by role. Only `ra` and `dec` can have more than one."""

    source: Source
    names: dict[str, tuple[str, ...]]
    mapped: frozenset[str]
    units: Mapping[str, str]

    def __contains__(self, role: str) -> bool:
        return role in self.names

    def __getitem__(self, role: str) -> Column:
        return self.source.table[self.names[role][0]]

    def unit(self, role: str) -> str:
        """The unit from the user, the column or its name, in that order; empty if none."""
        own = str(getattr(self[role], "unit", None) or "").strip("- ")
        return str(self.units.get(role, "")) or own or _split_name(self.names[role][0])[1]

    def missing(self, what: str, example: str) -> InputError:
        """The error for an input that lacks `what`."""
        names = self.source.table.colnames
        if not self.source.has_header:
            return InputError(
                f"it has no header line, so the column for {what} is unknown. Add a header, or "
                f"number the columns from 1 to {len(names)}, as in --column l=1 --column b=2 "
                "--column rm=3 --column rm_err=4."
            )
        listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
        return InputError(f"no column for {what} among: {listed}. Name it with {example}.")


def find_roles(
    source: Source, columns: ColumnMap, units: Mapping[str, str], only: Iterable[str]
) -> Roles:
    """Match columns to roles: by the user's mapping where it fits this input, else by name."""
    colnames = source.table.colnames
    by_key: dict[str, list[str]] = {}
    for name in colnames:
        by_key.setdefault(_split_name(name)[0], []).append(name)
    names: dict[str, tuple[str, ...]] = {}
    for role, wanted in columns.items():
        if found := _mapped(source, role, wanted, by_key):
            if twin := next((r for r in MEASURED if names.get(r) == found), None):
                raise InputError(f"{found[0]!r} is given for both {twin} and {role}. Change one.")
            names[role] = found
    mapped = frozenset(names)
    # The sign column of a CDS table would otherwise pass for the declination.
    taken = {"DE-", *(name for found in names.values() for name in found)}
    for role in only:
        if role in mapped:
            continue
        choices = [[n for n in by_key.get(key, []) if n not in taken] for key in ALIASES[role]]
        if candidates := next(filter(None, choices), None):
            names[role] = (_only(candidates, role),)
        elif role in _PARTS and set(_PARTS[role][:-1]) <= set(colnames):
            names[role] = tuple(name for name in _PARTS[role] if name in colnames)
    _check_complete(source, names)
    return Roles(source, names, mapped, units)


def _mapped(
    source: Source, role: str, wanted: str | int, by_key: dict[str, list[str]]
) -> tuple[str, ...]:
    colnames = source.table.colnames
    if isinstance(wanted, str) and wanted in colnames:
        return (wanted,)
    wanted = str(wanted)
    if role in _PARTS and "," in wanted:
        parts = [_mapped(source, role, part.strip(), by_key) for part in wanted.split(",")]
        return tuple(part[0] for part in parts) if all(parts) else ()
    if wanted.isdecimal():
        if not 1 <= int(wanted) <= len(colnames):
            raise InputError(
                f"there is no column {wanted} for {role}. Give a number from 1 to {len(colnames)}."
            )
        return (colnames[int(wanted) - 1],)
    candidates = by_key.get(_split_name(wanted)[0])
    return (_only(candidates, role),) if candidates else ()


def _only(candidates: list[str], role: str) -> str:
    """The one candidate for a role. Beside `l` or `b`, a capital is another quantity."""
    if role in ("l", "b") and sorted(candidates) == [role.upper(), role]:
        return role
    if role in _PARTS:
        # VizieR adds _RAJ2000 and _DEJ2000, its own decimal copies of the position.
        candidates = [name for name in candidates if f"_{name}" not in candidates]
    elif role in ("l", "b"):
        candidates = [name for name in candidates if not name.startswith("_")] or candidates
    if len(candidates) > 1 and role in (*MEASURED, "vip"):
        raise InputError(
            f"the columns {' and '.join(map(repr, candidates))} could each be {role}. "
            f"Choose one with --column {role}=NAME."
        )
    return candidates[0]


def _check_complete(source: Source, names: dict[str, tuple[str, ...]]) -> None:
    if source.short_row is None:
        return
    line, fields = source.short_row
    for role in MEASURED:
        if set(names.get(role, ())) & set(source.table.colnames[fields:]):
            raise InputError(
                f"line {line} has only {counted(fields, 'field')}, so its {role} is missing or "
                "misplaced. Write nan for each missing value, or start the line with # to skip it."
            )
