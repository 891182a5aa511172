"""What `fit` refuses, and what its seed decides."""

import numpy as np
import pytest

import ppl_faraday as pf


def test_same_seed_gives_the_same_result_whatever_the_threads(small_truth, small_fit):
    again = pf.fit(small_truth.catalog, nside=16, samples=70, threads=1)
    np.testing.assert_array_equal(again.foreground.phi, small_fit.foreground.phi)
    np.testing.assert_array_equal(again.foreground.phi_std, small_fit.foreground.phi_std)
    np.testing.assert_array_equal(again.samples.phi_e, small_fit.samples.phi_e[:70])
    other = pf.fit(small_truth.catalog, nside=16, samples=2, seed=1)
    assert not np.allclose(other.samples.phi_e, small_fit.samples.phi_e[:2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nside": 100}, "power of 2"),
        ({"nside": 4096}, "power of 2 from 2 to 2048"),
        ({"samples": -1}, "samples"),
        ({"noise": "lerned"}, "Did you mean 'learned'"),
        ({"split": "caps"}, "polar-caps-only"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_settings_are_refused(small_truth, settings, message):
    with pytest.raises(pf.InputError, match=message):
        pf.fit(small_truth.catalog, **settings)


def test_a_map_too_large_for_memory_is_refused_at_once(small_truth, monkeypatch):
    monkeypatch.setattr("ppl_faraday.resources.memory_limit", lambda: 8e9)
    with pytest.raises(pf.InputError, match="Lower --nside"):
        pf.fit(small_truth.catalog, nside=2048)
