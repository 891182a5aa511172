"""Tables from FITS files. astropy reads each, or each piece of a large one."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from numpy.lib.recfunctions import repack_fields

from ppl_faraday.catalog import limits
from ppl_faraday.catalog.formats import unpack
from ppl_faraday.catalog.frames import declared_frame
from ppl_faraday.catalog.lookup import unique
from ppl_faraday.catalog.source import Source
from ppl_faraday.errors import InputError

_KEYWORDS = ("EXTNAME", "ERRSCALD")
_OF_A_COLUMN = ("name", "format", "unit", "null", "bscale", "bzero", "dim")


def fits_sources(stream: IO[bytes], path: Path) -> Iterator[Source]:
    """Each table in a FITS file. A large one has only its head, and a way to its pieces."""
    primary, end, simulated = fits.Header(), 0, False
    while stream.seek(end) == end and stream.read(8) in (b"SIMPLE  ", b"XTENSION"):
        stream.seek(end)
        header = fits.Header.fromfile(stream)
        primary, start = primary or header, stream.tell()
        end = start + max(header.data_size_padded, 0)
        if str(header.get("XTENSION")).strip() not in ("BINTABLE", "TABLE", "A3DTABLE"):
            continue
        if header.get("PIXTYPE") == "HEALPIX":
            if simulated:
                return  # the truth that follows a simulated catalogue
            raise InputError("it holds a HEALPix map. Give a table with a row for each source.")
        limits.check_rows(header["NAXIS2"])
        limits.check_bytes(header.data_size, whole=False)
        keys = [f"TTYPE{k}" for k in range(1, min(header["TFIELDS"], 999) + 1)]
        for key, name in zip(keys, unique([str(header.get(key, "")) for key in keys]), strict=True):
            header[key] = name
        if header.data_size <= limits.PIECE_BYTES:
            source = Source(_table(header, _content(stream, header.data_size)), "FITS")
        else:
            source = Source(next(_tables(stream, header)), "FITS")
            # Columns that astropy makes of several, such as a SkyCoord, need the whole header.
            separable = len(source.table.columns) == header["TFIELDS"]
            source.pieces = partial(_pieces, path, header, start, separable)
        source.table.meta = {k: h[k] for h in (primary, header) for k in _KEYWORDS if k in h}
        source.frame = declared_frame(header) or declared_frame(primary)
        _describe_columns(source, header)
        simulated = simulated or "ERRSCALD" in source.table.meta
        yield source


def _describe_columns(source: Source, header: fits.Header) -> None:
    """Add each column's frame, description and UCD."""
    for k in range(1, header["TFIELDS"] + 1):
        column = source.table.columns.get(header[f"TTYPE{k}"])
        if not isinstance(column, Column):
            continue
        keywords = {"RADESYS": header.get(f"RADE{k}", ""), "EQUINOX": header.get(f"EQUI{k}", "")}
        if frame := declared_frame(keywords):
            source.frames[column.name] = frame
        described = header.get(f"TCOMM{k}") or header.comments[f"TTYPE{k}"] or None
        column.description = column.description or described
        if ucd := header.get(f"TUCD{k}") or header.get(f"TBUCD{k}") or header.get(f"UCD{k}"):
            column.meta["ucd"] = ucd


def _pieces(
    path: Path, header: fits.Header, start: int, separable: bool, names: list[str]
) -> Iterator[Source]:
    with unpack.opened(path) as stream:
        stream.seek(start)
        for table in _tables(stream, header, names if separable else None):
            table.keep_columns(names)
            yield Source(table, "FITS")


def _tables(
    stream: IO[bytes], header: fits.Header, names: list[str] | None = None
) -> Iterator[Table]:
    """A large table, piece by piece. Arrays of varying length lie after it, and are left out.

    Args:
        names: astropy is shown only these columns, as setting up all would double the time.
    """
    header, rows, width, varying = header.copy(), header["NAXIS2"], header["NAXIS1"], []
    header.remove("THEAP", ignore_missing=True)
    for key, form in header["TFORM*"].items():
        if re.match(r"1?[PQ]", form):
            header[key] = "16B" if "Q" in form else "8B"
            varying.append(header[key.replace("FORM", "TYPE")])
    header.update(NAXIS2=0, PCOUNT=0)
    layout = None
    if names and header["XTENSION"] != "TABLE":
        columns = fits.BinTableHDU.fromstring(header.tostring().encode("ascii", "replace")).columns
        layout = columns.dtype[names]
        kept = [{key: getattr(columns[name], key) for key in _OF_A_COLUMN} for name in names]
        header = fits.BinTableHDU.from_columns([fits.Column(**keys) for keys in kept]).header
    step = max(1, limits.PIECE_BYTES // max(width, 1))
    for first in range(0, max(rows, 1), step):
        header["NAXIS2"] = min(step, rows - first)
        content = _content(stream, header["NAXIS2"] * width)
        if layout is not None:
            content = repack_fields(np.frombuffer(content, layout)).tobytes()
        table = _table(header, content)
        table.remove_columns(varying)
        yield table


def _content(stream: IO[bytes], size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise InputError("cannot read it as FITS: it is cut short. Copy or download it again.")
    return content


def _table(header: fits.Header, content: bytes) -> Table:
    """The table of a header and its data."""
    kind = fits.TableHDU if header["XTENSION"] == "TABLE" else fits.BinTableHDU
    padding = bytes(header.data_size_padded - header.data_size)
    stored = b"".join([header.tostring().encode("ascii", "replace"), content, padding])
    hdu = kind.fromstring(stored, character_as_bytes=True, uint=True)
    table = Table.read(hdu, unit_parse_strict="silent", mask_invalid=False)
    # astropy reads a blank or null integer of an ASCII table as zero.
    for k, name in enumerate(table.colnames if kind is fits.TableHDU else (), 1):
        nulls = [b"", str(header.get(f"TNULL{k}", "")).strip().encode()]
        blank = np.isin(np.char.strip(hdu.data.view(np.ndarray)[name]), nulls)
        table[name] = MaskedColumn(table[name], mask=blank)
    return table
