"""The multiscale model's law of φ_e and of the noise, each a mixture of zero-mean Gaussians.

In every function here, `xp` is NumPy or JAX's.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erf, logsumexp

from ppl_faraday._stats import ONE_SIGMA

#: A row's noise class adds (factor − 1) times the variance that `Law.log_white_share` describes,
#: or, for the last two, one that covers nπ ambiguities and values that are simply wrong.
NOISE_FACTORS = np.array([1.0, 4, 16, 64, 256, 1, 1])
NOISE_ADDED = np.array([0.0, 0, 0, 0, 0, 400, 4000]) ** 2

#: The classes that count as outliers: those that make the error at least four times as large.
OUTLYING = (NOISE_FACTORS >= 16) | (NOISE_ADDED > 0)

#: Student's t is a mixture of Gaussians; these are the variances, over its scale², that stand in.
_TAIL_FACTORS = np.array([1, 0.25, 4, 16, 64, 400, 5000])
_TAIL_WIDTHS = np.log([4, 4, 4, 4, 5, 9, 12])  # the range of log variance that each stands for

#: A log weight that counts as no weight, and keeps derivatives finite.
NEVER = -1e30

#: A log width that counts as none.
NO_WIDTH = -30.0

#: The extreme sight lines are spread evenly over the three widest classes.
_EXTREME = np.where(_TAIL_FACTORS >= 64, -np.log(3), NEVER)[:, None]


_FIRST = np.arange(len(NOISE_FACTORS))[:, None] == 0
#: The half-width is a smooth function of the degrees of freedom, so a polynomial of this degree
#: through so many nodes gives JAX its derivative. Each node is bisected this far.
_DEGREE, _NODES, _PRECISION = 16, 60, 1e-9


class Law(NamedTuple):
    """The parameters of each group of rows, which usually is a catalogue.

    The methods take each row's `group`, its quoted `error`, and whether that is `trusted`. The two
    variances also work for several laws along a first axis.

    Attributes:
        log_sigma_e: σ_e is the half-width of the interval that holds 68.27% of φ_e, apart from
            the extreme sight lines.
        log_dof, log_extreme: with heavy tails, the degrees of freedom, and the odds of an extreme
            sight line such as a cluster's. Without the latter, a few of them would force the
            degrees of freedom down, and with them the width of the core.
        log_error_scale, log_floor: an untrusted row's noise variance is scale² error² + floor².
        log_white_share: the noise classes multiply scale² error², and this share of the white
            variance σ_e² + floor². Were it always the whole, outliers that grow with the error
            alone would pull σ_e down.
        log_weights: of an untrusted row's noise classes, shape (groups, classes).
    """

    log_sigma_e: Any
    log_dof: Any
    log_extreme: Any
    log_error_scale: Any
    log_floor: Any
    log_white_share: Any
    log_weights: Any

    def table(self) -> Any:
        """All parameters side by side, on a last axis."""
        return np.concatenate([np.stack(self[:-1], axis=-1), self.log_weights], axis=-1)

    @classmethod
    def of_table(cls, table: Any) -> "Law":
        """The inverse of `table`."""
        scalars = len(cls._fields) - 1
        return cls._make([*np.moveaxis(table[..., :scalars], -1, 0), table[..., scalars:]])

    def variance_e(self, group: Any, xp: Any = np) -> Any:
        """σ_e²."""
        return xp.exp(2 * self.log_sigma_e)[..., group]

    def noise_variance(self, group: Any, error: Any, trusted: Any, xp: Any = np) -> Any:
        """The variance of a row's noise if it is no outlier."""
        scale, floor = (xp.exp(2 * x)[..., group] for x in (self.log_error_scale, self.log_floor))
        return xp.where(trusted, error**2, scale * error**2 + floor)

    def noise(self, group: Any, error: Any, trusted: Any, xp: Any = np) -> "Classes":
        """The rows' noise."""
        core = self.noise_variance(group, error, trusted, xp)
        white = xp.exp(2 * self.log_sigma_e) + xp.exp(2 * self.log_floor)
        slope, base = xp.exp(2 * self.log_error_scale), xp.exp(self.log_white_share) * white
        added = (NOISE_FACTORS[:, None] - 1) * (slope[group] * error**2 + base[group])
        log_weight = xp.where(trusted, np.where(_FIRST, 0, NEVER), self.log_weights.T[:, group])
        return Classes(core + added + NOISE_ADDED[:, None], log_weight)

    def extragalactic(self, group: Any, heavy: bool, xp: Any = np) -> "Classes":
        """The rows' φ_e: Student's t if it has `heavy` tails, else Gaussian."""
        if not heavy:
            return gaussian(self.variance_e(group, xp), xp)
        dof = xp.exp(self.log_dof)
        log_scale = self.log_sigma_e - xp.polyval(_half_width_polynomial(), 2 / (1 + dof) - 1)
        variance = _TAIL_FACTORS[:, None] * xp.exp(2 * log_scale)[group]
        log_weight = xp.logaddexp(_tail_weights(dof, xp), self.log_extreme + _EXTREME)
        return Classes(variance, (log_weight - xp.logaddexp(0, self.log_extreme))[:, group])


class Classes(NamedTuple):
    """For each row a mixture of zero-mean Gaussians; shape (classes, rows), the usual one first."""

    variance: Any
    log_weight: Any

    @classmethod
    def of_weights(cls, variance: Any, weights: Any) -> "Classes":
        """From plain weights, which may be zero, and may be the same for every row."""
        log_weight = np.log(weights, out=np.full_like(weights, NEVER), where=weights > 0)
        return cls(variance, np.broadcast_to(log_weight, variance.shape))

    def plus(self, noise: "Classes", xp: Any = np) -> "Classes":
        """The law with `noise` added. Beside an unusual class of noise, only the first remains.

        That class hides most of the others, and their number is what a gradient costs.
        """
        variance = self.variance + noise.variance[0], self.variance[0] + noise.variance[1:]
        log_weight = self.log_weight + noise.log_weight[0], noise.log_weight[1:]
        return Classes(xp.concatenate(variance), xp.concatenate(log_weight))

    def widened(self, variance: Any) -> "Classes":
        """The law with a Gaussian of `variance` added."""
        return Classes(self.variance + variance, self.log_weight)

    def as_neighbour(self, value: Any, mean: Any, variance: Any, xp: Any = np) -> tuple[Any, Any]:
        """The variance and value of a Gaussian measurement that would teach what `value` does.

        Given the field's `mean` and `variance` beforehand, it moves that mean exactly as far as
        the mixture does. To first order it leaves the same variance too, but never more than
        there was. For a single class nothing changes.
        """
        residual, precision = value - mean, 1 / (self.variance + variance)
        exponent = self.log_weight - 0.5 * precision * residual**2
        largest = xp.ceil(exponent.max(axis=0))  # rounded, so that it has no derivative
        share = xp.exp(exponent - largest) * xp.sqrt(precision) * precision
        total = share.sum(axis=0)
        noise = xp.sum(share * self.variance, axis=0) / total
        # The mean precision less that of the mean variance, in a form in which nothing cancels.
        spread = xp.sum(share * precision * (self.variance - noise) ** 2, axis=0) / total
        doubt = spread * (residual / (noise + variance)) ** 2
        return noise + doubt * (noise + variance), value + doubt * residual

    def log_density(self, value: Any) -> Any:
        """The log density of each row's `value`."""
        terms = self.log_weight - 0.5 * (
            value**2 / self.variance + np.log(2 * np.pi * self.variance)
        )
        return logsumexp(terms, axis=0)

    def draw(self, rng: np.random.Generator) -> Any:
        """A value for each row."""
        chosen = np.argmax(self.log_weight + rng.gumbel(size=self.variance.shape), axis=0)
        return rng.normal(0, np.sqrt(np.take_along_axis(self.variance, chosen[None], 0)[0]))

    def within(self, value: Any) -> Any:
        """The probability of lying closer to zero than `value`."""
        inside = erf(np.abs(value) / np.sqrt(2 * self.variance))
        return np.sum(np.exp(self.log_weight) * inside, axis=0)


def gaussian(variance: Any, xp: Any = np) -> Classes:
    """A Gaussian for each row, with as many classes as the other laws."""
    ones = xp.ones_like(variance) * np.ones(_FIRST.shape)
    return Classes(variance * ones, np.where(_FIRST, 0, NEVER) * ones)


def _tail_weights(dof: Any, xp: Any) -> Any:
    distance = (np.log(_TAIL_FACTORS) + 1 / _TAIL_FACTORS - 1)[:, None]
    logits = np.log(_TAIL_WIDTHS)[:, None] - dof / 2 * distance
    return logits - xp.log(xp.sum(xp.exp(logits), axis=0))


@cache
def _half_width_polynomial() -> Any:
    """The log of that mixture's 68.27% half-width over its scale, against 2 / (1 + dof) − 1."""
    x = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    law = Classes(_TAIL_FACTORS[:, None], _tail_weights(2 / (x + 1) - 1, np))
    log_width, step = np.zeros(len(x)), 4.0
    while step > _PRECISION:
        log_width += np.where(law.within(np.exp(log_width)) < ONE_SIGMA, step, -step)
        step /= 2
    return chebyshev.cheb2poly(chebyshev.chebfit(x, log_width, _DEGREE))[::-1]
