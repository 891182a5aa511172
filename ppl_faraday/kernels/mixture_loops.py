"""Compiled loops over the rows' scale mixtures, with their derivatives in reverse mode.

All classes of one row lie side by side in two rows of lanes. A class's variance is linear in the
square of the row's quoted error, so one small table describes the classes of every kind of row, and
the derivatives are taken with respect to that table. Its shape is (kinds, 3, 4, 2 WIDTH):

- Each kind has three sets of classes. The first is φ_e plus noise, for a source's best row. The
  others serve a second row of its host: its usual class of noise, in every lane, and its unusual
  ones.
- Each set has four numbers for each class: the variance of φ_e, the variance of the noise at zero
  error, the slope of that variance with the squared error, and the log weight.

A variable `by_x` holds ∂L/∂x, for the function L that is being differentiated. Every derivation
uses two facts. For a Gaussian of precision p = 1 / V and residual r,

    ∂ log N / ∂V = p (p r² − 1) / 2,    ∂ log N / ∂r = −p r.

And if q = softmax(ℓ), then ∂L/∂ℓ_c = q_c (∂L/∂q_c − Σ_d q_d ∂L/∂q_d).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import largest, load_two, maximum, sqrt, store, total

_BEST, _USUAL, _UNUSUAL = range(3)  # the sets of classes
_SET, _KIND = 4 * 2, 3 * 4 * 2  # their lengths in the table, in rows of lanes

_LEAST_EXPONENT, _HALVINGS = -60.0, 7  # a smaller share is lost in rounding
#: The Taylor series of exp(x / 2^halvings), whose repeated squaring gives exp(x).
_TAYLOR = tuple(0.5 ** (_HALVINGS * n) / math.factorial(n) for n in range(11, -1, -1))
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_compiled = compiled(error_model="numpy")


class Measurements(NamedTuple):
    """Some rows: each one's kind in the table, its quoted error and its RM; shape (rows,)."""

    kind: Ints
    error: Floats
    rm: Floats


@inlined
def _exp(exponent: Any) -> Any:
    """The exponential of lanes that are at most zero."""
    exponent = maximum(exponent, _LEAST_EXPONENT)
    series = exponent * _TAYLOR[0] + _TAYLOR[1]
    for power in range(2, len(_TAYLOR)):
        series = series * exponent + _TAYLOR[power]
    for _ in range(_HALVINGS):
        series *= series
    return series


@inlined
def _classes(table: Floats, kind: int, which: int, error: float) -> tuple[Any, Any, Any]:
    """One row's set of classes: their variances, the noise's part in those, and log weights."""
    first = kind * _KIND + which * _SET
    noise = load_two(table, first + 2) + load_two(table, first + 4) * (error * error)
    return load_two(table, first) + noise, noise, load_two(table, first + 6)


@inlined
def _pull_back_classes(
    by_table: Floats,
    kind: int,
    which: int,
    error: float,
    by_variance: Any,
    by_noise: Any,
    by_log_weight: Any,
) -> None:
    """Add the transpose of `_classes`, which is linear in the table, to `by_table`."""
    first, by_noise = kind * _KIND + which * _SET, by_variance + by_noise
    store(by_table, first, load_two(by_table, first) + by_variance)
    store(by_table, first + 2, load_two(by_table, first + 2) + by_noise)
    store(by_table, first + 4, load_two(by_table, first + 4) + by_noise * (error * error))
    store(by_table, first + 6, load_two(by_table, first + 6) + by_log_weight)


@inlined
def variance_score(precision: Any, residual: Any) -> Any:
    """∂ log N / ∂V."""
    return 0.5 * precision * (precision * (residual * residual) - 1.0)


@inlined
def _shares(variance: Any, log_weight: Any, residual: float, prior: float) -> tuple[Any, ...]:
    """p_c, q_c, n and S of `pull_back_matched`, for a field of the variance `prior`."""
    precision = 1.0 / (variance + prior)
    exponent = log_weight - precision * (0.5 * residual * residual)
    share = _exp(exponent - largest(exponent)) * sqrt(precision) * precision
    share *= 1.0 / total(share)
    noise = total(share * variance)
    spread = total(share * precision * (variance - noise) * (variance - noise))
    return precision, share, noise, spread


@_compiled
def match_moments(table: Floats, best: Measurements, mean: Floats, prior: Floats) -> Floats:
    """`ScaleMixture.match_moments` of the best rows, for a field of this mean and variance.

    Returns:
        The Gaussian measurements' variances and values; shape (2, sources).
    """
    matched = np.empty((2, len(mean)))
    for i in range(len(mean)):
        variance, _, log_weight = _classes(table, best.kind[i], _BEST, best.error[i])
        residual = best.rm[i] - mean[i]
        _, _, noise, spread = _shares(variance, log_weight, residual, prior[i])
        stretch = spread * (residual / (noise + prior[i])) ** 2
        matched[0, i] = noise + stretch * (noise + prior[i])
        matched[1, i] = best.rm[i] + stretch * residual
    return matched


@_compiled
def pull_back_matched(
    table: Floats,
    best: Measurements,
    mean: Floats,
    prior: Floats,
    cotangents: Floats,
    by_table: Floats,
) -> None:
    """The adjoint of `match_moments`, added to `by_table`.

    With the field's variance s and the residual r, the forward pass is

        p_c = 1 / (v_c + s),    q = softmax(ℓ),    ℓ_c = log w_c + log N(r; 0, 1 / p_c) + log p_c,
        n = Σ q_c v_c,    g_c = v_c − n,    S = Σ q_c p_c g_c²,    ε = S r² / (n + s)²,

    and its results are the variance t = n + ε (n + s) and the value y + ε r. Writing x̄ for ∂L/∂x,
    and going backward,

        ε̄ = t̄ (n + s) + ȳ r,    S̄ = ε̄ r² / (n + s)²,
        n̄ = t̄ (1 + ε) − 2 ε̄ ε / (n + s) − 2 S̄ Σ q_c p_c g_c,
        ℓ̄_c = q_c (n̄ g_c + S̄ (p_c g_c² − S)),
        v̄_c = ℓ̄_c (∂ log N / ∂V − p_c) + q_c (n̄ + S̄ p_c g_c (2 − p_c g_c)),

    and the derivative by log w_c is ℓ̄_c.

    Args:
        cotangents: the derivatives by each log t and by each value; shape (sources, 2).
    """
    for i in range(len(mean)):
        kind, error, residual = best.kind[i], best.error[i], best.rm[i] - mean[i]
        variance, _, log_weight = _classes(table, kind, _BEST, error)
        precision, share, noise, spread = _shares(variance, log_weight, residual, prior[i])
        whole, gap = noise + prior[i], variance - noise
        stretch, scaled_gap = spread * (residual / whole) ** 2, precision * gap
        by_matched = cotangents[i, 0] / (noise + stretch * whole)
        by_stretch = by_matched * whole + cotangents[i, 1] * residual
        by_spread = by_stretch * (residual / whole) ** 2
        by_noise = by_matched * (1 + stretch) - 2 * by_stretch * stretch / whole
        by_noise -= 2 * by_spread * total(share * scaled_gap)
        by_logit = share * (by_noise * gap + by_spread * (scaled_gap * gap - spread))
        by_variance = by_logit * (variance_score(precision, residual) - precision)
        by_variance += share * (by_noise + by_spread * scaled_gap * (2.0 - scaled_gap))
        _pull_back_classes(by_table, kind, _BEST, error, by_variance, 0.0, by_logit)


@inlined
def class_posterior(variance: Any, log_weight: Any, residual: float) -> tuple[Any, ...]:
    """The classes' posterior, given a residual.

    Returns:
        Their precisions p_c and probabilities; the exponents e_c = log w_c − p_c r² / 2 less the
        largest; that largest; and the sum Σ √p_c exp(e_c − largest).
    """
    precision = 1.0 / variance
    exponent = log_weight - precision * (0.5 * residual * residual)
    top = largest(exponent)
    terms = _exp(exponent - top) * sqrt(precision)
    norm = total(terms)
    return precision, terms * (1.0 / norm), exponent - top, top, norm


@_compiled
def best_rows(table: Floats, best: Measurements, moments: Floats, log_density: Floats) -> None:
    """Fill `log_density` with log Σ_c w_c N(y; m, v_c + s) for each source's best row y.

    Args:
        moments: the field's mean m and variance s at each source; shape (sources, 2).
    """
    for i in range(len(moments)):
        variance, _, log_weight = _classes(table, best.kind[i], _BEST, best.error[i])
        residual = best.rm[i] - moments[i, 0]
        _, _, _, top, norm = class_posterior(variance + moments[i, 1], log_weight, residual)
        log_density[i] = top + np.log(norm) - _HALF_LOG_2PI


@_compiled
def pull_back_best_rows(
    table: Floats,
    best: Measurements,
    moments: Floats,
    cotangents: Floats,
    by_table: Floats,
    by_moments: Floats,
) -> None:
    """The adjoint of `best_rows`. It adds to `by_table`, and fills `by_moments`.

    A mixture's score is its classes' scores, averaged with their posterior probabilities π_c. So
    the derivative is π_c by log w_c, π_c ∂ log N / ∂V by v_c, the sum of the latter by s, and
    (y − m) Σ π_c / (v_c + s) by m. Each is multiplied by the row's entry in `cotangents`.
    """
    for i in range(len(moments)):
        kind, error, residual = best.kind[i], best.error[i], best.rm[i] - moments[i, 0]
        variance, _, log_weight = _classes(table, kind, _BEST, error)
        precision, chance, _, _, _ = class_posterior(variance + moments[i, 1], log_weight, residual)
        by_log_weight = chance * cotangents[i]
        by_variance = by_log_weight * variance_score(precision, residual)
        by_moments[i, 0] = residual * total(by_log_weight * precision)
        by_moments[i, 1] = total(by_variance)
        _pull_back_classes(by_table, kind, _BEST, error, by_variance, 0.0, by_log_weight)


@_compiled
def second_rows(
    table: Floats,
    first: Measurements,
    second: Measurements,
    context: Floats,
    cotangents: Floats,
    log_density: Floats,
    by_table: Floats,
    by_context: Floats,
    by_rm: Floats,
) -> None:
    """The log density of each second row y₂ of a host, given its first row y₁, and its adjoint.

    The first row misses the field's mean by r. In its class c it has the total variance 1 / p_c,
    and the posterior probability π = softmax(ℓ). Of that variance, t_c = d + f v_c belongs to its
    component alone, where v_c is that of φ_e. The two rows' noise has the covariance q, which
    counts as part of their depth, and n_c is t_c plus the rest of the noise. The depth of the
    second component then is N(y₁ − a_c r, h_c), with a_c = n_c p_c and h_c = n_c (1 − a_c) + t_c.
    Over all classes it has the mean y₁ − a r, with a = Σ π_c a_c, and the variance H = Σ π_c k_c,
    with k_c = h_c + (a_c − a)² r². The rest of the second row's noise has the classes (u_j, m_j).
    With δ = y₂ − y₁,

        p(y₂) = u_0 Σ_c π_c N(δ + a_c r; 0, h_c + m_0) + Σ_{j > 0} u_j N(δ + a r; 0, H + m_j).

    Write x̄ for ∂L/∂x. Let U_c and O_j be the posterior shares of those terms, times the cotangent.
    They are the derivatives by the terms' log weights. Times the Gaussian's scores they give
    those by the terms' variances, V̄_c and W̄_j, and by their residuals, ē_c and, summed, ḡ. Then

        k̄_c = π_c Σ W̄_j,    h̄_c = V̄_c + k̄_c,
        ā_c = r (ē_c + ḡ π_c) + 2 r² k̄_c (a_c − a) − h̄_c n_c,
        b_c = U_c + ḡ r π_c a_c + k̄_c k_c,    ℓ̄_c = b_c − π_c Σ b,
        n̄_c = h̄_c (1 − a_c) + ā_c p_c,    t̄_c = n̄_c + h̄_c,    q̄ = −Σ n̄_c − Σ V̄_c − Σ W̄_j,
        ∂L/∂(1 / p_c) = ℓ̄_c ∂ log N / ∂V − ā_c a_c p_c,
        r̄ = Σ_c (ē_c a_c + 2 r k̄_c (a_c − a)² − ℓ̄_c p_c r) + ḡ a.

    H does not depend on a to first order, since Σ π_c (a_c − a) = 0.

    Args:
        context: for each pair, the field's mean and variance at the first row, d, f and q; shape
            (pairs, 5). Two rows of one component have d = f = q = 0.
        cotangents: the derivatives by each log density. If it is empty, only `log_density` is
            filled. Otherwise `by_context` and `by_rm` are too, and `by_table` is added to.
    """
    for row in range(len(context)):
        kind, error, change = second.kind[row], second.error[row], second.rm[row] - first.rm[row]
        variance, noise, log_weight = _classes(table, first.kind[row], _BEST, first.error[row])
        miss, variance_e, own_share = (
            first.rm[row] - context[row, 0],
            variance - noise,
            context[row, 3],
        )
        unshared = variance_e * own_share + context[row, 2]
        noise += unshared - context[row, 4]
        precision, chance, exponent, _, norm = class_posterior(
            variance + context[row, 1], log_weight, miss
        )
        share = noise * precision
        depth_variance, mean_share = noise * (1.0 - share) + unshared, total(chance * share)
        gap = share - mean_share
        scatter = depth_variance + gap * gap * (miss * miss)

        added, _, log_usual = _classes(table, kind, _USUAL, error)
        usual_residual = change + share * miss
        usual_precision = 1.0 / (depth_variance + added - context[row, 4])
        added, _, log_other = _classes(table, kind, _UNUSUAL, error)
        other_residual = change + mean_share * miss
        other_precision = 1.0 / (total(chance * scatter) + added - context[row, 4])
        log_usual += exponent - 0.5 * usual_precision * usual_residual * usual_residual
        log_other -= other_precision * (0.5 * other_residual * other_residual)
        top = max(largest(log_usual), largest(log_other))
        usual = _exp(log_usual - top) * sqrt(usual_precision * precision) * (1.0 / norm)
        other = _exp(log_other - top) * sqrt(other_precision)
        density = total(usual + other)
        log_density[row] = top + np.log(density) - _HALF_LOG_2PI
        if not len(cotangents):
            continue

        usual, other = usual * (cotangents[row] / density), other * (cotangents[row] / density)
        by_usual_variance = usual * variance_score(usual_precision, usual_residual)
        by_other_variance = other * variance_score(other_precision, other_residual)
        _pull_back_classes(by_table, kind, _USUAL, error, by_usual_variance, 0.0, usual)
        _pull_back_classes(by_table, kind, _UNUSUAL, error, by_other_variance, 0.0, other)
        by_usual_residual = 0.0 - usual * usual_precision * usual_residual
        by_other_residual = -other_residual * total(other * other_precision)
        by_rm[row] = total(by_usual_residual) + by_other_residual

        by_scatter = chance * total(by_other_variance)
        by_depth_variance, by_gap = by_usual_variance + by_scatter, 2.0 * miss * by_scatter * gap
        by_share = miss * (by_usual_residual + by_other_residual * chance + by_gap)
        by_share -= by_depth_variance * noise
        by_logit = usual + chance * share * (by_other_residual * miss) + by_scatter * scatter
        by_logit -= chance * total(by_logit)
        by_variance = by_logit * variance_score(precision, miss) - by_share * share * precision
        by_noise = by_depth_variance * (1.0 - share) + by_share * precision
        by_unshared = by_noise + by_depth_variance
        by_miss = by_usual_residual * share + by_gap * gap - by_logit * precision * miss
        by_context[row, 0] = -(total(by_miss) + by_other_residual * mean_share)
        by_context[row, 1] = total(by_variance)
        by_context[row, 2] = total(by_unshared)
        by_context[row, 3] = total(by_unshared * variance_e)
        by_context[row, 4] = -total(by_noise + by_usual_variance + by_other_variance)
        by_variance_e = by_unshared * own_share  # φ_e's variance is the whole less the noise's
        by_variance, by_noise = by_variance + by_variance_e, by_noise - by_variance_e
        _pull_back_classes(
            by_table, first.kind[row], _BEST, first.error[row], by_variance, by_noise, by_logit
        )


def second_log_density(
    table: Floats, first: Measurements, second: Measurements, context: Floats
) -> Floats:
    """The log densities of `second_rows`, without their derivatives."""
    table, log_density, nothing = np.ascontiguousarray(table), np.empty(len(context)), np.empty(0)
    no_table, no_context = np.empty((0,) * table.ndim), np.empty((0, 0))
    second_rows(table, first, second, context, nothing, log_density, no_table, no_context, nothing)
    return log_density
