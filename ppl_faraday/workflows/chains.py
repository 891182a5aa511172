"""Running chains side by side, with progress, and saving them as they go."""

from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from ppl_faraday._version import __version__
from ppl_faraday.inference.sampling.chains import Piece, Target, Tuning, join
from ppl_faraday.jobs import run_jobs
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.mcmc_folder import Run
from ppl_faraday.threads import thread_count
from ppl_faraday.workflows.progress import progress_bar

#: Transitions between saves. A piece on another machine is longer, to repay sending the problem.
LOCAL_PIECE, REMOTE_PIECE = 25, 100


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
    from ppl_faraday.inference.sampling.nuts import advance

    length, most = tuning.warmup + draws, REMOTE_PIECE if executor else LOCAL_PIECE

    def missing(chain: int) -> int:
        return max(0, length - sum(map(len, chains[chain])))

    def job(chain: int) -> tuple[Any, ...]:
        state = chains[chain][-1].state if chains[chain] else None
        return target, tuning, chain, state, min(most, missing(chain))

    numbers, total = range(len(chains)), length * len(chains)
    done = total - sum(map(missing, numbers))
    label = "transitions, resumed" if done else "transitions"
    with (
        progress_bar(label, total, progress, done=done) as bar,
        chain_pool(executor) as pool,
    ):
        while active := [chain for chain in numbers if missing(chain)]:
            for position, piece in run_jobs(advance, map(job, active), pool):
                chain = active[position]
                if run:
                    run.save(chain, chains[chain], piece)
                chains[chain].append(piece)
                bar.update(len(piece))
    return join(chains, slice(tuning.warmup, length))
