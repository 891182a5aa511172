"""What a run of chains is asked for: a given number of draws, or as many as it takes to mix."""

import math
import shlex
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from astropy import units

from ppl_faraday.errors import COMMAND_LINE, InputError, check_count, check_number
from ppl_faraday.mcmc.chains import FEWEST, Tuning

#: The budget of a run without a number of draws: its seconds, and the draws it adds to a chain.
MAX_TIME, MOST_DRAWS = 3 * 3600.0, 5000

#: The draws of all chains at the first check, and the factor from each check to the next. Chains
#: seldom give the ESS that the diagnostics ask for with fewer.
_FIRST_CHECK, _GROWTH = 600, 1.2

_MOST_CHAINS = 1000


@dataclass(frozen=True)
class Goal:
    """What a run is asked for.

    Attributes:
        draws: of each chain, or None to go on until the diagnostics pass.
        max_time: the seconds after `started` at which the latter kind of run gives up.
        kept: the draws of each chain of the finished run that this one extends, or 0.
    """

    chains: int
    draws: int | None
    max_time: float
    kept: int = 0
    started: float = field(default_factory=time.monotonic)

    @classmethod
    def of(cls, chains: int, draws: int | None, max_time: Any) -> "Goal":
        """From a user's arguments, which are checked."""
        check_count("chains", chains, at_least=1)
        if chains > _MOST_CHAINS:
            raise InputError(
                f"{chains:,} chains would spend the whole run on warm-up. Four are usual, and at "
                f"most {_MOST_CHAINS:,} are allowed. For more draws, use --draws."
            )
        if draws is None:
            return cls(chains, None, MAX_TIME if max_time is None else _seconds(max_time))
        check_count("draws", draws, at_least=FEWEST)
        if max_time is not None:
            raise InputError("--draws makes exactly that many draws, so it takes no --max-time.")
        return cls(chains, draws, math.inf)

    @property
    def deadline(self) -> float:
        """The value of `time.monotonic()` at which the budget is spent."""
        return self.started + self.max_time

    @property
    def likely_draws(self) -> int:
        """The draws of each chain that memory should be planned for."""
        return self.draws or self.kept + 1000

    def checks(self) -> Iterator[int]:
        """The draws of each chain after each round.

        They do not depend on the chains, so a run that is continued ends where it would have ended
        without the break.
        """
        draws = self.draws or max(100, math.ceil(_FIRST_CHECK / self.chains))
        while draws < self.kept:
            draws = _next_check(draws)
        yield draws
        while not self.draws and (draws := _next_check(draws)) <= self.kept + MOST_DRAWS:
            yield draws


@dataclass(frozen=True)
class SamplerOptions:
    """All that a user says about a run of chains, whatever they sample.

    Attributes:
        executor: where the chains run; by default, on threads here.
        overwrite: whether a run that its folder holds already may be replaced.
        progress: whether to show a progress bar.
    """

    goal: Goal
    tuning: Tuning
    executor: Executor | None = None
    overwrite: bool = False
    progress: bool = False


def _next_check(draws: int) -> int:
    return 10 * math.ceil(_GROWTH * draws / 10)


def _seconds(duration: Any) -> float:
    """A time in seconds, from a number of them or from anything with a unit."""
    try:
        given = units.Quantity(duration)
        seconds = float(given.to_value("" if given.unit == units.one else "s"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"--max-time must be a number of seconds, or a time such as 20min or 3h, not "
            f"{duration!r}."
        ) from error
    check_number("--max-time", seconds, above=0)
    return seconds


def how_to_continue(*, saved: bool) -> str:
    """A sentence for a run that has spent its budget, and that was `saved` in a folder or not."""
    if not saved:
        return "Raise max_time, or use a folder, where a repeated call goes on from these draws."
    if not (arguments := COMMAND_LINE.get()):
        return "To continue it, repeat the call without overwrite."
    command = shlex.join(["ppl-faraday", *(word for word in arguments if word != "--overwrite")])
    return f"To continue it, run `{command}`."
