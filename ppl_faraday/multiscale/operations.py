"""The compiled loops of `CompiledLikelihood` as operations of JAX, each with its adjoint.

The first argument of each is data, which has no derivative. A variable `by_x` holds ∂L/∂x.
"""

from typing import Any

import jax
import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels import mixture_loops
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.kernels.mixture_loops import Measurements
from ppl_faraday.multiscale.amplitude import LAYERS, Amplitudes
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.resources import thread_share

#: The best rows, the repeated ones, and the latter's sources.
Repeats = tuple[Measurements, Measurements, Ints]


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
) -> jax.Array:
    """The foreground's mean and variance at each source, given earlier ones; shape (sources, 2)."""
    return _foreground((problem, best), amplitudes, table)


@jax.custom_vjp
def _foreground(data: Any, amplitudes: Amplitudes, table: Any) -> jax.Array:
    return _foreground_forward(data, amplitudes, table)[0]


def _foreground_forward(data: Any, amplitudes: Amplitudes, table: Any) -> tuple[jax.Array, Any]:
    def run(
        problem: MultiscaleProblem,
        best: Measurements,
        amplitudes: Amplitudes,
        table: Floats,
        moments: Floats,
        layers: Floats,
        amplitude: Floats,
        variance: Floats,
        solutions: Floats,
    ) -> None:
        layers[...] = problem.features.layers(amplitudes.knots)
        np.exp(problem.features.combine(amplitudes, layers), out=amplitude)
        variance[...], value = mixture_loops.match_moments(table, best, *problem.frozen[:2])
        with thread_share(int(problem.threads)):
            problem.graph.predict(amplitude, variance, value, moments, solutions)

    problem, best = data
    size, inputs = len(best.rm), (problem, best, amplitudes, table)
    shapes = (size, 2), (size, LAYERS), (size, BANDS), (size,), problem.graph.solutions_shape
    moments, *kept = _on_host(run, *shapes)(*inputs)
    return moments, (*inputs, *kept)


def _foreground_backward(saved: Any, by_moments: jax.Array) -> tuple[None, Amplitudes, jax.Array]:
    """The chain rule through the three steps of the forward pass, last to first.

    The kriging gives the derivatives by each source's log amplitudes, and by the log variance and
    value with which it serves as a neighbour. The former go on to the amplitudes' parameters, and
    the latter through the moment matching to the table.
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
        by_table: Floats,
        *by_amplitudes: Floats,
    ) -> None:
        by_points, by_table[...] = np.empty((len(variance), BANDS + 2)), 0
        with thread_share(int(problem.threads)):
            problem.graph.pull_back(amplitude, variance, solutions, by_moments, by_points)
        by_matched = by_points[:, BANDS:].copy()
        mixture_loops.pull_back_matched(table, best, *problem.frozen[:2], by_matched, by_table)
        parts = problem.features.pull_back(amplitudes, layers, by_points[:, :BANDS])
        for output, part in zip(by_amplitudes, parts, strict=True):
            output[...] = part

    amplitudes, table = saved[2:4]
    shapes = table.shape, *(part.shape for part in amplitudes)
    by_table, *by_amplitudes = _on_host(run, *shapes)(*saved, by_moments)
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
def repeated_rows(data: Repeats, table: Any, moments: Any, rm: Any) -> jax.Array:
    """The log density of each repeated row, were `rm` its value; shape (repeats,)."""
    return _repeats_forward(data, table, moments, rm)[0]


def _repeats_forward(data: Repeats, table: Any, moments: Any, rm: Any) -> tuple[jax.Array, Any]:
    def run(_: None, *arguments: Any) -> None:
        *inputs, log_density = arguments
        no_derivatives = np.empty((0,) * table.ndim), np.empty((0, 0)), np.empty(0)
        arguments = *inputs, np.empty(0), log_density, *no_derivatives
        mixture_loops.repeated_rows(*arguments)

    best, repeats, sources = data
    inputs = table, best, repeats._replace(rm=rm), sources, moments
    return _on_host(run, rm.shape)(None, *inputs)[0], inputs


def _repeats_backward(inputs: Any, cotangents: jax.Array) -> tuple[None, Any, Any, Any]:
    def run(_: None, *arguments: Any) -> None:
        *inputs, by_table, by_moments, by_rm = arguments
        by_table[...], by_moments[...] = 0, 0
        arguments = *inputs, np.empty(len(by_rm)), by_table, by_moments, by_rm
        mixture_loops.repeated_rows(*arguments)

    shapes = inputs[0].shape, inputs[-1].shape, cotangents.shape
    by_table, by_moments, by_rm = _on_host(run, *shapes)(None, *inputs, cotangents)
    return None, by_table, by_moments, by_rm


repeated_rows.defvjp(_repeats_forward, _repeats_backward)
