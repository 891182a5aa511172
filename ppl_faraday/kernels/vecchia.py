"""Kriging from fixed neighbours as a JAX operation, and its plain-JAX twin.

Both predict the field at each target from the noisy values of its neighbours. If those all come
earlier in some order, the predictions' densities multiply to an approximation of the whole
Gaussian density with the field integrated out (Vecchia 1988, JRSS B 50, 297).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ppl_faraday.kernels.bands import BANDS, correlations
from ppl_faraday.kernels.cholesky import JITTER
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.jax_runtime import on_host
from ppl_faraday.resources import thread_share

Moments = tuple[jax.Array, jax.Array]
Inputs = tuple[jax.Array, jax.Array, jax.Array]
_BATCH = 64  # targets of the plain twin at once, which bounds its memory


def predict(
    graph: Graph, log_amplitude: Any, log_noise: Any, value: Any, threads: int = 1
) -> Moments:
    """The mean and variance of the field at each target, by compiled code on the CPU.

    Let K be the covariance of the neighbours' values y, k their covariance with the field at the
    target, and k₀ its variance there. The mean is kᵀ K⁻¹ y, and the variance k₀ − kᵀ K⁻¹ k. It has
    first derivatives in reverse mode by the three arrays, which `Graph.pull_back` derives.

    Args:
        log_amplitude: shape (points, bands). One more column is that of `Graph.sharing`.
        log_noise, value: the log variance and the value of each point's measurement.

    Returns:
        Two arrays of shape (targets,).
    """
    size = len(graph.vectors)
    shapes = jnp.shape(log_amplitude), jnp.shape(log_noise), jnp.shape(value)
    # The compiled loops do not check bounds.
    if shapes not in [((size, bands), (size,), (size,)) for bands in (BANDS, BANDS + 1)]:
        raise ValueError(f"expected {size} points of {BANDS} bands, not the shapes {shapes}.")
    inputs = (
        jnp.asarray(log_amplitude, float),
        jnp.asarray(log_noise, float),
        jnp.asarray(value, float),
    )
    moments = _predict(graph, jnp.asarray(threads), inputs)
    return moments[:, 0], moments[:, 1]


def predict_plain(graph: Graph, log_amplitude: Any, log_noise: Any, value: Any) -> Moments:
    """`predict` for the usual bands, in plain JAX: far slower on a CPU, but fit for any device."""
    graph, value = jax.tree.map(jnp.asarray, (graph, value))
    amplitude, noise = jnp.exp(log_amplitude), jnp.exp(log_noise)

    @jax.checkpoint
    def at_target(target_and_neighbours: tuple[jax.Array, jax.Array]) -> Moments:
        target, neighbours = target_and_neighbours
        points, present = jnp.append(neighbours, target), jnp.append(neighbours >= 0, True)
        vectors, scale = graph.vectors[points], amplitude[points] * present[:, None]
        chord = jnp.linalg.norm(vectors[:, None] - vectors, axis=-1)
        joint = jnp.einsum("ik,jk,ijk->ij", scale, scale, correlations(chord, jnp))
        joint *= 1 + JITTER * jnp.eye(len(points))
        joint += jnp.diag(jnp.append(jnp.where(neighbours >= 0, noise[neighbours], 1), 0))
        misses = jnp.append(value[neighbours] * present[:-1], 0)

        # Condition on one neighbour at a time: batched LAPACK can deadlock XLA on few cores.
        def learn(known: Moments, i: jax.Array) -> tuple[Moments, None]:
            misses, joint = known
            gain = joint[i] / joint[i, i]
            return (misses - gain * misses[i], joint - jnp.outer(gain, joint[i])), None

        misses, joint = jax.lax.scan(learn, (misses, joint), jnp.arange(len(neighbours)))[0]
        return -misses[-1], joint[-1, -1]

    return jax.lax.map(at_target, (graph.targets, graph.neighbours), batch_size=_BATCH)


def _on_host(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`function(graph, *arrays, *outputs)` as a JAX operation on (graph, threads, *arrays)."""

    def threaded(graph: Graph, threads: Any, *arrays: Any) -> None:
        with thread_share(int(threads)):
            function(graph, *(x.astype(float, copy=False) for x in arrays))

    return on_host(threaded, *shapes)


@jax.custom_vjp
def _predict(graph: Graph, threads: jax.Array, inputs: Inputs) -> jax.Array:
    return _forward(graph, threads, inputs)[0]


def _forward(graph: Graph, threads: jax.Array, inputs: Inputs) -> tuple[jax.Array, Any]:
    log_amplitude, log_noise, value = inputs
    shapes = (len(graph.targets), 2), graph.solutions_shape
    arguments = graph, threads, jnp.exp(log_amplitude), jnp.exp(log_noise)
    moments, solutions = _on_host(Graph.predict, *shapes)(*arguments, value)
    return moments, (*arguments, solutions)


def _backward(saved: Any, cotangents: jax.Array) -> tuple[None, None, Inputs]:
    points, bands = saved[2].shape
    (by_points,) = _on_host(Graph.pull_back, (points, bands + 2))(*saved, cotangents)
    return None, None, (by_points[:, :bands], by_points[:, bands], by_points[:, bands + 1])


_predict.defvjp(_forward, _backward)
