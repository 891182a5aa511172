"""The compiled loop that sums the classes of a `FactoredMixture`, and its adjoint.

It knows no parameter of any model. For each row it is given every class's log weight log w_c,
variance V_c and residual r_c. With the precision p_c = 1 / V_c and the score g_c = p_c r_c, the
posterior probabilities of the classes are

    π_c = q_c / Σ q,    q_c = w_c √p_c exp(−g_c r_c / 2),

and the loop returns log Σ q, and the averages of p, g and g² over π.

V and r are each a sum of terms, which come as two C-contiguous arrays:

    tables      shape (kinds, terms, classes)
    scales      shape (terms, rows)

Class c of a row of kind k then has the value Σ_t tables[k, t, c] × scales[t, row].

A block is up to `WIDTH` rows of one kind. They share their tables, and lie side by side in the
vector registers that `lanes` describes.
"""

import math
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.compiling import allocating, compiled, inlined
from ppl_faraday.kernels.lanes import WIDTH, load, maximum, splat, sqrt, store, total, zeros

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


@allocating
def _blocks(kinds: Ints, count: int) -> Ints:
    """The rows of each block, padded with −1; shape (blocks, WIDTH). The kinds rise."""
    sizes = np.zeros(count, np.int64)
    for kind in kinds:
        sizes[kind] += 1
    place, blocks = np.empty(count, np.int64), 0
    for kind in range(count):
        place[kind] = blocks * WIDTH
        blocks += (sizes[kind] + WIDTH - 1) // WIDTH
    rows = np.full(blocks * WIDTH, -1, np.int64)
    for row, kind in enumerate(kinds):
        rows[place[kind]] = row
        place[kind] += 1
    return rows.reshape(blocks, WIDTH)


@inlined
def _gather(values: Floats, blocks: Ints, block: int, lanes: Floats) -> None:
    """Copy a block's columns of `values` into an array of lanes. Its first fills the spare ones."""
    for lane in range(WIDTH):
        row = np.uint64(max(blocks[block, lane], blocks[block, 0]))
        for field in range(len(values)):
            lanes[field, lane] = values[field, row]


@inlined
def _scatter(lanes: Floats, blocks: Ints, block: int, values: Floats) -> None:
    """The inverse of `_gather`."""
    for lane in range(WIDTH):
        if blocks[block, lane] >= 0:
            for field in range(len(values)):
                values[field, np.uint64(blocks[block, lane])] = lanes[field, lane]


@inlined
def _sum_of_terms(tables: Floats, kind: int, c: int, scales: Floats) -> Any:
    """V or r of class c, for a block whose `scales` are an array of lanes."""
    value = splat(0.0)
    for term in range(len(scales)):
        value += load(scales, term) * tables[kind, term, c]
    return value


@allocating
def _workspace(inputs: Inputs) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Arrays of lanes for a block's scales of V and of r, and for its q, p and g."""
    classes = inputs[1].shape[1]
    of_variance, of_residual = zeros(len(inputs[3])), zeros(len(inputs[5]))
    return of_variance, of_residual, zeros(classes), zeros(classes), zeros(classes)


@inlined
def _weigh(inputs: Inputs, blocks: Ints, block: int, workspace: Any) -> tuple[Any, Any]:
    """Fill the `workspace` for a block. Return Σ q, and the log of the unit in which q is given."""
    kinds, log_weight, variance_tables, variance_scales, residual_tables, residual_scales = inputs
    of_variance, of_residual, q, p, g = workspace
    kind, log_unit, sum_of_all = kinds[blocks[block, 0]], splat(-np.inf), splat(0.0)
    _gather(variance_scales, blocks, block, of_variance)
    _gather(residual_scales, blocks, block, of_residual)
    for c in range(len(q)):
        precision = 1.0 / _sum_of_terms(variance_tables, kind, c, of_variance)
        residual = _sum_of_terms(residual_tables, kind, c, of_residual)
        exponent = log_weight[kind, c] - 0.5 * precision * residual * residual
        log_unit = maximum(log_unit, exponent)
        store(p, c, precision)
        store(g, c, precision * residual)
        store(q, c, exponent)
    for c in range(len(q)):
        store(q, c, _exp(load(q, c) - log_unit) * sqrt(load(p, c)))
        sum_of_all += load(q, c)
    return sum_of_all, log_unit


@_compiled
def average_classes(inputs: Inputs, out: Floats) -> None:
    """Fill `out`, of shape (4, rows), with log Σ q, E[p], E[g] and E[g²]."""
    blocks, workspace, found = _blocks(inputs[0], len(inputs[1])), _workspace(inputs), zeros(4)
    _, _, q, p, g = workspace
    for block in range(len(blocks)):
        sum_of_all, log_unit = _weigh(inputs, blocks, block, workspace)
        store(found, 0, sum_of_all)
        for lane in range(WIDTH):
            found[0, lane] = math.log(found[0, lane])
        store(found, 0, load(found, 0) + log_unit)

        of_precision = of_score = of_square = splat(0.0)
        for c in range(len(q)):
            of_precision += load(q, c) * load(p, c)
            of_score += load(q, c) * load(g, c)
            of_square += load(q, c) * load(g, c) * load(g, c)
        store(found, 1, of_precision / sum_of_all)
        store(found, 2, of_score / sum_of_all)
        store(found, 3, of_square / sum_of_all)
        _scatter(found, blocks, block, out)


@inlined
def _pull_back_terms(
    tables: Floats, kind: int, by_value: Floats, scales: Floats, by_tables: Floats
) -> None:
    """The adjoint of `_sum_of_terms`, from the derivatives `by_value` of each class of a block.

    It adds to `by_tables`, which has a row of lanes for each entry of the tables, and replaces the
    `scales` by their derivatives.
    """
    for term in range(len(scales)):
        scale, by_scale = load(scales, term), splat(0.0)
        first = (kind * len(scales) + term) * len(by_value)
        for c in range(len(by_value)):
            by_scale += load(by_value, c) * tables[kind, term, c]
            store(by_tables, first + c, load(by_tables, first + c) + load(by_value, c) * scale)
        store(scales, term, by_scale)


@allocating
def _sum_lanes(lanes: Floats, out: Floats) -> None:
    """Fill the entries of `out` with the sums of the rows of lanes."""
    flat = out.reshape(-1)
    for row in range(len(lanes)):
        flat[row] = total(load(lanes, row))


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
    kinds, log_weight, variance_tables, _, residual_tables, _ = inputs
    blocks, workspace = _blocks(kinds, len(log_weight)), _workspace(inputs)
    of_variance, of_residual, q, precisions, scores = workspace
    by_log_weight = zeros(log_weight.size)
    by_variance_tables = zeros(variance_tables.size)
    by_residual_tables = zeros(residual_tables.size)
    by_variance, by_residual = zeros(len(q)), zeros(len(q))
    own_averages, own_cotangents, is_row = zeros(4), zeros(4), zeros(1)
    for block in range(len(blocks)):
        kind = kinds[blocks[block, 0]]
        for lane in range(WIDTH):
            is_row[0, lane] = blocks[block, lane] >= 0
        per_q = load(is_row, 0) / _weigh(inputs, blocks, block, workspace)[0]
        _gather(averages, blocks, block, own_averages)
        _gather(cotangents, blocks, block, own_cotangents)
        a, b, d = load(own_cotangents, 1), load(own_cotangents, 2), load(own_cotangents, 3)
        constant = load(own_cotangents, 0)
        for which in range(1, 4):
            constant -= load(own_cotangents, which) * load(own_averages, which)

        for c in range(len(q)):
            chance, p, g = load(q, c) * per_q, load(precisions, c), load(scores, c)
            h = constant + a * p + b * g + d * g * g
            u = b + 2 * d * g
            place = kind * len(q) + c
            store(by_log_weight, place, load(by_log_weight, place) + chance * h)
            store(by_variance, c, chance * (0.5 * h * (g * g - p) - a * p * p - u * p * g))
            store(by_residual, c, chance * (u * p - h * g))
        _pull_back_terms(variance_tables, kind, by_variance, of_variance, by_variance_tables)
        _pull_back_terms(residual_tables, kind, by_residual, of_residual, by_residual_tables)
        _scatter(of_variance, blocks, block, outputs[2])
        _scatter(of_residual, blocks, block, outputs[4])
    _sum_lanes(by_log_weight, outputs[0])
    _sum_lanes(by_variance_tables, outputs[1])
    _sum_lanes(by_residual_tables, outputs[3])
