"""The largest inputs that the reader takes."""

from ppl_faraday.errors import InputError

MAX_ROWS = 20_000_000
MAX_BYTES = 4 * 2**30


def check_rows(rows: int) -> None:
    """Refuse a table, or a set of tables, that is too long."""
    if rows > MAX_ROWS:
        raise InputError(f"{rows:,} rows are over the limit of {MAX_ROWS:,}. Select fewer rows.")


def check_bytes(size: int) -> None:
    """Refuse a file that is too large once unzipped."""
    if size > MAX_BYTES:
        raise InputError(
            f"its unzipped size is over the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Save only the columns you need, or split it into several files."
        )
