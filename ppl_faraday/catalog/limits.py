"""The largest inputs that the reader takes."""

from ppl_faraday.errors import InputError

#: Three times the largest survey's table, and about 8 GB while it is read.
MAX_ROWS = 30_000_000

#: A file that unzips to more than this is read in pieces of this size, if its format allows.
PIECE_BYTES = 2**25

#: The most bytes, unzipped, of a file that is read in pieces, and of one that is read whole.
MAX_BYTES, MAX_WHOLE_BYTES = 64 * 2**30, 4 * 2**30

#: The rows left out for one reason are listed if they are no more than this, and else counted.
MAX_LISTED = 500_000


def check_rows(rows: int) -> None:
    """Refuse a table, or a set of tables, that is too long."""
    if rows > MAX_ROWS:
        raise InputError(f"{rows:,} rows are over the limit of {MAX_ROWS:,}. Select fewer rows.")


def check_bytes(size: int, *, whole: bool) -> None:
    """Refuse a file that is too large once unzipped."""
    if size > (limit := MAX_WHOLE_BYTES if whole else MAX_BYTES):
        remedy = "Save it as FITS, CSV, Parquet or HDF5, which are read in pieces."
        raise InputError(
            f"its unzipped size is over the limit of {limit / 2**30:g} GiB. "
            f"{remedy if whole else 'Save only the columns you need.'}"
        )
