"""The sampler's coordinates, on a linear model of scaled entries whose posterior is known."""

import jax
import numpy as np
import pytest

from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.inference.whitening import Whitening

#: Two scales multiply three entries each, and the last two entries have none.
SLOPES = np.vstack([np.repeat(np.diag([0.5, 1.2]), 3, axis=0), np.zeros((2, 2))])


def whitening(information, mean):
    precision = np.eye(10)
    precision[:8, :8] += information
    return Whitening.of(mean, precision, SLOPES)


@pytest.mark.parametrize("seed", range(3))
def test_the_log_jacobian_is_that_of_automatic_differentiation(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(5, 8)) * 10 ** rng.uniform(-1, 1, 8)
    found, differences = whitening(design.T @ design, rng.normal(size=10)), []
    with double_precision():
        with_jacobian = jax.jit(jax.jacfwd(found.latent, has_aux=True))
        for white in rng.normal(size=(4, 10)):
            jacobian, log_jacobian = with_jacobian(white)
            differences.append(np.linalg.slogdet(jacobian)[1] - float(log_jacobian))
    assert np.ptp(differences) < 1e-4


def test_independent_entries_get_their_exact_posterior_under_any_scale():
    """Each product of an entry and its scale is measured once, some precisely and some hardly."""
    rng, precision = np.random.default_rng(0), np.array([1e4, 1, 1e-3] * 2 + [5, 0.2])
    measured, white = rng.normal(size=8), 2 * rng.normal(size=10)
    mean = np.append(measured * precision / (1 + precision), [0.3, -0.7])
    with double_precision():
        z = np.asarray(whitening(np.diag(precision), mean).latent(white)[0])
    scale = np.exp(SLOPES @ (z[8:] - mean[8:]))
    variance = 1 / (1 + precision * scale**2)
    exact = variance * precision * scale * measured + np.sqrt(variance) * white[:8]
    np.testing.assert_allclose(z[:8], exact, atol=1e-5)
