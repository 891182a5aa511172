"""A whole run: any pilot chains that shape the coordinates, and then the chains in rounds."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ppl_faraday.jobs import progress_bar
from ppl_faraday.mcmc import hamiltonian
from ppl_faraday.mcmc.chains import (
    FEWEST,
    Advance,
    Piece,
    PieceStore,
    Records,
    Tuning,
    Workers,
    extend,
    join,
    length_of,
)
from ppl_faraday.mcmc.diagnostics import Mixing, Watched, mixing
from ppl_faraday.mcmc.goal import Goal, SamplerOptions, how_to_continue
from ppl_faraday.mcmc.hamiltonian import Rescaled
from ppl_faraday.mcmc.metric import Metric

#: Pilot chains come in sets of this many.
PILOTS = 2

#: Those that learn a metric have this many times the transitions of warm-up.
_LEARNING = 3


def learning_length(tuning: Tuning) -> int:
    """The transitions of each pilot of `Rounds.rescaled`."""
    return _LEARNING * tuning.warmup


class Rounds:
    """The chains of one run. The sets of pilots are used in turn, and then `run` uses the others.

    Args:
        pieces: each chain's so far, the pilots first. New pieces are appended in place.
        pilots: the length of the chains in each set.
    """

    def __init__(
        self,
        tuning: Tuning,
        goal: Goal,
        pieces: list[list[Piece]],
        pilots: tuple[int, ...],
        workers: Workers,
    ) -> None:
        self.tuning, self.goal, self.workers = tuning, goal, workers
        self._unused, self._pilots = list(enumerate(pieces)), list(pilots)
        self._pilot_transitions = PILOTS * sum(pilots)

    def pilots(self, target: Rescaled) -> Records:
        """Run the next set of pilots. Their first quarter is left out, as too far from typical."""
        chains, self._unused = dict(self._unused[:PILOTS]), self._unused[PILOTS:]
        length = self._pilots.pop(0)
        advance = partial(hamiltonian.advance, positions=True)
        extend(target, self.tuning, chains, length, self.workers, advance)
        records = join(list(chains.values()), slice(length // 4, length))
        return {name: np.concatenate(values) for name, values in records.items()}

    def rescaled(self, unscaled: Rescaled) -> Rescaled:
        """The target in the metric that the next set of pilots learns."""
        found = self.pilots(unscaled)
        return unscaled._replace(metric=Metric.learned(found["position"], found["gradient"]))

    def run(
        self, target: Any, advance: Advance, watch: Callable[[Records], Watched]
    ) -> tuple[Records, dict[str, Any]]:
        """Run the chains until they reach the goal.

        Args:
            advance: the sampler's, which takes this `target`.
            watch: the variables whose diagnostics have to pass, from the records of one round.

        Returns:
            The records after warm-up, and attributes that say why the run ended. `stopped_by` is
            "draws", "diagnostics", or for a spent budget "max_time" or "max_draws".
        """
        chains, warmup, goal = dict(self._unused), self.tuning.warmup, self.goal
        # However short the budget, every call adds some draws.
        extend_to = partial(
            extend,
            target,
            self.tuning,
            chains,
            workers=self.workers,
            advance=advance,
            deadline=goal.deadline,
            at_least=warmup + goal.kept + FEWEST,
        )
        ending, watched, seen = {"stopped_by": "max_draws"}, None, 0
        for draws in goal.checks():
            self._plan(draws)
            length = extend_to(warmup + draws)
            records = join(list(chains.values()), slice(warmup, length))
            if goal.draws:
                return records, {"stopped_by": "draws"}
            if length - warmup > seen:
                new = watch({name: values[:, seen:] for name, values in records.items()})
                watched, seen = watched.followed_by(new) if watched else new, length - warmup
            assert watched is not None
            state = mixing(watched)
            self._show(state, length - warmup)
            if state.shortfall <= 1:
                return records, {"stopped_by": "diagnostics"}
            if time.monotonic() > goal.deadline and length > warmup + goal.kept:
                ending = {"stopped_by": "max_time"}
                break
        saved = self.workers.store is not None
        return records, ending | {"max_time": goal.max_time, "remedy": how_to_continue(saved=saved)}

    def _transitions(self, draws: float) -> int:
        """Those of the whole run, if each chain makes so many draws."""
        return round(self._pilot_transitions + self.goal.chains * (self.tuning.warmup + draws))

    def _plan(self, draws: int) -> None:
        """Let the bar hold at least the coming round."""
        if (bar := self.workers.bar) is not None:
            bar.total = max(bar.total, self._transitions(draws))

    def _show(self, state: Mixing, draws: int) -> None:
        """Put the diagnostics on the bar, and end it where they should pass or the budget ends."""
        if (bar := self.workers.bar) is None or bar.disable:
            return
        needed = self._transitions(draws * min(state.shortfall, 1e4))
        rate = (bar.n - bar.initial) / max(bar.format_dict["elapsed"], 1)
        affordable = bar.n + rate * (self.goal.deadline - time.monotonic()) if rate else needed
        bar.total = max(bar.n, round(min(needed, affordable)))
        limited = ", until --max-time" * (affordable < needed and state.shortfall > 1)
        bar.set_postfix_str(f"R-hat {state.rhat:.3f}, ESS {state.ess:.0f}{limited}")


@contextmanager
def rounds(
    options: SamplerOptions, store: PieceStore | None, pilots: tuple[int, ...] = ()
) -> Iterator[Rounds]:
    """A run with its progress bar, which goes on from whatever the `store` holds."""
    tuning, goal = options.tuning, options.goal
    first = tuning.warmup + next(goal.checks())
    lengths = [*np.repeat(pilots, PILOTS).tolist(), *[first] * goal.chains]
    pieces = store.resume(len(lengths)) if store else [[] for _ in lengths]
    done = [length_of(chain) for chain in pieces]
    label = "transitions, resumed" if any(done) else "transitions"
    total = int(np.maximum(lengths, done).sum())
    with progress_bar(label, total, options.progress, done=sum(done)) as bar:
        if not goal.draws:
            bar.set_postfix_str("until the first check", refresh=False)
        yield Rounds(tuning, goal, pieces, pilots, Workers(store, options.executor, bar))
