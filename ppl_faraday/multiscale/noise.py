"""The multiscale model's law of φ_e and of the noise, each a mixture of zero-mean Gaussians.

In every function here, `xp` is NumPy or JAX's.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday._types import Ints
from ppl_faraday.kernels.lanes import WIDTH
from ppl_faraday.kernels.mixture import NEVER, ScaleMixture

#: A row's noise class adds (factor − 1) times the variance that `Law.log_white_share` describes,
#: or, for the last two, one that covers nπ ambiguities and values that are simply wrong.
NOISE_FACTORS = np.array([1.0, 4, 16, 64, 256, 1, 1])
NOISE_ADDED = np.array([0.0, 0, 0, 0, 0, 400, 4000]) ** 2

#: The classes that count as outliers: those that make the error at least four times as large.
OUTLYING = (NOISE_FACTORS >= 16) | (NOISE_ADDED > 0)

#: Student's t is a mixture of Gaussians; these are the variances, over its scale², that stand in.
_TAIL_FACTORS = np.array([1, 0.25, 4, 16, 64, 400, 5000])
_TAIL_WIDTHS = np.log([4, 4, 4, 4, 5, 9, 12])  # the range of log variance that each stands for

#: A log width that counts as none.
NO_WIDTH = -30.0

#: The extreme sight lines are spread evenly over the three widest classes.
_EXTREME = np.where(_TAIL_FACTORS >= 64, -np.log(3), NEVER)[:, None]


_FIRST = np.arange(len(NOISE_FACTORS))[:, None] == 0
#: The half-width is a smooth function of the degrees of freedom, so a polynomial of this degree
#: through so many nodes gives JAX its derivative. Each node is bisected this far.
_DEGREE, _NODES, _PRECISION = 16, 60, 1e-9


class NoiseParameters(NamedTuple):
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
    def of_table(cls, table: Any) -> "NoiseParameters":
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

    def noise(self, group: Any, error: Any, trusted: Any, xp: Any = np) -> "ScaleMixture":
        """The rows' noise."""
        core = self.noise_variance(group, error, trusted, xp)
        white = xp.exp(2 * self.log_sigma_e) + xp.exp(2 * self.log_floor)
        slope, base = xp.exp(2 * self.log_error_scale), xp.exp(self.log_white_share) * white
        added = (NOISE_FACTORS[:, None] - 1) * (slope[group] * error**2 + base[group])
        log_weight = xp.where(trusted, np.where(_FIRST, 0, NEVER), self.log_weights.T[:, group])
        return ScaleMixture(core + added + NOISE_ADDED[:, None], log_weight)

    def extragalactic(self, group: Any, heavy: bool, xp: Any = np) -> "ScaleMixture":
        """The rows' φ_e: Student's t if it has `heavy` tails, else Gaussian."""
        if not heavy:
            return gaussian(self.variance_e(group, xp), xp)
        dof = xp.exp(self.log_dof)
        log_scale = self.log_sigma_e - xp.polyval(_half_width_polynomial(), 2 / (1 + dof) - 1)
        variance = _TAIL_FACTORS[:, None] * xp.exp(2 * log_scale)[group]
        log_weight = xp.logaddexp(_tail_weights(dof, xp), self.log_extreme + _EXTREME)
        return ScaleMixture(variance, (log_weight - xp.logaddexp(0, self.log_extreme))[:, group])


def gaussian(variance: Any, xp: Any = np) -> ScaleMixture:
    """A Gaussian for each row, with as many classes as the other laws."""
    ones = xp.ones_like(variance) * np.ones(_FIRST.shape)
    return ScaleMixture(variance * ones, np.where(_FIRST, 0, NEVER) * ones)


def _tail_weights(dof: Any, xp: Any) -> Any:
    distance = (np.log(_TAIL_FACTORS) + 1 / _TAIL_FACTORS - 1)[:, None]
    logits = np.log(_TAIL_WIDTHS)[:, None] - dof / 2 * distance
    return logits - xp.log(xp.sum(xp.exp(logits), axis=0))


@cache
def _half_width_polynomial() -> Any:
    """The log of that mixture's 68.27% half-width over its scale, against 2 / (1 + dof) − 1."""
    x = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    law = ScaleMixture(_TAIL_FACTORS[:, None], _tail_weights(2 / (x + 1) - 1, np))
    log_width, step = np.zeros(len(x)), 4.0
    while step > _PRECISION:
        log_width += np.where(law.within(np.exp(log_width)) < ONE_SIGMA, step, -step)
        step /= 2
    return chebyshev.cheb2poly(chebyshev.chebfit(x, log_width, _DEGREE))[::-1]


def kinds_of(group: Ints, trusted: Any) -> Ints:
    """Each row's place in the table."""
    return (2 * group + trusted).astype(np.int32)


def class_table(law: NoiseParameters, heavy: bool, xp: Any = np) -> Any:
    """The table, of shape (kinds, sets, numbers, classes). `xp` is NumPy or JAX's."""
    group, trusted = np.divmod(np.arange(2 * len(law.log_sigma_e)), 2)
    source = law.extragalactic(group, heavy, xp)
    floor, unit = (law.noise(group, error, trusted == 1, xp) for error in (0.0, 1.0))
    noise = floor.variance, unit.variance - floor.variance, floor.log_weight
    both = source.plus(ScaleMixture(0 * floor.variance, floor.log_weight), xp)
    chosen = np.maximum(np.arange(len(both.variance)) - len(source.variance) + 1, 0)
    sets = (
        [both.variance, noise[0][chosen], noise[1][chosen], both.log_weight],
        [x[0 * chosen] for x in (0 * noise[0], *noise)],
        [x[1:] for x in (0 * noise[0], *noise)],
    )
    unused = np.broadcast_to(np.array([0, 1, 0, NEVER])[:, None, None], (4, 2 * WIDTH, len(group)))
    padded = [xp.concatenate([xp.stack(x), unused[:, len(x[0]) :]], axis=1) for x in sets]
    return xp.moveaxis(xp.stack(padded), -1, 0)
