"""The short Hamiltonian chain, against distributions whose quantiles are known."""

import numpy as np
from scipy.stats import loggamma, norm

from ppl_faraday.mcmc.hamiltonian import hamiltonian_draws

LEVELS = [0.05, 0.16, 0.5, 0.84, 0.95]


def test_the_draws_follow_a_skewed_a_wide_and_a_truncated_coordinate():
    def objective(x):
        if x[2] > 1.5:
            return np.inf, np.zeros(3)
        potential = np.exp(x[0]) - 2 * x[0] + (x[1] - 1) ** 2 / 8 + x[2] ** 2 / 2
        return potential, np.array([np.exp(x[0]) - 2, (x[1] - 1) / 4, x[2]])

    draws = hamiltonian_draws(objective, 3, 4000, seed=0)
    ranks = loggamma(2).cdf(draws[:, 0]), norm(1, 2).cdf(draws[:, 1])
    ranks = *ranks, norm.cdf(draws[:, 2]) / norm.cdf(1.5)
    np.testing.assert_allclose(np.quantile(ranks, LEVELS, axis=1).T, [LEVELS] * 3, atol=0.035)
