"""The distributions of φ_e and of a measurement's noise. Each is a mixture of Gaussians.

Every command takes them from `NoiseParameters`. `xp` is always NumPy or `jax.numpy`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.kernels.factored import FactoredMixture, Term
from ppl_faraday.kernels.mixture import NEVER, Mixture

#: A log width that counts as none.
NO_WIDTH = -30.0

#: f_c and A_c of `NoiseParameters.noise`. The last two classes cover nπ ambiguities of unknown
#: steps, and values that are simply wrong.
_NOISE_FACTORS = np.array([1.0, 16, 256, 1, 1])
_NOISE_ADDED = np.array([0.0, 0, 0, 400, 4000]) ** 2

#: τ_c of `student_mixture`, and the range Δ_c of log τ that each class stands for.
_TAIL_FACTORS = np.array([1, 0.25, 4, 16, 64, 400, 5000])
_TAIL_WIDTHS = np.log([4, 4, 4, 4, 5, 9, 12])


class Measurements(NamedTuple):
    """What the distributions of some rows depend on. Each has the shape (rows,).

    Attributes:
        group: each row's entry in the `NoiseParameters`, which is its catalogue's.
        error, trusted: its quoted error, and whether that is known to be right.
        log_polarisation, in_small_tile: as in `Conditions`.
    """

    group: Any
    error: Any
    trusted: Any
    log_polarisation: Any = 0.0
    in_small_tile: Any = False


class Scatter(NamedTuple):
    """All that some rows add to the foreground.

    Attributes:
        extragalactic, noise: the distributions of φ_e and of the noise. Both are a
            `FactoredMixture`, or once `expanded` a `Mixture`.
        own_share: the share of φ_e's variance that a component does not share with its host.
        shared_noise: the most that its noise can have in common with another component's, as a
            covariance.
    """

    extragalactic: Any
    noise: Any
    own_share: Any
    shared_noise: Any

    def expanded(self, xp: Any = np) -> "Scatter":
        """The same, with an entry for each class of each row."""
        extragalactic, noise = self.extragalactic.expanded(xp), self.noise.expanded(xp)
        return self._replace(extragalactic=extragalactic, noise=noise)

    def total(self, xp: Any = np) -> Any:
        """The distribution of φ_e plus the noise."""
        return self.extragalactic.plus(self.noise, xp)


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseParameters:
    """The parameters of φ_e and of the noise, for each group of rows. A group is a catalogue.

    Each has the shape (groups,) unless it says otherwise, and several sets of parameters lie along
    one more first axis. A fit stores every field under its name. A field's default is its value in
    the fits that were saved before it existed.

    Attributes:
        log_sigma_e: σ_e is the half-width of the interval that holds 68.27% of φ_e, apart from
            the extreme sight lines.
        log_dof, log_extreme: as in `student_mixture`.
        log_own_share: the share of φ_e's variance that is a component's own. The rest is common to
            the components of its host.
        log_error_scale, log_floor: an untrusted row's noise variance is scale² error² + floor².
        log_noise_correlation: that between the untrusted rows of two components of one host, as
            where their beams overlap.
        log_outlier_shares: the weights of the unusual classes of noise; shape (groups, classes).
        polarisation_index: σ_e and the floor go as this power of a row's polarisation. The fields
            above give them at the catalogue's median polarisation.
        log_tile_scatter: the standard deviation of the offsets of the catalogue's tiles.
    """

    log_sigma_e: Any
    log_dof: Any
    log_extreme: Any
    log_own_share: Any = 0.0
    log_error_scale: Any
    log_floor: Any
    log_noise_correlation: Any = NO_WIDTH
    log_outlier_shares: Any
    polarisation_index: Any = 0.0
    log_tile_scatter: Any = NO_WIDTH

    def scatter(self, rows: Measurements, heavy: bool, xp: Any = np) -> Scatter:
        """The distributions of the rows' φ_e, which may have `heavy` tails, and of their noise."""
        correlation = xp.where(rows.trusted, 0, xp.exp(self.log_noise_correlation)[rows.group])
        return Scatter(
            extragalactic=self.extragalactic(rows, heavy, xp),
            noise=self.noise(rows, xp),
            own_share=xp.exp(self.log_own_share)[rows.group],
            shared_noise=correlation * self.usual_variance(rows, xp),
        )

    def extragalactic(self, rows: Measurements, heavy: bool, xp: Any = np) -> FactoredMixture:
        """The distribution of each row's φ_e: Student's t with `heavy` tails, else Gaussian."""
        if heavy:
            unit = student_mixture(self.log_dof, self.log_extreme, xp)
        else:
            unit = Mixture(np.ones((1, len(self.log_dof))), np.zeros((1, len(self.log_dof))))
        variance = Term(xp.tile(unit.variance, 2), self.variance_e(rows, xp))
        return FactoredMixture(self._kind(rows), xp.tile(unit.log_weight, 2), (variance,))

    def noise(self, rows: Measurements, xp: Any = np) -> FactoredMixture:
        """The distribution of each row's noise, which may be an outlier unless it is trusted.

        Class c has the mean 0 and the variance f_c n + A_c, where n is the `usual_variance`.
        """
        multiplied = Term(_NOISE_FACTORS[:, None], self.usual_variance(rows, xp))
        added = Term(_NOISE_ADDED[:, None], 1.0)
        return FactoredMixture(self._kind(rows), self._log_class_weights(xp), (multiplied, added))

    def _kind(self, rows: Measurements) -> Any:
        """Each row's column in the mixtures' tables. All groups come untrusted, then trusted."""
        return rows.group + len(self.log_sigma_e) * rows.trusted

    def _log_class_weights(self, xp: Any) -> Any:
        """Those of the usual class of noise and then of the others; shape (classes, kinds)."""
        log_usual = xp.log1p(-xp.exp(self.log_outlier_shares).sum(axis=1))
        untrusted = xp.vstack([log_usual, self.log_outlier_shares.T])
        trusted = np.full(untrusted.shape, NEVER)
        trusted[0] = 0
        return xp.hstack([untrusted, trusted])

    def _by_polarisation(self, rows: Measurements, xp: Any) -> Any:
        """The factor on each row's σ_e² and floor²."""
        return xp.exp(2 * self.polarisation_index[..., rows.group] * rows.log_polarisation)

    def variance_e(self, rows: Measurements, xp: Any = np) -> Any:
        """σ_e² of each row; shape (rows,), or (sets, rows)."""
        return xp.exp(2 * self.log_sigma_e)[..., rows.group] * self._by_polarisation(rows, xp)

    def usual_variance(self, rows: Measurements, xp: Any = np) -> Any:
        """The variance of each row's noise if it is no outlier; shape (rows,), or (sets, rows).

        It includes the offset of a tile that is too small to have a parameter.
        """
        squared_scale = xp.exp(2 * self.log_error_scale)[..., rows.group]
        squared_floor = xp.exp(2 * self.log_floor)[..., rows.group]
        learned = squared_scale * rows.error**2 + squared_floor * self._by_polarisation(rows, xp)
        of_tile = rows.in_small_tile * xp.exp(2 * self.log_tile_scatter)[..., rows.group]
        return xp.where(rows.trusted, rows.error**2, learned) + of_tile

    def by_name(self, xp: Any = np) -> dict[str, Any]:
        """The fields that have one number for each group, as users see them.

        A field such as `log_floor` is given as `floor`, its exponential.
        """
        return {
            name.removeprefix("log_"): xp.exp(values) if name.startswith("log_") else values
            for name, values in vars(self).items()
            if xp.ndim(values) == xp.ndim(self.log_sigma_e)
        }

    def with_value(self, name: str, values: Any, xp: Any = np) -> Self:
        """These parameters, with new values for one entry of `by_name`."""
        if hasattr(self, name):
            return replace(self, **{name: values})
        return replace(self, **{f"log_{name}": xp.maximum(xp.log(values), NO_WIDTH)})

    def map(self, function: Callable[..., Any], *others: Self) -> Self:
        """The result of `function` on each field, and on the same field of any `others`."""
        names = [field.name for field in fields(self)]
        results = {name: function(*(getattr(x, name) for x in (self, *others))) for name in names}
        return replace(self, **results)

    def table(self) -> Any:
        """All fields side by side on a last axis; shape (..., groups, columns)."""
        shape = *self.log_sigma_e.shape, -1
        return np.concatenate([np.reshape(x, shape) for x in vars(self).values()], axis=-1)

    def with_table(self, table: Any) -> Self:
        """The inverse of `table`, for any number of sets and groups."""
        columns, start = {}, 0
        for name, values in vars(self).items():
            own_shape = values.shape[self.log_sigma_e.ndim :]
            stop = start + int(np.prod(own_shape))
            columns[name] = table[..., start:stop].reshape(*table.shape[:-1], *own_shape)
            start = stop
        return replace(self, **columns)


def student_mixture(log_dof: Any, log_extreme: Any, xp: Any = np) -> Mixture:
    """φ_e / σ_e with heavy tails: Student's t, and a few extreme sight lines, as a cluster's.

    Student's t of scale s and ν degrees of freedom is N(0, τ s²) averaged over an inverse-gamma
    distribution of τ. Seven values τ_c stand in for that, with the weights

        w_c ∝ Δ_c τ_c^(−ν/2) exp(−ν / (2 τ_c)).

    The scale is set so that 68.27% of this mixture lies within ±1. The extreme sight lines are
    then spread evenly over the three widest classes. Without them, a few such sight lines would
    force ν down, and with it the width of the core.

    Args:
        log_dof, log_extreme: the logs of ν and of the odds of an extreme sight line; shape (n,).

    Returns:
        A mixture of shape (classes, n).
    """
    dof = xp.exp(log_dof)
    log_scale = -xp.polyval(_half_width_polynomial(), 2 / (1 + dof) - 1)
    extreme = np.where(_TAIL_FACTORS >= 64, -np.log(3), NEVER)[:, None]
    log_weight = xp.logaddexp(_log_tail_weights(dof, xp), log_extreme + extreme)
    variance = _TAIL_FACTORS[:, None] * xp.exp(2 * log_scale)
    return Mixture(variance, log_weight - xp.logaddexp(0, log_extreme))


def _log_tail_weights(dof: Any, xp: Any) -> Any:
    """log w_c of `student_mixture`."""
    distance = (np.log(_TAIL_FACTORS) + 1 / _TAIL_FACTORS - 1)[:, None]
    logits = np.log(_TAIL_WIDTHS)[:, None] - dof / 2 * distance
    return logits - xp.log(xp.sum(xp.exp(logits), axis=0))


@cache
def _half_width_polynomial() -> Any:
    """log(σ_e / s) of `student_mixture`, as a polynomial in 2 / (1 + ν) − 1.

    The function is smooth, so a polynomial gives JAX its derivative. It is fitted at Chebyshev's
    nodes.
    """
    nodes = np.cos(np.pi * (np.arange(60) + 0.5) / 60)
    log_weight = _log_tail_weights(2 / (nodes + 1) - 1, np)
    mixture = Mixture(_TAIL_FACTORS[:, None] * np.ones(len(nodes)), log_weight)
    log_width = np.log(mixture.half_width(ONE_SIGMA))
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, log_width, 16))[::-1]
