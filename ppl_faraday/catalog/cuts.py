"""Applying --where and --best-per to inputs that may lack their columns."""

from collections.abc import Iterable

import numpy as np
from astropy.table import Column

from ppl_faraday._types import Mask
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.columns import named
from ppl_faraday.catalog.positions import galactic
from ppl_faraday.catalog.roles import Roles
from ppl_faraday.errors import InputError


def column_for(roles: Roles, name: str) -> str | None:
    """The input's column of that name, or else the one that plays the role of that name."""
    colnames, role = roles.source.table.colnames, roles.names.get(name.lower(), ())
    if name in ("l", "b") and name not in colnames:  # B is a magnitude, and the position is derived
        return None
    return named(colnames, name) or (role[0] if len(role) == 1 else None)


def _applies(roles: Roles, names: Iterable[str]) -> bool:
    return all(name.lower() in ("l", "b") or column_for(roles, name) for name in names)


def rows_cut(roles: Roles, cleaning: Cleaning, found: dict[str, str | None]) -> Mask:
    """The rows that fail a condition. One does not apply to an input that lacks its columns."""
    cut = np.zeros(len(roles.source.table), bool)
    for condition in cleaning.conditions:
        if not all(found[name] or name.lower() in ("l", "b") for name in condition.columns):
            roles.source.warnings.append(
                f"it lacks a column of --where {condition.text!r}, so all its rows pass."
            )
            continue
        columns = {name: roles.column(own) for name in condition.columns if (own := found[name])}
        if derived := [name for name in condition.columns if name not in columns]:
            position = dict(zip("lb", galactic(roles.quiet(cut)), strict=False))
            columns |= {name: Column(position[name.lower()], name) for name in derived}
        cut |= ~condition.holds(columns)
    return cut


def check_cuts_used(inputs: dict[str, Roles], cleaning: Cleaning) -> None:
    """A cut that no input has the columns for is a misspelling."""
    wanted = [("--where", own.columns) for own in cleaning.conditions]
    wanted += [("--best-per", (cleaning.best_per,))] if cleaning.best_per else []
    for option, names in wanted:
        if not any(_applies(roles, names) for roles in inputs.values()):
            file, roles = next(iter(inputs.items()))
            name = next(name for name in names if not _applies(roles, [name]))
            hint = " Put text to compare with in quotes." * (option == "--where")
            raise InputError(
                f"{option} needs a column {name!r}, and {file} has only: "
                f"{', '.join(roles.source.table.colnames)}.{hint}"
            )
