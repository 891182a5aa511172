"""Tables from VOTable files, with the frames that they declare."""

import io
import re
from typing import Any

from ppl_faraday.catalog.frames import Frame, declared_frame
from ppl_faraday.catalog.source import Source
from ppl_faraday.errors import InputError


def votable_sources(text: str) -> list[Source]:
    """Every table in the document."""
    from astropy.io import votable

    # The text is decoded already, so the encoding that it declares no longer holds.
    content = re.sub(r"^<\?xml.*?\?>", "", text.lstrip()).strip()
    declared = f'<?xml version="1.0" encoding="utf-8"?>\n{content}'.encode()
    if re.search(r"<STREAM[^>]*\bhref", content):
        raise InputError("the VOTable only links to its data. Save it with the data inside.")
    document = votable.parse(io.BytesIO(declared), verify="ignore")
    systems = {
        own.ID: declared_frame({"FRAME": own.system or "", "EQUINOX": own.equinox or ""})
        for own in document.iter_coosys()
    }
    return [_source(table, systems) for table in document.iter_tables()]


def _source(table: Any, systems: dict[str, Frame | None]) -> Source:
    source = Source(table.to_table(use_names_over_ids=True), "VOTable")
    refs = {field.ID: field.ref for field in table.fields}
    for group in table.iter_groups():
        refs |= {entry.ref: group.ref for entry in group.entries if group.ref in systems}
    for field, name in zip(table.fields, source.table.colnames, strict=True):
        if frame := systems.get(refs[field.ID]):
            source.frames[name] = frame
    # A system that no column refers to is the whole table's.
    spare = {frame for name, frame in systems.items() if frame and name not in refs.values()}
    source.frame = declared_frame({param.name: param.value for param in table.params})
    source.frame = source.frame or (spare.pop() if len(spare) == 1 else None)
    return source
