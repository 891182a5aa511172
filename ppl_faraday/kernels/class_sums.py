"""The compiled loop that sums the classes of a `FactoredMixture`, and its adjoint.

It knows no parameter of any model. For each row it is given every class's log weight log w_c,
variance V_c and residual r_c. With the precision p_c = 1 / V_c and the score g_c = p_c r_c, the
posterior probabilities of the classes are

    π_c = q_c / Σ q,    q_c = w_c √p_c exp(−g_c r_c / 2),

and the loop returns log Σ q, and the averages of p, g and g² over π.

A row's classes lie side by side in the vector registers that `lanes` describes. So their number is
a multiple of `WIDTH`, and a part is `WIDTH` of them. V and r are each a sum of terms, which come
as two C-contiguous arrays:

    tables      shape (kinds, terms, classes)
    scales      shape (terms, rows)

Class c of a row of kind k then has the value Σ_t tables[k, t, c] × scales[t, row].
"""

import math
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import compiled, inlined
from ppl_faraday.kernels.lanes import (
    WIDTH,
    largest,
    load,
    maximum,
    splat,
    sqrt,
    store,
    total,
    zeros,
)

#: exp(x) is the 512th power of exp(x / 512), whose Taylor coefficients these are, highest first.
_SQUARINGS = 9
_TAYLOR = tuple(1 / (512**n * math.factorial(n)) for n in range(8, -1, -1))

#: The least exponent. It counts as no weight, but stays clear of the slow subnormal numbers.
_FLOOR = -300.0

#: Each row's kind; log w, of shape (kinds, classes); the tables and scales of V; and those of r.
Inputs = tuple[Ints, Floats, Floats, Floats, Floats, Floats]

_compiled = compiled(error_model="numpy")


@inlined
def _exp(exponent: Any) -> Any:
    """exp(x) in every lane, for x ≤ 0. Its relative error is below 1e-11 down to x = −40."""
    x = maximum(_FLOOR, exponent)
    power = x * _TAYLOR[0] + _TAYLOR[1]
    for order in range(2, len(_TAYLOR)):
        power = power * x + _TAYLOR[order]
    for _ in range(_SQUARINGS):
        power *= power
    return power


@inlined
def _place(tables: Floats, kind: int, term: int, part: int) -> int:
    """The index in an array of lanes of one part of one kind's table for a term."""
    return (kind * tables.shape[1] + term) * (tables.shape[2] // WIDTH) + part


@inlined
def _sum_of_terms(tables: Floats, scales: Floats, kind: int, row: int, part: int) -> Any:
    """V or r, for one part of a row's classes."""
    value = splat(0.0)
    for term in range(len(scales)):
        value += load(tables, _place(tables, kind, term, part)) * scales[term, row]
    return value


@inlined
def _weigh(inputs: Inputs, row: int, chance: Floats, p: Floats, g: Floats) -> float:
    """Fill three arrays of lanes with one row's π, p and g, and return its log Σ q."""
    kinds, log_weight, variance_tables, variance_scales, residual_tables, residual_scales = inputs
    kind, parts, peak = kinds[row], len(chance), -np.inf
    for part in range(parts):
        precision = 1.0 / _sum_of_terms(variance_tables, variance_scales, kind, row, part)
        residual = _sum_of_terms(residual_tables, residual_scales, kind, row, part)
        exponent = load(log_weight, kind * parts + part) - 0.5 * precision * residual * residual
        peak = max(peak, largest(exponent))
        store(p, part, precision)
        store(g, part, precision * residual)
        store(chance, part, exponent)

    sums = splat(0.0)
    for part in range(parts):
        store(chance, part, _exp(load(chance, part) - peak) * sqrt(load(p, part)))
        sums += load(chance, part)
    sum_of_all = total(sums)
    for part in range(parts):
        store(chance, part, load(chance, part) * (1 / sum_of_all))
    return peak + math.log(sum_of_all)


@_compiled
def average_classes(inputs: Inputs, out: Floats) -> None:
    """Fill `out`, of shape (4, rows), with log Σ q, E[p], E[g] and E[g²]."""
    parts = inputs[1].shape[1] // WIDTH
    chance, p, g = zeros(parts), zeros(parts), zeros(parts)
    for row in range(out.shape[1]):
        out[0, row] = _weigh(inputs, row, chance, p, g)
        of_precision = of_score = of_square = splat(0.0)
        for part in range(parts):
            weighted_score = load(chance, part) * load(g, part)
            of_precision += load(chance, part) * load(p, part)
            of_score += weighted_score
            of_square += weighted_score * load(g, part)
        out[1, row] = total(of_precision)
        out[2, row] = total(of_score)
        out[3, row] = total(of_square)


@inlined
def _pull_back_terms(
    tables: Floats, scales: Floats, kind: int, row: int, by_value: Floats, outputs: Any
) -> None:
    """The adjoint of `_sum_of_terms`, from the derivatives `by_value` of all of a row's parts."""
    by_tables, by_scales = outputs
    for term in range(len(scales)):
        by_scale = splat(0.0)
        for part in range(len(by_value)):
            place = _place(tables, kind, term, part)
            by_scale += load(by_value, part) * load(tables, place)
            store(
                by_tables, place, load(by_tables, place) + load(by_value, part) * scales[term, row]
            )
        by_scales[term, row] = total(by_scale)


@_compiled
def pull_back_classes(
    inputs: Inputs,
    averages: Floats,
    cotangents: Floats,
    outputs: tuple[Floats, Floats, Floats, Floats, Floats],
) -> None:
    """The adjoint of `average_classes`: the gradient of a function f of its `averages`.

    Let l, a, b and d be the `cotangents`, the derivatives of f by log Σ q, E[p], E[g] and E[g²]. An
    average moves with its own terms, and with the probabilities. Through those,

        ∂f/∂log q_c = π_c h_c,    h = l + a (p − E[p]) + b (g − E[g]) + d (g² − E[g²]).

    Since ∂log q/∂V = (g² − p) / 2 and ∂log q/∂r = −g, and with u = b + 2 d g,

        ∂f/∂log w = π h,
        ∂f/∂V     = π (h (g² − p) / 2 − a p² − u p g),
        ∂f/∂r     = π (u p − h g).

    Args:
        outputs: receive the derivatives of f by each of the `inputs` but the first.
    """
    kinds, log_weight, variance_tables, variance_scales, residual_tables, residual_scales = inputs
    by_log_weight, parts = outputs[0], log_weight.shape[1] // WIDTH
    by_variance_tables, by_residual_tables = outputs[1], outputs[3]
    by_log_weight[:] = by_variance_tables[:] = by_residual_tables[:] = 0  # the rows add to these
    chances, precisions, scores = zeros(parts), zeros(parts), zeros(parts)
    by_variance, by_residual = zeros(parts), zeros(parts)
    for row, kind in enumerate(kinds):
        _weigh(inputs, row, chances, precisions, scores)
        a, b, d = cotangents[1, row], cotangents[2, row], cotangents[3, row]
        constant = cotangents[0, row]
        for which in range(1, 4):
            constant -= cotangents[which, row] * averages[which, row]
        for part in range(parts):
            chance, p, g = load(chances, part), load(precisions, part), load(scores, part)
            h = constant + a * p + b * g + d * g * g
            u = b + 2 * d * g
            place = kind * parts + part
            store(by_log_weight, place, load(by_log_weight, place) + chance * h)
            store(by_variance, part, chance * (0.5 * h * (g * g - p) - a * p * p - u * p * g))
            store(by_residual, part, chance * (u * p - h * g))
        _pull_back_terms(variance_tables, variance_scales, kind, row, by_variance, outputs[1:3])
        _pull_back_terms(residual_tables, residual_scales, kind, row, by_residual, outputs[3:5])
