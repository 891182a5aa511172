"""How much each source counts in a prediction.

A row's classes are weighed by its residual from all other rows. It then takes the one variance at
which a Gaussian row would pull on the field as hard as its mixture does.

A row that might have been in another class knows less than such a Gaussian. Left at that, the map
would be too confident. So a source's residual and its variance are both stretched, which keeps the
pull, until its information is right on average.
"""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.noise import OUTLYING, NoiseParameters, gaussian
from ppl_faraday.multiscale.problem import PseudoObservations, Rows
from ppl_faraday.resources import thread_map

_AT_ONCE = 1024  # rows, whose pairs of classes then stay in the cache
_NODES = np.arange(0.25, 5, 0.5)[:, None]  # asinh of a residual, in widths of the first class
#: The least log weight in double and in single precision; subnormal numbers are slow.
_LEAST_DOUBLE, _LEAST_SINGLE = -300, -60
_DECIMALS = 100  # rounding to these makes zero of a chance that only that floor has left


class Weights(NamedTuple):
    """What turns the mixtures into Gaussians.

    Attributes:
        extragalactic: for each source, the variance of its φ_e over σ_e².
        noise: for each row, its variance over that which it has if it is no outlier.
        shift, extra: what the stretch adds to each source's value and variance.
    """

    extragalactic: Floats
    noise: Floats
    shift: Floats
    extra: Floats

    @classmethod
    def plain(cls, rows: Rows) -> "Weights":
        """Those of Gaussian rows."""
        sources = len(rows.leader)
        return cls(np.ones(sources), np.ones(len(rows.rm)), np.zeros(sources), np.zeros(sources))

    def halfway(self, other: "Weights") -> "Weights":
        """Geometric means of the variances' ratios, and plain means of the rest."""
        return Weights(
            np.sqrt(self.extragalactic * other.extragalactic),
            np.sqrt(self.noise * other.noise),
            (self.shift + other.shift) / 2,
            (self.extra + other.extra) / 2,
        )

    def hold(self, rows: Rows, law: NoiseParameters) -> PseudoObservations:
        """The sources as neighbours."""
        core = law.noise_variance(*rows.described())
        weight = 1 / (self.noise * core)
        precision, unit = rows.total(weight), law.variance_e(rows.group[rows.leader])
        return PseudoObservations(
            value=rows.total(weight * rows.rm) / precision,
            extragalactic=self.extragalactic,
            noise=1 / (precision * core[rows.leader]),
            whole=(self.extragalactic * unit + 1 / precision) / (unit + core[rows.leader]),
            shift=self.shift,
            extra=self.extra,
        )


def weigh(
    rows: Rows, law: NoiseParameters, heavy: bool, before: Weights, mean: Floats, variance: Floats
) -> tuple[Weights, Floats]:
    """The weights that follow from those `before`, and each row's chance of being an outlier.

    Args:
        mean, variance: the field at each source, as the other sources predict it.
    """
    core, best = law.noise_variance(*rows.described()), rows.leader[rows.source]
    residual, weight = rows.rm - mean[rows.source], 1 / (before.noise * core)
    precision = np.maximum(rows.total(weight)[rows.source] - weight, 0)
    others = rows.total(weight * residual)[rows.source] - weight * residual
    others = np.divide(others, precision, out=np.zeros(len(core)), where=precision > 0)

    def part(start: int) -> Floats:
        own = slice(start, start + _AT_ONCE)
        source, noise = (
            law.extragalactic(rows.group[best[own]], heavy),
            law.noise(*rows.described(own)),
        )
        predicted = variance[rows.source[own]]
        found = _effective(source, noise, residual[own], predicted, others[own], precision[own])
        # Repeated rows settle each other's class of noise.
        settled = gaussian(1 / (precision[own] + 1 / found[1]))
        noise = ScaleMixture(
            *(np.where(precision[own] > 0, a, b) for a, b in zip(settled, noise, strict=True))
        )
        return np.array([*found, _stretch(source.widened(predicted).plus(noise))])

    parts = thread_map(part, range(0, len(core), _AT_ONCE))
    extragalactic, noise, outlier_probability, stretch = np.hstack(parts)
    new = before._replace(
        extragalactic=(extragalactic / law.variance_e(rows.group))[rows.leader], noise=noise / core
    )
    held, stretch = new.hold(rows, law), stretch[rows.leader]
    whole = variance + sum(held.variances(law, rows))
    return new._replace(
        shift=stretch * (held.value - mean), extra=stretch * whole
    ), outlier_probability


def _effective(
    source: ScaleMixture,
    noise: ScaleMixture,
    residual: Floats,
    variance: Floats,
    others: Floats,
    precision: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Each row's effective variances of φ_e and of its noise, and its chance of being an outlier.

    Args:
        residual, variance: the row less the field as other sources predict it, and the variance
            of that prediction.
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
    posterior = np.exp(np.maximum(exponent, _LEAST_DOUBLE)) * np.sqrt(inverse)
    merged = 1 / (precision + 1 / noise.variance)
    chances = posterior.sum(axis=0)
    return (
        np.average(source.variance, 0, np.sum(posterior / (prior[:, None] + merged), axis=1)),
        np.average(noise.variance, 0, np.sum(posterior * inverse, axis=0)),
        np.round(chances[OUTLYING].sum(axis=0) / chances.sum(axis=0), _DECIMALS),
    )


def _stretch(classes: ScaleMixture) -> Floats:
    """The mean precision of each row's classes over the information on its mean, less one."""
    unit, weight = classes.variance[0], np.exp(classes.log_weight)
    precision, square = (unit / classes.variance).astype(np.float32), np.sinh(_NODES) ** 2
    exponent = np.maximum(-0.5 * precision[:, None] * square.astype(np.float32), _LEAST_SINGLE)
    terms = (weight * np.sqrt(precision)).astype(np.float32)[:, None] * np.exp(exponent)
    density = terms.sum(axis=0, dtype=float)
    first = np.sum(terms * precision[:, None], axis=0, dtype=float)
    second = np.sum(terms * precision[:, None] ** 2, axis=0, dtype=float)
    # What is lost by not knowing the class: the variance of the score among the classes.
    lost = np.sum(np.cosh(_NODES) * square * (second - first**2 / density), axis=0)
    lost *= 2 * (_NODES[1] - _NODES[0]) / np.sqrt(2 * np.pi)
    return np.maximum(lost, 0) / (np.sum(weight * precision, axis=0) - lost)
