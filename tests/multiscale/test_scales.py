"""The posterior of the offsets' scale, against importance sampling of a dense Gaussian model."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ppl_faraday.multiscale.inference.optimiser import Gaussian
from ppl_faraday.multiscale.inference.scales import with_free_scales

SPREAD, OFFSETS = 1.2, 6


@pytest.mark.parametrize("true_scale", [0.05, 1.5])
def test_the_scale_and_what_follows_it_have_their_dense_posterior(true_scale):
    """y = A (offsets, one other number) + noise. The last entry of z is the log scale's."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(12, OFFSETS + 1)) + 1
    y = design @ np.append(rng.normal(0, true_scale, OFFSETS), 1) + rng.normal(size=12)

    def given(scale):
        """The evidence, and a draw of the offsets and the other number."""
        prior = np.append(np.full(OFFSETS, scale**2), 1)
        covariance = np.linalg.inv(design.T @ design + np.diag(1 / prior))
        evidence = multivariate_normal(cov=design * prior @ design.T + np.eye(12)).pdf(y)
        return evidence, *rng.multivariate_normal(covariance @ design.T @ y, covariance), scale

    weights, *columns = np.array([given(x) for x in rng.lognormal(0, SPREAD, 6000)]).T
    levels = [0.16, 0.5, 0.84]
    exact = [np.quantile(x, levels, weights=weights, method="inverted_cdf") for x in columns]

    precision = np.eye(OFFSETS + 2)
    precision[:-1, :-1] += design.T @ design
    gaussian, is_scale = Gaussian(precision), np.arange(OFFSETS + 2) > OFFSETS
    mean = gaussian.covariance_times(np.append(design.T @ y, 0))
    held = mean + gaussian.offsets(rng.normal(size=(6000, OFFSETS + 2)) * ~is_scale)
    optimiser = SimpleNamespace(
        latent=SimpleNamespace(is_knot=np.False_, entries=lambda _: is_scale),
        scale_slopes=lambda *_: SPREAD * (np.arange(OFFSETS + 2) < OFFSETS),
    )
    z = with_free_scales(held, mean, gaussian, optimiser, rng)
    scale = np.exp(SPREAD * z[:, -1:])
    found = np.quantile(np.hstack([scale * z[:, :OFFSETS], z[:, [OFFSETS]], scale]), levels, axis=0)
    widths = np.ptp(exact, axis=1) / 2
    np.testing.assert_allclose(found / widths, np.transpose(exact) / widths, atol=0.2)
