"""The compiled loops of a likelihood as operations of JAX, with their adjoints, or in plain JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.kernels import class_sums
from ppl_faraday.kernels.backend import NumPyBackend, SparseRows
from ppl_faraday.kernels.bands import BANDS, correlations
from ppl_faraday.kernels.cholesky import JITTER
from ppl_faraday.kernels.factored import contiguous, read_only
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.resources import thread_share

_Pair = tuple[jax.Array, jax.Array]


class JaxBackend:
    """Arithmetic in JAX.

    Args:
        compiled: use the compiled loops on the CPU, which have first derivatives in reverse mode.
            Plain JAX is far slower there, but has all derivatives and runs on any device.
        threads: for the compiled loops.
    """

    xp = jnp

    def __init__(self, *, compiled: bool = True, threads: Any = 1) -> None:
        self.compiled, self.threads = compiled, threads

    def product(self, matrix: SparseRows, values: Any) -> jax.Array:
        """As in `NumPyBackend`, for a vector."""
        if self.compiled and len(values):
            return _product(matrix, values)
        size = len(matrix.starts) - 1
        row = jnp.searchsorted(matrix.starts, jnp.arange(len(matrix.entries)), side="right") - 1
        return jnp.zeros(size).at[row].add(matrix.entries * jnp.asarray(values)[matrix.columns])

    def krige(self, graph: Graph, log_amplitude: Any, noise: Any, value: Any) -> _Pair:
        """As in `NumPyBackend`."""
        inputs = tuple(jnp.asarray(x, float) for x in (log_amplitude, noise, value))
        if not self.compiled:
            return _krige_plainly(graph, *inputs)
        size, shapes = len(graph.vectors), tuple(x.shape for x in inputs)
        # The compiled loops do not check bounds.
        if shapes not in [((size, bands), (size,), (size,)) for bands in (BANDS, BANDS + 1)]:
            raise ValueError(f"expected {size} points of {BANDS} bands, not the shapes {shapes}.")
        moments = _krige(graph, jnp.asarray(self.threads), *inputs)
        return moments[:, 0], moments[:, 1]


def _krige_plainly(graph: Graph, log_amplitude: Any, noise: Any, value: Any) -> _Pair:
    graph, amplitude = jax.tree.map(jnp.asarray, graph), jnp.exp(log_amplitude)

    @jax.checkpoint
    def at_target(target_and_neighbours: _Pair) -> _Pair:
        target, neighbours = target_and_neighbours
        points, present = jnp.append(neighbours, target), jnp.append(neighbours >= 0, True)
        vectors, scale = graph.vectors[points], amplitude[points] * present[:, None]
        chord = jnp.linalg.norm(vectors[:, None] - vectors, axis=-1)
        joint = jnp.einsum("ik,jk,ijk->ij", scale, scale, correlations(chord, jnp))
        joint *= 1 + JITTER * jnp.eye(len(points))
        joint += jnp.diag(jnp.append(jnp.where(neighbours >= 0, noise[neighbours], 1), 0))
        misses = jnp.append(value[neighbours] * present[:-1], 0)

        # Condition on one neighbour at a time: batched LAPACK can deadlock XLA on few cores.
        def learn(known: _Pair, i: jax.Array) -> tuple[_Pair, None]:
            misses, joint = known
            gain = joint[i] / joint[i, i]
            return (misses - gain * misses[i], joint - jnp.outer(gain, joint[i])), None

        misses, joint = jax.lax.scan(learn, (misses, joint), jnp.arange(len(neighbours)))[0]
        return -misses[-1], joint[-1, -1]

    # Batches bound the memory.
    return jax.lax.map(at_target, (graph.targets, graph.neighbours), batch_size=64)


def _threaded(method: Callable[..., Any], *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`method(graph, *arrays, *outputs)` as a JAX operation on (graph, threads, *arrays)."""

    def call(graph: Graph, threads: Any, *arrays: Any) -> None:
        with thread_share(int(threads)):
            method(graph, *(x.astype(float, copy=False) for x in arrays))

    return on_host(call, *shapes)


def _predict(graph: Graph, *arguments: Any, for_gradient: bool) -> Any:
    """The moments and the solutions of `Graph.predict`."""
    shapes = (len(graph.targets), 2), graph.solutions_shape(for_gradient=for_gradient)
    return _threaded(Graph.predict, *shapes)(graph, *arguments)


@jax.custom_vjp
def _krige(graph: Graph, threads: Any, log_amplitude: Any, noise: Any, value: Any) -> jax.Array:
    return _predict(graph, threads, jnp.exp(log_amplitude), noise, value, for_gradient=False)[0]


def _krige_forward(graph: Graph, threads: Any, log_amplitude: Any, noise: Any, value: Any) -> Any:
    amplitude = jnp.exp(log_amplitude)
    moments, solutions = _predict(graph, threads, amplitude, noise, value, for_gradient=True)
    return moments, (graph, threads, amplitude, noise, solutions)


def _krige_backward(saved: Any, by_moments: jax.Array) -> Any:
    _, _, amplitude, noise, _ = saved
    points, bands = amplitude.shape
    (by_points,) = _threaded(Graph.pull_back, (points, bands + 2))(*saved, by_moments)
    return None, None, by_points[:, :bands], by_points[:, bands] / noise, by_points[:, bands + 1]


_krige.defvjp(_krige_forward, _krige_backward)


@jax.custom_vjp
def _product(matrix: SparseRows, values: Any) -> jax.Array:
    return _product_forward(matrix, values)[0]


def _product_forward(matrix: SparseRows, values: Any) -> Any:
    def multiply(matrix: SparseRows, values: Floats, product: Floats) -> None:
        product[:] = NumPyBackend.product(matrix, values)

    (product,) = on_host(multiply, (len(matrix.starts) - 1,))(matrix, values)
    return product, (matrix, values)


def _product_backward(saved: Any, by_product: jax.Array) -> Any:
    def multiply(matrix: SparseRows, by_product: Floats, by_values: Floats) -> None:
        with np.errstate(invalid="ignore"):  # as at a wild step, which its caller rejects
            by_values[:] = matrix.as_scipy(len(by_values)).T @ by_product

    matrix, values = saved
    return None, *on_host(multiply, values.shape)(matrix, by_product)


_product.defvjp(_product_forward, _product_backward)


@jax.custom_vjp
def average_classes(inputs: tuple[Any, ...]) -> jax.Array:
    """`class_sums.average_classes`, which here returns its result."""
    return _average_forward(inputs)[0]


def _average_forward(inputs: tuple[Any, ...]) -> Any:
    def average(inputs: tuple[Any, ...], averages: Floats) -> None:
        class_sums.average_classes(contiguous(inputs), averages)

    (averages,) = on_host(average, (4, len(inputs[0])))(inputs)
    return averages, (inputs, averages)


def _average_backward(saved: Any, cotangents: jax.Array) -> Any:
    def pull_back(inputs: tuple[Any, ...], averages: Any, cotangents: Any, *outputs: Any) -> None:
        averages, cotangents = read_only(averages, float), read_only(cotangents, float)
        class_sums.pull_back_classes(contiguous(inputs), averages, cotangents, outputs)

    shapes = (x.shape for x in saved[0][1:])
    return ((None, *on_host(pull_back, *shapes)(*saved, cotangents)),)


average_classes.defvjp(_average_forward, _average_backward)
