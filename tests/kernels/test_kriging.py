"""Kriging of the bands, and its gradient, against dense algebra."""

import dense
import dense_bands
import numpy as np
import pytest
from dense_bands import scattered
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.legendre import legval

from ppl_faraday.kernels import bands
from ppl_faraday.kernels.kriging import derivatives, krige, krige_draws, records

quick = settings(derandomize=True, deadline=None, max_examples=25)


seeds = st.integers(0, 2**32)


def solved(target, amplitude, vectors, amplitudes, noise, value):
    cross = dense_bands.covariance(vectors, amplitudes, target[None], amplitude[None])[:, 0]
    matrix = dense_bands.covariance(vectors, amplitudes, vectors, amplitudes) + np.diag(noise)
    weights = np.linalg.solve(matrix, cross)
    return weights @ value, amplitude @ amplitude - weights @ cross


@quick
@given(st.integers(1, 60), st.integers(1, 19), seeds, st.booleans())
def test_kriging_is_the_dense_solve_whether_or_not_targets_share_neighbours(k, draws, seed, share):
    rng, (vectors, *_) = np.random.default_rng(seed), scattered(200, seed)
    targets = scattered(43, seed + 1)[0]
    pool = k + 3 if share else len(vectors)
    neighbours = np.array([(n + rng.permutation(pool)[:k]) % 200 for n in range(len(targets))])
    neighbours[:, 1:][rng.random((len(targets), k - 1)) < 0.1] = -1
    own, theirs = (rng.normal(1, 0.7, (len(x), 7, draws)) for x in (targets, vectors))
    noise, value = rng.lognormal(0, 2, (200, draws)), rng.normal(0, 9, (200, draws))
    drawn = krige_draws(targets, own, vectors, (theirs, noise, value), neighbours)
    points = records(vectors, theirs[..., -1], noise[:, -1], value[:, -1])
    single = np.array(krige(records(targets, own[..., -1]), points, neighbours)[:2])
    for index, used in enumerate(row[row >= 0] for row in neighbours):
        for draw, found in (0, drawn[:, 0]), (-1, drawn[:, -1]), (-1, single):
            data = vectors[used], np.exp(theirs[used, :, draw]), noise[used, draw]
            mean, variance = solved(
                targets[index], np.exp(own[index, :, draw]), *data, value[used, draw]
            )
            assert found[0, index] == pytest.approx(mean, abs=1e-3 * np.sqrt(variance))
            assert found[1, index] == pytest.approx(variance, rel=1e-3)


@quick
@given(st.integers(1, 70), st.integers(1, 150), seeds)
def test_targets_along_a_path_get_the_answers_that_each_gets_alone(k, size, seed):
    """Consecutive targets share most of their nearest neighbours, and so most of their algebra."""
    rng, (vectors, log_amplitude, log_noise, value) = (
        np.random.default_rng(seed),
        scattered(150, seed),
    )
    path = vectors[0] + np.linspace(0.01, 1, size)[:, None] * (vectors[1] - vectors[0]) / 3
    path /= np.linalg.norm(path, axis=1, keepdims=True)
    neighbours = np.argsort(np.linalg.norm(path[:, None] - vectors, axis=2), axis=1)[:, :k]
    neighbours[rng.random(neighbours.shape) < 0.005] = -1
    own, noise = rng.normal(1, 0.7, (size, 7)), np.exp(log_noise)
    targets, points = records(path, own), records(vectors, log_amplitude, noise, value)
    together = krige(targets, points, neighbours, 2)
    theirs = log_amplitude[..., None], noise[:, None], value[:, None]
    drawn = krige_draws(path, own[..., None], vectors, theirs, neighbours)[:, 0]
    for index, row in enumerate(neighbours):
        used, amplitude = row[row >= 0], np.exp(own[index])
        data = vectors[used], np.exp(log_amplitude[used])
        cross = dense_bands.covariance(*data, path[index, None], amplitude[None])[:, 0]
        matrix = dense_bands.covariance(*data, *data) + np.diag(noise[used])
        solutions = np.zeros((2, k))
        solutions[:, row >= 0] = np.linalg.solve(matrix, np.column_stack([cross, value[used]])).T
        mean, variance = solved(path[index], amplitude, *data, noise[used], value[used])
        for found in np.array(together[:2]), drawn:
            assert found[0, index] == pytest.approx(mean, abs=1e-3 * np.sqrt(variance))
            assert found[1, index] == pytest.approx(variance, rel=1e-3)
        for found, expected in zip(together.solutions[index], solutions, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@settings(quick, max_examples=10)
@given(st.integers(1, 23), seeds)
def test_the_gradient_behind_the_information_is_that_of_the_dense_solve(k, seed):
    vectors, *data = scattered(k + 1, seed)
    rng, data, neighbours = np.random.default_rng(seed), np.column_stack(data), np.arange(k)[None]
    points = records(vectors, data[:, :7], np.exp(data[:, 7]), data[:, 8])
    cotangents, step = rng.normal(size=(1, 2)), rng.normal(size=data.shape)
    (gradient,) = derivatives(points[k:], points, neighbours.astype("i4"), cotangents)

    def along(h):
        amplitude, (noise, value) = np.exp((data + h * step)[:, :7]), (data + h * step)[:k, 7:].T
        found = solved(vectors[k], amplitude[k], vectors[:k], amplitude[:k], np.exp(noise), value)
        return cotangents[0] @ found

    assert np.sum(gradient * step) == pytest.approx(dense.derivative(along), rel=1e-4)


def test_spectra_sum_to_the_correlations():
    cl, theta = bands.spectra(1500), np.radians([0.5, 3, 30, 120])
    series = (2 * np.arange(1501) + 1) * cl[:3] / (4 * np.pi)
    found = legval(np.cos(theta), series.T)
    np.testing.assert_allclose(found.T, bands.correlations(2 * np.sin(theta / 2))[:, :3], atol=1e-5)
