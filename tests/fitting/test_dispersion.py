"""The likelihood of σ_e, with Gaussian or heavy tails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday.fitting.dispersion import DispersionLikelihood, effective_prior
from ppl_faraday.storage.legacy import student_scales


def test_interval_covers_the_true_dispersion_at_its_stated_rate():
    rng, hits = np.random.default_rng(0), []
    for _ in range(400):
        other = rng.uniform(5, 100, 150)
        curve = DispersionLikelihood(rng.normal(0, np.sqrt(other + 64)), other, pf.Priors())
        low, high = curve.interval(np.exp(curve.peak(4.0) / 2))
        hits.append(low <= 8 <= high)
    assert np.mean(hits) == pytest.approx(0.683, abs=0.06)


@pytest.mark.parametrize("dof", [3, 4, 10])
def test_student_grid_gives_students_density(dof):
    curve = DispersionLikelihood(np.zeros(1), np.zeros(1), pf.Priors(), student_scales(dof))
    x = np.array([0, 1, 3, 10.0])
    found = [replace(curve, residual=np.array([value])).value(0) for value in x]
    np.testing.assert_allclose(found - np.log(2 * np.pi) / 2, student.logpdf(x, dof), atol=0.05)


def test_effective_prior_gives_the_mixtures_posterior_mean():
    residual, other, scales = np.array([1.0, 25, 300]), np.array([30.0, 50, 70]), student_scales(3)
    prior, total = effective_prior(residual, other, 5, scales), other + 25 * scales[0][:, None]
    posterior = scales[1][:, None] * np.exp(-0.5 * residual**2 / total) / np.sqrt(total)
    expected = np.average(residual * (1 - other / total), 0, posterior)
    np.testing.assert_allclose(residual * prior / (prior + other), expected)
