"""Tables from FITS files, whole or in pieces.

astropy takes longer to set up RMTable's 58 columns than all the rest of the reading. So columns of
plain scalars become views of the file's bytes, and astropy converts a table with any other.
"""

import io
import math
import re
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.formats import unpack
from ppl_faraday.catalog.frames import declared_frame
from ppl_faraday.catalog.lookup import unique
from ppl_faraday.catalog.source import Source
from ppl_faraday.errors import InputError

_SCALARS = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
#: The size of one entry of each other format.
_BYTES = {"X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}
_KEYWORDS = ("EXTNAME", "ERRSCALD")
_BLOCK = 2880  # bytes, by the FITS standard
_YAML = tuple(f"--{word}-ASTROPY-SERIALIZED-COLUMNS--" for word in ("BEGIN", "END"))
_YAML_WIDTH = 70  # a longer card goes on in the next
_CUT_SHORT = "cannot read it as FITS, because it is cut short. Copy or download it again."


def _headers(stream: IO[bytes]) -> Iterator[fits.Header]:
    """Each header, with the stream at the start of its data."""
    while (block := stream.read(_BLOCK)).startswith((b"SIMPLE", b"XTENSION")):
        blocks = [block]
        while not re.match(rb"(?:.{80})*?END {77}", blocks[-1], re.DOTALL):
            blocks.append(stream.read(_BLOCK))
            if not blocks[-1]:
                raise InputError(_CUT_SHORT)
        header, start = fits.Header.fromstring(b"".join(blocks)), stream.tell()
        yield header
        stream.seek(start + -(-_size(header) // _BLOCK) * _BLOCK)


def _size(header: fits.Header) -> int:
    axes = [header[f"NAXIS{k + 1}"] for k in range(header["NAXIS"])]
    size = abs(header["BITPIX"]) // 8 * (math.prod(axes) + header.get("PCOUNT", 0)) * bool(axes)
    limits.check_bytes(size, whole=False)
    return max(size, 0)


def fits_sources(stream: IO[bytes], path: Path) -> Iterator[Source]:
    """Each table in a FITS file. A large one has only its head, and a way to its pieces."""
    primary, simulated = fits.Header(), False
    for header in _headers(stream):
        primary = primary or header
        if str(header.get("XTENSION")).strip() not in ("BINTABLE", "TABLE", "A3DTABLE"):
            continue
        if header.get("PIXTYPE") == "HEALPIX":
            if simulated:
                return  # the truth that follows a simulated catalogue
            raise InputError("it holds a HEALPix map. Give a table with a row for each source.")
        limits.check_rows(header["NAXIS2"])
        keys = [f"TTYPE{k}" for k in range(1, min(header["TFIELDS"], 999) + 1)]
        for key, name in zip(keys, unique([str(header.get(key, "")) for key in keys]), strict=True):
            if header.get(key) != name:
                header[key] = name
        start, large = stream.tell(), _size(header) > limits.PIECE_BYTES
        source = Source(next(_tables(stream, header, None, large)), "FITS")
        source.table.meta = {k: h[k] for h in (primary, header) for k in _KEYWORDS if k in h}
        if large:
            source.pieces = partial(_pieces, path, header, start)
        _declarations(source, header, primary)
        simulated = simulated or "ERRSCALD" in source.table.meta
        yield source


def _declarations(source: Source, header: fits.Header, primary: fits.Header) -> None:
    source.frame = declared_frame(header) or declared_frame(primary)
    for k in range(1, header["TFIELDS"] + 1):
        if (name := header.get(f"TTYPE{k}")) not in source.table.colnames:
            continue
        keywords = {"RADESYS": header.get(f"RADE{k}", ""), "EQUINOX": header.get(f"EQUI{k}", "")}
        if any(keywords.values()) and (frame := declared_frame(keywords)):
            source.frames[name] = frame
        if isinstance(column := source.table[name], Column):
            described = header.get(f"TCOMM{k}") or header.comments[f"TTYPE{k}"] or None
            column.description = column.description or described
            if ucd := header.get(f"TUCD{k}") or header.get(f"TBUCD{k}") or header.get(f"UCD{k}"):
                column.meta["ucd"] = ucd


def _pieces(path: Path, header: fits.Header, start: int, names: list[str]) -> Iterator[Source]:
    with unpack.opened(path) as stream:
        stream.seek(start)
        for table in _tables(stream, header, names, True):
            yield Source(table, "FITS")


def _tables(
    stream: IO[bytes], header: fits.Header, names: list[str] | None, large: bool
) -> Iterator[Table]:
    """The columns `names`, or all: of the whole table, or piece by piece of a `large` one."""
    rows, width = header["NAXIS2"], header["NAXIS1"]
    step = max(1, limits.PIECE_BYTES // max(width, 1) if large else rows)
    for first in range(0, max(rows, 1), step):
        piece_header = header.copy() if large else header
        if large:  # arrays of varying length lie after all the rows, and are left there
            piece_header.update(NAXIS2=min(step, rows - first), PCOUNT=0)
            piece_header.remove("THEAP", ignore_missing=True)
            for key, form in header["TFORM*"].items():
                if variable := re.match(r"1?([PQ])", form):
                    piece_header[key] = f"{_BYTES[variable[1]]}B"
        if len(content := stream.read(_size(piece_header))) < _size(piece_header):
            raise InputError(_CUT_SHORT)
        table = _viewed(piece_header, content, names)
        table = _converted(piece_header, content) if table is None else table
        varying = [
            header.get(f"TTYPE{key[5:]}")
            for key in piece_header["TFORM*"]
            if piece_header[key] != header[key]
        ]
        table.keep_columns([name for name in names or table.colnames if name not in varying])
        yield table


def _viewed(header: fits.Header, content: bytes, names: list[str] | None) -> Table | None:
    """The columns without a copy, or None if any needs converting."""
    described = _described(tuple(header.get("COMMENT", ())))
    if header["XTENSION"] == "TABLE" or described is None:
        return None
    columns, offset, width = [], 0, header["NAXIS1"]
    for k in range(1, header["TFIELDS"] + 1):
        if not (form := re.match(r"(\d*)([LBIJKEDXACMPQ])", header[f"TFORM{k}"].strip())):
            return None
        name, count, kind = header.get(f"TTYPE{k}") or f"col{k}", int(form[1] or 1), form[2]
        start = offset
        offset += math.ceil(count * (_BYTES.get(kind) or np.dtype(_SCALARS[kind]).itemsize))
        if names and name not in names:
            continue
        plain = count > 0 if kind == "A" else count == 1 and kind in _SCALARS
        if (
            not plain
            or offset > width
            or any(f"{key}{k}" in header for key in ("TSCAL", "TZERO", "TDIM"))
        ):
            return None
        stored = _SCALARS.get(kind, f"S{count}")
        layout = {"names": ["x"], "formats": [stored], "offsets": [start], "itemsize": width}
        values = np.frombuffer(content, np.dtype(layout), header["NAXIS2"])["x"]  # type: ignore[call-overload]
        unit = header.get(f"TUNIT{k}") or None
        column = Column(values == b"T" if kind == "L" else values, name=name, unit=unit, copy=False)
        null = b"" if kind == "L" else header.get(f"TNULL{k}")
        if kind != "A" and isinstance(null, bytes | int | float) and (mask := values == null).any():
            column = MaskedColumn(column, mask=mask)
        for key, value in described.get(name, {}).items():
            setattr(column, key, value)
        columns.append(column)
    return Table(columns, copy=False) if offset == width else None


@lru_cache(maxsize=4)
def _described(comments: tuple[str, ...]) -> dict[str, dict[str, Any]] | None:
    """Each column's description and meta from astropy's YAML, or None if that says more."""
    if _YAML[0] not in comments:
        return {}
    import yaml  # a dependency of astropy, which uses its slower loader

    try:
        cards = comments[comments.index(_YAML[0]) + 1 : comments.index(_YAML[1])]
        text = "".join(card[:_YAML_WIDTH] + "\n" * (len(card) <= _YAML_WIDTH) for card in cards)
        document = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        if any(dict(document["meta"]).values()):
            return None
        return {
            column["name"]: {
                "description": column.get("description"),
                "meta": dict(column.get("meta", ())),
            }
            for column in document["datatype"]
        }
    except (yaml.YAMLError, ValueError, KeyError, TypeError):
        return None


def _converted(header: fits.Header, content: bytes) -> Table:
    start = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii", "replace")
    with fits.open(io.BytesIO(start + content + bytes(-len(content) % _BLOCK))) as hdus:
        table = Table.read(hdus[1], unit_parse_strict="silent")
        if isinstance(hdus[1], fits.TableHDU):
            # astropy reads a blank or null integer of an ASCII table as zero.
            stored = hdus[1].data.view(np.ndarray)
            for k, name in enumerate(table.colnames, 1):
                nulls = [b"", str(header.get(f"TNULL{k}", "")).strip().encode()]
                if (blank := np.isin(np.char.strip(stored[name]), nulls)).any():
                    table[name] = MaskedColumn(table[name], mask=blank)
    return table
