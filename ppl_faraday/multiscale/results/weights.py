"""Each source as one Gaussian measurement of the foreground, from which predictions are kriged.

A row's classes are weighed by its residual from all other rows. It then takes the one variance at
which a Gaussian row would move the foreground as far as its mixture does.

A row that might have been in another class knows less than such a Gaussian. Left at that, the map
would be too confident. So a source's residual and its variance are both stretched, which moves the
foreground just as far, until its Fisher information is right on average.

The components of a host share part of their φ_e and noise, so together they know less than
independent sources would. Each one's variance as a neighbour is raised until they know just that
much.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.kriging import krige, records
from ppl_faraday.kernels.mixture import NEVER, Mixture
from ppl_faraday.kernels.reporting import allowing_for_gaps
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.parts.likelihood import Likelihood, Row, alone, at_least, given_first
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.parts.rows import Rows
from ppl_faraday.resources import thread_map

_AT_ONCE = 1024  # rows, whose pairs of classes then stay in the cache


class PseudoObservations(NamedTuple):
    """Each source as one value with Gaussian scatter, whatever its rows' classes.

    The variances are kept as factors, so that they follow the parameters from draw to draw. Every
    array has the shape (sources,).

    Attributes:
        value: the weighted mean of the source's rows, each unwrapped and less its offset.
        extragalactic_factor: the variance of its φ_e, over σ_e².
        noise_factor: the variance of the value's noise, over the usual one of its best row.
        total_factor: the sum of those two variances, over the sum of their units, and raised for a
            component of a host.
        shift, extra_variance: what the stretch adds to the value and to its variance.
        host_probability: that a companion shares its primary's host, given their RMs too.
    """

    value: Floats
    extragalactic_factor: Floats
    noise_factor: Floats
    total_factor: Floats
    shift: Floats
    extra_variance: Floats
    host_probability: Floats

    def of(self, sources: Any) -> "PseudoObservations":
        """Some of the sources."""
        return PseudoObservations._make(values[sources] for values in self)

    def as_neighbours(self, noise: NoiseParameters, rows: Rows) -> tuple[Any, Any]:
        """The variance about the foreground, and the value, with which each predicts others."""
        best = rows.measurements(rows.best_row)
        unit = noise.variance_e(best) + noise.usual_variance(best)
        return self.total_factor * unit + self.extra_variance, self.value + self.shift

    def variances(self, noise: NoiseParameters, rows: Rows) -> tuple[Any, Any]:
        """The variances of each source's φ_e and of its value's noise."""
        best = rows.measurements(rows.best_row)
        return (
            self.extragalactic_factor * noise.variance_e(best),
            self.noise_factor * noise.usual_variance(best),
        )


class Weights(NamedTuple):
    """What turns the mixtures into Gaussians.

    Attributes:
        extragalactic_factor: for each source, the variance of its φ_e over σ_e².
        noise_factor: for each row, the variance of its noise over the usual one.
        correction: for each row, what its offset and its wraps have added to its RM.
        shift, extra_variance: what the stretch adds to each source's value and variance. The shift
            also undoes the bias from a gap.
        gap_factor: what a gap multiplies each source's variance by, as a neighbour.
        host_probability: as in `PseudoObservations`.
    """

    extragalactic_factor: Floats
    noise_factor: Floats
    correction: Floats
    shift: Floats
    extra_variance: Floats
    gap_factor: Floats
    host_probability: Floats

    @classmethod
    def plain(cls, rows: Rows) -> "Weights":
        """The weights of Gaussian rows."""
        by_source, by_row = np.zeros(len(rows.best_row)), np.zeros(len(rows.rm))
        return cls(
            extragalactic_factor=1 + by_source,
            noise_factor=1 + by_row,
            correction=by_row,
            shift=by_source,
            extra_variance=by_source,
            gap_factor=1 + by_source,
            host_probability=rows.host_prior,
        )

    def halfway(self, other: "Weights") -> "Weights":
        """Geometric means of the factors, and plain means of the stretch."""
        return other._replace(
            extragalactic_factor=np.sqrt(self.extragalactic_factor * other.extragalactic_factor),
            noise_factor=np.sqrt(self.noise_factor * other.noise_factor),
            shift=(self.shift + other.shift) / 2,
            extra_variance=(self.extra_variance + other.extra_variance) / 2,
            gap_factor=np.sqrt(self.gap_factor * other.gap_factor),
        )

    def averaging(self, rows: Rows, noise: NoiseParameters) -> sparse.csr_array:
        """The matrix that averages each source's rows, as `observations` does; (sources, rows)."""
        weight = 1 / (self.noise_factor * noise.usual_variance(rows.measurements()))
        share = weight / rows.sum_by_source(weight)[rows.source]
        return sparse.csr_array((share, (rows.source, np.arange(len(share)))))

    def observations(self, rows: Rows, noise: NoiseParameters) -> PseudoObservations:
        """The sources, each with its rows averaged by their inverse variances."""
        usual = noise.usual_variance(rows.measurements())
        weight = 1 / (self.noise_factor * usual)
        precision, usual = rows.sum_by_source(weight), usual[rows.best_row]
        variance_e = noise.variance_e(rows.measurements(rows.best_row))
        total = self.extragalactic_factor * variance_e + 1 / precision
        of_phi_e, of_noise = shared_fractions(rows, noise, self.host_probability)
        shared = of_phi_e * (total - 1 / precision) + of_noise * np.minimum(usual, 1 / precision)
        inflation = self.gap_factor * _inflation(rows.primary, total, np.sqrt(shared))
        return PseudoObservations(
            value=rows.sum_by_source(weight * (rows.rm - self.correction)) / precision,
            extragalactic_factor=self.extragalactic_factor,
            noise_factor=1 / (precision * usual),
            total_factor=inflation * total / (variance_e + usual),
            shift=self.shift,
            extra_variance=inflation * self.extra_variance,
            host_probability=self.host_probability,
        )


def shared_fractions(
    rows: Rows, noise: NoiseParameters, host_probability: Floats
) -> tuple[Floats, Floats]:
    """The fractions of the variance of each source's φ_e, and of its noise, that its family shares.

    With b_i² that part of the variance, two sources of one family have the covariance b_i b_j. A
    companion's b carries its `host_probability` as a factor, and a lone source's is zero. The
    parameters may have several sets along a first axis.
    """
    weight = host_probability**2
    weight[rows.primary[rows.companions]] = 1
    group, _, trusted, *_ = rows.measurements(rows.best_row)
    alike = (group == group[rows.primary]) & ~trusted
    return (
        weight * (1 - np.exp(noise.log_own_share))[..., group[rows.primary]],
        weight * alike * np.exp(noise.log_noise_correlation)[..., group],
    )


def _inflation(primary: Ints, variance: Floats, shared: Floats) -> Floats:
    """The factors on the sources' variances with which they may be taken as independent.

    A family's scatter has the covariance C = D + b bᵀ. The best estimate of a foreground that its
    sources have in common weights them by C⁻¹ 1, and has the sum of those as its precision. So each
    is given that weight as its own precision. A weight that is not positive is raised to a
    fiftieth of an independent source's.
    """
    own = variance - shared**2
    common = np.bincount(primary, shared / own) / (1 + np.bincount(primary, shared**2 / own))
    weight = (1 - shared * common[primary]) / own
    return np.where(shared > 0, 1 / np.maximum(weight * variance, 0.02), 1)


def weigh(likelihood: Likelihood, correction: Floats) -> tuple[Weights, Floats]:
    """Each source's weights in the predictions, and each row's chance of being an outlier.

    A source is set against its 25 nearest outside its family, whose own weights then change, so
    this takes five rounds. Each goes halfway, or neighbours that disagree would take turns as the
    outlier.

    Args:
        likelihood: in NumPy, at the central parameters.
        correction: as in `Weights`.
    """
    rows, noise = likelihood.problem.rows, likelihood.parameters.noise
    others = Tree.of(rows.vectors).nearest(rows.vectors, 25 + 1)
    others[rows.primary[others] == rows.primary[:, None]] = -1
    value, noise_variance = likelihood.as_neighbours
    weights = Weights.plain(rows)._replace(correction=correction)
    on_branch = (rows.rm - correction)[rows.best_row]
    value = likelihood.problem.reporting["best"].unwrapped(value, on_branch)
    for done in range(5):
        points = records(rows.vectors, likelihood.log_amplitude, noise_variance, value)
        foreground = Moments(*krige(points, points, others)[:2])
        new, is_outlier = reweigh(rows, noise, likelihood.problem.heavy, weights, *foreground)
        weights = weights.halfway(new) if done else new
        host_probability = _host_probability(likelihood, weights, foreground)
        weights = weights._replace(host_probability=host_probability)
        noise_variance, value = weights.observations(rows, noise).as_neighbours(noise, rows)
    return weights, is_outlier


def _host_probability(likelihood: Likelihood, weights: Weights, foreground: Moments) -> Floats:
    """For each source, the posterior probability that it is a companion of its primary's host.

    It is Bayes's rule for the two cases of the likelihood. An unrelated companion still learns
    about the foreground from its primary, which is taken as its Gaussian pseudo-observation.

    Args:
        foreground: at each source, as the sources outside its family predict it.
    """
    rows, noise = likelihood.problem.rows, likelihood.parameters.noise
    links = likelihood.problem.links.of(slice(len(rows.companions)))
    first = Row(foreground.at(links.first_source), likelihood.scatter(links.first_row))
    second = likelihood.scatter(links.second_row)
    semivariance = links.semivariance(likelihood.log_amplitude[links.first_source])
    corrected = rows.rm - weights.correction
    related = given_first(links, corrected[links.first_row], first, second, semivariance)

    observations = weights.observations(rows, noise)
    first_scatter = np.add(*observations.variances(noise, rows))[links.first_source]
    first_residual = observations.value[links.first_source] - first.foreground.mean
    variance = at_least(first.foreground.variance, semivariance)
    covariance = variance - semivariance
    gain = covariance / (variance + first_scatter)
    updated = Moments(first.foreground.mean + gain * first_residual, variance - gain * covariance)
    unrelated = alone(Row(updated, second))

    rm = corrected[links.second_row]
    evidence = related.log_density(rm) - unrelated.log_density(rm)
    probability = np.zeros(len(rows.vectors))
    probability[rows.companions] = expit(links.log_chances[0] - links.log_chances[1] + evidence)
    return probability


def reweigh(
    rows: Rows, noise: NoiseParameters, heavy: bool, before: Weights, mean: Floats, variance: Floats
) -> tuple[Weights, Floats]:
    """The weights that follow from those `before`, and each row's chance of being an outlier.

    Args:
        heavy: whether φ_e has heavy tails.
        mean, variance: the foreground at each source, as the other sources predict it.
    """
    usual, best = noise.usual_variance(rows.measurements()), rows.best_row[rows.source]
    residual = rows.rm - before.correction - mean[rows.source]
    weight = 1 / (before.noise_factor * usual)
    # What the other rows of its source say of each row's residual.
    precision = np.maximum(rows.sum_by_source(weight)[rows.source] - weight, 0)
    weighted = weight * residual
    others = rows.sum_by_source(weighted)[rows.source] - weighted
    others = np.divide(others, precision, out=np.zeros(len(usual)), where=precision > 0)

    def of_batch(start: int) -> Floats:
        batch = slice(start, start + _AT_ONCE)
        source = noise.extragalactic(rows.measurements(best[batch]), heavy).expanded()
        measured = noise.noise(rows.measurements(batch)).expanded()
        predicted, repeats = variance[rows.source[batch]], (others[batch], precision[batch])
        effective = _effective_variances(source, measured, residual[batch], predicted, *repeats)
        # Repeated rows settle each other's class of noise.
        repeated = precision[batch] > 0
        variances = np.where(repeated, 1 / (precision[batch] + 1 / effective[1]), measured.variance)
        only_usual = np.where(np.arange(len(variances)) == 0, 0, NEVER)[:, None]
        measured = Mixture(variances, np.where(repeated, only_usual, measured.log_weight))
        return np.array([*effective, _stretch(source.widened(predicted).plus(measured))])

    batches = thread_map(of_batch, range(0, len(usual), _AT_ONCE))
    variance_e, noise_variance, outlier_probability, stretch = np.hstack(batches)
    new = before._replace(
        extragalactic_factor=(variance_e / noise.variance_e(rows.measurements()))[rows.best_row],
        noise_factor=noise_variance / usual,
    )
    observations, stretch = new.observations(rows, noise), stretch[rows.best_row]
    total = variance + sum(observations.variances(noise, rows))
    new = new._replace(shift=stretch * (observations.value - mean), extra_variance=stretch * total)
    return _allowing_for_gaps(new, rows, noise, heavy, Moments(mean, variance)), outlier_probability


def _allowing_for_gaps(
    weights: Weights, rows: Rows, noise: NoiseParameters, heavy: bool, foreground: Moments
) -> Weights:
    """The weights, with the `shift` and `gap_factor` that `as_measurement` would give."""
    reporting = rows.conditions.of_rows(rows.best_row).reporting()
    if not len(reporting.gapped):
        return weights
    scatter = noise.scatter(rows.measurements(rows.best_row), heavy).total()
    plain = weights._replace(gap_factor=np.ones(len(rows.best_row))).observations(rows, noise)
    variance, value = plain.as_neighbours(noise, rows)
    correction = weights.correction[rows.best_row]  # a gap lies in the RMs as they were reported
    measurement = variance, value + correction
    prediction = foreground.mean + correction, foreground.variance
    new_variance, new_value = allowing_for_gaps(scatter, reporting, measurement, prediction)
    shift = new_value - correction - plain.value
    return weights._replace(shift=shift, gap_factor=new_variance / variance)


def _effective_variances(
    source: Mixture,
    noise: Mixture,
    residual: Floats,
    variance: Floats,
    others: Floats,
    precision: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Each row's effective variances of φ_e and noise, and its chance of being an outlier.

    Let π_cd be the posterior probability of class c of φ_e with class d of the noise. An effective
    variance is the mean of the classes' variances, weighted by π_cd over the total variance of the
    residual. A Gaussian with these has the same posterior mean as the mixture.

    Args:
        residual, variance: the row less the foreground as other sources predict it, and the
            variance of that prediction.
        others, precision: the mean residual of the source's other rows, and its precision, which
            is zero if there are none.
    """
    prior = source.widened(variance).variance
    shrink = 1 / (1 + prior * precision)
    miss = residual - (1 - shrink) * others
    evidence = source.log_weight + 0.5 * (np.log(shrink) - shrink * precision * others**2)
    inverse = 1 / ((prior * shrink)[:, None] + noise.variance)
    exponent = evidence[:, None] + noise.log_weight - 0.5 * miss[:, None] ** 2 * inverse
    exponent -= exponent.max(axis=(0, 1))
    posterior = np.exp(np.maximum(exponent, -300)) * np.sqrt(inverse)  # subnormals are slow
    merged = 1 / (precision + 1 / noise.variance)
    chances, noise_weights = posterior.sum(axis=0), np.sum(posterior * inverse, axis=0)
    return (
        np.average(source.variance, 0, np.sum(posterior / (prior[:, None] + merged), axis=1)),
        np.average(noise.variance, 0, noise_weights),
        # Rounding makes zero of a chance that only the exponent's floor has left.
        np.round(chances[1:].sum(axis=0) / chances.sum(axis=0), 100),
    )


def _stretch(classes: Mixture) -> Floats:
    """Σ_c w_c / v_c over the mixture's Fisher information on its mean, less one, for each row.

    Were the class known, the information would be Σ_c w_c / v_c. What is lost by not knowing it is
    the expected variance of the score r / v_c among the classes, given the residual r. That is
    integrated by the midpoint rule in asinh(r / √v_0).
    """
    step = 0.5
    nodes = np.arange(step / 2, 5, step)[:, None]
    unit, weight = classes.variance[0], np.exp(classes.log_weight)
    precision, square = (unit / classes.variance).astype(np.float32), np.sinh(nodes) ** 2
    exponent = -0.5 * precision[:, None] * square.astype(np.float32)
    exponent = np.maximum(exponent, -60)  # subnormal numbers are slow
    terms = (weight * np.sqrt(precision)).astype(np.float32)[:, None] * np.exp(exponent)
    density = terms.sum(axis=0, dtype=float)
    first = np.sum(terms * precision[:, None], axis=0, dtype=float)
    second = np.sum(terms * precision[:, None] ** 2, axis=0, dtype=float)
    lost = np.sum(np.cosh(nodes) * square * (second - first**2 / density), axis=0)
    lost *= 2 * step / np.sqrt(2 * np.pi)
    return np.maximum(lost, 0) / (np.sum(weight * precision, axis=0) - lost)
