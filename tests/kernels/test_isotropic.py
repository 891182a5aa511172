"""The covariance of an isotropic field, and kriging with it, against dense algebra."""

import dense
import numpy as np
import pytest

from ppl_faraday.kernels.isotropic import Kernel
from ppl_faraday.sphere.harmonics import broken_power_law, field_variance
from ppl_faraday.sphere.pixels import pixel_vectors


def test_kernel_table_matches_the_legendre_series_out_to_the_antipode():
    cl, nside = broken_power_law(383, 5, 2.2), 128
    pixels = np.r_[0:60, 12 * nside**2 - 60 : 12 * nside**2, 1000:190000:2000]
    vectors = pixel_vectors(nside, pixels)
    assert field_variance(cl) == pytest.approx(1)
    np.testing.assert_allclose(
        Kernel(cl).matrix(vectors, vectors), dense.kernel(cl, nside, pixels, pixels), atol=1e-7
    )


def test_kriging_matches_small_dense_solves_and_skips_missing_neighbours():
    cl, rng = broken_power_law(47, 5, 2.5), np.random.default_rng(1)
    points, targets = rng.choice(3072, 50, replace=False), rng.integers(3072, size=21)
    noise = rng.uniform(0.01, 1, 50)
    neighbours = np.array([rng.permutation(50)[:6] for _ in targets], np.int32)
    neighbours[::3, 4:] = -1
    weights, variance = Kernel(cl).krige(
        pixel_vectors(16, targets), pixel_vectors(16, points), noise, neighbours
    )
    for row, chosen in enumerate(neighbours):
        chosen = chosen[chosen >= 0]
        cross = dense.kernel(cl, 16, points[chosen], targets[row : row + 1])[:, 0]
        own = dense.kernel(cl, 16, points[chosen], points[chosen]) + np.diag(noise[chosen])
        expected = np.linalg.solve(own, cross)
        np.testing.assert_allclose(weights[row], np.pad(expected, (0, 6 - len(chosen))), atol=1e-5)
        assert variance[row] == pytest.approx(1 - expected @ cross, abs=1e-5)
