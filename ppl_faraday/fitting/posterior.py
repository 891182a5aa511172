"""What a fit of either model offers the workflows."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.jobs import run_jobs
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.pixels import finest_pixel

#: Each job takes the whole fit along, so it is worth at least so many positions, and there are at
#: most so many jobs.
_FEWEST, _MOST_JOBS = 32_768, 32

#: `in_batches`, bound to an executor and its threads.
BatchMap = Callable[[Callable[[Floats], Any], Floats], Floats]

#: The sampled level scales this band and all smaller ones, and the slope tilts those below it.
FIRST_SMALL, PIVOT = 2, 3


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


class ConditioningSet(NamedTuple):
    """The sample's sources, followed by the fit's that help to predict them.

    Attributes:
        graph: for each of the sample's sources, some of the fit's and some earlier ones.
        log_amplitude: of every point, shape (points, bands).
        log_noise, value: of the fit's sources as neighbours.
        step: the fit's step in log amplitude from one unresolved band to the next.
        spreads: the fit's own uncertainty of the small bands' level, and of that step.
    """

    graph: Graph
    log_amplitude: Floats
    log_noise: Floats
    value: Floats
    step: Any
    spreads: Floats


class SampleForeground(NamedTuple):
    """A sample within a fit.

    Attributes:
        mean, variance: of the foreground at each source, predicted without that source.
        neighbourhood: None if those predictions are all that the fit can give.
        error_scales: for each catalogue whose errors the fit learned, the mean and spread of its
            log error scale, and the share of its sources that are not in the sample.
    """

    mean: Floats
    variance: Floats
    neighbourhood: ConditioningSet | None
    error_scales: dict[str, tuple[float, float, float]]


class JointPosterior(Protocol):
    """The joint posterior of some rows' φ_e. Every array has shape (rows,)."""

    @property
    def mean(self) -> Floats:
        """Each row's posterior mean."""

    @property
    def std(self) -> Floats:
        """Each row's posterior standard deviation."""

    @property
    def prior(self) -> Floats:
        """The variance of the Gaussian prior that each row is drawn under."""

    @property
    def sharing(self) -> dict[str, Any]:
        """Any `source` and `prior_stds`, as `Samples` takes them."""

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """JointPosterior draw number `index`, and whether its solve converged."""


class UnresolvedVariance(NamedTuple):
    """What a map of low resolution has to take from the fit.

    Attributes:
        unresolved, subpixel: each row's Galactic variance above the band limit, and that within
            a pixel which the row's fitted variance already holds.
        scales: φ_e as a mixture of Gaussians: factors on σ_e², and their weights.
        factors: each row's fitted factor on σ_e².
    """

    unresolved: Floats
    subpixel: Floats | float
    scales: tuple[Floats, Floats]
    factors: Floats


class Posterior(Protocol):
    """The Galactic foreground and the distributions of φ_e and noise, given a fit's rows.

    Attributes:
        kind: "grid" or "multiscale", as a population's results record it.
        population_warnings: what the analysis of a population cannot learn from such a fit.
    """

    kind: ClassVar[str]
    population_warnings: ClassVar[tuple[str, ...]]

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape.

        Args:
            spread: shares out the positions, if they take long enough to be worth that.
        """

    def left_out(
        self, l: Floats, b: Floats, chord: float, spread: BatchMap = in_batches
    ) -> tuple[Floats, Floats]:
        """The same for a list of positions, each without the rows within `chord` of it."""

    def scatter(self, rows: Catalog) -> ScaleMixture:
        """The law of φ_e plus noise for rows that the fit has not seen."""

    def joined(self, new: Catalog, prior: Floats | None, kept: Mask) -> JointPosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        Args:
            prior: the variance of a Gaussian prior on each φ_e, in place of the fit's law.
        """

    def around(self, sample: Catalog, chord: float) -> SampleForeground:
        """What a population needs, with the fit's sources within `chord` of its own set aside."""

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """The fit's part in a model with the band limit `lmax`."""
