"""Bibcodes as people name them."""

import re
from typing import NamedTuple

#: A bibcode holds only its first author's initial. These are the catalogues whose author is known.
_NAMES = {
    "1980A&AS...39..379T": "Tabara 1980",
    "1981ApJS...45...97S": "Simard-Normandin 1981",
    "1992ApJ...386..143C": "Clegg 1992",
    "1995ApJ...445..624O": "Oren 1995",
    "1996ApJ...458..194M": "Minter 1996",
    "2001ApJ...547L.111C": "Clarke 2001",
    "2001ApJ...549..959G": "Gaensler 2001",
    "2003A&A...406..579K": "Klein 2003",
    "2003ApJS..145..213B": "Brown 2003",
    "2005MNRAS.360.1305R": "Roy 2005",
    "2007ApJ...663..258B": "Brown 2007",
    "2008ApJ...688.1029M": "Mao 2008",
    "2009A&A...503..409H": "Heald 2009",
    "2009ApJ...702.1230T": "Taylor 2009",
    "2009ApJ...707..114F": "Feain 2009",
    "2010ApJ...714.1170M": "Mao 2010",
    "2011ApJ...728...57L": "Law 2011",
    "2011ApJ...728...97V": "Van Eck 2011",
    "2012ApJ...755...21M": "Mao 2012a",
    "2012ApJ...759...25M": "Mao 2012b",
    "2016ApJ...829..133K": "Kim 2016",
    "2017MNRAS.467.1776K": "Kaczmarek 2017",
    "2017MNRAS.469.4034O": "O'Sullivan 2017",
    "2018A&A...613A..58V": "Van Eck 2018",
    "2018ApJ...865...65C": "Costa 2018",
    "2018PASA...35...43R": "Riseley 2018",
    "2019ApJ...887L...7S": "Shanahan 2019",
    "2019MNRAS.485.1293S": "Schnitzeler 2019",
    "2020PASA...37...29R": "Riseley 2020",
    "2021ApJS..253...48V": "Van Eck 2021",
    "2021MNRAS.502.3814L": "Livingston 2021",
    "2022MNRAS.510..260L": "Livingston 2022",
    "2023MNRAS.519.5723O": "O'Sullivan 2023",
    "10.3847/1538-3881/ad2fc8": "Vanderwoude 2024",
}

# The year, journal, volume, section, page and initial, in fields that dots fill.
_BIBCODE = re.compile(
    r"\b((?:19|20)\d\d)([A-Za-z][A-Za-z&.]{4})([\w.]{4})([\w.])([\d.]{3}\d)([A-Z])\b", re.ASCII
)
_DOI = re.compile(r"10\.\d{4,}/\S+")


class Citation(NamedTuple):
    """A catalogue's short name, and where it is published if its own name is a bibcode or DOI."""

    name: str
    reference: str | None


def citation(catalog: str) -> Citation:
    """Author and year if they are known, and otherwise as much as a bibcode says."""
    if not (match := _BIBCODE.fullmatch(catalog)):
        doi = f"doi:{catalog}" if _DOI.fullmatch(catalog) else None
        return Citation(_NAMES.get(catalog, catalog), doi)
    year, journal, volume, section, page, initial = (part.strip(".") for part in match.groups())
    place = f"{journal} {volume}, {section}{page}"
    if journal == "arXiv":
        place = f"arXiv:{volume}.{section}{page.zfill(4)}"
    return Citation(_NAMES.get(catalog, f"{initial}. {year} ({place})"), f"{place} ({year})")


def with_names(text: str) -> str:
    """The text with each bibcode replaced by its short name."""
    return _BIBCODE.sub(lambda match: citation(match[0]).name, text)


def bibcodes_of(name: str) -> list[str]:
    """The known catalogues that go by a short name, in any case."""
    return [bibcode for bibcode, short in _NAMES.items() if short.lower() == name.lower()]
