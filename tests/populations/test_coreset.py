"""A weighted subset against the whole sample that it stands in for."""

import numpy as np
import pytest
from scipy.special import softmax

import ppl_faraday as pf
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.populations import nuts, terms
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.sample import Question, choose


@pytest.mark.parametrize("seed", range(3))
def test_a_small_group_is_kept_whole_and_the_totals_are_matched(seed):
    rng = np.random.default_rng(seed)
    scores = rng.standard_t(3, (6, 20_000))
    scores[0, 30:] = 0
    chosen, drawn = terms.by_leverage(scores, np.arange(20_000) < 30, rng)
    assert len(chosen) == 1200 and drawn[chosen < 30].tolist() == [1] * 30
    assert drawn.sum() == pytest.approx(20_000, rel=0.05)
    weights = terms.Calibration(drawn, scores[:, chosen], scores.sum(axis=1)).weights()
    assert weights.min() >= 1
    miss = scores[:, chosen] @ weights - scores.sum(axis=1)
    assert np.all(np.abs(miss) < 0.1 * np.linalg.norm(scores, axis=1))  # in standard deviations
    assert scores[:, chosen] ** 2 @ weights == pytest.approx(np.sum(scores**2, axis=1), rel=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
def test_the_posterior_is_that_of_the_whole_sample(data_dir):
    """On NVSS, with all of its outliers and doubles."""
    rows = pf.read_catalog(data_dir / "paper-era" / "Taylor2009.fits.zip")
    rows = rows[rows.b > 50]
    fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
    table = rows.to_table()
    table["rare"] = np.arange(len(table)) % 100 == 0
    sample = choose(read_against(fit, table), Question(by="rare"))
    problem = population_problem(fit, sample, offset=False, heavy=True)
    posterior = nuts.settled(nuts.prior_draws(problem)[1], exact=False)
    assert posterior.has_coreset
    z = np.random.default_rng(0).normal(size=(300, len(posterior.mode)))
    used = nuts.log_likelihoods(posterior.sampled, z) @ posterior.sampled.problem.weights
    exact = nuts.log_likelihoods(posterior.whole, z).sum(axis=1)
    assert np.std(used - exact) < 0.4 < 1.5 < np.std(exact)
    assert np.abs(softmax(exact - used) @ z - z.mean(axis=0)).max() < 0.35  # where a run warns
