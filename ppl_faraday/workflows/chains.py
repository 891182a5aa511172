"""Running chains side by side, with progress, and saving them as they go."""

from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
from tqdm import tqdm

from ppl_faraday._version import __version__
from ppl_faraday.inference.sampling.chains import Piece, Target, Tuning, join
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.mcmc_folder import Run
from ppl_faraday.threads import thread_count
from ppl_faraday.workflows.progress import progress_bar

#: The most transitions and seconds between saves. A piece on another machine is longer, to repay
#: sending the problem.
_LOCAL_PIECE, _REMOTE_PIECE = (25, 8.0), (100, 25.0)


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


def run_chains(
    target: Target,
    tuning: Tuning,
    chains: list[list[Piece]],
    draws: int,
    *,
    run: Run | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """Extend each chain's list of pieces to `draws` after warm-up, and return those draws."""
    length = tuning.warmup + draws
    with chain_bar(chains, [length] * len(chains), progress) as bar:
        extend(target, tuning, dict(enumerate(chains)), length, run, executor, bar)
    return join(chains, slice(tuning.warmup, length))


def extend(
    target: Target,
    tuning: Tuning,
    chains: dict[int, list[Piece]],
    length: int,
    run: Run | None,
    executor: Executor | None,
    bar: tqdm,
) -> None:
    """Add pieces to the chains, by their numbers, until each has `length` transitions."""
    from ppl_faraday.inference.sampling.nuts import advance

    most, seconds = _REMOTE_PIECE if executor else _LOCAL_PIECE
    running: dict[Future[Piece], int] = {}

    def missing(chain: int) -> int:
        return max(0, length - sum(map(len, chains[chain])))

    def go_on(chain: int) -> None:
        state = chains[chain][-1].state if chains[chain] else None
        if count := min(most, missing(chain)):
            running[pool.submit(advance, target, tuning, chain, state, count, seconds)] = chain

    with chain_pool(executor) as pool:
        try:
            for chain in chains:
                go_on(chain)
            while running:
                for finished in wait(running, return_when=FIRST_COMPLETED).done:
                    chain, piece = running.pop(finished), finished.result()
                    if run:
                        run.save(chain, chains[chain], piece)
                    chains[chain].append(piece)
                    bar.update(len(piece))
                    go_on(chain)
        finally:
            for future in running:
                future.cancel()
