"""What a catalogue does to a measured RM before it reports it: wraps, and a gap.

A catalogue with the step P knows an RM only modulo P, and reports one of its branches. Its choice
is taken to say nothing of the sky, so a reported y has the likelihood Σ_k p(y − k P).

A catalogue with a gap leaves out the RMs within it. So a row's density is divided by its own chance
S of lying outside the gap. `xp` is NumPy or `jax.numpy`.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.factored import AnyMixture
from ppl_faraday.kernels.mixture import Mixture, match_moments, special

#: Added to S, which keeps a row finite that is predicted far within the gap.
_LEAST_CHANCE = 1e-12

#: The Gauss–Hermite rule of `allowing_for_gaps`, for a standard normal; each of shape (nodes, 1).
_NODES, _WEIGHTS = np.array(np.polynomial.hermite_e.hermegauss(7))[..., None]

#: A gap may multiply a row's information by no less and no more. So few nodes resolve no more.
_INFORMATION_RANGE = 0.1, 10


class Reporting(NamedTuple):
    """How some rows were reported. Few have a gap, so those are listed apart.

    Attributes:
        step: each row's P, or 0; shape (rows,). It is None if no row has one.
        gapped: the rows that have a gap.
        ends: the lower and the upper end of each one's gap; shape (2, gapped).
        place: each row's place among the `gapped`, or −1.
    """

    step: Any
    gapped: Ints
    ends: Floats
    place: Ints

    @classmethod
    def of(cls, step: Floats, gap: Floats) -> "Reporting":
        """From each row's step, and the ends of its gap, of shape (rows, 2)."""
        has_gap = gap[:, 0] < gap[:, 1]
        place = np.where(has_gap, np.cumsum(has_gap) - 1, -1)
        return cls(step if step.any() else None, np.flatnonzero(has_gap), gap[has_gap].T, place)

    @classmethod
    def plain(cls, rows: int) -> "Reporting":
        """That of rows without a step or a gap."""
        return cls.of(np.zeros(rows), np.zeros((rows, 2)))

    def of_rows(self, rows: Any) -> "Reporting":
        """That of some of the rows, in NumPy."""
        gap = np.vstack([self.ends.T, np.zeros(2)])[self.place[rows]]
        return Reporting.of(np.zeros(len(gap)) if self.step is None else self.step[rows], gap)

    def log_chance_of_branch(self, rm: Floats) -> Any:
        """About the log chance that a catalogue reports this branch of each RM, and not another.

        It says nothing of the sky, but makes a proper density of the likelihood, as a score needs.
        The chances fall as exp(−8 |y| / P), roughly as those of NVSS do.
        """
        if self.step is None:
            return 0.0
        steps = rm / np.where(self.step > 0, self.step, 1)
        branches = steps - np.round(steps) + np.arange(-2, 3)[:, None]
        log_chance = -8 * np.abs(steps) - np.log(np.exp(-8 * np.abs(branches)).sum(axis=0))
        return np.where(self.step > 0, log_chance, 0)

    def wraps(self, rm: Any, centre: Any, xp: Any = np) -> Any:
        """The whole number k for which rm − k P is nearest to `centre`; 0 without a step."""
        if self.step is None:
            return xp.zeros_like(rm)
        has_step = self.step > 0
        return has_step * xp.round((rm - centre) / xp.where(has_step, self.step, 1))

    def unwrapped(self, rm: Any, centre: Any, xp: Any = np) -> Any:
        """Each RM on the branch that is nearest to `centre`."""
        return rm if self.step is None else rm - self.step * self.wraps(rm, centre, xp)

    def with_branches(self, mixture: AnyMixture, xp: Any = np) -> AnyMixture:
        """The mixture with a class for each of the two nearest other branches, if there are any."""
        return mixture if self.step is None else mixture.with_branches(self.step, xp)

    def for_all_rows(self, of_gapped: Any, otherwise: float, xp: Any = np) -> Any:
        """Values of the `gapped` rows, with one value for all others; shape (rows,)."""
        return xp.append(of_gapped, otherwise)[self.place]


class Reported(NamedTuple):
    """The distribution of some rows' RMs as they were reported.

    Attributes:
        measured: their distribution before that.
    """

    measured: AnyMixture
    reporting: Reporting

    def unwrapped(self, rm: Any, xp: Any = np) -> Any:
        """Each RM on the branch that is nearest to its prediction."""
        return self.reporting.unwrapped(rm, self.measured.centre(xp), xp)

    def log_density(self, rm: Any, xp: Any = np) -> Any:
        """log (Σ_k p(y − k P) / S) at each row's RM y, of shape (..., rows).

        The classes of a linked row have means of their own, and each takes the branch that is
        nearest to its own. With one branch for all, the density would jump where that changes.
        """
        branches, step = self.reporting.with_branches(self.measured, xp), self.reporting.step
        rm = self.unwrapped(rm, xp)
        if step is not None and isinstance(branches, Mixture):
            is_own = np.arange(len(branches.mean)) < len(self.measured.log_weight)
            wraps = is_own[:, None] * self.reporting.wraps(rm[..., None, :], branches.mean, xp)
            branches = branches._replace(mean=branches.mean + step * wraps)
        return branches.log_density(rm, xp) - self.log_chance_outside(xp)

    def log_chance_outside(self, xp: Any = np) -> Any:
        """log S of each row."""
        gapped, ends = self.reporting.gapped, self.reporting.ends
        if not len(gapped):
            return 0.0
        chance = _chance_outside(self.measured.of_rows(gapped).expanded(xp), ends, xp)
        return self.reporting.for_all_rows(xp.log(chance), 0.0, xp)

    def within_gap(self, rm: Floats) -> Any:
        """Whether each RM lies within its row's gap."""
        lower, upper = (self.reporting.for_all_rows(end, 0.0) for end in self.reporting.ends)
        return (lower < rm) & (rm < upper)

    def _below_and_within(self, measured: Mixture, xp: Any) -> tuple[Any, Any]:
        """Each class's chance of lying below its row's gap, and within it; (classes, rows)."""
        lower, upper = (self.reporting.for_all_rows(end, 0.0, xp) for end in self.reporting.ends)
        below = measured.below_by_class(lower, xp)
        return below, measured.below_by_class(upper, xp) - below

    def below(self, rm: Any, xp: Any = np) -> Any:
        """The probability of an RM below each row's, which is first unwrapped."""
        measured = self.measured.expanded(xp)
        below = measured.below_by_class(self.unwrapped(rm, xp), xp)
        weight = xp.exp(measured.log_weight)
        if not len(self.reporting.gapped):
            return xp.sum(weight * below, axis=0)
        below_gap, within = self._below_and_within(measured, xp)
        below -= xp.clip(below - below_gap, 0, within)
        return xp.sum(weight * below, axis=0) / xp.sum(weight * (1 - within), axis=0)

    def quantile_draw(self, for_class: Any, for_value: Any, xp: Any = np) -> Any:
        """An unwrapped RM outside the gap for each row, from uniform numbers; (..., rows)."""
        measured = self.measured.expanded(xp)
        if not len(self.reporting.gapped):
            return measured.quantile_draw(for_class, for_value, xp)
        below, within = self._below_and_within(measured, xp)
        outside = xp.log(1 - within + _LEAST_CHANCE)
        kept = measured._replace(log_weight=measured.log_weight + outside)
        chosen = kept.chosen_class(for_class, xp), xp.arange(below.shape[1])
        share = for_value * (1 - within[chosen])
        share = share + within[chosen] * (share > below[chosen])
        return kept.quantile_draw(for_class, share, xp)


def _chance_outside(mixture: Mixture, ends: Any, xp: Any) -> Any:
    """S = Σ_c w_c [Φ((lower − μ_c) / √v_c) + Φ((μ_c − upper) / √v_c)], of shape (..., rows).

    Args:
        ends: the lower and the upper end of each row's gap; shape (2, ..., rows).
    """
    scale = 1 / xp.sqrt(2 * mixture.variance)
    below = special(xp).erfc((mixture.mean - ends[0][..., None, :]) * scale)  # 2 Φ(−x) is
    above = special(xp).erfc((ends[1][..., None, :] - mixture.mean) * scale)  # erfc(x / √2)
    return xp.sum(xp.exp(mixture.log_weight) * (below + above), axis=-2) / 2 + _LEAST_CHANCE


def as_measurement(
    scatter: AnyMixture, reporting: Reporting, rm: Any, mean: Any, variance: Any, xp: Any = np
) -> tuple[Any, Any]:
    """`match_moments` for reported RMs: the variance and value of a Gaussian measurement.

    Args:
        scatter: the distribution of φ_e plus the noise.
        mean, variance: the prediction of each RM, without that scatter.
    """
    rm = reporting.unwrapped(rm, mean + scatter.centre(xp), xp)
    noise, value = match_moments(reporting.with_branches(scatter, xp), rm, mean, variance, xp)
    return allowing_for_gaps(scatter, reporting, (noise, value), (mean, variance), xp)


def allowing_for_gaps(
    scatter: AnyMixture, reporting: Reporting, measurement: Any, prediction: Any, xp: Any = np
) -> tuple[Any, Any]:
    """The variance and value of each Gaussian measurement, once its row's gap is allowed for.

    A gap divides a row's likelihood of the foreground φ by S(φ). Without that, the prediction
    N(m, s) and a measurement of variance n would give the posterior N(m₁, s₁). Gauss–Hermite
    quadrature gives the mean m₂ and the variance s₂ of N(m₁, s₁) / S. As in expectation
    propagation, the new measurement is the one that leads to those:

        n / n₂ = 1 + (s₁ / s₂ − 1) (s + n) / s,    value = m + (m₂ − m) (s + n₂) / s.

    The first is held within `_INFORMATION_RANGE`, so at its ends only the mean is matched.

    Args:
        scatter: the distribution of φ_e plus the noise.
        measurement, prediction: (n, value) and (m, s); each array of shape (rows,).
    """
    gapped = reporting.gapped
    if not len(gapped):
        return measurement
    noise, value, mean, variance = (x[gapped] for x in (*measurement, *prediction))
    variance = variance + 1e-6 * noise  # since a first prediction has none
    gain = variance / (variance + noise)
    std = xp.sqrt(gain * noise)  # √s₁
    foreground = mean + gain * (value - mean) + std * _NODES

    of_gapped = scatter.of_rows(gapped).expanded(xp)
    weight = _WEIGHTS / _chance_outside(of_gapped, reporting.ends[:, None] - foreground, xp)
    weight = weight / weight.sum(axis=0)
    shift = xp.sum(weight * _NODES, axis=0)  # (m₂ − m₁) / √s₁
    narrowing = xp.sum(weight * (_NODES - shift) ** 2, axis=0) + 1e-12  # s₂ / s₁, never 0

    new_noise = noise / xp.clip(1 + (1 / narrowing - 1) / gain, *_INFORMATION_RANGE)
    new_value = mean + (gain * (value - mean) + std * shift) * (variance + new_noise) / variance
    return (
        measurement[0] * reporting.for_all_rows(new_noise / noise, 1.0, xp),
        measurement[1] + reporting.for_all_rows(new_value - value, 0.0, xp),
    )
