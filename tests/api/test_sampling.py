"""The functions `sample` and `compare`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from draws import same_draws

import ppl_faraday as pf
from ppl_faraday.oppermann import draws as posterior

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.xdist_group("small_posterior"),
    pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning"),
]


def test_an_executor_and_one_thread_give_the_same_draws(small_fit, small_run, small_posterior):
    with ThreadPoolExecutor(2) as executor:
        same_draws(pf.sample(small_fit, executor=executor, threads=1, **small_run), small_posterior)
    first, second = small_posterior.posterior["sigma_e"].values
    assert not np.isin(first, second).any()


def test_per_source_draws_are_bounded(small_fit, small_run, monkeypatch):
    monkeypatch.setattr(posterior, "MOST_VALUES", 5000)
    found = pf.sample(small_fit, **small_run | {"draws": 20})
    assert found.posterior["phi_e"].shape == (2, 20, 125)
    assert found.source_draws["phi_e"].shape == (2, 1, 2000)
    assert found.sources["phi_e_std"].shape == (2000,)
    kept = found.source_draws["phi_e"].sel(source=found.posterior["source"].values)
    np.testing.assert_array_equal(kept, found.posterior["phi_e"].sel(draw=kept["draw"].values))


def test_impossible_settings_of_the_chains_are_refused(small_fit):
    for bad in {"chains": 0}, {"draws": 2.5}, {"lmax": 1}, {"target_accept": 1}, {"threads": 0}:
        with pytest.raises(pf.InputError, match=next(iter(bad))):
            pf.sample(small_fit, **{"lmax": 3} | bad)


def test_compare_needs_the_whole_posterior_of_the_same_fit(small_fit, small_posterior):
    other = pf.fit(pf.simulate(sources=300, nside=4).catalog, nside=4, samples=0)
    with pytest.raises(pf.InputError, match="another fit"):
        pf.compare(other, small_posterior)
    with pytest.raises(pf.InputError, match="whole object"):
        pf.compare(small_fit, small_posterior.posterior["sigma_e"])


def test_sampling_is_in_double_precision_and_leaves_jax_in_single(small_posterior):
    import jax.numpy as jnp

    assert small_posterior.posterior["log_cl"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
