"""A population's law that the user writes."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ppl_faraday as pf


@pytest.mark.slow
def test_own_law_on_the_papers_model(small_fit, small_truth):
    table, rng = small_truth.catalog.to_table()[:900], np.random.default_rng(0)
    table["vip"], table["x"], table["kind"] = True, rng.uniform(0.2, 5, 900), ["a", "b", "c"] * 300
    table["rm"] = small_truth.phi_g[:900] + rng.normal(0, table["rm_err"])
    table["rm"] += rng.normal(30 * (table["kind"] == "b"), 60 * np.sqrt(table["x"]))
    table["x"][:4] = [-1, -2, np.nan, np.inf]

    def law(sample):
        numpyro.sample("unused", dist.Normal())
        mean = numpyro.sample("shift", dist.Normal(0, 50)) * (sample["kind"] == "b")
        return numpyro.sample("sigma_e", dist.HalfCauchy(10)) * np.sqrt(sample["x"]), mean

    with pytest.warns(pf.FaradayWarning) as caught:
        data = pf.population(small_fit, table, law=law, chains=2, draws=200, latitudes=False)
    said = " ".join(str(warning.message) for warning in caught)
    for text in "pixel grid", "2 of 900 rows: missing", "2 of 898 rows: the law", "decides unused:":
        assert text in said
    for name, truth in ("sigma_e", 60), ("shift", 30):
        draws = data.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 25
    assert data.log_likelihood["rm"].shape == (2, 200, 896)
    binned = data.binned
    assert binned["data"].values[:, 1] == pytest.approx(60 * np.sqrt(binned["x"].values), rel=0.3)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda sample: sample["nothing"], "no column 'nothing'"),
        (lambda sample: np.ones(3), "one for each of the"),
        (lambda sample: None, "must return sigma_e"),
        (lambda sample: numpyro.sample("offset", dist.HalfNormal()), "'offset', which is taken"),
    ],
)
def test_a_faulty_law_is_refused(small_fit, small_truth, law, message):
    with pytest.raises(pf.InputError, match=message):
        pf.population(small_fit, small_truth.catalog, law=law)
