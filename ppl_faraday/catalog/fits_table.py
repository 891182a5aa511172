"""Tables from FITS files.

`Table.read` copies and converts every column, which for RMTable's 58 takes longer than all the
rest of the reading. Here a column that needs no conversion is a view of the file's bytes.
"""

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from ppl_faraday.catalog import limits
from ppl_faraday.errors import InputError

_STORED_AS_IS = set("ABIJKED")
_KEYWORDS = ("EXTNAME", "ERRSCALD")


def fits_tables(content: bytes) -> list[Table]:
    """Every table in a FITS file, with the keywords that the reader uses in its `meta`."""
    hdus = fits.HDUList.fromstring(content)
    tables = []
    for hdu in hdus:
        if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            continue
        if hdu.header.get("PIXTYPE") == "HEALPIX" and hdu.header.get("INDXSCHM") != "EXPLICIT":
            raise InputError("it holds a HEALPix map. Give a table with one row for each source.")
        limits.check_rows(hdu.header["NAXIS2"])
        try:
            data = hdu.data
        except (TypeError, ValueError) as error:
            raise InputError("the FITS file is cut short. Copy or download it again.") from error
        headers = (hdus[0].header, hdu.header)
        meta = {key: header[key] for header in headers for key in _KEYWORDS if key in header}
        binary = isinstance(hdu, fits.BinTableHDU)
        columns = [_column(data, column, binary) for column in data.columns]
        tables.append(Table(columns, meta=meta, copy=False))
    return tables


def _column(data: fits.FITS_rec, column: fits.Column, binary: bool) -> Column:
    stored = data.view(np.ndarray)[column.name]
    scaled = column.bscale not in (None, 1) or column.bzero not in (None, 0)
    plain = binary and not scaled and column.format.format in _STORED_AS_IS
    values = stored if plain else np.asarray(data[column.name])
    options = {"name": column.name, "unit": column.unit or None, "copy": False}
    if not binary and values.dtype.kind in "iuf":
        # astropy reads a blank field of an ASCII table as zero.
        missing = np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
    elif stored.dtype.kind in "iu" and column.null is not None:
        missing = stored == column.null
    else:
        return Column(values, **options)
    return MaskedColumn(values, mask=missing, **options)
