"""The likelihood of the multiscale model, with the foreground, φ_e and the outliers integrated out.

In a fixed order of the sources, the density of their best rows y is Π p(y_i | y_1, …, y_{i−1}).
Vecchia (1988, JRSS B 50, 297) keeps only the nearest of those earlier sources in each factor.

The components of one host share most of their φ_e, which would pass for Galactic structure if they
predicted each other. So only the primaries of `link_sources` serve as neighbours. A companion comes
after them all, and is a mixture of two cases. Either it shares its primary's host, or it is an
unrelated source that the primaries predict like any other.

Every row's distribution is `alone` or `linked`. It is then moved by the row's offset, and
`Reported` with its catalogue's step and gap. `Likelihood` says what goes into those. `xp` is NumPy
or `jax.numpy`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Ints
from ppl_faraday.kernels.mixture import Mixture, paired
from ppl_faraday.kernels.reporting import Reported, as_measurement
from ppl_faraday.multiscale.parts.noise import Measurements, Scatter
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.parts.rows import Links


class Row(NamedTuple):
    """What is known of some rows before they are seen: the `foreground`, and their `scatter`."""

    foreground: Moments
    scatter: Scatter


def alone(row: Row, xp: Any = np) -> Any:
    """The distribution of an RM that shares its φ_e with no earlier one.

    If the foreground is N(m, s), and the scatter Σ_c w_c N(μ_c, v_c), it is

        Σ_c w_c N(m + μ_c, s + v_c).
    """
    return row.scatter.total(xp).widened(row.foreground.variance, row.foreground.mean)


def linked(
    links: Links, first_rm: Any, first: Row, second: Row, semivariance: Any, xp: Any = np
) -> Mixture:
    """The distribution of a second row, which may be of the same host as a first one."""
    same_host = given_first(links, first_rm, first, second.scatter, semivariance, xp)
    return Mixture.either([same_host, alone(second, xp).expanded(xp)], links.log_chances, xp)


def given_first(
    links: Links, first_rm: Any, first: Row, second: Scatter, semivariance: Any, xp: Any = np
) -> Mixture:
    """The distribution of a second RM y₂ of a host, given its first one, y₁.

    Before y₁ the foreground is N(m, s). In class c, φ_e has the variance v_c and the noise of y₁
    the variance n_c, so y₁ misses its mean by r_c, with the variance V_c = s + v_c + n_c. The two
    components differ by independent parts, each of variance t_c = d + f v_c, where f is their own
    share of φ_e. So the depth φ_g + φ_e of the second one is

        N(m + (1 − a_c) r_c, (n_c + t_c) (1 − a_c) + t_c),    a_c = (n_c + t_c) / V_c.

    That mixture is convolved with the noise of y₂. Beside an unusual class of that noise, one
    Gaussian with the mixture's mean and variance stands in for it.

    The covariance q of the two rows' noise counts as part of the depth, so that n_c and the noise
    of y₂ are smaller by q. If y₂ measures the same component again, then d = f = q = 0.

    Args:
        semivariance: d, which is half the foreground's structure function between the two.

    Returns:
        A mixture of shape (classes, links).
    """
    first, second = first._replace(scatter=first.scatter.expanded(xp)), second.expanded(xp)
    extragalactic, first_noise = first.scatter.extragalactic, first.scatter.noise
    foreground_mean = first.foreground.mean
    foreground_variance = at_least(first.foreground.variance, semivariance)
    of_first = alone(Row(Moments(foreground_mean, foreground_variance), first.scatter), xp)
    chance = of_first.class_probabilities(first_rm, xp)

    unshared = semivariance + links.is_companion * first.scatter.own_share * extragalactic.variance
    shared_noise = links.may_share_noise * xp.minimum(
        first.scatter.shared_noise, second.shared_noise
    )
    unseen = paired(unshared, first_noise.variance, xp) - shared_noise  # n_c + t_c
    seen_share = 1 - unseen / of_first.variance  # 1 − a_c
    means = foreground_mean + second.extragalactic.mean + seen_share * (first_rm - of_first.mean)
    variances = unseen * seen_share + paired(unshared, xp.zeros_like(first_noise.variance), xp)

    mean = xp.sum(chance * means, axis=0)
    variance = xp.sum(chance * (variances + (means - mean) ** 2), axis=0)
    noise = second.noise.widened(-shared_noise)
    log_chance = xp.log(chance + 1e-100)  # which keeps an impossible class's derivative finite
    return Mixture(
        variance=xp.concatenate([variances + noise.variance[0], variance + noise.variance[1:]]),
        log_weight=xp.concatenate([log_chance + noise.log_weight[0], noise.log_weight[1:]]),
        mean=xp.concatenate([means + noise.means(xp)[0], mean + noise.means(xp)[1:]]),
    )


def at_least(variance: Any, semivariance: Any) -> Any:
    """A smooth maximum of the foreground's variance at a primary, and the semivariance d.

    d is the part of that variance which a companion does not share. It can exceed the variance
    only if other sources lie nearer to the primary than the companion does.
    """
    return (variance**4 + semivariance**4) ** 0.25


class BestRows(NamedTuple):
    """The distribution of each source's best row. Its methods are those of `Reported`.

    Attributes:
        unlinked: that of every source, were it linked to no other.
        linked: that of the `companions`, if there are any.
    """

    unlinked: Reported
    linked: Reported | None
    companions: Ints

    def _each(self, method: Callable[..., Any], *arrays: Any, xp: Any) -> Any:
        values = method(self.unlinked, *arrays, xp)
        if self.linked is None:
            return values
        of_companions = method(self.linked, *(x[..., self.companions] for x in arrays), xp)
        if xp is not np:
            return values.at[..., self.companions].set(of_companions)
        values[..., self.companions] = of_companions
        return values

    def log_density(self, rm: Any, xp: Any = np) -> Any:
        """The log density of each source's RM."""
        return self._each(Reported.log_density, rm, xp=xp)

    def below(self, rm: Any, xp: Any = np) -> Any:
        """The probability of a lower RM than each source's."""
        return self._each(Reported.below, rm, xp=xp)

    def quantile_draw(self, for_class: Any, for_value: Any, xp: Any = np) -> Any:
        """A random RM for each source, from uniform numbers."""
        return self._each(Reported.quantile_draw, for_class, for_value, xp=xp)


class Likelihood:
    """The distributions of a problem's rows, given the parameters. Each is computed when needed.

    Args:
        problem: a `MultiscaleProblem`, or a population's.
        parameters: one set.
        backend: does the arithmetic. It is `NumPyBackend` or `JaxBackend`.
    """

    def __init__(self, problem: Any, parameters: Any, backend: Any) -> None:
        self.problem, self.parameters, self.backend = problem, parameters, backend
        self.xp = backend.xp

    def scatter(self, rows: Any) -> Scatter:
        """The distributions of φ_e and of the noise, for the rows of these numbers."""
        of_all_rows = self.problem.rows.measurements(slice(None))
        measurements = Measurements(*(self.xp.asarray(values)[rows] for values in of_all_rows))
        return self.parameters.noise.scatter(measurements, self.problem.heavy, self.xp)

    @cached_property
    def _best_scatter(self) -> Scatter:
        """That of the sources' best rows."""
        scatter = self.scatter(self.problem.rows.best_row)
        return scatter if self.backend.compiled else scatter.expanded(self.xp)

    @cached_property
    def _mean(self) -> Any:
        """The foreground's mean at each source."""
        maps, offsets = self.problem.mean_maps, self.parameters.offsets
        mean = maps @ offsets[len(offsets) - maps.shape[1] :]
        return mean if self.parameters.own_mean is None else mean + self.parameters.own_mean

    def offset(self, rows: Any = slice(None)) -> Any:
        """What the foreground's mean, the zero point and the tile add to the RMs of these rows.

        So here the foreground is what remains of it, the bands.
        """
        conditions, source = self.problem.rows.conditions, self.problem.rows.source
        of_survey = conditions.offset(self.parameters.offsets, self.xp, rows)
        return of_survey + self._mean[source[rows]]

    @cached_property
    def log_amplitude(self) -> Any:
        """log a_k at each source; shape (sources, bands)."""
        return self.problem.features.log_amplitude(self.parameters.amplitudes, self.backend)

    @cached_property
    def as_neighbours(self) -> Moments:
        """The value and the variance with which each source measures the foreground for others.

        A source's scatter is not Gaussian, so it is replaced by the Gaussian measurement that
        matches the mixture's moments. They are matched at the problem's frozen predictions, since
        otherwise every term would depend on all earlier sources.
        """
        rows, frozen = self.problem.rows, self.problem.frozen
        scatter, rm = self._best_scatter.total(self.xp), rows.rm[rows.best_row]
        reporting = self.problem.reporting["best"]
        variance, value = as_measurement(
            scatter, reporting, rm, frozen.mean, frozen.variance, self.xp
        )
        return Moments(value - self.offset(rows.best_row), variance)

    @cached_property
    def foreground(self) -> Moments:
        """The foreground at each source, kriged from its earlier neighbours."""
        value, variance = self.as_neighbours
        return Moments(*self.backend.krige(self.problem.graph, self.log_amplitude, variance, value))

    @cached_property
    def predicted(self) -> Moments:
        """That foreground, plus the offset of each source's best row."""
        mean, variance = self.foreground
        return Moments(mean + self.offset(self.problem.rows.best_row), variance)

    def first_rm(self, links: Links) -> Any:
        """The RM of each link's first row, unwrapped at its frozen prediction, less its offset."""
        problem, rm = self.problem, self.problem.rows.rm[self.problem.rows.best_row]
        unwrapped = problem.reporting["best"].unwrapped(rm, problem.frozen.mean, self.xp)
        return unwrapped[links.first_source] - self.offset(links.first_row)

    def _row(self, source: Ints, row: Ints) -> Row:
        return Row(self.foreground.at(source), self.scatter(row))

    @cached_property
    def best_rows(self) -> BestRows:
        """The distribution of each source's best row."""
        reporting, companions, xp = self.problem.reporting, self.problem.rows.companions, self.xp
        unlinked = Reported(alone(Row(self.predicted, self._best_scatter), xp), reporting["best"])
        if not len(companions):
            return BestRows(unlinked, None, companions)
        links = self.problem.links.of(slice(len(companions)))
        first = self._row(links.first_source, links.first_row)
        second = self._row(links.second_source, links.second_row)
        semivariance = links.semivariance(self.log_amplitude[links.first_source], xp)
        calibrated = linked(links, self.first_rm(links), first, second, semivariance, xp)
        measured = calibrated.widened(0.0, self.offset(links.second_row))
        return BestRows(unlinked, Reported(measured, reporting["companions"]), companions)

    @cached_property
    def repeats(self) -> Reported:
        """The distribution of each repeated row, which is certainly of its first row's host."""
        links = self.problem.links.of(slice(len(self.problem.rows.companions), None))
        first = self._row(links.first_source, links.first_row)
        second = self.scatter(links.second_row)
        calibrated = given_first(links, self.first_rm(links), first, second, 0.0, self.xp)
        measured = calibrated.widened(0.0, self.offset(links.second_row))
        return Reported(measured, self.problem.reporting["repeats"])
