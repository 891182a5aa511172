"""A sample's other columns: as labels or numbers, and as redshifts and luminosities."""

import difflib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn

from ppl_faraday._types import Floats
from ppl_faraday.catalog.grouping import MOST_LEVELS
from ppl_faraday.catalog.headings import REDSHIFTS, is_identifier, remark_warnings, unit_of
from ppl_faraday.catalog.lookup import Guess, guessed
from ppl_faraday.catalog.measurements import Numbers
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog, own_columns
from ppl_faraday.catalog.units import REDSHIFT, converts
from ppl_faraday.catalog.values import as_text
from ppl_faraday.errors import InputError, check_choice

#: The columns that are taken for the luminosity, in this order.
_LUMINOSITIES = ("luminosity", "lum", "l144", "l_144", "l150", "l1400", "log10_lnu_w_hz")

_LARGEST_REDSHIFT = 20  # anything beyond is a fill value, such as 99
_LARGEST_MEDIAN = 7  # of any list's redshifts; z-band magnitudes and velocities lie above
_FILLS = (99, 100, 999, 1000, 9999, 10_000)  # rounded up, from the likes of 99 and 999.9
_LUMINOSITY_RANGE = (1e15, 1e33)  # W/Hz; no radio source lies outside

_PADDED = re.compile(r"0\d")  # as in the label 007


class Covariate(NamedTuple):
    """A column's values, masked where missing, blank or not finite, and any warnings about it."""

    values: np.ma.MaskedArray
    warnings: list[str]

    @property
    def floats(self) -> Floats:
        """Numbers, with NaN where one is missing."""
        return np.ma.filled(self.values.astype(float), np.nan)


def column_names(rows: Catalog) -> list[str]:
    """Every column that `Catalog.column` has."""
    own = [name for table in rows.tables.values() for name in table.colnames]
    return list(dict.fromkeys([*own, *ROW_FIELDS]))


def has_column(rows: Catalog, name: object) -> bool:
    """Whether `Catalog.column` knows this name."""
    return isinstance(name, str) and bool(own_columns(rows, name) or name.lower() in ROW_FIELDS)


def _stored(rows: Catalog, name: str) -> MaskedColumn:
    if not has_column(rows, name):
        known = {known.lower(): known for known in column_names(rows)}
        close = difflib.get_close_matches(str(name).lower(), known, n=1)
        hint = f" Did you mean {known[close[0]]!r}?" if close else ""
        raise InputError(
            f"the sample has no column {name!r}.{hint} It has {', '.join(column_names(rows))}."
        )
    message = f"the column {name!r} must hold one number or word a row."
    try:
        values = rows.column(name)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(message) from error
    if values.ndim != 1 or values.dtype.kind in "Vc":
        raise InputError(message)
    return MaskedColumn(values, name=name, copy=False)


def numbers(
    rows: Catalog, name: str, remedy: str = "Choose another column.", target: Any = None
) -> Covariate:
    """A column of numbers, in which placeholders, limits and a few other cells count as missing.

    Args:
        target: the unit to convert them to, which they are taken to have if they declare none.
    """
    stored, own = _stored(rows, name), own_columns(rows, name)
    if stored.dtype.kind == "b" or (not own and stored.dtype.kind in "if"):
        return Covariate(np.ma.array(np.asarray(stored), mask=stored.mask), [])
    found = Numbers.of(stored, lambda k: f"row {rows.row[k - 1] + 1} of {rows.file[k - 1]}")
    if f"l_{name}" in column_names(rows):
        found.drop_limits(_stored(rows, f"l_{name}"))
    found.drop_placeholders()
    units: dict[str, Any] = {}
    for file, spelling in own.items() if target is not None else ():
        unit = unit_of(rows.tables[file][spelling], default=str(target))
        if unit and not converts(unit, target):
            raise InputError(
                f"its unit is {unit} in {file}, so {name} does not convert to {target}. {remedy}"
            )
        units[unit] = units.get(unit, False) | (rows.file == file)
        found.warnings += remark_warnings(spelling)
    found.convert(target, units)
    found.name_unreadable(remedy)
    values = np.ma.masked_invalid(found.values)
    if target is None and stored.dtype.kind in "iuf":  # whole numbers stay whole, as labels
        values = np.ma.array(np.asarray(stored), mask=values.mask)
    return Covariate(values, found.warnings)


def column(rows: Catalog, name: str) -> Covariate:
    """A column as numbers, if it is mostly measurements, and else as text.

    A redshift's impossible values count as missing. A word such as None is a label like any other.
    """
    stored, found = _stored(rows, name), None
    with suppress(InputError):
        found = numbers(rows, name)
    if found and stored.dtype.kind not in "iufb":
        levels = np.unique(found.values.compressed())
        is_measured = len(levels) > MOST_LEVELS or np.any(levels % 1)  # not the classes 1, 2, 2a
        is_label = is_identifier(name) or any(map(_PADDED.match, as_text(stored[:1000]).tolist()))
        found = found if is_measured and not is_label else None
    if found is None:
        text = as_text(stored)
        return Covariate(np.ma.masked_where((text == "") | (text == "nan"), text), [])
    if name.lower() in set(REDSHIFTS) - {"cz"} and not _not_redshifts(rows, name):
        return redshifts(rows, name)
    return found


def possible_redshifts(z: Floats) -> Floats:
    """The values, with NaN in place of a fill value such as 0, −1 or 99."""
    return np.where((z > 0) & (z <= _LARGEST_REDSHIFT), z, np.nan)


def redshift_fault(values: Floats) -> str | None:
    """Why a column with a redshift's name must be something else, or None if it need not be."""
    distinct = np.unique(values[np.isfinite(values)])  # so that a fill value counts only once
    measured = distinct[(distinct >= 0) & ~np.isin(np.ceil(distinct), _FILLS)]
    if len(measured) and (median := np.median(measured)) > _LARGEST_MEDIAN:
        return f"its values lie about {median:.3g}, as those of a magnitude or a velocity might"
    if np.sum(distinct < -0.01) > max(3, len(distinct) / 5):
        return "many of its values are negative"
    return None


def _not_redshifts(rows: Catalog, name: str) -> str | None:
    try:
        return redshift_fault(numbers(rows, name, "", REDSHIFT).floats)
    except InputError as error:
        return str(error).rstrip(". ")


def _guess(
    rows: Catalog,
    usual: Sequence[str],
    role: str,
    option: str,
    fault: Callable[[Catalog, str], str | None],
) -> Guess:
    """The first input's guess that any has. The other inputs then need a column of that name."""
    name, doubts = None, list[str]()
    for table in rows.tables.values():
        if name is None:
            name, more = guessed(table.colnames, usual, role, option, partial(fault, rows))
            doubts += [text for text in more if text not in doubts]
    return Guess(name, doubts)


def redshift_column(rows: Catalog, given: str | None) -> Guess:
    """The column that the user named, or else a guess. The name "none" means that there is none."""
    if given is None:
        return _guess(rows, REDSHIFTS, "redshift", "--redshift", _not_redshifts)
    if str(given).lower() == "none":
        return Guess(None, [])
    fault = _not_redshifts(rows, given)
    return Guess(given, [f"took {given!r} as the redshift, although {fault}."] if fault else [])


def redshifts(rows: Catalog, name: str) -> Covariate:
    """Each row's redshift, which is missing where it has no possible one."""
    found = numbers(rows, name, "Name another with --redshift, or pass --redshift none.", REDSHIFT)
    return found._replace(values=np.ma.masked_invalid(possible_redshifts(found.floats)))


def fluxes(rows: Catalog, name: str) -> Covariate:
    """Each row's flux density in Jy, which is missing where it has no positive one."""
    found = numbers(rows, name, "Name a flux density with --flux.", u.Jy)
    return found._replace(values=np.ma.masked_less_equal(found.values, 0))


def luminosities(rows: Catalog, name: str) -> Covariate:
    """Each row's luminosity in W/Hz, which is missing where it has no possible one."""
    found = numbers(rows, name, "Name a luminosity with --luminosity.", u.W / u.Hz)
    possible = (found.floats > _LUMINOSITY_RANGE[0]) & (found.floats < _LUMINOSITY_RANGE[1])
    if possible.sum() < np.sum(found.floats > 0) / 2 or not possible.any():
        raise InputError(
            f"{name} does not hold radio luminosities in W/Hz. Convert it, if it is a logarithm or "
            "in another unit, or pass --luminosity none."
        )
    return found._replace(values=np.ma.masked_where(~possible, found.values))


def luminosity_column(rows: Catalog, given: str | None) -> Guess:
    """As `redshift_column`, for the luminosity."""

    def fault(rows: Catalog, name: str) -> str | None:
        with suppress(InputError):
            luminosities(rows, name)
            return None
        return "its unit or its values are not those of a radio source in W/Hz"

    if given is None:
        return _guess(rows, _LUMINOSITIES, "luminosity", "--luminosity", fault)
    return Guess(None if str(given).lower() == "none" else given, [])


def cosmology_of(given: Any) -> Any:
    """One of astropy's cosmologies, from itself or its name. "DEFROST" is the one of that code."""
    from astropy.cosmology import FLRW, FlatLambdaCDM, realizations

    if isinstance(given, FLRW):
        return given
    check_choice("cosmology", given, (*realizations.available, "DEFROST"))
    if given == "DEFROST":
        return FlatLambdaCDM(H0=70.2, Om0=0.272, name=given)
    return getattr(realizations, given)
