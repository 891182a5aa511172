"""Reading catalogues from files and tables.

Each input is opened, matched to the roles of its columns, cut by `--where`, and turned into numbers
on its own. The inputs are then pooled and cleaned together, since a duplicate may lie in another.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Union, cast

import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog import limits
from ppl_faraday.catalog.cleaning import REMEDIES, Cleaning, clean
from ppl_faraday.catalog.columns import ColumnMap, Roles, check_roles, find_roles, guesses
from ppl_faraday.catalog.disputes import Disputed
from ppl_faraday.catalog.formats.detect import is_path, is_table, load
from ppl_faraday.catalog.headings import ALIASES, MEASURED
from ppl_faraday.catalog.lookup import named
from ppl_faraday.catalog.pool import Pool
from ppl_faraday.catalog.positions import galactic, wrapped
from ppl_faraday.catalog.rows import extract
from ppl_faraday.catalog.source import counted, naming
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.values import as_bytes, as_text
from ppl_faraday.errors import InputError, warn_each
from ppl_faraday.files import PathLike

if TYPE_CHECKING:
    from pandas import DataFrame

_POSITION_ROLES = ("l", "b", "ra", "dec", "position", "equinox", "source_id")
_DEFAULT_CLEANING = Cleaning()
_Table = Union[PathLike, Table, np.ndarray, "DataFrame"]

#: What every function that takes a catalogue accepts.
CatalogLike = Union[Catalog, _Table, Iterable[_Table]]  # noqa: UP007


class ZeroErrors(InputError):
    """No row is left, and every error is exactly zero."""


def read_catalog(
    sources: CatalogLike,
    *,
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    cleaning: Cleaning = _DEFAULT_CLEANING,
) -> Catalog:
    """Read, join and clean rotation-measure catalogues.

    Args:
        sources: a path, an astropy Table or a pandas DataFrame, or a sequence of them.
            A Catalog is returned as it is.
        columns: the column for a role, by name or by number from 1, as in `{"rm": "RM_peak"}`.
            An input that lacks a name given here is searched for the usual names. The role
            `host`, which says which rows are components of one galaxy, has no usual name.
        units: the unit of `l`, `b`, `ra`, `dec`, `rm`, `rm_err`, `maxfreq` or `pos_err`,
            overriding the input's own.
        cleaning: which rows to leave out, and whether to scale the errors of Taylor 2009.

    Raises:
        InputError: if an input cannot be read, or no usable row is left.

    Each of the result's `warnings` is also issued as a FaradayWarning.
    """
    if isinstance(sources, Catalog):
        return sources
    several = isinstance(sources, Iterable) and not isinstance(sources, Mapping | bytes)
    single = not several or is_path(sources) or is_table(sources)
    listed: list[Any] = [sources] if single else list(cast(Any, sources))
    if not listed:
        raise InputError("no catalogue was given. Name at least one file or table.")
    inputs: dict[str, _Input] = {}
    for source, file in zip(listed, _unique_names(listed), strict=True):
        with naming(str(source) if is_path(source) else file):
            inputs[file] = _read(_open(source, columns, units), file, cleaning)
            limits.check_rows(sum(entry.record["rows"] for entry in inputs.values()))
    roles_by_file = {file: entry.roles for file, entry in inputs.items()}
    _check_mapping_used(roles_by_file, columns)
    _check_cuts_used(roles_by_file, cleaning)
    _, parts, names, disputes, records = zip(*inputs.values(), strict=True)
    pool = Pool.of(list(inputs), list(parts), names)
    for roles, start, disputed in zip(roles_by_file.values(), pool.starts, disputes, strict=False):
        _cross_match(pool, roles, start, disputed)
    clean(pool, cleaning)
    messages = [
        f"{file}: {text}" for file, roles in roles_by_file.items() for text in roles.source.warnings
    ]
    messages += _report_dropped(pool)
    dropped, unlisted = pool.dropped()
    if unlisted:
        pool.notes.append(
            f"{counted(sum(unlisted.values()))} left out are counted, but too many to list."
        )
    catalog = Catalog(
        vip=pool["vip"].copy() if any("vip" in roles for roles in roles_by_file.values()) else None,
        host=as_text(pool["host"], stripped=True) if "host" in pool.values else None,
        max_frequency=np.array(pool["maxfreq"]) if "maxfreq" in pool.values else None,
        tile=as_text(pool["tile"], stripped=True) if "tile" in pool.values else None,
        polarisation=np.array(pool["fracpol"]) if "fracpol" in pool.values else None,
        **pool.fields(pool.left, last=True),
        dropped=dropped,
        inputs=records,
        notes=(
            *(f"{f}: {n}" for f, roles in roles_by_file.items() for n in roles.source.notes),
            *pool.notes,
        ),
        warnings=tuple(messages),
        tables={file: roles.source.table for file, roles in roles_by_file.items()},
        match_radius=cleaning.radius,
        position_errors=pool.position_errors,
        unlisted=unlisted,
        origins={file: roles.source for file, roles in roles_by_file.items()},
    )
    warn_each(catalog.warnings, stacklevel=2)
    return catalog


class Located(NamedTuple):
    """A table of positions that need not have RMs.

    Attributes:
        table: every row as read.
        l, b: Galactic degrees for every row; NaN where it has none, or is `cut`.
        cut: the rows that fail a condition.
        roles: the columns that were taken for the position and the name.
    """

    file: str
    table: Table
    l: Floats
    b: Floats
    cut: Mask
    roles: Roles


def locate(
    source: Any,
    columns: ColumnMap | None,
    units: Mapping[str, str] | None,
    cleaning: Cleaning = _DEFAULT_CLEANING,
    *,
    as_written: bool = False,
) -> Located:
    """Read one table of positions. The arguments are those of `read_catalog` and `input_rows`."""
    (file,) = _unique_names([source])
    with naming(str(source) if is_path(source) else file):
        roles = _open(source, columns, units, only=_POSITION_ROLES)
    _check_cuts_used({file: roles}, cleaning)
    with naming(str(source) if is_path(source) else file):
        cut = _load(roles, cleaning)
        l, b, _ = galactic(replace(roles, hidden=cut) if cut.any() else roles)
        table = roles.source.take(np.arange(len(l)), as_written=as_written)
    _check_mapping_used({file: roles}, columns)
    return Located(file, table, l, b, cut, roles)


def read_positions(
    source: Any,
    *,
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    as_written: bool = False,
    tell: Callable[[str], Any] = str,
) -> tuple[Table, Floats, Floats]:
    """The table, l and b that `locate` gives, with a warning if any row has no position.

    Args:
        tell: is given each note, such as which columns were taken.
    """
    file, table, l, b, _, roles = locate(source, columns, units, as_written=as_written)
    taken = guesses({role: ",".join(names) for role, names in roles.names.items()})
    for note in filter(None, [taken, *roles.source.notes]):
        tell(f"{file}: {note}")
    if (unknown := np.isnan(l)).any():
        roles.source.warnings.append(
            f"row {np.argmax(unknown) + 1} has no certain position, and so no answer "
            f"({counted(unknown.sum())} in all)."
        )
    warn_each([f"{file}: {message}" for message in roles.source.warnings], stacklevel=2)
    return table, l, b


class _Input(NamedTuple):
    """An input's roles, what `extract` gives, and its entry in `Catalog.inputs`."""

    roles: Roles
    values: dict[str, NDArray[Any]]
    names: NDArray[np.str_]
    disputed: Disputed
    record: dict[str, Any]


def _unique_names(sources: list[Any]) -> list[str]:
    """Base names, with ~2, ~3 before the extension of any that repeat."""
    names: list[str] = []
    for source in sources:
        name = base = Path(source).name if is_path(source) else "table"
        stem, dot, extension = base.partition(".")
        copy = 1
        while name in names:
            copy += 1
            name = f"{stem}~{copy}{dot}{extension}"
        names.append(name)
    return names


def _open(
    source: Any,
    columns: ColumnMap | None,
    units: Mapping[str, str] | None,
    only: Iterable[str] = ALIASES,
) -> Roles:
    """Load one input, and find the columns for the roles in `only`."""
    columns, units = columns or {}, units or {}
    check_roles(columns, ALIASES, "--column")
    check_roles(units, (*MEASURED, "maxfreq", "pos_err"), "--unit")
    loaded = load(source, [str(name) for name in columns.values()])
    return find_roles(loaded, columns, units, only)


def _load(roles: Roles, cleaning: Cleaning) -> Mask:
    """Read the needed columns of a large input, and return the rows that `--where` cuts."""
    asked = [name for condition in cleaning.conditions for name in condition.columns]
    more = [_column_for(roles, name) for name in [*asked, cleaning.best_per] if name]
    needed = [*roles.needed, *filter(None, more)]
    roles.source.load_columns(needed or roles.source.table.colnames[:1])
    roles.check_complete()
    # A table that is written out again has to keep its frame.
    if "ra" in roles and (frame := roles.frame("ra")) and frame.equatorial and frame.equinox:
        roles.source.table.meta = {**roles.source.table.meta, **frame.keywords()}
    return _rows_cut(roles, cleaning)


def _read(roles: Roles, file: str, cleaning: Cleaning) -> _Input:
    """One input's values in every row, with a mark on the rows that `--where` cuts."""
    source = roles.source
    cut = _load(roles, cleaning)
    size = len(cut)
    hidden = replace(roles, hidden=cut) if cut.any() else roles
    values, names, disputed = extract(hidden, file, needs_error=cleaning.missing_error is None)
    if 0 < cut.sum() <= limits.MAX_LISTED:  # their list shows what they hold, if that can be read
        with suppress(InputError):
            cut_rows = replace(roles, source=replace(source, table=source.table[cut])).quiet(None)
            for name, numbers in extract(cut_rows, file, needs_error=False)[0].items():
                if name in ("l", "b", "rm", "rm_err"):
                    values[name][cut] = numbers
    identifier = cleaning.best_per and _column_for(roles, cleaning.best_per)
    values["identifier"] = (
        as_bytes(roles.column(identifier)) if identifier else np.broadcast_to(b"", size)
    )
    values["cut"], values["disputed"] = cut, np.isin(np.arange(size), disputed.rows)
    record = _describe(file, roles, values)
    if source.head is not None:
        source.head.meta, source.table = source.table.meta | source.head.meta, source.head
    return _Input(roles, values, names, disputed, record)


def _column_for(roles: Roles, name: str) -> str | None:
    """The input's column of that name, or else the one that plays the role of that name.

    Without one, `l` and `b` are derived from the position.
    """
    role = () if name in ("l", "b") else roles.names.get(name.lower(), ())
    colnames = (roles.source.head or roles.source.table).colnames
    return named(colnames, name, ours=("l", "b")) or (role[0] if len(role) == 1 else None)


def _rows_cut(roles: Roles, cleaning: Cleaning) -> Mask:
    """The rows that fail a condition. One does not apply to an input that lacks its columns."""
    cut = np.zeros(len(roles.source.table), bool)
    for condition in cleaning.conditions:
        if not _applies(roles, condition.columns):
            roles.source.warnings.append(
                f"it lacks a column of --where {condition.text!r}, so all its rows pass."
            )
            continue
        own = {name: _column_for(roles, name) for name in condition.columns}
        columns = {name: roles.column(column) for name, column in own.items() if column}
        if derived := [name for name in condition.columns if name not in columns]:
            position = dict(zip("lb", galactic(roles.quiet(cut)), strict=False))
            columns |= {name: Column(position[name.lower()], name) for name in derived}
        cut |= ~condition.holds(columns, roles.source.warnings)
    return cut


def _describe(file: str, roles: Roles, rows: dict[str, NDArray[Any]]) -> dict[str, Any]:
    """The record of one input. A table in memory is known by the checksum of its values."""
    checksum = roles.source.sha256
    if not checksum:
        digest = hashlib.sha256()
        for values in rows.values():
            digest.update(values.tobytes())
        checksum = digest.hexdigest()
    return {
        "name": file,
        "sha256": checksum,
        "rows": len(roles.source.table),
        "format": roles.source.format,
        "columns": {role: ",".join(names) for role, names in roles.names.items()},
    }


def _check_mapping_used(inputs: dict[str, Roles], columns: ColumnMap | None) -> None:
    """A mapped name that no input has is a misspelling, even if a usual name stood in for it."""
    for role, name in (columns or {}).items():
        if not any(role in roles.mapped for roles in inputs.values()):
            file, roles = next(iter(inputs.items()))
            with naming(file):
                raise roles.missing(f"{role} named {name!r}", f"--column {role}=NAME")


def _applies(roles: Roles, names: Iterable[str]) -> bool:
    """Whether an input has all these columns. Every input has l and b."""
    return all(name.lower() in ("l", "b") or _column_for(roles, name) for name in names)


def _check_cuts_used(inputs: dict[str, Roles], cleaning: Cleaning) -> None:
    """A cut that no input has the columns for is a misspelling."""
    wanted = [("--where", condition.columns) for condition in cleaning.conditions]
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


def _cross_match(pool: Pool, roles: Roles, start: int, disputed: Disputed) -> None:
    """Give rows with two positions the one at which another row lies."""
    if not len(disputed.rows):
        return
    l, b = pool.values["l"], pool.values["b"]
    settled, position = disputed.cross_match(l[np.isfinite(l)], b[np.isfinite(l)])
    if settled.any():
        rows = start + disputed.rows[settled]
        l[rows], b[rows] = wrapped(position[0, settled]), position[1, settled]
        pool.values["disputed"][rows] = False
        roles.source.warnings.append(
            f"where its two positions disagree, used the one that another source has in "
            f"{counted(settled.sum())}."
        )


def _report_dropped(pool: Pool) -> list[str]:
    """Warnings about the rows left out. A catalogue with none left is refused."""
    lost: list[Counter[str]] = [Counter() for _ in pool.files]
    for reason, rows in pool.gone:
        for number, count in enumerate(np.bincount(pool.values["file"][rows])):
            lost[number] += Counter({reason: int(count)})

    def listed(counts: Counter[str]) -> str:
        return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())

    messages = []
    for file, reasons, size in zip(pool.files, lost, np.diff(pool.starts), strict=True):
        if reasons.total() == size:
            advice = [text for reason, text in REMEDIES.items() if reason in reasons]
            messages.append(
                " ".join([f"{file}: no usable row is left ({listed(reasons)}).", *advice])
            )
    if not len(pool.left):
        raise (InputError if np.any(pool.values["rm_err"]) else ZeroErrors)("\n".join(messages))
    if total := Counter({reason: len(rows) for reason, rows in pool.gone}):
        messages.append(
            f"Left out {total.total():,} of {counted(pool.starts[-1])} ({listed(total)})."
        )
    return messages
