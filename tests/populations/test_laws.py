"""The prior of several groups' widths."""

import jax
import numpy as np
import pytest
from scipy.stats import halfcauchy

from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.populations.laws import WIDTH_SCALE, GroupWidths


def log_prior(widths):
    with double_precision():
        return np.asarray(GroupWidths(np.shape(widths)[-1]).log_prob(np.asarray(widths)))


def test_a_single_width_is_half_cauchy():
    width = np.geomspace(0.01, 1000, 9)
    np.testing.assert_allclose(log_prior(width[:, None]), halfcauchy.logpdf(width, 0, WIDTH_SCALE))


def test_the_draws_have_the_density():
    edges = np.geomspace(1e-4, 1e6, 1001)
    centres, cells = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
    grid = np.stack(np.meshgrid(centres, centres), axis=-1)
    mass = np.exp(log_prior(grid)) * np.outer(cells, cells)
    draws = np.asarray(GroupWidths(2).sample(jax.random.key(0), (40_000,)))
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    for corner in (1, 1e6), (10, 10), (100, 10):
        share = np.all(draws < corner, axis=-1).mean()
        assert share == pytest.approx(mass[np.all(grid < corner, axis=-1)].sum(), abs=0.006)


@pytest.mark.parametrize("groups", [2, 6])
def test_more_groups_pull_a_common_variance_no_harder_than_one(groups):
    """The density of the variances at 0.04 in every group, over that at 0.16."""
    widths = np.outer([0.2, 0.4], np.ones(groups))
    of_variances = log_prior(widths) - np.log(widths).sum(axis=1)
    assert np.exp(of_variances[0] - of_variances[1]) == pytest.approx(2, rel=0.02)
