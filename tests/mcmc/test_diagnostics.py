"""Diagnostics of chains, and the verdict on a comparison."""

import numpy as np
import pytest
import xarray as xr

import ppl_faraday as pf
from ppl_faraday.mcmc.arviz_compat import convergence, groups_of, plot_rank
from ppl_faraday.mcmc.diagnostics import Watched, diagnose, summarise
from ppl_faraday.mcmc.verdict import verdict

pytestmark = [
    pytest.mark.arviz,
    pytest.mark.xdist_group("small_posterior"),
    pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning"),
]


def test_failed_diagnostics_say_what_to_try(small_posterior):
    groups = {name: group.copy(deep=True) for name, group in groups_of(small_posterior).items()}
    assert not any("diverged" in text for text in summarise(groups)["warnings"])
    groups["sample_stats"]["diverging"][0, :3] = True
    groups["posterior"]["log_cl"][0, :, 2] += 3
    summary = summarise(groups)
    assert summary["divergences"] == 3
    assert summary["max_rhat"] > 1.5
    diverged, disagree, _ = summary["warnings"]
    assert "--target-accept 0.95" in diverged
    assert disagree.endswith(
        "Without --draws, a run goes on until it passes. The worst is log_cl[3]."
    )


def test_long_trajectories_get_a_warning_only_if_the_chains_have_not_mixed(small_posterior):
    groups = {name: group.copy(deep=True) for name, group in groups_of(small_posterior).items()}
    groups["sample_stats"]["n_steps"][:, :20] = 511
    draws = xr.DataArray(np.random.default_rng(0).normal(size=(4, 1000)), name="x")
    for shift, warned in (0, False), (1, True):
        summary = diagnose(groups, Watched([draws + shift * np.arange(4)[:, None]]), "x", "less")
        assert any("40 trajectories were cut short" in x for x in summary["warnings"]) == warned


def test_a_lone_chain_is_compared_with_itself():
    drifting = np.random.default_rng(0).normal(size=(1, 201)) + np.linspace(0, 5, 201)
    draws = xr.Dataset({"x": (("chain", "draw"), drifting)})
    assert convergence(draws["x"])["rhat"] > 1.3
    assert plot_rank(draws).axes[0].get_title() == "x"


def test_verdict_follows_the_numbers(small_fit, small_posterior):
    summary = pf.compare(small_fit, small_posterior).summary

    def on_the_map(**numbers):
        findings = verdict(summary | {"map": summary["map"] | numbers})
        return next((f["holds"], f["text"]) for f in findings if f["topic"].startswith("Map"))

    assert on_the_map(shift_rms=0.1, width_ratio=1.02)[0]
    assert "does not hold" in on_the_map(shift_rms=0.8, width_ratio=1.02)[1]
    assert "too narrow" in on_the_map(shift_rms=0.1, width_ratio=1.3)[1]
    assert "too wide" in on_the_map(shift_rms=0.1, width_ratio=0.7)[1]
