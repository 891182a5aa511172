"""Running several Markov chains side by side, in pieces that can be saved and resumed.

A chain is a list of `Piece`s, each a few transitions and the sampler's state after them, so it can
stop after any piece and go on in another process.
The transitions themselves are made in `nuts`, `slicing` or `hamiltonian`, which import JAX.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, Protocol

import numpy as np
from tqdm import tqdm

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday._version import __version__
from ppl_faraday.errors import InputError, check_count, check_number
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.resources import thread_count

#: The statistics of Hamiltonian samplers, of which the slice sampler has some.
#: Everything else in a piece is the target's record.
STATISTICS = ("lp", "energy", "diverging", "n_steps", "acceptance_rate", "step_size")
#: The fewest transitions that are kept or that tune. R-hat needs a few in each half of a chain.
FEWEST = 10

#: The most transitions and seconds between saves. A piece on another machine is longer, to repay
#: sending the problem.
_LOCAL_PIECE, _REMOTE_PIECE = (25, 8.0), (100, 25.0)

#: The most values that one per-source variable holds, if that allows one row and draw a chain.
MOST_VALUES = 2_000_000

#: Replicates of the data, and their rows: enough to see a tail of 1%, in under 2 MB.
REPLICATES, REPLICATED_ROWS = 100, 4000
SAMPLE_DIMS = ("chain", "draw")

#: What chains have kept of their transitions, as arrays of shape (chains, draws, ...).
Records = dict[str, np.ndarray]


class Target(Protocol):
    """A posterior for NUTS or the slice sampler, in coordinates z that are near standard normal.

    It must be a JAX pytree, since it is an argument of the compiled transition. Its class may have
    `compiler_options` for that, as `serial_jit` takes them.
    """

    @property
    def adapts_metric(self) -> bool:
        """Whether warm-up also tunes each coordinate's scale, and not the step size alone."""

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position."""

    def potential(self, z: Any) -> Any:
        """Minus the log density of z, which includes the Jacobian of the coordinates."""

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """What to keep of a draw, and the log Jacobian of the coordinates."""


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The sampler's settings: all that decides a chain's path, apart from its target.

    Attributes:
        warmup: the number of first transitions, which tune the step size and are not kept.
        target_accept: the mean acceptance rate that they tune for.
        warmup_depth, max_depth: a trajectory has at most 2^depth steps, in warm-up and after it.
    """

    warmup: int = 200
    target_accept: float = 0.8
    warmup_depth: int = 9
    max_depth: int = 9
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("warmup", self.warmup, at_least=FEWEST)
        check_count("seed", self.seed)
        check_number("target_accept", self.target_accept, above=0)
        if self.target_accept >= 1:
            raise InputError(f"target_accept must be below 1, not {self.target_accept}.")


@dataclass(frozen=True)
class Piece:
    """Consecutive transitions of one chain, warm-up included, and its state after them.

    Attributes:
        draws: the target's record and the `STATISTICS`, each of shape (transitions, ...).
        state: what the sampler needs to go on, such as the leaves of NumPyro's `HMCState`.
    """

    draws: dict[str, np.ndarray]
    state: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.draws["lp"])


#: Makes a piece from the target, the tuning, the chain's number and its state, if it has one, and
#: the most transitions and seconds.
Advance = Callable[[Any, Tuning, int, list[np.ndarray] | None, int, float], Piece]


class PieceStore(Protocol):
    """Where a run keeps its pieces, so that it can resume."""

    def resume(self, chains: int) -> list[list[Piece]]:
        """Each chain's pieces so far."""

    def save(self, chain: int, before: list[Piece], piece: Piece) -> None:
        """Keep the piece that follows a chain's earlier ones."""


@dataclass(frozen=True)
class Workers:
    """Where a run's pieces are computed, saved and counted.

    Attributes:
        executor: by default, threads here.
    """

    store: PieceStore | None = None
    executor: Executor | None = None
    bar: tqdm | None = None

    def count(self, piece: Piece) -> None:
        """Advance the bar. The first piece has waited for compilation, so its time is left out."""
        if self.bar is not None and not self.bar.disable:
            if self.bar.n == self.bar.initial:
                self.bar.unpause()
            self.bar.update(len(piece))


def length_of(chain: list[Piece]) -> int:
    """The transitions that a chain has made, warm-up included."""
    return sum(map(len, chain))


def extend(
    target: Any,
    tuning: Tuning,
    chains: dict[int, list[Piece]],
    length: int,
    workers: Workers,
    advance: Advance,
    *,
    deadline: float = math.inf,
    at_least: int = 0,
) -> int:
    """Append pieces to the chains until each has `length` transitions, warm-up included.

    A chain has one piece under way at a time, and the next is submitted as soon as that one is
    saved.

    Args:
        chains: maps each chain's number, which seeds it, to its pieces so far.
        deadline, at_least: after this `time.monotonic()`, the chains only catch up with the longest
            one, and with this length.

    Returns:
        The length that every chain has reached.
    """
    most_transitions, seconds = _REMOTE_PIECE if workers.executor else _LOCAL_PIECE
    running: dict[Future[Piece], int] = {}

    def submit_next(chain: int) -> None:
        goal, pieces = length, chains[chain]
        if time.monotonic() > deadline:
            goal = min(length, max(at_least, *map(length_of, chains.values())))
        if (count := min(most_transitions, goal - length_of(pieces))) > 0:
            state = pieces[-1].state if pieces else None
            job = target, tuning, chain, state, count, seconds
            running[pool.submit(advance, *job)] = chain

    with chain_pool(workers.executor) as pool:
        try:
            for chain in chains:
                submit_next(chain)
            while running:
                for finished in wait(running, return_when=FIRST_COMPLETED).done:
                    chain, piece = running.pop(finished), finished.result()
                    if workers.store:
                        workers.store.save(chain, chains[chain], piece)
                    chains[chain].append(piece)
                    workers.count(piece)
                    submit_next(chain)
        finally:
            for future in running:
                future.cancel()
    return min(length, *map(length_of, chains.values()))


def join(chains: list[list[Piece]], keep: slice) -> Records:
    """The transitions `keep` of every chain, as arrays of shape (chains, draws, ...)."""
    return {
        name: np.array([np.concatenate([p.draws[name] for p in chain])[keep] for chain in chains])
        for name in chains[0][0].draws
    }


def run_identity(fit: Fit, tuning: Tuning, **settings: Any) -> dict[str, Any]:
    """All that must be the same for a run to resume."""
    return {
        "fit_fingerprint": fit.summary["fingerprint"],
        **settings,
        **{name: np.asarray(value).item() for name, value in asdict(tuning).items()},
        "package_version": __version__,
        "numpyro_version": version("numpyro"),
    }


def chain_pool(executor: Executor | None) -> AbstractContextManager[Executor]:
    """The user's executor, which stays open, or else threads here."""
    return nullcontext(executor) if executor else ThreadPoolExecutor(thread_count())


def chosen_rows(trusted: Mask, most: int) -> Ints:
    """The sorted indices of at most `most` rows whose draws are kept.

    They are the same in every run, and half of them are trusted if there are enough of both kinds.
    """
    vip, sip = (
        np.random.default_rng(0).permutation(np.flatnonzero(x)) for x in (trusted, ~trusted)
    )
    vip = vip[: max(most // 2, most - len(sip))]
    return np.sort(np.concatenate([vip, sip[: most - len(vip)]]))
