"""The interface through which a finished fit of either model makes predictions.

`Posterior` is that interface, and the other classes are what its methods return. Queries,
residuals and validation use it without knowing which model was fitted.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import reach_chords, row_errors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.jobs import run_jobs
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.resources import thread_limit
from ppl_faraday.sphere.pixels import finest_pixel

#: Each job takes the whole fit along, so it is worth at least so many positions, and there are at
#: most so many jobs.
_FEWEST, _MOST_JOBS = 32_768, 32

#: `in_batches`, bound to an executor and its threads.
BatchMap = Callable[[Callable[[Floats], Any], Floats], Floats]


def in_batches(
    function: Callable[[Floats], Any],
    targets: Floats,
    executor: Executor | None = None,
    threads: int | None = None,
) -> Floats:
    """`function(targets)`, worked out region by region of the sky.

    The regions do not depend on the executor, and so nor does the result. If there is only one, it
    is worked out here.

    Args:
        function: takes some rows of `targets`, and returns values of shape (quantities, rows).
        targets: unit vectors, and any further columns; shape (targets, 3 or more).
        threads: at most this many for each region.
    """
    count = min(len(targets) // _FEWEST, _MOST_JOBS)
    if count < 2:
        return _job(function, targets, threads)
    order = np.argsort(finest_pixel(targets[:, :3]), kind="stable")
    batches, result = np.array_split(order, count), None
    jobs = ((function, targets[batch], threads) for batch in batches)
    for index, values in run_jobs(_job, jobs, executor):
        result = np.empty((len(values), len(targets))) if result is None else result
        result[:, batches[index]] = values
    assert result is not None
    return result


def _job(function: Callable[[Floats], Any], targets: Floats, threads: int | None) -> Floats:
    with thread_limit(threads):
        return np.asarray(function(targets))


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
        """Joint draw number `index`, and whether its solve converged."""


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


class Expected(NamedTuple):
    """What a fit predicts of some rows' RMs, apart from φ_e and noise. Each has the shape (rows,).

    Attributes:
        phi, phi_std: the foreground's mean and standard deviation.
        offset: that of the row's catalogue and tile.
        field_variance, offset_variance: the two parts of the variance of phi + offset. The second
            comes from the errors of all offsets and wraps. A zero that they have in common adds to
            `phi_std`, but cancels here.
    """

    phi: Floats
    phi_std: Floats
    offset: Floats
    field_variance: Floats
    offset_variance: Floats

    @classmethod
    def of_foreground(cls, phi: Floats, phi_std: Floats) -> "Expected":
        """For rows without offsets."""
        return cls(phi, phi_std, np.zeros_like(phi), phi_std**2, np.zeros_like(phi))

    @property
    def rm(self) -> Floats:
        """The predicted RM."""
        return self.phi + self.offset

    @property
    def std(self) -> Floats:
        """Its standard deviation."""
        return np.sqrt(self.field_variance + self.offset_variance)

    def of_rows(self, rows: Any) -> "Expected":
        """That of some of the rows."""
        return Expected._make(values[rows] for values in self)


class Posterior(Protocol):
    """The Galactic foreground and the distributions of φ_e and noise, given a fit's rows."""

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape.

        Args:
            spread: shares out the positions, if they take long enough to be worth that.
        """

    def expected(
        self, rows: Catalog, chord: float | None, spread: BatchMap = in_batches
    ) -> Expected:
        """The prediction of each row, without the fit's rows near it.

        A row with a coarse position counts as near wherever its source may lie.

        Args:
            rows: from `named_as_fitted`, so that the fit recognises their catalogues.
            chord: how near, as the straight distance between unit vectors; None leaves out none.
        """

    def reporting(self, rows: Catalog) -> Reporting:
        """The steps and gaps of the rows' catalogues."""

    def draw(self, l: Floats, b: Floats, out: Any, seed: int) -> None:
        """Fill `out`, of shape (samples, positions), with joint draws of the foreground."""

    def average(self, nside: int) -> tuple[Floats, Floats]:
        """The mean and covariance of the foreground's averages over the RING pixels."""

    def near_a_host(self, l: Floats, b: Floats) -> Mask:
        """Where a new source could share its host with one of the fit, in this model."""

    def noise(self, rows: Catalog) -> Mixture:
        """The distribution of each row's noise, as the fit has learned it for its catalogue.

        A trusted row, and one of a catalogue that is not in the fit, has its quoted error.
        """

    def scatter(self, rows: Catalog) -> Mixture:
        """The distribution of φ_e plus noise for rows that the fit has not seen."""

    def joined(self, new: Catalog, prior: Floats, kept: Mask) -> JointPosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        Args:
            prior: the variance of a Gaussian prior on each φ_e.
        """

    def differences(
        self, rows: Catalog, first: Ints, second: Ints, rng: np.random.Generator
    ) -> Floats:
        """A simulated RM[first] − RM[second] for each pair of rows, from the fitted prior."""

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """What a map with the band limit `lmax` cannot hold, and has to take from the fit."""


def own_chords(rows: Catalog, chord: Floats | float) -> Floats:
    """How near each row its own source may lie in a fit: `chord`, or more if it is coarse."""
    return np.maximum(chord, reach_chords(row_errors(rows)))


def without_own_source(
    posterior: Posterior, rows: Catalog, chord: Floats | float, spread: BatchMap = in_batches
) -> Expected:
    """`Posterior.expected` at some rows, each with its `own_chords`."""
    chords = own_chords(rows, chord)
    found = np.empty((len(Expected._fields), len(rows)))
    for value in np.unique(chords):
        alike = chords == value
        found[:, alike] = posterior.expected(rows if alike.all() else rows[alike], value, spread)
    return Expected(*found)
