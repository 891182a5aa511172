"""Tables from FITS files.

astropy takes longer to set up RMTable's 58 columns than all the rest of the reading. So a binary
table of plain scalars becomes views of the file's bytes, and astropy converts any other.
"""

import io
import re

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from ppl_faraday.catalog import limits
from ppl_faraday.errors import InputError

_SCALARS = {"L": "S1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_KEYWORDS = ("EXTNAME", "ERRSCALD")


def fits_tables(content: bytes) -> list[Table]:
    """Every table in a FITS file, with the keywords that the reader uses in its `meta`."""
    tables: list[Table] = []
    with fits.open(io.BytesIO(content)) as hdus:
        for hdu in hdus:
            if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                continue
            header, start = hdu.header, hdu.fileinfo()["datLoc"]
            if header.get("PIXTYPE") == "HEALPIX":
                if tables and "ERRSCALD" in tables[0].meta:
                    break  # the truth that follows a simulated catalogue
                raise InputError("it holds a HEALPix map. Give a table with a row for each source.")
            limits.check_rows(header["NAXIS2"])
            if start + hdu.size > len(content):
                raise InputError("the FITS file is cut short. Copy or download it again.")
            table = _viewed(header, content, start)
            if table is None:
                table = _converted(hdu)
            table.meta = {k: h[k] for h in (hdus[0].header, header) for k in _KEYWORDS if k in h}
            tables.append(table)
    return tables


def _viewed(header: fits.Header, content: bytes, start: int) -> Table | None:
    """The table without a copy, or None if any column needs converting."""
    if header["XTENSION"] != "BINTABLE" or any(k[:4] in ("TSCA", "TZER", "TDIM") for k in header):
        return None
    forms = [header[f"TFORM{k + 1}"].strip() for k in range(header["TFIELDS"])]
    if not all(re.fullmatch(r"1?[LBIJKED]|([1-9]\d*)?A", form) for form in forms):
        return None
    layout = np.dtype([("", _SCALARS.get(form[-1]) or f"S{form[:-1] or 1}") for form in forms])
    if layout.itemsize != header["NAXIS1"]:
        return None
    records = np.frombuffer(content, layout, header["NAXIS2"], start)
    columns = []
    for k, form in enumerate(forms, 1):
        values = records[f"f{k - 1}"] == b"T" if form[-1] == "L" else records[f"f{k - 1}"]
        name, unit = header.get(f"TTYPE{k}") or f"col{k}", header.get(f"TUNIT{k}") or None
        column = Column(values, name=name, unit=unit, copy=False)
        if values.dtype.kind in "iu" and f"TNULL{k}" in header:
            column = MaskedColumn(column, mask=values == header[f"TNULL{k}"])
        columns.append(column)
    return Table(columns, copy=False)


def _converted(hdu: fits.BinTableHDU | fits.TableHDU) -> Table:
    table = Table.read(hdu, unit_parse_strict="silent")
    if isinstance(hdu, fits.TableHDU):
        # astropy reads a blank integer of an ASCII table as zero.
        stored = hdu.data.view(np.ndarray)
        for name in table.colnames:
            if (blank := np.char.strip(stored[name]) == b"").any():
                table[name] = MaskedColumn(table[name], mask=blank)
    return table
