"""The database file of the ATNF pulsar catalogue, as rows of cells."""

import re

from ppl_faraday.catalog.frames import frame_in

RECORD_END = re.compile(r"^@-+\s*$", re.MULTILINE)

_FIELDS = ("PSRJ", "RAJ", "DECJ", "ELONG", "ELAT", "RM")


def psrcat_rows(text: str) -> list[list[str]]:
    """A row for each record. An error there counts in the value's last digit, as in 12.5(3)."""
    rows, ecliptic = [["PSRJ", "RAJ", "DECJ", "RM"]], frame_in("ecliptic")
    assert ecliptic is not None
    for record in RECORD_END.split(text):
        lines = (line.split() for line in record.split("\n"))
        found = {words[0]: words[1:] for words in lines if words[1:] and words[0] in _FIELDS}
        name, ra, dec, lon, lat, rm = (found.get(field, [""])[0] for field in _FIELDS)
        if lon and lat and not ra:
            position = ecliptic.coordinates(float(lon), float(lat)).icrs
            ra, dec = f"{position.ra.deg:.7f}", f"{position.dec.deg:.7f}"
        if error := next((word for word in found.get("RM", [])[1:2] if word.isdecimal()), None):
            rm = f"{rm}({error})"
        rows += [[name, ra, dec, rm]] if found else []
    return rows
