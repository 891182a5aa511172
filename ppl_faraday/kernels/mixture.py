"""Mixtures of Gaussians, which describe heavy tails and outliers.

`xp` is always NumPy or `jax.numpy`.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfinv

#: A log weight that counts as no weight, and keeps derivatives finite.
NEVER = -1e30


def special(xp: Any) -> Any:
    """The module of special functions that goes with `xp`."""
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


class Averages(NamedTuple):
    """What each row's value y says, summed over its classes. Each has the shape (rows,).

    In class c, y has the precision p_c = 1 / v_c and the score g_c = p_c (y − μ_c). E is the
    average over the classes' posterior probabilities.

    Attributes:
        log_density: log p(y).
        precision, score, squared_score: E[p], E[g] and E[g²].
    """

    log_density: Any
    precision: Any
    score: Any
    squared_score: Any


class Mixture(NamedTuple):
    """For each row, the distribution p(x) = Σ_c w_c N(x; μ_c, v_c) over some classes c.

    The first class is the usual one.

    Attributes:
        variance, log_weight: v_c and log w_c, each of shape (classes, rows).
        mean: μ_c. It has that shape too, or (rows,) if the classes share it, or is one number.
    """

    variance: Any
    log_weight: Any
    mean: Any = 0.0

    @classmethod
    def of_weights(cls, variance: Any, weights: Any) -> "Mixture":
        """The mixture with plain weights, which may be zero, and may be the same for every row."""
        log_weight = np.log(weights, out=np.full_like(weights, NEVER), where=weights > 0)
        return cls(variance, np.broadcast_to(log_weight, variance.shape))

    @classmethod
    def either(cls, parts: Sequence["Mixture"], log_chances: Any, xp: Any = np) -> "Mixture":
        """The distribution of a value that is from one of the `parts`, with these log chances."""
        weighted = zip(parts, log_chances, strict=True)
        return cls(
            variance=xp.concatenate([part.variance for part in parts]),
            log_weight=xp.concatenate([part.log_weight + chance for part, chance in weighted]),
            mean=xp.concatenate([part.means(xp) for part in parts]),
        )

    def means(self, xp: Any = np) -> Any:
        """μ_c, of shape (classes, rows)."""
        return xp.broadcast_to(self.mean, self.variance.shape)

    def centre(self, xp: Any = np) -> Any:
        """The mean of each row's usual class."""
        return self.means(xp)[0]

    def expanded(self, xp: Any = np) -> "Mixture":
        """Itself, where a `FactoredMixture` would be multiplied out."""
        return self

    def of_rows(self, rows: Any) -> "Mixture":
        """The mixtures of some of the rows."""
        return Mixture._make(values[..., rows] if np.ndim(values) else values for values in self)

    def plus(self, noise: "Mixture", xp: Any = np) -> "Mixture":
        """The approximate distribution of x plus independent `noise`.

        The exact sum has a class for every pair of a class c of x and a class d of the noise. An
        unusual class of noise hides most of the classes of x, and a gradient's cost grows with
        their number. So beside such noise x keeps only its first class. If the noise has the
        weights u_d, means ν_d and variances n_d,

            p(y) = u_0 Σ_c w_c N(y; μ_c + ν_0, v_c + n_0) + Σ_{d>0} u_d N(y; μ_0 + ν_d, v_0 + n_d).
        """
        variance = paired(self.variance, noise.variance, xp)
        log_weight = xp.concatenate([self.log_weight + noise.log_weight[0], noise.log_weight[1:]])
        if np.ndim(self.mean) < 2 and np.ndim(noise.mean) < 2:
            return Mixture(variance, log_weight, self.mean + noise.mean)
        return Mixture(variance, log_weight, paired(self.means(xp), noise.means(xp), xp))

    def widened(self, variance: Any, mean: Any = 0.0) -> "Mixture":
        """The distribution of x plus an independent Gaussian."""
        return Mixture(self.variance + variance, self.log_weight, self.mean + mean)

    def with_branches(self, step: Any, xp: Any = np) -> "Mixture":
        """The mixture with two more classes: its first one, a `step` lower and a step higher.

        Those branches matter only where the foreground is uncertain by a good part of a step. All
        classes then have about the first one's variance, so it stands for them with the weight 1.
        A row whose step is zero has no other branch.
        """
        means = self.means(xp)
        log_weight = xp.where(step > 0, 0.0, NEVER)
        return Mixture(
            variance=xp.vstack([self.variance, self.variance[0], self.variance[0]]),
            log_weight=xp.vstack([self.log_weight, log_weight, log_weight]),
            mean=xp.vstack([means, means[0] - step, means[0] + step]),
        )

    def _terms(self, value: Any, xp: Any) -> tuple[Any, Any]:
        """√(2π) w_c N(x; μ_c, v_c), as terms that cannot underflow and the log of their unit."""
        precision = 1 / self.variance
        exponent = self.log_weight - 0.5 * precision * (value[..., None, :] - self.mean) ** 2
        log_unit = xp.ceil(exponent.max(axis=-2))  # rounded, so that it has no derivative
        return xp.exp(exponent - log_unit[..., None, :]) * xp.sqrt(precision), log_unit

    def log_density(self, value: Any, xp: Any = np) -> Any:
        """log p(x) at each row's `value`, which has the shape (..., rows)."""
        terms, log_unit = self._terms(value, xp)
        return log_unit + xp.log(terms.sum(axis=-2)) - 0.5 * np.log(2 * np.pi)

    def class_probabilities(self, value: Any, xp: Any = np) -> Any:
        """Each class's posterior probability, given each row's `value`; shape (classes, rows)."""
        terms = self._terms(value, xp)[0]
        return terms / terms.sum(axis=0)

    def averages(self, value: Any, xp: Any = np) -> Averages:
        """The sums over the classes, given each row's `value`."""
        chance, precision = self.class_probabilities(value, xp), 1 / self.variance
        score = precision * (value - self.mean)
        moments = (xp.sum(chance * x, axis=0) for x in (precision, score, score**2))
        return Averages(self.log_density(value, xp), *moments)

    def chosen_class(self, uniform: Any, xp: Any = np) -> Any:
        """A random class for each row, from uniform numbers of shape (..., rows)."""
        below = xp.cumsum(xp.exp(self.log_weight), axis=0)
        return xp.sum(below[:-1] < uniform[..., None, :] * below[-1], axis=-2)

    def quantile_draw(self, for_class: Any, for_value: Any, xp: Any = np) -> Any:
        """A random value for each row, from two arrays of uniform numbers of shape (..., rows)."""
        chosen = self.chosen_class(for_class, xp), xp.arange(self.variance.shape[1])
        score = special(xp).ndtri(xp.clip(for_value, 1e-15, 1 - 1e-15))
        return self.means(xp)[chosen] + xp.sqrt(self.variance[chosen]) * score

    def draw(self, rng: np.random.Generator) -> Any:
        """A random value for each row."""
        return self.quantile_draw(*rng.random((2, self.variance.shape[1])))

    def below_by_class(self, value: Any, xp: Any = np) -> Any:
        """Each class's probability of lying below each row's `value`; shape (classes, rows)."""
        return special(xp).ndtr((value - self.mean) / xp.sqrt(self.variance))

    def below(self, value: Any) -> Any:
        """The probability of lying below each row's `value`."""
        return np.sum(np.exp(self.log_weight) * self.below_by_class(value), axis=0)

    def within(self, distance: Any) -> Any:
        """The probability of lying closer than `distance` to the mean of the usual class."""
        centre = self.centre()
        return self.below(centre + np.abs(distance)) - self.below(centre - np.abs(distance))

    def half_width(self, probability: float) -> Any:
        """For each row, the distance h at which P(|x − μ_0| < h) = `probability`; shape (rows,).

        If the classes share their mean, `within` is concave in the distance. So Newton's method
        rises steadily to the answer from that of the narrowest class.
        """
        centre = self.centre()
        width = np.sqrt(2 * self.variance.min(axis=0)) * erfinv(probability)
        for _ in range(100):
            shortfall = probability - self.within(width)
            if np.all(np.abs(shortfall) < 1e-9):
                break
            ends = np.array([centre - width, centre + width])
            width = width + shortfall / np.exp(self.log_density(ends)).sum(axis=0)
        return width


def paired(ours: Any, of_noise: Any, xp: Any = np) -> Any:
    """The sums of two arrays of shape (classes, rows), for the classes of `Mixture.plus`."""
    return xp.concatenate([ours + of_noise[0], ours[0] + of_noise[1:]])


def match_moments(
    scatter: Any, value: Any, mean: Any, variance: Any, xp: Any = np
) -> tuple[Any, Any]:
    """The Gaussian measurement that would teach as much about a field as `value` does.

    The field φ has the prior N(m, s), and the value is y = φ + x. In class c, y has the precision
    p_c = 1 / (s + v_c) and the score g_c = p_c (y − m − μ_c). Let E and Var be over the classes'
    posterior probabilities. A measurement of variance n = 1 / E[p] − s and value m + (n + s) E[g]
    moves the field's mean exactly as far as the mixture does. But it leaves too small a variance,
    since the class is not known. So n + s is stretched by

        1 + ε,    ε = (n + s) Var[g].

    To first order in ε the posterior variance is then the mixture's too, as in expectation
    propagation, but it never exceeds s. A single class is left as it is.

    Args:
        scatter: the distribution of x, as a `Mixture` or a `FactoredMixture`.
        value, mean, variance: y, m and s, each of shape (rows,).

    Returns:
        The measurement's variance (1 + ε) (n + s) − s, and its value m + (1 + ε) (n + s) E[g].
    """
    averages = scatter.widened(variance, mean).averages(value, xp)
    total = 1 / averages.precision  # n + s
    stretched = total * (1 + total * (averages.squared_score - averages.score**2))
    noise = xp.maximum(stretched - variance, 1e-12 * variance)  # which rounding could take to zero
    return noise, mean + stretched * averages.score
