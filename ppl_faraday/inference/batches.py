"""Predictions at many positions, as independent jobs."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.jobs import run_jobs
from ppl_faraday.sky.pixels import finest_pixel
from ppl_faraday.threads import thread_limit

#: Each job takes the whole fit along, so it is worth at least so many positions, and there are at
#: most so many jobs.
_FEWEST, _MOST_JOBS = 32_768, 32

#: `in_batches`, bound to an executor and its threads.
Spread = Callable[[Callable[[Floats], Any], Floats], Floats]


def _job(function: Callable[[Floats], Any], targets: Floats, threads: int | None) -> Floats:
    with thread_limit(threads):
        return np.asarray(function(targets))


def in_batches(
    function: Callable[[Floats], Any],
    targets: Floats,
    executor: Executor | None = None,
    threads: int | None = None,
) -> Floats:
    """`function(targets)`, whose last axis is that of the unit vectors, region by region.

    The regions do not depend on the executor, and so nor does the result. One region stays here.
    """
    count = min(len(targets) // _FEWEST, _MOST_JOBS)
    if count < 2:
        return _job(function, targets, threads)
    batches, found = np.array_split(np.argsort(finest_pixel(targets), kind="stable"), count), None
    jobs = ((function, targets[batch], threads) for batch in batches)
    for index, values in run_jobs(_job, jobs, executor):
        found = np.empty((len(values), len(targets))) if found is None else found
        found[:, batches[index]] = values
    assert found is not None
    return found
