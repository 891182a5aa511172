"""Running several chains of NUTS side by side, in pieces that can be saved and resumed.

A model offers its posterior as a `Target`. A chain is a list of `Piece`s, each a few transitions
and the sampler's state after them, so it can stop after any piece and go on in another process.
The transitions themselves are made in `mcmc.nuts`, which imports JAX.
"""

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
from ppl_faraday.jobs import progress_bar
from ppl_faraday.resources import thread_count

#: The sampler's own statistics. Everything else in a piece is the target's record.
STATISTICS = ("lp", "energy", "diverging", "n_steps", "acceptance_rate", "step_size")
#: The fewest transitions that are kept or that tune. R-hat needs a few in each half of a chain.
FEWEST = 10
#: The usual draws of each chain. Four such chains reach the ESS that the diagnostics ask for.
DRAWS = 1000

#: The most transitions and seconds between saves. A piece on another machine is longer, to repay
#: sending the problem.
_LOCAL_PIECE, _REMOTE_PIECE = (25, 8.0), (100, 25.0)

#: The most values that one per-source variable holds, if that allows one row and draw a chain.
MOST_VALUES = 2_000_000

#: Replicates of the data, and their rows: enough to see a tail of 1%, in under 2 MB.
REPLICATES, REPLICATED_ROWS = 100, 4000
SAMPLE_DIMS = ("chain", "draw")


class Target(Protocol):
    """A posterior to sample, in coordinates z in which it is near a standard normal.

    It must be a JAX pytree, since it is an argument of the compiled transition.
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
        warmup_depth, max_depth: a trajectory is doubled at most this often, in warm-up and after.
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
        state: the leaves of NumPyro's `HMCState`.
    """

    draws: dict[str, np.ndarray]
    state: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.draws["energy"])


class PieceStore(Protocol):
    """Where a run keeps its pieces, so that it can resume."""

    def save(self, chain: int, before: list[Piece], piece: Piece) -> None:
        """Keep the piece that follows a chain's earlier ones."""


def run_chains(
    target: Target,
    tuning: Tuning,
    chains: list[list[Piece]],
    draws: int,
    *,
    run: PieceStore | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """Run the chains until each has `draws` transitions after warm-up.

    Args:
        chains: each chain's pieces so far, which may be none. New pieces are appended in place.
        run: where each new piece is saved.
        executor: where the pieces are computed; by default, in threads here.

    Returns:
        Those transitions, as arrays of shape (chains, draws, ...).
    """
    length = tuning.warmup + draws
    with chain_bar(chains, [length] * len(chains), progress) as bar:
        extend(target, tuning, dict(enumerate(chains)), length, run, executor, bar)
    return join(chains, slice(tuning.warmup, length))


def extend(
    target: Target,
    tuning: Tuning,
    chains: dict[int, list[Piece]],
    length: int,
    run: PieceStore | None,
    executor: Executor | None,
    bar: tqdm,
) -> None:
    """Append pieces to the chains until each has `length` transitions, warm-up included.

    `chains` maps each chain's number, which seeds it, to its pieces. A chain has one piece under
    way at a time, and the next is submitted as soon as that one is saved.
    """
    from ppl_faraday.mcmc.nuts import advance

    most_transitions, seconds = _REMOTE_PIECE if executor else _LOCAL_PIECE
    running: dict[Future[Piece], int] = {}

    def missing(chain: int) -> int:
        return max(0, length - sum(map(len, chains[chain])))

    def submit_next(chain: int) -> None:
        state = chains[chain][-1].state if chains[chain] else None
        if count := min(most_transitions, missing(chain)):
            running[pool.submit(advance, target, tuning, chain, state, count, seconds)] = chain

    with chain_pool(executor) as pool:
        try:
            for chain in chains:
                submit_next(chain)
            while running:
                for finished in wait(running, return_when=FIRST_COMPLETED).done:
                    chain, piece = running.pop(finished), finished.result()
                    if run:
                        run.save(chain, chains[chain], piece)
                    chains[chain].append(piece)
                    bar.update(len(piece))
                    submit_next(chain)
        finally:
            for future in running:
                future.cancel()


def join(chains: list[list[Piece]], keep: slice) -> dict[str, np.ndarray]:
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


def chain_bar(chains: list[list[Piece]], lengths: list[int], show: bool) -> tqdm:
    """A progress bar for chains that have to reach these lengths."""
    done = sum(min(sum(map(len, c)), length) for c, length in zip(chains, lengths, strict=True))
    return progress_bar(
        "transitions, resumed" if done else "transitions", sum(lengths), show, done=done
    )


def chosen_rows(trusted: Mask, most: int) -> Ints:
    """The sorted indices of at most `most` rows whose draws are kept.

    They are the same in every run, and half of them are trusted if there are enough of both kinds.
    """
    vip, sip = (
        np.random.default_rng(0).permutation(np.flatnonzero(x)) for x in (trusted, ~trusted)
    )
    vip = vip[: max(most // 2, most - len(sip))]
    return np.sort(np.concatenate([vip, sip[: most - len(vip)]]))
