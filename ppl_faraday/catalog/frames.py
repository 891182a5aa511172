"""Coordinate frames as files declare them, and the way from each to Galactic degrees."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import degrees_of, unit_vectors
from ppl_faraday.errors import InputError

# As astropy.coordinates gives it, whose import would double the time to read a catalogue.
_ICRS_TO_GALACTIC = np.array(
    [
        [-0.0548756577125916, -0.8734370519556159, -0.4838350736167155],
        [0.4941094371927268, -0.4448297212232952, 0.7469821839866676],
        [-0.8676661375596576, -0.1980763372730005, 0.4559838136873016],
    ]
)
_AT_ONCE = 2**18  # rows, which bounds the memory of a conversion
_FIRST_FK5 = 1984  # by the FITS standard, an earlier equinox implies FK4

# astropy's name for each system, and how files spell it.
_SYSTEMS = {
    "supergalactic": "supergalactic",
    "galactic": "galactic",
    "barycentricmeanecliptic": "ecl_?fk5|ecliptic",
    "fk4noeterms": "fk4[-_]?no[-_]?e(?:terms)?",
    "fk4": "fk4",
    "fk5": "fk5",
    "icrs": "icr[sf]",
    "apparent": "gappt",
}
# A bare number is an equinox only if it is a usual one, and an epoch of observation never is.
_EQUINOX = re.compile(
    r"(?P<epoch>ep(?:och)?\W{0,3})?"
    r"(?:(?P<kind>[jb])\s?(?P<year>(?:18|19|20)\d\d(?:\.\d+)?)|(?<!\d)(?P<usual>19[05]0|2000))"
    r"(?:\.0*)?(?![\d+-])"
)
_KEYWORDS = ("RADESYS", "RADECSYS", "COORDSYS", "COOSYS", "FRAME", "EQUINOX", "EPOCH")


class Frame(NamedTuple):
    """A system by astropy's name, and its equinox as a year."""

    system: str
    equinox: float | None = None

    def __str__(self) -> str:
        if self.equinox is None:
            return self.system.upper() if self.equatorial else self.system
        return f"{'B' if self.system.startswith('fk4') else 'J'}{self.equinox:g}"

    @property
    def equatorial(self) -> bool:
        """Whether its angles are right ascension and declination."""
        return self.system.startswith(("icrs", "fk", "apparent"))

    def to_galactic(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Galactic l and b, with every angle in degrees. NaN stays."""
        if self == GALACTIC:
            return lon, lat
        if self.system == "apparent":
            raise InputError("its positions are apparent places. Convert them to ICRS.")
        angles = np.empty((2, len(lon)))
        for start in range(0, len(lon), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            if self == ICRS:
                angles[:, part] = degrees_of(
                    unit_vectors(lon[part], lat[part]) @ _ICRS_TO_GALACTIC.T
                )
            else:
                position = self.coordinates(lon[part], lat[part]).galactic
                angles[:, part] = position.l.deg, position.b.deg
        return angles[0], angles[1]

    def coordinates(self, lon: Any, lat: Any) -> Any:
        """A SkyCoord in this frame, from degrees."""
        from astropy.coordinates import SkyCoord

        equinox = {} if self.equinox is None else {"equinox": str(self)}
        return SkyCoord(lon, lat, unit="deg", frame=self.system, **equinox)

    def keywords(self) -> dict[str, Any]:
        """The FITS keywords that declare an equatorial frame."""
        name = self.system.upper().replace("NOETERMS", "-NO-E")
        return {"RADESYS": name} | ({"EQUINOX": self.equinox} if self.equinox else {})


ICRS, GALACTIC, B1950 = Frame("icrs"), Frame("galactic"), Frame("fk4", 1950)


def frame_in(text: str, *, equatorial: bool = False) -> Frame | None:
    """The frame that a heading, description or keyword names. J2000 counts as ICRS.

    Args:
        equatorial: the text describes a right ascension or declination, whatever else it mentions.
    """
    text = re.sub("galactic|ecl" if equatorial else "extragalactic", "", text.lower())
    system = next((name for name, spelled in _SYSTEMS.items() if re.search(spelled, text)), None)
    usual = [m for m in _EQUINOX.finditer(text) if not m["epoch"] or re.search("1950|2000", m[0])]
    year = float(usual[0]["year"] or usual[0]["usual"]) if usual else None
    if system is None and year:
        system = {"b": "fk4", "j": "fk5"}.get(
            usual[0]["kind"], "fk4" if year < _FIRST_FK5 else "fk5"
        )
    if system is None or system in ("icrs", "galactic", "supergalactic", "apparent"):
        return Frame(system) if system else None
    frame = Frame(system, year or (1950 if system.startswith("fk4") else 2000))
    return ICRS if frame == ("fk5", 2000) else frame


def declared_frame(keywords: Mapping[Any, Any]) -> Frame | None:
    """The frame in a FITS header, a table's `meta` or IPAC's keywords."""
    if isinstance(inner := keywords.get("keywords"), Mapping):
        keywords = {k: v.get("value") if isinstance(v, Mapping) else v for k, v in inner.items()}
    wanted = (key for key in keywords if str(key).upper() in _KEYWORDS)
    values = {str(key).upper(): str(keywords[key]).strip() for key in wanted}
    if re.fullmatch(r"\d{4}(\.\d*)?", year := values.get("EQUINOX", "")):
        values["EQUINOX"] = f"{'B' if float(year) < _FIRST_FK5 else 'J'}{year}"
    if "EPOCH" in values:
        values["EPOCH"] = "" if "EQUINOX" in values else f"epoch {values['EPOCH']}"
    return frame_in(" ".join(values.get(key, "") for key in _KEYWORDS))


def commented_keywords(comments: list[str]) -> dict[str, str]:
    """The keywords of a frame in comments such as `# EQUINOX = 1950`."""
    pattern = rf"\W*({'|'.join(_KEYWORDS)}|coordinates)\b\s*[:=\s]\s*(.+)"
    matches = (re.match(pattern, str(line), re.IGNORECASE) for line in comments)
    pairs = [(match[1].upper(), match[2].strip("'\" ")) for match in matches if match]
    # VizieR lists a system for each of several pairs of columns.
    once = [(key, value) for key, value in pairs if sum(key == other for other, _ in pairs) == 1]
    return {key if key in _KEYWORDS else "FRAME": value for key, value in once}
