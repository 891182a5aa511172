"""How long chains run, and the metric that pilots learn, on a Gaussian whose answer is known."""

from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ppl_faraday as pf
from ppl_faraday.mcmc import goal as goals
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.diagnostics import Watched, mixing
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.mcmc.hamiltonian import Rescaled, advance
from ppl_faraday.mcmc.metric import Metric
from ppl_faraday.mcmc.rounds import learning_length, rounds

pytestmark = [pytest.mark.arviz, pytest.mark.xdist_group("rounds")]

WIDTHS, TUNING = np.array([6, 0.4, *[1] * 18]), Tuning(warmup=50)


class Gaussian(NamedTuple):
    widths: np.ndarray

    def potential(self, x):
        return ((x / self.widths) ** 2).sum() / 2, x

    def record(self, x):
        return {"x": x, "lp": -self.potential(x)[0]}


class Memory(dict):
    """A store of pieces."""

    def resume(self, chains):
        return [list(self.get(chain, [])) for chain in range(chains)]

    def save(self, chain, before, piece):
        self[chain] = [*before, piece]


def watch(records):
    return Watched([xr.DataArray(records["x"][..., :2], name="x")])


def run(goal, store=None, *, learn=False, progress=False):
    target = Rescaled(Gaussian(WIDTHS), Metric.identity(len(WIDTHS)))
    pilots = (learning_length(TUNING),) * learn
    with rounds(SamplerOptions(goal, TUNING, progress=progress), store, pilots) as chains:
        return chains.run(chains.rescaled(target) if learn else target, advance, watch)


@pytest.fixture(scope="module")
def unhurried():
    return run(Goal.of(4, None, None))


def test_a_run_ends_at_the_first_check_that_it_passes(unhurried):
    records, ending = unhurried
    checks = list(Goal.of(4, None, None).checks())
    earlier = checks[: checks.index(records["x"].shape[1])]
    assert ending == {"stopped_by": "diagnostics"} and earlier
    found = mixing(watch(records))
    assert found.rhat <= 1.01 and found.ess >= 400
    for draws in earlier:
        assert mixing(watch({"x": records["x"][:, :draws]})).shortfall > 1


def test_a_number_of_draws_is_made_exactly(unhurried):
    records, ending = run(Goal.of(4, 37, None))
    assert ending == {"stopped_by": "draws"}
    np.testing.assert_array_equal(records["x"], unhurried[0]["x"][:, :37])


def test_a_run_that_spent_its_time_goes_on_to_the_same_end(unhurried, capsys):
    records, ending = run(Goal.of(4, None, 1e-6), store := Memory())
    assert (ending["stopped_by"], records["x"].shape[1]) == ("max_time", 10)
    assert "repeat the call" in ending["remedy"]
    assert run(replace(Goal.of(4, None, 1e-6), kept=10), store)[0]["x"].shape[1] == 20
    records, ending = run(replace(Goal.of(4, None, None), kept=20), store, progress=True)
    np.testing.assert_array_equal(records["x"], unhurried[0]["x"])
    found = mixing(watch(records))
    assert f"R-hat {found.rhat:.3f}, ESS {found.ess:.0f}" in capsys.readouterr().err


def test_a_call_adds_only_so_many_draws(monkeypatch):
    monkeypatch.setattr(goals, "MOST_DRAWS", 200)
    records, ending = run(Goal.of(4, None, None))
    assert (ending["stopped_by"], records["x"].shape[1]) == ("max_draws", 180)
    assert "use a folder" in ending["remedy"]


def test_a_learned_metric_saves_gradients_and_leaves_the_posterior(unhurried):
    records, _ = run(Goal.of(4, None, None), learn=True)
    assert records["n_steps"].sum() < unhurried[0]["n_steps"].sum() / 3
    np.testing.assert_allclose(records["x"].std(axis=(0, 1)), WIDTHS, rtol=0.15)


def test_values_that_the_model_fixes_do_not_count_but_a_stuck_chain_does():
    free, fixed = xr.DataArray(np.random.default_rng(0).normal(size=(4, 500))), np.ones((4, 500))
    assert mixing(Watched([free], [xr.DataArray(fixed)])).shortfall <= 1
    assert mixing(Watched([free], [xr.DataArray(fixed.cumsum(axis=0))])).shortfall > 1
    assert mixing(Watched([xr.DataArray(fixed)])).shortfall > 1


@given(st.integers(1, 64), st.integers(0, 20_000))
def test_a_continued_run_is_checked_where_an_unbroken_one_would_be(chains, kept):
    checks = list(replace(Goal.of(chains, None, None), kept=kept).checks())
    unbroken = list(Goal.of(chains, None, None).checks())
    assert kept <= checks[0] <= max(1.2 * kept + 10, unbroken[0])
    assert [x for x in checks if x <= unbroken[-1]] == [x for x in unbroken if x >= kept]


@pytest.mark.parametrize("given_as", [1800, "1800", "30min", "0.5 h", 30 * u.min])
def test_a_budget_takes_any_unit_of_time(given_as):
    assert Goal.of(4, None, given_as).max_time == 1800


@pytest.mark.parametrize(
    ("draws", "max_time"), [(None, "5m"), (None, "soon"), (None, -1), (None, [1, 2]), (100, 60)]
)
def test_an_impossible_budget_is_refused(draws, max_time):
    with pytest.raises(pf.InputError, match="--max-time"):
        Goal.of(4, draws, max_time)
