"""The interval of σ_e for a small catalogue with heavy tails."""

import numpy as np
from scipy import stats

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.multiscale.dispersion import over_tails
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import Rows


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
        count = len(rows.best_row)
        draws = over_tails(
            rows, NoiseParameters.of_table(table), np.zeros(count), np.full(count, 16.0)
        )[:, 0]
        inside.append(np.mean(draws < log_sigma_e))
    assert stats.kstest(inside, "uniform").pvalue > 0.01
