"""The rows' mixtures in `multiscale_model`, and their derivatives, as compiled loops.

Each follows its namesake in that model, with all of a row's classes side by side in two rows of
lanes. A class's variance is linear in the square of the quoted error, so one small table holds the
classes of every kind of row. The derivatives are by that table.
"""

import math
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import largest, load_two, maximum, sqrt, store, total

#: The table has three sets of classes for each kind: those of a source's best row, and for a
#: repeated row its usual class of noise, in every lane, and its unusual ones.
_BEST, _USUAL, _UNUSUAL = range(3)

#: Each set has the variance of φ_e, that of the noise at zero error, its slope, and the log weight.
_SET, _KIND = 4 * 2, 3 * 4 * 2  # rows of lanes

_LEAST_EXPONENT, _HALVINGS = -60.0, 7  # a smaller share is lost in rounding
#: The exponential of an argument halved so often, which squaring undoes.
_TAYLOR = tuple(0.5 ** (_HALVINGS * n) / math.factorial(n) for n in range(11, -1, -1))
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_compiled = compiled(error_model="numpy")


@inlined
def _exp(exponent: Any) -> Any:
    """Of lanes that are at most zero."""
    exponent = maximum(exponent, _LEAST_EXPONENT)
    found = exponent * _TAYLOR[0] + _TAYLOR[1]
    for power in range(2, len(_TAYLOR)):
        found = found * exponent + _TAYLOR[power]
    for _ in range(_HALVINGS):
        found *= found
    return found


@inlined
def _classes(table: Floats, kind: int, which: int, error: float) -> tuple[Any, Any, Any]:
    """The whole variances, the noise's part in them, and the log weights."""
    first = kind * _KIND + which * _SET
    noise = load_two(table, first + 2) + load_two(table, first + 4) * (error * error)
    return load_two(table, first) + noise, noise, load_two(table, first + 6)


@inlined
def _add(
    sums: Floats, kind: int, which: int, error: float, by_variance: Any, by_noise: Any, by_log: Any
) -> None:
    """The transpose of `_classes`."""
    first, by_noise = kind * _KIND + which * _SET, by_variance + by_noise
    store(sums, first, load_two(sums, first) + by_variance)
    store(sums, first + 2, load_two(sums, first + 2) + by_noise)
    store(sums, first + 4, load_two(sums, first + 4) + by_noise * (error * error))
    store(sums, first + 6, load_two(sums, first + 6) + by_log)


@inlined
def _by_variance(precision: Any, residual: Any) -> Any:
    """The derivative of a Gaussian's log density by its variance."""
    return 0.5 * precision * (precision * (residual * residual) - 1.0)


@inlined
def _shares(variance: Any, log_weight: Any, residual: float, held: float) -> tuple[Any, ...]:
    """The precisions, shares, noise and spread of `Classes.as_neighbour`."""
    precision = 1.0 / (variance + held)
    exponent = log_weight - precision * (0.5 * residual * residual)
    share = _exp(exponent - largest(exponent)) * sqrt(precision) * precision
    share *= 1.0 / total(share)
    noise = total(share * variance)
    return (
        precision,
        share,
        noise,
        total(share * precision * (variance - noise) * (variance - noise)),
    )


@_compiled
def as_neighbours(
    table: Floats, kinds: Ints, errors: Floats, rm: Floats, mean: Floats, held: Floats
) -> Floats:
    """`Classes.as_neighbour` of the best rows, whose field has the variance `held`."""
    found = np.empty((2, len(rm)))
    for i in range(len(rm)):
        variance, _, log_weight = _classes(table, kinds[i], _BEST, errors[i])
        residual = rm[i] - mean[i]
        _, _, noise, spread = _shares(variance, log_weight, residual, held[i])
        doubt = spread * (residual / (noise + held[i])) ** 2
        found[0, i], found[1, i] = noise + doubt * (noise + held[i]), rm[i] + doubt * residual
    return found


@_compiled
def pull_back_neighbours(
    table: Floats,
    kinds: Ints,
    errors: Floats,
    rm: Floats,
    mean: Floats,
    held: Floats,
    cotangents: Floats,
    sums: Floats,
) -> None:
    """Add to `sums` what follows from the derivatives by those log variances and values."""
    for i in range(len(rm)):
        variance, _, log_weight = _classes(table, kinds[i], _BEST, errors[i])
        residual = rm[i] - mean[i]
        precision, share, noise, spread = _shares(variance, log_weight, residual, held[i])
        whole, gap = noise + held[i], variance - noise
        doubt, pull = spread * (residual / whole) ** 2, precision * gap
        by_taken = cotangents[i, 0] / (noise + doubt * whole)
        by_doubt = by_taken * whole + cotangents[i, 1] * residual
        by_spread = by_doubt * (residual / whole) ** 2
        by_noise = by_taken * (1 + doubt) - 2 * by_doubt * doubt / whole
        by_noise -= 2 * by_spread * total(share * pull)
        by_log = share * (by_noise * gap + by_spread * (pull * gap - spread))
        by_variance = by_log * (_by_variance(precision, residual) - precision)
        by_variance += share * (by_noise + by_spread * pull * (2.0 - pull))
        _add(sums, kinds[i], _BEST, errors[i], by_variance, 0.0, by_log)


@inlined
def _posterior(variance: Any, log_weight: Any, residual: float) -> tuple[Any, ...]:
    """The classes' precisions and probabilities, and the parts of the log density."""
    precision = 1.0 / variance
    exponent = log_weight - precision * (0.5 * residual * residual)
    top = largest(exponent)
    chances = _exp(exponent - top) * sqrt(precision)
    whole = total(chances)
    return precision, chances * (1.0 / whole), exponent - top, top, whole


@_compiled
def best_rows(
    table: Floats,
    kinds: Ints,
    errors: Floats,
    rm: Floats,
    moments: Floats,
    by_moments: Floats,
    sums: Floats,
) -> float:
    """The log density of the site `rm`. It fills `by_moments`, and adds to `sums`."""
    found = 0.0
    for i in range(len(rm)):
        variance, _, log_weight = _classes(table, kinds[i], _BEST, errors[i])
        residual = rm[i] - moments[i, 0]
        precision, chances, _, top, whole = _posterior(
            variance + moments[i, 1], log_weight, residual
        )
        by_variance = chances * _by_variance(precision, residual)
        by_moments[i, 0], by_moments[i, 1] = (
            residual * total(chances * precision),
            total(by_variance),
        )
        _add(sums, kinds[i], _BEST, errors[i], by_variance, 0.0, chances)
        found += top + np.log(whole) - _HALF_LOG_2PI
    return found


@_compiled
def repeated_rows(
    table: Floats,
    best: tuple[Ints, Floats, Floats],
    again: tuple[Ints, Floats, Floats],
    sources: Ints,
    moments: Floats,
    by_moments: Floats,
    sums: Floats,
) -> float:
    """The log density of the site `rm_repeat`. It adds to `by_moments` and `sums`.

    Args:
        best, again: the kinds, errors and RMs of all best rows, and of the repeated ones.
        sources: of the repeated ones.
    """
    found = 0.0
    for row, i in enumerate(sources):
        kind, error, change = again[0][row], again[1][row], again[2][row] - best[2][i]
        variance, noise, log_weight = _classes(table, best[0][i], _BEST, best[1][i])
        miss = best[2][i] - moments[i, 0]
        precision, chances, exponent, _, whole = _posterior(
            variance + moments[i, 1], log_weight, miss
        )
        share = noise * precision
        left, mean_share = noise * (1.0 - share), total(chances * share)
        gap = share - mean_share
        scatter = left + gap * gap * (miss * miss)

        # The usual noise beside each class of the best row, and the others beside one Gaussian.
        added, _, log_usual = _classes(table, kind, _USUAL, error)
        near, usual = change + share * miss, 1.0 / (left + added)
        added, _, log_other = _classes(table, kind, _UNUSUAL, error)
        far, other = change + mean_share * miss, 1.0 / (total(chances * scatter) + added)
        log_usual += exponent - 0.5 * usual * near * near
        log_other -= other * (0.5 * far * far)
        top = max(largest(log_usual), largest(log_other))
        of_usual = _exp(log_usual - top) * sqrt(usual * precision) * (1.0 / whole)
        of_other = _exp(log_other - top) * sqrt(other)
        density = total(of_usual + of_other)
        found += top + np.log(density) - _HALF_LOG_2PI

        of_usual, of_other = of_usual * (1.0 / density), of_other * (1.0 / density)
        by_usual, by_other = (
            of_usual * _by_variance(usual, near),
            of_other * _by_variance(other, far),
        )
        _add(sums, kind, _USUAL, error, by_usual, 0.0, of_usual)
        _add(sums, kind, _UNUSUAL, error, by_other, 0.0, of_other)
        by_near, by_far = 0.0 - of_usual * usual * near, -far * total(of_other * other)
        by_scatter = chances * total(by_other)
        by_left, by_gap = by_usual + by_scatter, 2.0 * miss * by_scatter * gap
        by_share = miss * (by_near + by_far * chances + by_gap) - by_left * noise
        by_log = of_usual + chances * share * (by_far * miss) + by_scatter * scatter
        by_log -= chances * total(by_log)
        by_variance = by_log * _by_variance(precision, miss) - by_share * share * precision
        by_noise = by_left * (1.0 - share) + by_share * precision
        _add(sums, best[0][i], _BEST, best[1][i], by_variance, by_noise, by_log)
        by_miss = by_near * share + by_gap * gap - by_log * precision * miss
        by_moments[i, 0] -= total(by_miss) + by_far * mean_share
        by_moments[i, 1] += total(by_variance)
    return found
