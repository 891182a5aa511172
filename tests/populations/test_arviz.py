"""A population's posterior in ArviZ's own functions."""

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import kstest

import ppl_faraday as pf
from ppl_faraday.mcmc.arviz_compat import LEGACY, az
from ppl_faraday.populations import groups

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.xdist_group("two_laws"),
    pytest.mark.filterwarnings("ignore"),
]


@pytest.fixture(scope="module")
def power_of(small_truth, unoptimised):
    """Samples a power of the column x or y, each of which lacks two rows. Only x matters."""
    rng, rows = np.random.default_rng(0), small_truth.catalog
    table = Table({name: getattr(rows, name)[:300] for name in ("l", "b", "rm_err")})
    table["vip"], table["x"], table["y"] = True, *rng.lognormal(0, 0.7, (2, 300))
    table["rm"] = small_truth.phi_g[:300] + rng.normal(
        0, np.hypot(table["rm_err"], 80 * table["x"])
    )
    table["x"][[0, 5]], table["y"][[7, 9]] = np.nan, np.nan
    run = {"law": "power", "extragalactic": "gaussian", "chains": 2, "draws": 100}
    fit = pf.fit(rows[300:], model="multiscale", nside=2, samples=0)
    return lambda by, **more: pf.population(fit, table, by=by, latitudes=False, **run | more)


@pytest.fixture(scope="module")
def two_laws(power_of):
    with pytest.warns(pf.FaradayWarning, match="pf.common_rows"):
        return {by: power_of(by) for by in "xy"}


def test_observations_carry_their_input_rows(two_laws):
    for group in "log_likelihood", "observed_data", "posterior_predictive":
        rm = getattr(two_laws["x"], group)["rm"]
        assert rm["source"].values.tolist() == [1, 2, 3, 4, *range(6, 300)]
        np.testing.assert_array_equal(rm["row"], rm["source"])


def test_loo_pit_is_uniform_under_the_true_law(two_laws):
    data = two_laws["x"]
    found = az.loo_pit(data, y="rm") if LEGACY else az.loo_pit(data)["rm"]
    assert len(found) == 298
    assert kstest(np.asarray(found), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_loo_raises_no_alarm_however_large_the_sample(power_of, two_laws, monkeypatch):
    """With too many values to keep, sources are left out of the log likelihood, and no draws."""
    monkeypatch.setattr(groups, "MOST_LIKELIHOODS", 100_000)
    with pytest.warns(pf.FaradayWarning, match="log likelihood holds 100 of the 298 sources"):
        data = power_of("x", draws=500)
    assert data.log_likelihood["rm"].shape == (2, 500, 100)
    assert float(az.loo(data, pointwise=True).pareto_k.max()) < 0.5
    both = pf.common_rows({"few": data, "all": two_laws["x"]})
    assert both["all"].log_likelihood["source"].equals(data.log_likelihood["source"])


def test_two_laws_are_compared_on_their_common_rows(two_laws):
    with pytest.warns(pf.FaradayWarning, match="296 common rows, and left out 2 of 'x' and 2 of"):
        both = pf.common_rows(two_laws)
    for data in both.values():
        assert data.log_likelihood["source"].values[:6].tolist() == [1, 2, 3, 4, 6, 8]
    assert az.compare(both).index.tolist() == ["x", "y"]


def test_common_rows_refuses_anything_but_named_posteriors(two_laws):
    for bad in {}, list(two_laws.values()), {"x": two_laws["x"].posterior["index"]}:
        with pytest.raises(pf.InputError):
            pf.common_rows(bad)
