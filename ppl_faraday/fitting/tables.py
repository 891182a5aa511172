"""The tables that users get back: their units, and room for the users' own columns."""

import warnings
from collections.abc import Collection

import numpy as np
from astropy.table import Column, Table

from ppl_faraday.errors import FaradayWarning

_RM_COLUMNS = ("rm", "rm_err", "phi", "phi_std", "phi_g", "phi_g_std", "phi_e", "phi_e_std")
_RM_SPREADS = ("phi_e_prior_std", "subpixel_std", "phi_g_true", "phi_e_true")
_RM_CORRECTIONS = ("rm_offset", "residual", "offset_true")
UNITS = {"l": "deg", "b": "deg", "variance": "rad2 / m4", "position_error": "arcsec"}
UNITS |= dict.fromkeys(_RM_COLUMNS + _RM_SPREADS + _RM_CORRECTIONS, "rad / m2")


def with_units(columns: dict[str, np.ndarray]) -> Table:
    """A table whose well-known columns carry their units, and whose errors are final.

    The header keyword ERRSCALD says so, and keeps `read_catalog` from scaling them again.
    """
    units = {name: UNITS[name] for name in columns if name in UNITS}
    return Table(columns, units=units, meta={"ERRSCALD": True})


def make_room(table: Table, names: Collection[str]) -> None:
    """Rename a user's columns that have these lower-case names, and say so.

    Surveys publish their own `RRM`, and a table may come back for a second run.
    """
    for name in [name for name in table.colnames if name.lower() in names]:
        new = f"input_{name}"
        while new.lower() in map(str.lower, table.colnames):
            new = f"input_{new}"
        table.rename_column(name, new)
        message = f"the table's own column {name!r} is kept as {new!r}, since ours has that name."
        warnings.warn(message, FaradayWarning, stacklevel=4)


def add_own_columns(answer: Table, user_table: Table) -> None:
    """Add a user's columns, but for those that the answer holds by the same name and values."""
    taken = {name.lower(): column for name, column in answer.columns.items()}
    user_table = user_table.copy(copy_data=False)
    user_table.remove_columns(
        [
            name
            for name, column in user_table.columns.items()
            if name.lower() in taken and _same_values(column, taken[name.lower()])
        ]
    )
    make_room(user_table, taken)
    answer.update(user_table)
    answer.meta = {**user_table.meta, **answer.meta}


def _same_values(column: Column, parsed: Column) -> bool:
    """Whether a column, which may hold numbers as text, says no more than `parsed` does."""
    kind = str if parsed.dtype.kind in "SU" else float
    try:
        return not np.ma.is_masked(column) and np.array_equal(
            np.asarray(column).astype(kind), np.asarray(parsed).astype(kind)
        )
    except (ValueError, TypeError):
        return False
