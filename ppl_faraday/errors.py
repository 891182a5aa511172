"""How the package reports bad input.

`InputError` stops the work and `FaradayWarning` does not. The `check_` functions test one setting
each, and raise an `InputError` that names it.
"""

import difflib
import math
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from numbers import Integral, Real

#: The arguments of the command that is running, if one is, for a message that has to repeat them.
COMMAND_LINE: ContextVar[tuple[str, ...]] = ContextVar("COMMAND_LINE", default=())


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause and the remedy."""


class FaradayWarning(UserWarning):
    """The work went ahead, but something about the input or the result needs attention."""


def warn_each(messages: Iterable[str], stacklevel: int) -> list[str]:
    """Issue each message as a `FaradayWarning`, and return them.

    `stacklevel` is what the caller would give to `warnings.warn`.
    """
    messages = list(messages)
    for message in messages:
        warnings.warn(message, FaradayWarning, stacklevel=stacklevel + 1)
    return messages


def check_number(
    name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf
) -> None:
    """Require a finite number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if float(value) <= above:
        raise InputError(f"{name} must be above {above:g}, not {value}.")
    if float(value) < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {value}.")


def check_count(name: str, value: object, *, at_least: int = 0) -> None:
    """Require a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number, {at_least} or more, not {value!r}.")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Require one of the choices, and suggest the nearest."""
    choices = list(choices)
    if value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"unknown {name} {value!r}.{hint} Known: {', '.join(choices)}.")


_LARGEST_NSIDE = 2048  # one map of the next takes 1.6 GB, and a fit holds dozens


def check_nside(nside: int) -> None:
    """Require a HEALPix resolution."""
    check_count("nside", nside, at_least=2)
    if nside & (nside - 1) or nside > _LARGEST_NSIDE:
        raise InputError(f"nside must be a power of 2 from 2 to {_LARGEST_NSIDE}, not {nside}.")
