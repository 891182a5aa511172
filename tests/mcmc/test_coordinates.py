"""The coordinates in which NUTS samples a few parameters."""

import numpy as np
import pytest
from scipy.stats import halfnorm

from ppl_faraday.mcmc.coordinates import approximation, mode


def test_the_coordinates_even_out_a_wall_and_know_their_jacobian():
    def objective(x):  # the log of a half-normal width, and a normal that follows it
        wall, gap = np.exp(2 * x[0]), (x[1] - x[0]) / 0.5
        return wall / 2 - x[0] + gap**2 / 2, np.array([wall - 1 - 2 * gap, 2 * gap])

    found = approximation(objective, mode(objective, np.ones(2)))
    assert found.centre == pytest.approx([0, 0], abs=0.02)
    draws = np.array(
        [found.parameters(z)[0] for z in np.random.default_rng(0).normal(size=(4000, 2))]
    )
    shares = [0.05, 0.5, 0.95]
    assert np.quantile(draws[:, 0], shares) == pytest.approx(np.log(halfnorm.ppf(shares)), abs=0.2)
    logs = []
    for z in np.random.default_rng(0).normal(0, 2, (5, 2)):
        values, log_jacobian = found.parameters(z)
        slopes = [(found.parameters(z + step)[0] - values) / 1e-7 for step in 1e-7 * np.eye(2)]
        logs.append(np.linalg.slogdet(slopes)[1] - log_jacobian)
    assert np.ptp(logs) < 1e-5
