"""The compiled loops of `CompiledLikelihood` as operations of JAX, each with its adjoint.

The first argument of each is data, which has no derivative. A variable `by_x` holds ∂L/∂x.
"""

from typing import Any

import jax
import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.kernels import mixture_loops
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.kernels.mixture_loops import Measurements
from ppl_faraday.multiscale.amplitude import LAYERS, Amplitudes
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import thread_share


def _on_host(function: Any, *shapes: tuple[int, ...]) -> Any:
    """`on_host` for a function whose arguments after the first are needed in double precision."""

    def doubled(array: np.ndarray) -> np.ndarray:
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    # NUTS tries wild steps while it tunes their size, and rejects any whose density is not finite.
    @np.errstate(over="ignore", invalid="ignore")
    def call(first: Any, *arguments: Any) -> None:
        function(first, *jax.tree.map(doubled, arguments))

    return on_host(call, *shapes)


def foreground(
    problem: MultiscaleProblem, best: Measurements, amplitudes: Amplitudes, table: Any
) -> tuple[jax.Array, jax.Array]:
    """The foreground at each source, given earlier ones.

    Returns:
        Its mean and variance, of shape (sources, 2), and each source's `semivariance`.
    """
    return _foreground((problem, best), amplitudes, table)


@jax.custom_vjp
def _foreground(data: Any, amplitudes: Amplitudes, table: Any) -> Any:
    return _foreground_forward(data, amplitudes, table)[0]


def _foreground_forward(data: Any, amplitudes: Amplitudes, table: Any) -> tuple[Any, Any]:
    def run(
        problem: MultiscaleProblem,
        best: Measurements,
        amplitudes: Amplitudes,
        table: Floats,
        moments: Floats,
        semivariance: Floats,
        layers: Floats,
        amplitude: Floats,
        variance: Floats,
        solutions: Floats,
    ) -> None:
        layers[...] = problem.features.layers(amplitudes.knots)
        np.exp(problem.features.combine(amplitudes, layers), out=amplitude)
        semivariance[...] = 0
        semivariance[problem.rows.companions] = problem.band_semivariances(amplitude).sum(axis=1)
        variance[...], value = mixture_loops.match_moments(table, best, *problem.frozen[:2])
        with thread_share(int(problem.threads)):
            problem.graph.predict(amplitude, variance, value, moments, solutions)

    problem, best = data
    size, inputs = len(best.rm), (problem, best, amplitudes, table)
    shapes = (size, LAYERS), (size, BANDS), (size,), problem.graph.solutions_shape
    moments, semivariance, *kept = _on_host(run, (size, 2), (size,), *shapes)(*inputs)
    return (moments, semivariance), (*inputs, *kept)


def _foreground_backward(saved: Any, cotangents: Any) -> tuple[None, Amplitudes, jax.Array]:
    """The chain rule through the three steps of the forward pass, last to first.

    The kriging gives the derivatives by each source's log amplitudes, and by the log variance and
    value with which it serves as a neighbour. The former go on to the amplitudes' parameters, and
    the latter through the moment matching to the table. A semivariance is a sum of squared
    amplitudes, so its derivative by a log amplitude is twice that band's part in it.
    """

    def run(
        problem: MultiscaleProblem,
        best: Measurements,
        amplitudes: Amplitudes,
        table: Floats,
        layers: Floats,
        amplitude: Floats,
        variance: Floats,
        solutions: Floats,
        by_moments: Floats,
        by_semivariance: Floats,
        by_table: Floats,
        *by_amplitudes: Floats,
    ) -> None:
        by_points, by_table[...] = np.empty((len(variance), BANDS + 2)), 0
        with thread_share(int(problem.threads)):
            problem.graph.pull_back(amplitude, variance, solutions, by_moments, by_points)
        companions = problem.rows.companions
        by_log = 2 * by_semivariance[companions, None] * problem.band_semivariances(amplitude)
        np.add.at(by_points[:, :BANDS], problem.rows.primary[companions], by_log)
        by_matched = by_points[:, BANDS:].copy()
        mixture_loops.pull_back_matched(table, best, *problem.frozen[:2], by_matched, by_table)
        parts = problem.features.pull_back(amplitudes, layers, by_points[:, :BANDS])
        for output, part in zip(by_amplitudes, parts, strict=True):
            output[...] = part

    amplitudes, table = saved[2:4]
    shapes = table.shape, *(part.shape for part in amplitudes)
    by_table, *by_amplitudes = _on_host(run, *shapes)(*saved, *cotangents)
    return None, Amplitudes(*by_amplitudes), by_table


_foreground.defvjp(_foreground_forward, _foreground_backward)


@jax.custom_vjp
def best_rows(best: Measurements, table: Any, moments: Any, rm: Any) -> jax.Array:
    """The log density of each source's best row, were `rm` its value; shape (sources,)."""
    return _best_forward(best, table, moments, rm)[0]


def _best_forward(best: Measurements, table: Any, moments: Any, rm: Any) -> tuple[jax.Array, Any]:
    def run(_: None, *arguments: Any) -> None:
        mixture_loops.best_rows(*arguments)

    inputs = table, best._replace(rm=rm), moments
    return _on_host(run, rm.shape)(None, *inputs)[0], inputs


def _best_backward(inputs: Any, cotangents: jax.Array) -> tuple[None, Any, Any, Any]:
    """The density depends on the RM less the mean, so their derivatives differ only in sign."""

    def run(_: None, *arguments: Any) -> None:
        arguments[-2][...] = 0
        mixture_loops.pull_back_best_rows(*arguments)

    table, _, moments = inputs
    by_table, by_moments = _on_host(run, table.shape, moments.shape)(None, *inputs, cotangents)
    return None, by_table, by_moments, -by_moments[:, 0]


best_rows.defvjp(_best_forward, _best_backward)


@jax.custom_vjp
def second_rows(rows: tuple[Measurements, Measurements], table: Any, context: Any, rm: Any) -> Any:
    """The log density of each second row given its first, were `rm` its value; shape (pairs,)."""
    return _second_forward(rows, table, context, rm)[0]


def _second_forward(rows: Any, table: Any, context: Any, rm: Any) -> tuple[jax.Array, Any]:
    def run(_: None, *arguments: Any) -> None:
        arguments[-1][...] = mixture_loops.second_log_density(*arguments[:-1])

    inputs = table, rows[0], rows[1]._replace(rm=rm), context
    return _on_host(run, rm.shape)(None, *inputs)[0], inputs


def _second_backward(inputs: Any, cotangents: jax.Array) -> tuple[None, Any, Any, Any]:
    def run(_: None, *arguments: Any) -> None:
        *inputs, by_table, by_context, by_rm = arguments
        by_table[...] = 0
        arguments = *inputs, np.empty(len(by_rm)), by_table, by_context, by_rm
        mixture_loops.second_rows(*arguments)

    shapes = inputs[0].shape, inputs[-1].shape, cotangents.shape
    by_table, by_context, by_rm = _on_host(run, *shapes)(None, *inputs, cotangents)
    return None, by_table, by_context, by_rm


second_rows.defvjp(_second_forward, _second_backward)
