"""The Fisher information of the rows on the parameters θ, from the scores of single rows.

A row's score is s = ∇ log p(y | θ), and the information is F = Σ_rows E[s sᵀ], where y has the
distribution that the model gives that row. So F is estimated from a sample of the rows, each with a
replicate of its RM.

A row's density depends on θ through a few local numbers: the foreground's mean and variance at its
source, its offset, and its catalogue's parameters. The derivatives by those are forward differences
of the likelihood's own functions, for all rows at once. The kriging's adjoint then carries them on
to the neighbours. Nothing here knows what any parameter means.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.kriging import derivatives, records
from ppl_faraday.kernels.reporting import Reported, Reporting
from ppl_faraday.multiscale.parts.likelihood import Likelihood, Row, alone, linked
from ppl_faraday.multiscale.parts.problem import Moments, MultiscaleProblem, Parameters
from ppl_faraday.multiscale.parts.surveys import last_columns
from ppl_faraday.resources import thread_map

_STEP = 1e-6  # of a forward difference

#: So many rows' scores are worked out at once, and so many are multiplied out at once. The more
#: there are of the latter, the more parameters they involve between them.
_AT_ONCE, _IN_A_PRODUCT = 4096, 128

#: A matrix is transposed in stripes of so many columns, which stay in the cache.
_STRIPE = 32

#: Scores are dropped that, over all rows, could add this little to the information on a parameter
#: whose prior has a width of about 1. The offsets have a unit, so theirs are all kept.
_NEGLIGIBLE = 0.002

#: Gives each of some rows a value, from the rows' distributions.
Replicate = Callable[[Reported], tuple[Floats, Floats]]


def information(
    problem: MultiscaleProblem,
    parameters: Parameters,
    effort: float,
    rng: np.random.Generator,
    mean_slopes: Floats | None = None,
) -> Floats:
    """An estimate of F, in the order of `Parameters.flat`.

    Args:
        effort: a catalogue of n rows gives √(effort × n) scores. So a small one, which has
            parameters of its own too, gives several for each row.
        mean_slopes: the derivatives of the sources' own mean by some further parameters, which F
            then has last; shape (sources, n).
    """
    rows, scores = problem.rows, Scores(problem, parameters, mean_slopes)
    rate = np.sqrt(effort / np.bincount(rows.group)[rows.group])

    # The few sources that have no earlier one nearby say nearly all about the mean and large bands.
    nearest = problem.graph.neighbours[:, 0]
    distance = np.linalg.norm(rows.vectors[nearest] - rows.vectors, axis=1)
    loneliest = rows.best_row[np.argsort(-np.where(nearest < 0, np.inf, distance), kind="stable")]
    rate[loneliest] = np.maximum(rate[loneliest], effort / 10 / (5 + np.arange(len(loneliest))))

    # Sources whose neighbours reach about as far involve the same knots, if they lie together.
    reach = np.linalg.norm(rows.vectors[problem.graph.neighbours[:, -1]] - rows.vectors, axis=1)
    octave = np.round(np.log2(reach + 1e-9))
    order = np.lexsort([rows.rm, rows.source, octave[rows.source]])
    counts = np.diff(np.floor(rng.random() + np.cumsum(np.append(0, rate[order]))))
    sample = np.repeat(order, counts.astype(int))

    parts = np.array_split(sample, 2 * (len(sample) // (2 * _AT_ONCE) + 1))
    generators = rng.spawn(len(parts))
    negligible = np.full(scores.size, _NEGLIGIBLE * _IN_A_PRODUCT / len(sample))
    negligible[scores.size - scores.design.shape[1] :] = 0

    def of_half(half: int) -> Floats:
        total = np.zeros((scores.size, scores.size))
        for part, own_rng in zip(parts[half::2], generators[half::2], strict=True):
            for chosen, found in scores.of(part, partial(_replicate, own_rng)):
                _add_products(sparse.diags_array(rate[chosen] ** -0.5) @ found, negligible, total)
        return total

    return _symmetric_sum(*thread_map(of_half, range(2)))


def _replicate(rng: np.random.Generator, distribution: Reported) -> tuple[Floats, Floats]:
    """A value for each row, and its importance weight.

    A variance is told mostly by the values far out. So they are drawn with three times the
    variance, which makes the estimate eight times as precise.
    """
    measured = distribution.measured.expanded()
    wider = measured._replace(variance=3 * measured.variance)
    value = wider.draw(rng)
    log_density = measured.log_density(value) - distribution.log_chance_outside()
    return value, np.exp(log_density - wider.log_density(value)) * ~distribution.within_gap(value)


def _add_products(scores: sparse.csr_array, negligible: Floats, total: Floats) -> None:
    """Add the lower triangle of Σ s sᵀ, over the rows s of `scores`, to `total`."""
    for start in range(0, scores.shape[0], _IN_A_PRODUCT):
        block = scores[start : start + _IN_A_PRODUCT]
        used = np.flatnonzero(np.bincount(block.indices, block.data**2, len(total)) > negligible)
        dense = block[:, used].toarray()
        _add_block(used, dense.T @ dense, total)


@compiled()
def _add_block(places: Ints, block: Floats, total: Floats) -> None:
    """The lower triangle of total[np.ix_(places, places)] += block, for rising `places`."""
    for i in range(len(places)):
        for j in range(i + 1):
            total[np.uint32(places[i]), np.uint32(places[j])] += block[i, j]


@compiled()
def _symmetric_sum(one: Floats, other: Floats) -> Floats:
    """`one`, made into the symmetric matrix whose lower triangle is the sum of the two."""
    for first in range(0, len(one), _STRIPE):
        for i in range(first, len(one)):
            for j in range(first, min(first + _STRIPE, i + 1)):
                one[j, i] = one[i, j] = one[i, j] + other[i, j]
    return one


class Scores:
    """The scores of a problem's rows, at one set of parameters.

    Attributes:
        size, local_size: the number of parameters, and that of a row's local numbers.
    """

    def __init__(
        self, problem: MultiscaleProblem, parameters: Parameters, mean_slopes: Floats | None = None
    ) -> None:
        self.problem, self.parameters = problem, parameters
        self.table = parameters.noise.table()
        self.local_size = 3 + self.table.shape[1]
        further = problem.mean_maps[:, :0] if mean_slopes is None else mean_slopes
        self.size = sum(part.size for part in parameters.parts().values()) + further.shape[1]
        width = len(parameters.offsets) + further.shape[1]
        of_mean = np.hstack([problem.mean_maps, further])
        self.design = problem.rows.conditions.design(width)
        self.design += last_columns(of_mean[problem.rows.source], width)
        self.design_of_sources = self.design[problem.rows.best_row]

        likelihood = Likelihood(problem, parameters, NumPyBackend)
        value, variance = likelihood.as_neighbours
        self.foreground, self.log_amplitude = likelihood.foreground, likelihood.log_amplitude
        self.offset, self.first_rm = likelihood.offset(), likelihood.first_rm(problem.links)
        self.points = records(problem.rows.vectors, self.log_amplitude, variance, value)

        def neighbour_slopes(step: Floats) -> Floats:
            nudged = parameters._replace(noise=parameters.noise.with_table(self.table + step))
            new_value, new_variance = Likelihood(problem, nudged, NumPyBackend).as_neighbours
            return np.column_stack([new_variance / variance - 1, new_value - value]) / _STEP

        # A source's log variance and value as a neighbour, by its group's parameters.
        slopes = np.stack(thread_map(neighbour_slopes, _STEP * np.eye(self.table.shape[1])), axis=2)
        group = np.repeat(problem.rows.group[problem.rows.best_row], 2)
        self.neighbour_slopes = self._by_table(group, slopes.reshape(len(group), -1))

        self.link_of_row = np.full(len(problem.rows.rm), -1)
        self.link_of_row[problem.links.second_row] = np.arange(len(problem.links.second_row))

    def of(self, rows: Ints, replicate: Replicate) -> list[tuple[Ints, sparse.csr_array]]:
        """The scores of the unlinked ones among these rows, and those of the linked ones.

        Args:
            replicate: gives the rows' values, and weights whose roots multiply the scores.

        Returns:
            For each sort that is there, its rows and their scores; shape (rows, parameters).
        """
        is_linked = self.link_of_row[rows] >= 0
        sorts = (rows[~is_linked], self._of_unlinked), (rows[is_linked], self._of_linked)
        return [(chosen, method(chosen, replicate)) for chosen, method in sorts if len(chosen)]

    def _row(self, rows: Ints, nudge: Floats) -> tuple[Row, Floats]:
        """Some rows and their offsets, after a change of their local numbers.

        Args:
            nudge: the change of the foreground's mean, of its log variance, of the offset, and then
                of each parameter of a row's group.
        """
        mean, variance = self.foreground.at(self.problem.rows.source[rows])
        foreground = Moments(mean + nudge[0], variance * np.exp(nudge[1]))
        noise = self.parameters.noise.with_table(self.table + nudge[3:])
        scatter = noise.scatter(self.problem.rows.measurements(rows), self.problem.heavy)
        return Row(foreground, scatter), self.offset[rows] + nudge[2]

    def _of_unlinked(self, rows: Ints, replicate: Replicate) -> sparse.csr_array:
        reporting = self.problem.rows.conditions.of_rows(rows).reporting()

        def distribution(nudge: Floats) -> Reported:
            row, offset = self._row(rows, nudge)
            return Reported(alone(row).widened(0.0, offset), reporting)

        slopes = _slopes_of(distribution(np.zeros(self.local_size)), replicate)
        return self._by_parameters(rows, slopes(distribution, self.local_size))

    def _of_linked(self, rows: Ints, replicate: Replicate) -> sparse.csr_array:
        links = self.problem.links.of(self.link_of_row[rows])
        first_rows, reporting = links.first_row, Reporting.of(links.step, links.gap)
        first_rm = self.first_rm[self.link_of_row[rows]] + self.offset[first_rows]
        log_amplitude, size = self.log_amplitude[links.first_source], self.local_size

        semivariance = links.semivariance(log_amplitude)

        def distribution(first: Any, second: Any, semivariance: Floats) -> Reported:
            mixture = linked(links, first_rm - first[1], first[0], second[0], semivariance)
            return Reported(mixture.widened(0.0, second[1]), reporting)

        first, second = self._row(first_rows, np.zeros(size)), self._row(rows, np.zeros(size))
        slopes = _slopes_of(distribution(first, second, semivariance), replicate)
        by_first = slopes(
            lambda nudge: distribution(self._row(first_rows, nudge), second, semivariance), size
        )
        by_second = slopes(
            lambda nudge: distribution(first, self._row(rows, nudge), semivariance), size
        )

        # Each band's share of the semivariance goes as its amplitude squared.
        by_log = slopes(lambda nudge: distribution(first, second, semivariance * np.exp(nudge)), 1)
        terms = np.exp(2 * log_amplitude) * links.gaps
        by_logs = 2 * by_log * terms / (semivariance[:, None] + 1e-300)
        through_first = self._by_parameters(first_rows, by_first, by_logs)
        return through_first + self._by_parameters(rows, by_second)

    def _by_parameters(self, rows: Ints, by_local: Floats, by_log_amplitude: Any = 0) -> Any:
        """The chain rule, from derivatives by the rows' local numbers and log amplitudes."""
        problem, amplitudes = self.problem, self.parameters.amplitudes
        source = problem.rows.source[rows]
        neighbours = problem.graph.neighbours[source]
        by_moments = by_local[:, :2].copy()
        by_moments[:, 1] /= self.foreground.variance[source]

        # The members are the neighbours and then the source. A missing one has no derivatives.
        by_members = derivatives(self.points[source], self.points, neighbours, by_moments)
        by_members[:, -1, :BANDS] += by_log_amplitude
        members = np.column_stack([np.maximum(neighbours, 0), source])
        by_logs, by_measurements = by_members[..., :BANDS], by_members[..., BANDS:]

        by_coefficients = problem.features.columns[members].transpose(0, 2, 1) @ by_logs
        by_layers = _by_point(members, by_logs @ amplitudes.loading.T, len(self.points))
        by_knots = by_layers @ problem.features.bumps.as_scipy(len(amplitudes.knots))
        by_noise = _by_point(members, by_measurements, len(self.points)) @ self.neighbour_slopes
        by_noise += self._by_table(problem.rows.group[rows], by_local[:, 3:])

        # A neighbour's value is its RM less its offset.
        by_values = _by_point(members, by_measurements[..., 1:], len(self.points))
        by_offsets = sparse.diags_array(by_local[:, 2]) @ self.design[rows]
        by_offsets -= by_values @ self.design_of_sources
        by_coefficients = sparse.csr_array(by_coefficients.reshape(len(rows), -1))
        return sparse.hstack([by_coefficients, by_knots, by_noise, by_offsets], format="csr")

    def _by_table(self, group: Ints, by_columns: Floats) -> sparse.csr_array:
        """Derivatives by the parameters of each one's own group, among those of all groups."""
        return _by_point(group[:, None], by_columns[:, None], len(self.table))


def _slopes_of(central: Reported, replicate: Replicate) -> Callable[..., Floats]:
    """A function that differentiates the log density of a replicate of each row.

    It takes the rows' distribution as a function of n numbers, which is `central` where they are
    zero, and n. It returns an array of shape (rows, n).
    """
    value, weight = replicate(central)
    log_density = central.log_density(value)

    def slopes(distribution: Callable[[Floats], Reported], size: int) -> Floats:
        nudged = np.array([distribution(step).log_density(value) for step in _STEP * np.eye(size)])
        return ((nudged - log_density) * np.sqrt(weight) / _STEP).T

    return slopes


def _by_point(members: Ints, values: Floats, points: int) -> sparse.csr_array:
    """Values of shape (rows, members, n) as a sparse matrix of shape (rows, points × n)."""
    rows, count, width = values.shape
    columns = (width * members[..., None] + np.arange(width)).astype(np.int32)
    starts = np.arange(0, values.size + 1, count * width, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (rows, points * width))
