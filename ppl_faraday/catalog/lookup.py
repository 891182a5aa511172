"""The one way in which a name finds a column, whether the user gave the name or we guess it."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from ppl_faraday.catalog.headings import heading
from ppl_faraday.errors import InputError


def named(colnames: Sequence[str], wanted: str | int, ours: Collection[str] = ()) -> str | None:
    """The column that the user means, or None if it is one of `ours` or there is none.

    The exact name wins: first among the table's columns, and then among ours, such as the Galactic
    `b` that every row has. Next comes a number, counted from 1, then a name in another case, and
    last one that also differs in punctuation or a unit. Two candidates of one rank are refused.
    """
    if isinstance(wanted, str) and (exact := _spelled(colnames, wanted, str)):
        return _only(colnames, exact, repr(wanted))
    if wanted in ours:
        return None
    if wanted in colnames:  # the second of two columns with one name
        return str(wanted)
    if (wanted := str(wanted)).isdecimal() and 1 <= int(wanted[:9]) <= len(colnames):
        return colnames[int(wanted[:9]) - 1]
    alike = _spelled(colnames, wanted, str.lower) or _spelled(colnames, wanted, _key)
    return _only(colnames, alike, repr(wanted)) if alike else None


def unique(names: Sequence[str]) -> list[str]:
    """Column names, with the number of any column that is unnamed or repeats a name."""
    return [
        f"col{k + 1}" if not name else f"{name}#{k + 1}" if name in names[:k] else name
        for k, name in enumerate(names)
    ]


def _key(name: str) -> str:
    return heading(name).key or name


def _spelled(colnames: Sequence[str], wanted: str, form: Callable[[str], str]) -> list[str]:
    """The names that equal `wanted` in some form. The number that `unique` adds does not count."""
    return [name for name in colnames if form(re.sub(r"#\d+$", "", name)) == form(wanted)]


def _only(colnames: Sequence[str], candidates: list[str], what: str, option: str = "") -> str:
    if len(candidates) > 1:
        listed = " and ".join(f"{colnames.index(name) + 1} ({name!r})" for name in candidates)
        raise InputError(
            f"the columns {listed} could each be {what}. Which is meant? Give its exact name, "
            f"or else its number{f', with {option}' * bool(option)}."
        )
    return candidates[0]


class Guess(NamedTuple):
    """The column that was taken for a role, if any, and why others with a usual name were not."""

    name: str | None
    doubts: list[str]


def guessed(
    colnames: Sequence[str],
    usual: Iterable[str],
    role: str,
    option: str,
    fault: Callable[[str], str | None],
) -> Guess:
    """The first column with one of the usual names that also looks like its role.

    Every usual name is tried as it is spelled, in any case, before any is tried more loosely.

    Args:
        option: how the user names a column for this role.
        fault: why a column's unit or values rule it out, or None if they do not.
    """
    faults: dict[str, str | None] = {}
    for form in str.lower, _key:
        for wanted in usual:
            found = _spelled(colnames, wanted, form)
            for name in found:  # a repeated name could not be checked, and so is refused first
                _only(colnames, _spelled(found, name, str) or [name], f"the {role}", option)
            faults |= {name: fault(name) for name in found if name not in faults}
            if fitting := [name for name in found if not faults[name]]:
                best = _spelled(fitting, wanted, str) or fitting
                name = _only(colnames, best, f"the {role}", option)
                return Guess(name, _doubts(faults, role, option))
    return Guess(None, _doubts(faults, role, option))


def _doubts(faults: dict[str, str | None], role: str, option: str) -> list[str]:
    return [
        f"did not take {name!r} as the {role}, because {fault}. If it is, name it with {option}."
        for name, fault in faults.items()
        if fault
    ]
