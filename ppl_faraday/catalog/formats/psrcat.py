"""The ATNF pulsar catalogue's database file, and its listings with errors, as rows of cells."""

import re

from ppl_faraday.catalog.frames import frame_in

RECORD_END = re.compile(r"^@-+\s*$", re.MULTILINE)

_HEADER = re.compile(r"#\s+(?:PSRJ|PSRB|NAME)\s")
_FIELDS = ("PSRJ", "RAJ", "DECJ", "ELONG", "ELAT", "RM")
_TOP = 10  # lines; only a rule and a banner come before the header


def psrcat_rows(text: str) -> list[list[str]]:
    """A row for each record. An error there counts in the value's last digit, as in 12.5(3)."""
    rows, ecliptic = [["PSRJ", "RAJ", "DECJ", "RM"]], frame_in("ecliptic")
    assert ecliptic is not None
    for record in RECORD_END.split(text):
        lines = (line.split() for line in record.split("\n"))
        fields = {words[0]: words[1:] for words in lines if words[1:] and words[0] in _FIELDS}
        name, ra, dec, lon, lat, rm = (fields.get(field, [""])[0] for field in _FIELDS)
        if lon and lat and not ra:
            position = ecliptic.coordinates(float(lon), float(lat)).icrs
            ra, dec = f"{position.ra.deg:.7f}", f"{position.dec.deg:.7f}"
        if error := next((word for word in fields.get("RM", [])[1:2] if word.isdecimal()), None):
            rm = f"{rm}({error})"
        rows += [[name, ra, dec, rm]] if fields else []
    return rows


def listing_rows(lines: list[str]) -> list[list[str]] | None:
    """The rows of a listing whose errors and references have no heading; None for other text."""
    top = next((i for i, line in enumerate(lines[:_TOP]) if _HEADER.match(line)), None)
    if top is None:
        return None
    names = list(re.finditer(r"\S+", lines[top]))
    body = [line for line in lines[top:] if re.match(r"\d+\s", line)]
    if all(len(line.split()) <= len(names) for line in body):
        return None
    rows = [[name[0] for name in names][1:]]
    for line in body:
        words, row = list(re.finditer(r"\S+", line)), []
        under = [
            [
                k
                for k, word in enumerate(words)
                if word.start() < name.end() and name.start() < word.end()
            ]
            for name in names[1:]
        ]
        if any(len(matches) != 1 for matches in under):
            return None
        for name, (k,) in zip(rows[0], under, strict=True):
            error = words[k + 1][0] if k + 1 < len(words) and [k + 1] not in under else ""
            row.append(
                f"{words[k][0]}({error})"
                if name == "RM" and error.isdecimal() and words[k][0] != "*"
                else words[k][0]
            )
        rows.append(row)
    return rows
