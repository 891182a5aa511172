"""What makes the multiscale fit and its predictions fast, each against the plain computation."""

import dense
import dense_bands
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from test_primitive import scattered

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.kernels import band_solves
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.kernels.kriging import krige, krige_draws, records
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale import information, latent
from ppl_faraday.multiscale.dispersion import over_tails
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import Rows

quick = settings(derandomize=True, deadline=None, max_examples=25)
seeds = st.integers(0, 2**32)


@quick
@given(st.integers(1, 300), st.integers(1, 40), seeds, st.sampled_from([None, 0, 1e-3, 0.5]))
def test_the_tree_finds_what_sorting_all_distances_finds(size, k, seed, beyond):
    rng, vectors = np.random.default_rng(seed), scattered(size, seed)[0]
    vectors[rng.integers(size, size=size // 5)] = vectors[0]
    targets = np.vstack([vectors[:10], scattered(10, seed + 1)[0]])
    below = rng.integers(size + 1, size=len(targets))
    found = Tree.of(vectors).nearest(targets, k, beyond=beyond, below=below)
    for chords, row, limit in zip(cdist(targets, vectors), found, below, strict=True):
        allowed = np.sort(chords[:limit][chords[:limit] > (-1 if beyond is None else beyond)])[:k]
        assert list(row[len(allowed) :]) == [-1] * (k - len(allowed))
        assert len(set(row[: len(allowed)])) == len(allowed) and (row < limit).all()
        np.testing.assert_allclose(chords[row[: len(allowed)]], allowed, rtol=1e-9)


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


def test_a_sample_of_the_sources_gives_the_information_of_all(clustered, monkeypatch):
    monkeypatch.setattr(information, "_WHOLE", 60)
    monkeypatch.setattr(information, "_AT_A_LATITUDE", 5)
    problem, rng = pf.multiscale_problem(clustered), np.random.default_rng(0)
    parameters = clustered.multiscale.field.parameters.draw(0)
    counts = [information.sampled(problem, rng, alone=False) for _ in range(40)]
    assert np.mean(np.array(counts) > 0) < 0.5
    whole = information.information(problem, parameters).diagonal()
    parts = [information.information(problem, parameters, count).diagonal() for count in counts]
    ratio = np.mean(parts, axis=0)[whole > 1] / whole[whole > 1]
    assert np.median(ratio) == pytest.approx(1, abs=0.03)
    assert dense.rms(ratio - 1) < 0.1


def test_carrying_back_is_the_dense_product(clustered):
    problem, z = pf.multiscale_problem(clustered), clustered.multiscale.latent_mean
    with double_precision():
        layout = latent.layout_of(problem)
    slopes = latent.jacobian(problem, layout, z)
    matrix = np.random.default_rng(0).normal(size=(slopes.shape[0],) * 2)
    matrix += matrix.T
    expected = slopes.toarray().T @ matrix @ slopes.toarray()
    np.testing.assert_allclose(latent.carried_back(matrix, slopes, layout), expected, atol=1e-9)


def test_intervals_over_the_tails_hold_the_true_width_of_a_student_t():
    """The foreground's error hides the core, and the fit's point is up to a factor of 2 off."""
    rng, size, inside = np.random.default_rng(0), 500, []
    catalog = pf.simulate(sources=size, nside=2).catalog
    catalog.vip[:], catalog.rm_err[:] = True, 3.0
    for _ in range(60):
        log_sigma_e, log_dof = rng.normal([1.3, 0.8], [0.5, 0.4])
        truth = stats.t(np.exp(log_dof))
        phi_e = truth.rvs(size, rng) * np.exp(log_sigma_e) / truth.ppf((1 + ONE_SIGMA) / 2)
        catalog.rm[:] = phi_e + rng.normal(0, 5, size)
        rows, table = Rows.of(catalog, np.zeros(size, int)), np.zeros((200, 2, 12))
        table[:, 0, :2] = np.array([log_sigma_e, log_dof]) + rng.uniform(-0.7, 0.7, 2)
        table[:, 1, :2], table[..., 2] = rng.normal([1.3, 0.8], [0.5, 0.4], (200, 2)), -7
        count = len(rows.leader)
        draws = over_tails(
            rows, NoiseParameters.of_table(table), np.zeros(count), np.full(count, 16.0)
        )[:, 0]
        inside.append(np.mean(draws < log_sigma_e))
    assert stats.kstest(inside, "uniform").pvalue > 0.01


@settings(quick, max_examples=10)
@given(st.integers(1, 23), seeds)
def test_the_gradient_behind_the_information_is_that_of_the_dense_solve(k, seed):
    vectors, *data = scattered(k + 1, seed)
    rng, data, neighbours = np.random.default_rng(seed), np.column_stack(data), np.arange(k)[None]
    points = records(vectors, data[:, :7], np.exp(data[:, 7]), data[:, 8])
    cotangents, step, gradient = rng.normal(size=(1, 2)), rng.normal(size=data.shape), 0 * data
    given = neighbours.astype("i4"), krige(points[k:], points, neighbours, 2).solutions, cotangents
    band_solves.pull_back(points[k:], points, *given, np.arange(k + 1, dtype="i4")[None], gradient)

    def along(h):
        amplitude, (noise, value) = np.exp((data + h * step)[:, :7]), (data + h * step)[:k, 7:].T
        found = solved(vectors[k], amplitude[k], vectors[:k], amplitude[:k], np.exp(noise), value)
        return cotangents[0] @ found

    assert np.sum(gradient * step) == pytest.approx(dense.derivative(along), rel=1e-4)
