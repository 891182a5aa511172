"""The compiled predictions and their gradient, against dense algebra and the plain-JAX twin."""

import dense
import dense_bands
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_bands import scattered
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ppl_faraday.kernels.backend import NumPyBackend, SparseRows
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.jax_backend import JaxBackend
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.kernels.kriging import krige, records
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order


def graph_of(vectors, k):
    return Graph.of(
        vectors, np.arange(len(vectors)), earlier_neighbours(vectors, spread_order(vectors), k)
    )


def log_density(backend, graph):
    def function(log_amplitude, log_noise, value):
        mean, variance = backend.krige(graph, log_amplitude, backend.xp.exp(log_noise), value)
        total = variance + jnp.exp(log_noise)
        return -0.5 * jnp.sum(jnp.log(total) + (value - mean) ** 2 / total)

    return function


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 40), st.integers(0, 2**32))
def test_with_every_earlier_neighbour_it_is_the_dense_likelihood(size, seed):
    vectors, log_amplitude, log_noise, value = scattered(size, seed)
    points = records(vectors, log_amplitude, np.exp(log_noise), value)
    earlier = np.where(np.tri(size, size + seed % 4, -1, bool), np.arange(size + seed % 4), -1)
    mean, variance, _ = krige(points, points, earlier)
    total, amplitude = variance + np.exp(log_noise), np.exp(log_amplitude)
    covariance = dense_bands.covariance(vectors, amplitude, vectors, amplitude)
    expected = dense.log_likelihood(covariance + np.diag(np.exp(log_noise)), value)
    assert -0.5 * np.sum(np.log(total) + (value - mean) ** 2 / total) == pytest.approx(
        expected, rel=1e-6
    )


def test_gradient_matches_the_twin_and_finite_differences():
    vectors, *data = scattered(300, 0)
    graph = graph_of(vectors, 11)
    with double_precision():
        ours, twin = (
            jax.jit(log_density(p, graph)) for p in (JaxBackend(), JaxBackend(compiled=False))
        )
        # The compiled code stores its correlations in single precision.
        np.testing.assert_allclose(ours(*data), twin(*data), rtol=1e-7)
        np.testing.assert_allclose(ours(*data), log_density(NumPyBackend, graph)(*data), rtol=1e-12)
        gradients = jax.grad(ours, (0, 1, 2))(*data)
        for found, expected in zip(gradients, jax.grad(twin, (0, 1, 2))(*data), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
        for which, gradient in enumerate(gradients):
            step = np.random.default_rng(which).normal(size=gradient.shape)

            def along(h, which=which, step=step):
                return ours(*(x + h * step if i == which else x for i, x in enumerate(data)))

            np.testing.assert_allclose(np.sum(gradient * step), dense.derivative(along), rtol=1e-5)


def test_a_run_with_too_many_pairs_to_number_is_split():
    vectors, log_amplitude, log_noise, value = scattered(600, 3)
    rng = np.random.default_rng(0)
    others = np.array([np.delete(np.arange(600), i)[rng.permutation(599)[:30]] for i in range(600)])
    graph, noise = Graph.of(vectors, np.arange(600), others), np.exp(log_noise)
    assert len(graph.runs) - 1 > 2
    moments, points = np.empty((600, 2)), records(vectors, log_amplitude, noise, value)
    graph.predict(
        np.exp(log_amplitude),
        noise,
        value,
        moments,
        np.empty(graph.solutions_shape(for_gradient=True)),
    )
    np.testing.assert_allclose(moments.T, krige(points, points, others)[:2], rtol=1e-4, atol=1e-4)


def test_a_shared_band_is_one_random_constant_for_each_label():
    vectors, log_amplitude, log_noise, value = scattered(30, 2)
    rng = np.random.default_rng(0)
    labels, log_shared = rng.integers(4, size=30), rng.normal(2, 0.5, 30)
    graph = graph_of(vectors, 29)
    graph.share(labels)
    ours = log_density(JaxBackend(), graph)

    def exact(logs):
        bands, shared = np.exp(logs[:, :-1]), np.exp(logs[:, -1])
        covariance = dense_bands.covariance(vectors, bands, vectors, bands)
        covariance += np.outer(shared, shared) * (labels[:, None] == labels)
        return dense.log_likelihood(covariance + np.diag(np.exp(log_noise)), value)

    logs, step = np.column_stack([log_amplitude, log_shared]), rng.normal(size=(30, 8))
    with double_precision():
        found, gradient = jax.value_and_grad(ours)(logs, log_noise, value)
    assert float(found) == pytest.approx(exact(logs), rel=1e-6)
    slope = dense.derivative(lambda h: exact(logs + h * step))
    assert np.sum(np.asarray(gradient) * step) == pytest.approx(slope, rel=1e-4)


def test_gradient_is_the_same_on_any_number_of_threads():
    vectors, *data = scattered(7000, 1)
    graph = graph_of(vectors, 5)
    with double_precision():
        one, three = (jax.grad(log_density(JaxBackend(threads=n), graph))(*data) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_wrong_shapes_never_reach_the_compiled_code():
    vectors, log_amplitude, *rest = scattered(5, 0)
    with pytest.raises(ValueError, match="5 points of 7 bands"):
        JaxBackend().krige(graph_of(vectors, 2), log_amplitude[:4], *rest)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_sparse_product_and_its_gradient_are_the_dense_ones(compiled):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(9, 5)) * (rng.random((9, 5)) < 0.3)
    stored, values, weights = sparse.csr_array(matrix), rng.normal(size=5), rng.normal(size=9)
    rows = SparseRows(stored.data, stored.indices, stored.indptr)
    with double_precision():
        found, pull_back = jax.vjp(lambda x: JaxBackend(compiled=compiled).product(rows, x), values)
        np.testing.assert_allclose(found, matrix @ values)
        np.testing.assert_allclose(pull_back(weights)[0], weights @ matrix)
