"""The distributions of φ_e and noise, and the Gaussian weights that stand for them."""

import dense
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.multiscale.parts.noise import Measurements, NoiseParameters
from ppl_faraday.multiscale.parts.rows import NoiseGroups, Rows
from ppl_faraday.multiscale.parts.surveys import Conditions
from ppl_faraday.multiscale.results.weights import Weights, reweigh


def law(dof=3.0, sigma_e=5.0):
    values = {"sigma_e": sigma_e, "dof": dof, "extreme": 1e-5, "error_scale": 1.3, "floor": 2.0}
    values |= {
        "own_share": 0.3,
        "noise_correlation": 0.1,
        "outlier_shares": [0.1, 0.03, 0.009, 0.001],
    }
    logs = {f"log_{name}": np.log([value]) for name, value in values.items()}
    return NoiseParameters(**logs, polarisation_index=np.zeros(1), log_tile_scatter=np.zeros(1))


def alike(size):
    return Measurements(np.zeros(size, int), 1.0, True)


def plain_rows(catalog):
    size = len(catalog)
    return Rows.of(
        catalog, np.zeros(size, int), Conditions.plain(size), leaders(catalog), link=False
    )


def rows_of(b, rm, error, names="a", trusted=False):
    table = Table({"b": b, "rm": rm})
    table["l"], table["rm_err"], table["catalog"], table["vip"] = 10.0, error, names, trusted
    return pf.read_catalog(table, cleaning=pf.Cleaning(drop_repeats=False))


@given(st.floats(0.3, 300), st.floats(0.1, 100), st.booleans())
@settings(derandomize=True, deadline=None)
def test_sigma_e_holds_68_percent_whatever_the_tails(dof, sigma_e, heavy):
    classes = law(dof, sigma_e).extragalactic(alike(1), heavy).expanded()
    assert classes.within(np.array([sigma_e])) == pytest.approx(ONE_SIGMA, abs=1e-3)


@pytest.mark.parametrize("dof", [2, 4, 10, 30])
def test_heavy_tails_have_the_probabilities_of_students(dof):
    x = np.geomspace(0.01, 30, 200)
    mixture = law(dof, 1).extragalactic(alike(len(x)), True).expanded()
    exact = student(dof, scale=1 / student.ppf((1 + ONE_SIGMA) / 2, dof))
    np.testing.assert_allclose(mixture.within(x), 2 * exact.cdf(x) - 1, atol=0.015)


@pytest.mark.parametrize("dof", [2, 4, 10, 30])
def test_heavy_tails_lose_little_likelihood_on_students_own_values(dof):
    """This Kullback–Leibler divergence is per source, and a Gaussian's is many times larger."""
    x = np.sinh(np.linspace(0, 6, 4001))
    mixture = law(dof, 1).extragalactic(alike(len(x)), True).expanded()
    exact = student(dof, scale=1 / student.ppf((1 + ONE_SIGMA) / 2, dof))
    lost = 2 * np.trapezoid(exact.pdf(x) * (exact.logpdf(x) - mixture.log_density(x)), x)
    assert -1e-4 < lost < 0.005
    assert mixture.log_density(0 * x)[0] == pytest.approx(exact.logpdf(0), abs=0.06)


@pytest.mark.parametrize("trusted", [False, True])
def test_a_rows_law_is_a_density(trusted):
    x, group = np.sinh(np.linspace(-12, 12, 4001)), np.zeros(4001, int)
    rows = Measurements(group, np.full(4001, 3.0), np.full(4001, trusted))
    noise = law().noise(rows)
    density = np.exp(law().extragalactic(rows, True).plus(noise).log_density(x))
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)


def test_weights_keep_the_mixtures_pull_and_on_average_its_information():
    residual = np.sinh(np.linspace(0.001, 10, 3000))
    catalog = rows_of(np.linspace(-80, 80, 3000), residual, 3.0)
    rows, variance = plain_rows(catalog), np.full(3000, 30.0)
    weights = reweigh(rows, law(), True, Weights.plain(rows), 0 * variance, variance)[0]
    scatter, value = (
        x[rows.source] for x in weights.observations(rows, law()).as_neighbours(law(), rows)
    )

    source, noise, *_ = law().scatter(rows.measurements(), True).expanded()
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
    rows = plain_rows(catalog)
    weights = Weights.plain(rows)
    for _ in range(8):
        new, outlier = reweigh(rows, law(), True, weights, np.zeros(1), np.full(1, 1e5))
        weights = weights.halfway(new)
    assert outlier[2] > 0.99 > 0.1 > outlier[:2].max()
    assert weights.observations(rows, law()).value == pytest.approx(51, abs=1)


def test_beyond_eighty_catalogues_the_smallest_share_a_law():
    names = [f"c{index:03}" for index in [*range(200), 150]]
    catalog = rows_of(np.linspace(0, 80, 201), np.zeros(201), 1.0, names)
    groups = NoiseGroups.of_catalog(catalog)
    found = groups.of(np.array(["c150", "c198", "c199", "unseen"]), np.zeros(4, bool))
    assert (found.tolist(), groups.count) == ([0, 80, 80, 81], 82)
