"""`multiscale_model` with its observed sites summed into one factor, for the fit and for NUTS.

The priors and the laws are that model's own. Only the sum over the rows is compiled by hand, with
its gradient: XLA takes longer to compile the rows' mixtures than a small fit takes to run, and then
holds dozens of arrays of every class and row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ppl_faraday._types import Floats
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.kernels.mixture_loops import (
    as_neighbours,
    best_rows,
    pull_back_neighbours,
    repeated_rows,
)
from ppl_faraday.multiscale.amplitude import Amplitudes
from ppl_faraday.multiscale.noise import class_table
from ppl_faraday.multiscale.priors import parameter_prior
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import thread_share


def summed_model(problem: MultiscaleProblem) -> None:
    """The latent sites and the density of `multiscale_model`, with first derivatives."""
    amplitudes, law = parameter_prior(problem)
    table = class_table(law, problem.heavy, jnp)
    numpyro.factor("rows", _log_likelihood(problem, (*amplitudes, table)))


# NUTS tries wild steps while it tunes their size, and rejects those whose density is not finite.
@np.errstate(over="ignore", invalid="ignore")
def _with_gradient(
    problem: MultiscaleProblem, given: tuple[Floats, ...], value: Floats, *gradient: Floats
) -> None:
    amplitudes, table = Amplitudes(*given[:-1]), given[-1]
    rows, graph, features = problem.rows, problem.graph, problem.features
    best, again = problem.measured(rows.leader), problem.measured(rows.repeats)
    fields = features.fields(amplitudes.knots)
    amplitude = np.exp(features.combined(amplitudes, fields))
    noise, values = as_neighbours(table, *best, *problem.judged[:2])
    (moments, by_moments), by_table = np.empty((2, len(noise), 2)), gradient[-1]
    solutions, by_points = np.empty(graph.solutions_shape), np.empty((len(noise), BANDS + 2))
    by_table[...] = 0
    with thread_share(int(problem.threads)):
        graph.predict(amplitude, noise, values, moments, solutions)
        found, sources = (moments, by_moments, by_table), rows.source[rows.repeats]
        value[...] = best_rows(table, *best, *found)
        value += repeated_rows(table, best, again, sources, *found)
        graph.pull_back(amplitude, noise, solutions, by_moments, by_points)
    held = *problem.judged[:2], by_points[:, BANDS:].copy()
    pull_back_neighbours(table, *best, *held, by_table)
    parts = features.pull_back(amplitudes, fields, by_points[:, :BANDS])
    for output, part in zip(gradient[:-1], parts, strict=True):
        output[...] = part


@jax.custom_vjp
def _log_likelihood(problem: MultiscaleProblem, given: tuple[Any, ...]) -> jax.Array:
    return _forward(problem, given)[0]


def _forward(problem: MultiscaleProblem, given: tuple[Any, ...]) -> tuple[jax.Array, Any]:
    value, *gradient = on_host(_with_gradient, (1,), *(x.shape for x in given))(problem, given)
    return value[0], gradient


def _backward(gradient: Any, cotangent: jax.Array) -> tuple[None, tuple[Any, ...]]:
    return None, tuple(cotangent * part for part in gradient)


_log_likelihood.defvjp(_forward, _backward)
