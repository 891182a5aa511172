"""Drawing joint samples of φ_e in batches, here or on other machines, into memory or a file."""

import shutil
import tempfile
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.posterior import JointPosterior
from ppl_faraday.fitting.samples import Samples
from ppl_faraday.jobs import progress_bar, run_jobs
from ppl_faraday.resources import thread_count, thread_limit, thread_map

#: How many draws go into the map's uncertainty, whatever the number of samples kept.
VARIANCE_DRAWS = 64

_STREAMED_ABOVE = 100_000_000  # bytes
_REMOTE_BATCH = 32  # draws in a job, which repay sending the posterior


class MapVariance(Protocol):
    """The variance of a map on a grid, which is estimated from the same solves as the draws."""

    def draw(self, posterior: Any, seed: int, index: int) -> tuple[Floats, Floats, bool]:
        """Joint draw number `index`, its terms of the variance, and whether its solve converged."""

    def add(self, terms: Floats) -> None:
        """Count the terms of one draw."""


class SampleStore:
    """A (samples, sources) array of single precision, filled draw by draw.

    A large one lives in a nameless file in `folder`, or else in the temporary folder.
    """

    def __init__(self, samples: int, sources: int, folder: Path | None) -> None:
        self.shape, size = (samples, sources), 4 * samples * sources
        self._array = np.empty(self.shape, np.float32) if size <= _STREAMED_ABOVE else None
        if self._array is None:
            place = folder or tempfile.gettempdir()
            if 2 * size > (free := shutil.disk_usage(place).free):
                raise InputError(
                    f"{samples} samples need {2 * size / 1e9:.1f} GB of disk, and {place} has "
                    f"{free / 1e9:.1f} GB free. Lower --samples, or choose another folder."
                )
            self._file = tempfile.TemporaryFile(dir=place)  # noqa: SIM115

    def put(self, index: int, draw: Floats) -> None:
        """Store one draw."""
        if self._array is not None:
            self._array[index] = draw
        else:
            self._file.seek(4 * index * self.shape[1])
            self._file.write(draw.astype(np.float32).tobytes())

    def finish(self) -> Floats:
        """The array, once every draw is stored."""
        if self._array is not None:
            return self._array
        with self._file:
            self._file.flush()
            return np.memmap(self._file, np.float32, "r", shape=self.shape)


def draw_samples(
    posterior: JointPosterior,
    store: SampleStore,
    seed: int,
    *,
    variance: MapVariance | None = None,
    executor: Executor | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> bool:
    """Fill `store` with joint draws from the posterior.

    Each draw depends on the seed and its number alone, so any executor gives the same result.

    Args:
        variance: that of a map on a grid. The first `VARIANCE_DRAWS` draws are added to it, even
            if the store keeps fewer, and are always made here.
        executor: where the other draws are made, with at most `threads` threads for each batch.

    Returns:
        Whether every solve converged.
    """
    samples, first = store.shape[0], VARIANCE_DRAWS if variance else 0
    local_batch, converged = 2 * thread_count(), True
    with progress_bar("samples", max(samples, first), progress) as bar:
        if variance:
            draw_one = partial(variance.draw, posterior, seed)
            for batch in _batches(0, first, local_batch):
                for index, (draw, terms, solved) in zip(
                    batch, thread_map(draw_one, batch), strict=True
                ):
                    variance.add(terms)
                    converged &= solved
                    if index < samples:
                        store.put(index, draw)
                bar.update(len(batch))
        batches = _batches(first, samples, _REMOTE_BATCH if executor else local_batch)
        jobs = ((posterior, seed, batch, threads) for batch in batches)
        for position, draws in run_jobs(_draw_batch, jobs, executor):
            for index, (draw, solved) in zip(batches[position], draws, strict=True):
                store.put(index, draw)
                converged &= solved
            bar.update(len(draws))
    return converged


def samples_of(posterior: JointPosterior, store: SampleStore) -> Samples:
    """The draws in a store that `draw_samples` has filled."""
    return Samples(store.finish(), np.sqrt(posterior.prior), **posterior.sharing)


def _batches(start: int, stop: int, size: int) -> list[range]:
    return [range(first, min(first + size, stop)) for first in range(start, stop, size)]


def _draw_batch(
    posterior: JointPosterior, seed: int, batch: range, threads: int | None
) -> list[tuple[Floats, bool]]:
    """The draws with these numbers, each with whether its solve converged."""

    def draw_one(index: int) -> tuple[Floats, bool]:
        draw, converged = posterior.sample(seed, index)
        return draw.astype(np.float32), converged

    with thread_limit(threads):
        return thread_map(draw_one, batch)
