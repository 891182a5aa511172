"""The distributions of φ_e and of a measurement's noise. Each is a scale mixture of Gaussians.

The multiscale model and the model of a population are both built from these. `xp` is always NumPy
or `jax.numpy`.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.kernels.lanes import WIDTH
from ppl_faraday.kernels.mixture import NEVER, ScaleMixture

#: f_c and A_c of `noise_mixture`. The last two classes cover nπ ambiguities, and values that are
#: simply wrong.
NOISE_FACTORS = np.array([1.0, 4, 16, 64, 256, 1, 1])
NOISE_ADDED = np.array([0.0, 0, 0, 0, 0, 400, 4000]) ** 2

#: The classes that count as outliers: those that make the error at least four times as large.
OUTLYING = (NOISE_FACTORS >= 16) | (NOISE_ADDED > 0)

#: A log width that counts as none.
NO_WIDTH = -30.0

#: τ_c of `student_mixture`, and the range Δ_c of log τ that each class stands for.
_TAIL_FACTORS = np.array([1, 0.25, 4, 16, 64, 400, 5000])
_TAIL_WIDTHS = np.log([4, 4, 4, 4, 5, 9, 12])

_ONLY_THE_FIRST = np.where(np.arange(len(NOISE_FACTORS))[:, None] == 0, 0, NEVER)


def noise_mixture(
    variance: Any, outlier_unit: Any, log_weights: Any, trusted: Any, xp: Any = np
) -> ScaleMixture:
    """The noise of some rows, which may be outliers unless they are `trusted`.

    Class c has the variance n + (f_c − 1) u + A_c. The first is the usual noise, of variance n.

    Args:
        variance, outlier_unit: n and u, each of shape (rows,).
        log_weights: of the classes, shape (classes, rows) or (classes, 1).
    """
    added = (NOISE_FACTORS[:, None] - 1) * outlier_unit
    log_weight = xp.where(trusted, _ONLY_THE_FIRST, log_weights)
    return ScaleMixture(variance + added + NOISE_ADDED[:, None], log_weight)


def gaussian_mixture(variance: Any, xp: Any = np) -> ScaleMixture:
    """A Gaussian for each row, with as many classes as the other mixtures."""
    ones = xp.ones_like(variance) * np.ones(_ONLY_THE_FIRST.shape)
    return ScaleMixture(variance * ones, _ONLY_THE_FIRST * ones)


def student_mixture(log_sigma_e: Any, log_dof: Any, log_extreme: Any, xp: Any = np) -> ScaleMixture:
    """φ_e with heavy tails: Student's t, and a few extreme sight lines such as a cluster's.

    Student's t of scale s and ν degrees of freedom is N(0, τ s²) averaged over an inverse-gamma
    distribution of τ. Seven values τ_c stand in for that, with the weights

        w_c ∝ Δ_c τ_c^(−ν/2) exp(−ν / (2 τ_c)).

    The scale is set so that 68.27% of this mixture lies within ±σ_e. The extreme sight lines are
    then spread evenly over the three widest classes. Without them, a few such sight lines would
    force ν down, and with it the width of the core.

    Args:
        log_sigma_e, log_dof, log_extreme: the logs of σ_e, ν and the odds of an extreme sight
            line, each of shape (n,).

    Returns:
        A mixture of shape (classes, n).
    """
    dof = xp.exp(log_dof)
    log_scale = log_sigma_e - xp.polyval(_half_width_polynomial(), 2 / (1 + dof) - 1)
    extreme = np.where(_TAIL_FACTORS >= 64, -np.log(3), NEVER)[:, None]
    log_weight = xp.logaddexp(_log_tail_weights(dof, xp), log_extreme + extreme)
    variance = _TAIL_FACTORS[:, None] * xp.exp(2 * log_scale)
    return ScaleMixture(variance, log_weight - xp.logaddexp(0, log_extreme))


def _log_tail_weights(dof: Any, xp: Any) -> Any:
    """log w_c of `student_mixture`."""
    distance = (np.log(_TAIL_FACTORS) + 1 / _TAIL_FACTORS - 1)[:, None]
    logits = np.log(_TAIL_WIDTHS)[:, None] - dof / 2 * distance
    return logits - xp.log(xp.sum(xp.exp(logits), axis=0))


@cache
def _half_width_polynomial() -> Any:
    """log(σ_e / s) of `student_mixture`, as a polynomial in 2 / (1 + ν) − 1.

    The function is smooth, so a polynomial gives JAX its derivative. It is fitted at Chebyshev's
    nodes, where bisection finds the half-width.
    """
    nodes = np.cos(np.pi * (np.arange(60) + 0.5) / 60)
    mixture = ScaleMixture(_TAIL_FACTORS[:, None], _log_tail_weights(2 / (nodes + 1) - 1, np))
    log_width, step = np.zeros(len(nodes)), 4.0
    while step > 1e-9:
        log_width += np.where(mixture.within(np.exp(log_width)) < ONE_SIGMA, step, -step)
        step /= 2
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, log_width, 16))[::-1]


class NoiseParameters(NamedTuple):
    """The parameters of φ_e and of the noise, for each group of rows. A group is a catalogue.

    Each has the shape (groups,), but for the weights. The methods take each row's `group`, its
    quoted `error`, and whether that is `trusted`. The two that return a variance also work for
    several sets of parameters along a first axis.

    Attributes:
        log_sigma_e: σ_e is the half-width of the interval that holds 68.27% of φ_e, apart from
            the extreme sight lines.
        log_dof, log_extreme: as in `student_mixture`.
        log_error_scale, log_floor: an untrusted row's noise variance is scale² error² + floor².
        log_white_share: the outlier classes multiply scale² error², and this share of the white
            variance σ_e² + floor². Were it always the whole, outliers that grow with the error
            alone would pull σ_e down.
        log_own_share: the share of φ_e's variance that is a component's own. The rest is common to
            the components of its host.
        log_noise_correlation: that between the untrusted rows of two components of one host, as
            where their beams overlap.
        log_weights: of an untrusted row's classes of noise; shape (groups, classes).
    """

    log_sigma_e: Any
    log_dof: Any
    log_extreme: Any
    log_error_scale: Any
    log_floor: Any
    log_white_share: Any
    log_own_share: Any
    log_noise_correlation: Any
    log_weights: Any

    def table(self) -> Any:
        """All parameters side by side, on a last axis."""
        return np.concatenate([np.stack(self[:-1], axis=-1), self.log_weights], axis=-1)

    @classmethod
    def of_table(cls, table: Any) -> "NoiseParameters":
        """The inverse of `table`."""
        scalars = len(cls._fields) - 1
        return cls._make([*np.moveaxis(table[..., :scalars], -1, 0), table[..., scalars:]])

    def variance_e(self, group: Any, xp: Any = np) -> Any:
        """σ_e² of each row."""
        return xp.exp(2 * self.log_sigma_e)[..., group]

    def measurement_variance(self, group: Any, error: Any, trusted: Any, xp: Any = np) -> Any:
        """The variance of each row's noise if it is no outlier. A trusted row's is error²."""
        scale, floor = (xp.exp(2 * x)[..., group] for x in (self.log_error_scale, self.log_floor))
        return xp.where(trusted, error**2, scale * error**2 + floor)

    def shared_noise(self, first: Any, second: Any, xp: Any = np) -> Any:
        """The covariance of the noise of two components, given as their group, error and trust.

        It is the correlation times the smaller variance, for untrusted rows of one catalogue.
        """
        smaller = xp.minimum(
            *(self.measurement_variance(g, e, t, xp) for g, e, t in (first, second))
        )
        alike = (first[0] == second[0]) & ~first[2] & ~second[2]
        return alike * xp.exp(self.log_noise_correlation)[first[0]] * smaller

    def measurement(self, group: Any, error: Any, trusted: Any, xp: Any = np) -> ScaleMixture:
        """The distribution of each row's noise."""
        white = xp.exp(2 * self.log_sigma_e) + xp.exp(2 * self.log_floor)
        slope, base = xp.exp(2 * self.log_error_scale), xp.exp(self.log_white_share) * white
        return noise_mixture(
            self.measurement_variance(group, error, trusted, xp),
            slope[group] * error**2 + base[group],
            self.log_weights.T[:, group],
            trusted,
            xp,
        )

    def extragalactic(self, group: Any, heavy: bool, xp: Any = np) -> ScaleMixture:
        """The distribution of each row's φ_e: Student's t with `heavy` tails, else Gaussian."""
        if not heavy:
            return gaussian_mixture(self.variance_e(group, xp), xp)
        return student_mixture(self.log_sigma_e, self.log_dof, self.log_extreme, xp).of_rows(group)

    def class_table(self, heavy: bool, xp: Any = np) -> Any:
        """The mixtures as `mixture_loops` takes them. A row's kind is 2 group + trusted.

        The noise's variance is linear in error², so the errors 0 and 1 describe every row.
        """
        group, trusted = np.divmod(np.arange(2 * len(self.log_sigma_e)), 2)
        source = self.extragalactic(group, heavy, xp)
        floor, unit = (self.measurement(group, error, trusted == 1, xp) for error in (0.0, 1.0))
        noise = floor.variance, unit.variance - floor.variance, floor.log_weight
        both = source.plus(ScaleMixture(0 * floor.variance, floor.log_weight), xp)
        noise_class = np.maximum(np.arange(len(both.variance)) - len(source.variance) + 1, 0)
        best = [both.variance, noise[0][noise_class], noise[1][noise_class], both.log_weight]
        usual = [x[0 * noise_class] for x in (0 * noise[0], *noise)]
        unusual = [x[1:] for x in (0 * noise[0], *noise)]
        sets, lanes = [], np.arange(2 * WIDTH)
        for numbers in best, usual, unusual:
            used = lanes < len(numbers[0])  # the other lanes repeat the first, and have no weight
            *variances, log_weight = (x[lanes * used] for x in numbers)
            sets.append(xp.stack([*variances, xp.where(used[:, None], log_weight, NEVER)]))
        return xp.moveaxis(xp.stack(sets), -1, 0)
