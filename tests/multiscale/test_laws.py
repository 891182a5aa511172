"""The laws of φ_e and noise, how rows become sources, and the weights that they get."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.catalog.repeats import folds_by_source, leaders
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import NoiseGroups, Rows
from ppl_faraday.multiscale.weights import Weights, weigh

WEIGHTS = [0.8, 0.1, 0.05, 0.02, 0.02, 0.009, 0.001]


def law(dof=3.0, sigma_e=5.0):
    return NoiseParameters(
        *np.log([[sigma_e], [dof], [1e-5], [1.3], [2.0], [0.4]]), np.log([WEIGHTS])
    )


def rows_of(b, rm, error, names="a", trusted=False):
    table = Table({"b": b, "rm": rm})
    table["l"], table["rm_err"], table["catalog"], table["vip"] = 10.0, error, names, trusted
    return pf.read_catalog(table, cleaning=pf.Cleaning(drop_repeats=False))


@given(st.floats(0.3, 300), st.floats(0.1, 100), st.booleans())
@settings(derandomize=True, deadline=None)
def test_sigma_e_holds_68_percent_whatever_the_tails(dof, sigma_e, heavy):
    classes = law(dof, sigma_e).extragalactic(np.zeros(1, int), heavy)
    assert classes.within(np.array([sigma_e])) == pytest.approx(ONE_SIGMA, abs=1e-3)


@pytest.mark.parametrize("dof", [2, 4, 10])
def test_heavy_tails_are_close_to_students(dof):
    x = np.array([0, 1, 2, 4.0])
    found = law(dof, 1).extragalactic(np.zeros(4, int), True).log_density(x)
    expected = student.logpdf(x, dof, scale=1 / student.ppf((1 + ONE_SIGMA) / 2, dof))
    np.testing.assert_allclose(found, expected, atol=0.45)
    np.testing.assert_allclose(found[:2], expected[:2], atol=0.06)


@pytest.mark.parametrize("trusted", [False, True])
def test_a_rows_law_is_a_density(trusted):
    x, group = np.sinh(np.linspace(-12, 12, 4001)), np.zeros(4001, int)
    noise = law().noise(group, np.full(4001, 3.0), np.full(4001, trusted))
    density = np.exp(law().extragalactic(group, True).plus(noise).log_density(x))
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)


def test_weights_keep_the_mixtures_pull_and_on_average_its_information():
    residual = np.sinh(np.linspace(0.001, 10, 3000))
    catalog = rows_of(np.linspace(-80, 80, 3000), residual, 3.0)
    rows, variance = Rows.of(catalog, np.zeros(3000, int)), np.full(3000, 30.0)
    weights = weigh(rows, law(), True, Weights.plain(rows), 0 * variance, variance)[0]
    scatter, value = (x[rows.source] for x in weights.hold(rows, law()).as_neighbours(law(), rows))

    source, noise = law().extragalactic(rows.group, True), law().noise(*rows.described())
    total = 30 + source.variance[:, None] + noise.variance

    def log_density(shift=0.0):
        terms = source.log_weight[:, None] + noise.log_weight - (residual + shift) ** 2 / total / 2
        return np.log(np.sum(np.exp(terms) / np.sqrt(2 * np.pi * total), axis=(0, 1)))

    score, density = dense.derivative(log_density), 2 * np.exp(log_density())
    np.testing.assert_allclose(value / (30 + scatter), -score, rtol=1e-4)
    information = np.trapezoid(density * score**2, residual)
    assert np.trapezoid(density / (30 + scatter), residual) == pytest.approx(information, rel=0.04)


def test_repeated_rows_single_out_the_wrong_one():
    catalog = rows_of([20.0] * 3, [50.0, 52, -600], [2.0, 3, 1], ["a", "b", "c"])
    rows = Rows.of(catalog, np.zeros(3, int))
    weights = Weights.plain(rows)
    for _ in range(8):
        new, outlier = weigh(rows, law(), True, weights, np.zeros(1), np.full(1, 1e5))
        weights = weights.halfway(new)
    assert outlier[2] > 0.99 > 0.1 > outlier[:2].max()
    assert weights.hold(rows, law()).value == pytest.approx(51, abs=1)


def test_other_catalogues_match_within_the_radius_and_a_catalogues_own_only_at_one_position():
    arcseconds = np.array([0, 25, 50, 1000, 1020, 1002])
    catalog = rows_of(arcseconds / 3600, np.arange(6.0), np.arange(1.0, 7), list("abcaaa"))
    assert leaders(catalog).tolist() == [0, 0, 2, 3, 4, 3]
    assert leaders(replace(catalog, match_radius=60)).tolist() == [0, 0, 0, 3, 4, 3]
    assert leaders(replace(catalog, vip=np.arange(6) == 1)).tolist() == [1, 1, 1, 3, 4, 3]


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 2**32))
def test_sources_and_folds_ignore_the_order_of_rows_and_no_source_spans_two_folds(seed):
    catalog = pf.simulate(sources=300, nside=2, repeats=0.5, seed=seed).catalog
    order = np.random.default_rng(seed).permutation(len(catalog))
    np.testing.assert_array_equal(order[leaders(catalog[order])], leaders(catalog)[order])
    fold = folds_by_source(catalog, 3, seed)
    np.testing.assert_array_equal(folds_by_source(catalog[order], 3, seed), fold[order])
    one, rest = catalog[fold == 0], catalog[fold > 0]
    assert nearest(one.l, one.b, rest.l, rest.b)[1].min() > 30


def test_beyond_eighty_catalogues_the_smallest_share_a_law():
    names = [f"c{index:03}" for index in [*range(200), 150]]
    catalog = rows_of(np.linspace(0, 80, 201), np.zeros(201), 1.0, names)
    groups = NoiseGroups.of_catalog(catalog, pf.Model(noise="learned"))
    found = groups.of(np.array(["c150", "c198", "c199", "unseen"]), np.zeros(4, bool))
    assert (found.tolist(), groups.count) == ([0, 80, 80, 81], 82)


@pytest.mark.parametrize("seed", range(3))
def test_a_neighbour_moves_the_field_as_its_mixture_does(seed):
    rng = np.random.default_rng(seed)
    value, mean, variance = rng.normal(0, 8, 50), rng.normal(0, 2, 50), rng.uniform(1, 9, 50)
    classes = ScaleMixture(
        rng.uniform(1, 4, 50) * [[1], [30]], np.log([[0.9], [0.1]]) * np.ones(50)
    )
    noise, taken = classes.as_neighbour(value, mean, variance)
    grid = mean + np.linspace(-60, 60, 2001)[:, None]
    logs = np.array([classes.log_density(value - depth) for depth in grid])
    weights = np.exp(logs - (grid - mean) ** 2 / (2 * variance))
    exact, gain = np.average(grid, 0, weights), variance / (variance + noise)
    assert mean + gain * (taken - mean) == pytest.approx(exact)
    spread, near = np.average((grid - exact) ** 2, 0, weights), np.abs(value - mean) < 2
    assert (variance * (1 - gain))[near] == pytest.approx(spread[near], rel=0.02)
    assert np.all(noise > 0)
