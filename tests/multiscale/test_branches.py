"""The sampler of the branches, against a sum over them."""

import numpy as np
import pytest
from scipy.stats import cauchy, norm

from ppl_faraday.multiscale.results.branches import _metropolis


@pytest.mark.parametrize(("miss", "step"), [(20.0, 43.0), (1.0, 3.0)])
def test_a_lone_row_has_the_posterior_of_its_three_nearest_branches(miss, step):
    """The first is an outlier, which no branch fits. Both numbers are in standard deviations."""
    rows = np.arange(400)
    matrix = np.arange(401), rows, np.full(400, step)
    start = np.full(400, 2), np.full(400, miss)
    chain = _metropolis(*start, *matrix, rows[:, None], np.random.default_rng(0))

    misses = miss - step * np.array([-1, 0, 1])
    exact = 0.98 * norm.pdf(misses) + 0.02 * cauchy.pdf(misses)
    assert np.isin(chain, [1, 2, 3]).all()
    found = [np.mean(chain == wraps) for wraps in (1, 2, 3)]
    assert found == pytest.approx(exact / exact.sum(), abs=0.015)
