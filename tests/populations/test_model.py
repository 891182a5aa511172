"""The population's density against dense algebra, and its parts against direct integrals."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import Table
from dense_bands import covariance
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import ppl_faraday as pf
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.multiscale.results import posterior as surrounding
from ppl_faraday.multiscale.results.conditioning import leave_one_out_correction
from ppl_faraday.populations import model
from ppl_faraday.populations.estimates import is_limit
from ppl_faraday.populations.laws import beta_law, defrost_columns, defrost_law
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.sample import Question, choose
from ppl_faraday.populations.stack import choose_stack
from ppl_faraday.populations.surroundings import Surroundings


@pytest.fixture(scope="module")
def rows():
    return pf.simulate(sky="continuous", field=4, sources=400, sigma_e=3, nside=2).catalog


@pytest.fixture(scope="module")
def fit(rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        return pf.fit(rows, model="multiscale", nside=2, samples=0)


def problem_of(fit, rows):
    return population_problem(
        fit, choose(read_against(fit, rows), Question()), offset=True, heavy=False
    )


def density(problem, sites):
    """The log likelihood of the sources that are included."""
    with double_precision():
        trace = log_density(model.population_model, (problem,), {}, sites)[1]
        observed = [site for site in trace.values() if site.get("is_observed")]
        return float(sum(site["fn"].log_prob(site["value"]).sum() for site in observed))


def dense_density(problem, sites, variance, mean, shared=0):
    """That of Gaussian RMs given the fit's, where φ_e also has the covariance `shared`."""
    around, size = problem.conditioning_set, len(problem.rows.rm)
    with double_precision():
        changes = sites["foreground_level"], sites["foreground_slope"]
        shifts = np.asarray(
            model.band_shifts(around.step, *changes, problem.model.multiscale_priors)
        )
    amplitude, vectors = np.exp(around.log_amplitude + shifts), around.graph.vectors
    joint = covariance(vectors, amplitude, vectors, amplitude)
    joint += np.diag(np.append(variance + problem.rows.error**2, around.measured.variance))
    joint[:size, :size] += shared
    both = multivariate_normal(cov=joint).logpdf(
        np.append(problem.rows.rm - mean, around.measured.mean)
    )
    return both - multivariate_normal(cov=joint[size:, size:]).logpdf(around.measured.mean)


def apart(rows):
    """The first 150, of which none is a companion."""
    return replace(rows[:150], host=np.arange(150).astype(str))


def uncorrected(problem):
    around = problem.conditioning_set._replace(shift=np.zeros(150), factor=np.ones(150))
    return replace(problem, conditioning_set=around)


@pytest.mark.parametrize(("neighbours", "tolerance"), [(None, 2), (400, 1e-3)])
def test_density_is_the_dense_one_given_the_others(fit, rows, monkeypatch, neighbours, tolerance):
    if neighbours:
        monkeypatch.setattr(surrounding, "_NEAR", neighbours)
    problem, found, exact = uncorrected(problem_of(fit, apart(rows))), [], []
    for width, offset, level, slope in (3, 0, 0, 0), (4, 0, 0, 0), (3, 1, 0, 0), (2, 0, 0.4, -0.3):
        sites = {"sigma_e": np.array([width], float), "offset": np.array([offset], float)}
        sites |= {"foreground_level": float(level), "foreground_slope": float(slope)}
        found.append(density(problem, sites))
        exact.append(dense_density(problem, sites, width**2, offset))
    assert np.ptp(exact) > 3
    assert found == pytest.approx(exact, abs=tolerance)


def test_a_stacks_density_is_the_dense_one_with_an_rm_for_each_object(fit, rows, monkeypatch):
    monkeypatch.setattr(surrounding, "_NEAR", 400)
    objects = read_objects(ObjectList(Table({"l": rows.l[:4], "b": rows.b[:4]}), "deg"))
    around = Surroundings(objects, np.array([0, 0.3, 0.6]))
    sample = choose_stack(apart(rows), around, law="groups", redshift=None, own_radius="0deg")[0]
    problem = uncorrected(population_problem(fit, sample, offset=True, heavy=False))
    widths, offsets, shares = np.array([[9, 6, 3], [2, -1, 0], [0.7, 0.2, 0]])
    sites = {"sigma_e": widths, "offset": offsets[:2], "coherent_share": shares[:2]}
    sites |= {"foreground_level": 0.1, "foreground_slope": 0.0}
    width, offset, share = (x[sample.groups.of_row] for x in (widths, offsets, shares))
    shared = np.outer(*[width * np.sqrt(share)] * 2) * (sample.objects[:, None] == sample.objects)
    own = width**2 * (1 - share)
    exact = dense_density(problem, sites, own, offset, shared)
    assert abs(exact - dense_density(problem, sites, width**2, offset)) > 1
    assert density(problem, sites) == pytest.approx(exact, abs=1e-3)


def test_the_parts_of_a_sample_add_up_to_its_density(fit):
    doubles = pf.simulate(sky="continuous", field=4, sources=110, multiple=0.4, nside=2).catalog
    problem = problem_of(fit, doubles)
    sites = {"sigma_e": np.array([9.0]), "offset": np.ones(1), "own_share": 0.2}
    sites |= {"foreground_level": 0.1, "foreground_slope": 0.0}
    odd = np.arange(len(problem.rows.rm)) % 2 == 1
    parts = [replace(problem, included=half) for half in (odd, ~odd)]
    assert len(problem.rows.companions) > 20
    assert sum(density(part, sites) for part in parts) == pytest.approx(density(problem, sites))


def test_the_leave_one_out_correction_gives_the_prediction_from_before_a_source_was_seen():
    """With one uncertain amplitude and one RM, that is the prediction under the prior."""
    shares, rm = (np.arange(2000) + 0.5) / 2000, np.array([9.0])
    scatter = Mixture(np.full((1, 1), 4.0), np.zeros((1, 1)))
    prior = np.exp(norm.ppf(shares, 0, 0.15))
    likelihood = norm.pdf(rm, prior, np.sqrt(4 + 5 * prior**2))
    seen = prior[np.searchsorted(np.cumsum(likelihood) / likelihood.sum(), shares), None]
    assert seen.mean() > 1.05 * prior.mean()
    shift, factor = leave_one_out_correction(seen, 5 * seen**2, rm, scatter, np.ones(1))
    assert seen.mean() + shift[0] == pytest.approx(prior.mean(), rel=0.005)
    assert np.mean(seen**2) * factor[0] == pytest.approx(np.mean(prior**2), rel=0.01)


def test_only_the_fits_own_sources_get_a_leave_one_out_correction(fit, rows):
    own = problem_of(fit, rows[:150])
    miss = own.rows.rm - own.frozen.mean
    assert np.corrcoef(np.abs(miss), own.conditioning_set.factor)[0, 1] < -0.3
    beside = replace(rows[:150], b=rows.b[:150] + 0.012, position_errors=None)  # and not coarse
    new = problem_of(fit, beside).conditioning_set
    assert np.mean(np.isclose(new.factor, 1) & np.isclose(new.shift, 0)) > 0.97


def test_a_source_of_the_fit_does_not_predict_itself(fit, rows):
    around = problem_of(fit, rows[:150]).conditioning_set
    own, theirs = np.split(around.graph.vectors, [150])
    assert 200 < len(theirs) <= 250
    assert np.linalg.norm(own[:, None] - theirs, axis=-1).min() > np.radians(30 / 3600)
    # Among the sample's own sources, no chain of neighbours leads back to its start.
    waiting, neighbours = np.ones(len(around.graph.vectors) + 1, bool), around.graph.neighbours
    waiting[150:] = False
    for _ in range(150):
        waiting[:150] &= waiting[neighbours].any(axis=1)
    assert not waiting.any()


@pytest.mark.parametrize("gamma", [-9.0, -4.0, 1.5])
def test_defrost_law_is_its_integral(gamma):
    z, luminosity = np.array([0, 0.03, 1.2, 6]), np.array([1e25, 1e27, 3e27, 1e29])
    sites = {"sigma_int": 5.0, "sigma_env": 2.0, "luminosity_index": -0.3, "gamma": gamma}
    with double_precision():
        found = handlers.substitute(defrost_law, sites)(defrost_columns(z, luminosity, Planck18))

    def integrand(x):
        return (1 + x) ** (4 + gamma) * 299_792.458 / Planck18.H(x).value / 5000

    path = np.array([quad(integrand, 0, end)[0] for end in z])
    expected = 25 * (luminosity / 1e27) ** -0.3 / (1 + z) ** 4 + 4 * path
    assert np.asarray(found) ** 2 == pytest.approx(expected, rel=1e-6)


def test_defrosts_luminosity_is_the_flux_times_a_sphere_of_the_luminosity_distance(fit, rows):
    table = rows[:20].to_table()
    table["z"], table["I"] = 1.0, np.append(0, np.full(19, 500.0))
    table["I"].unit = "mJy"
    asked = Question(law="defrost", flux="I", cosmology="DEFROST")
    sample = choose(read_against(fit, table), asked)
    comoving = quad(lambda z: 299_792.458 / 70.2 / np.sqrt(0.272 * (1 + z) ** 3 + 0.728), 0, 1)[0]
    luminosity = 4 * np.pi * (2 * comoving * 3.085678e22) ** 2 * 0.5e-26
    assert np.exp(sample.columns["log_luminosity"]) == pytest.approx([luminosity / 1e27] * 19, 1e-5)


def test_the_beta_law_is_the_squared_density_along_the_sight_line():
    distance, sites = np.array([0, 0.3, 2]), {"core_radius": 0.4, "beta": 0.8}
    columns = {"distance": distance, "dilution": np.full(3, 0.5), "last_edge": 4.0}
    with double_precision():
        found = handlers.substitute(beta_law, sites | {"sigma_control": 3, "sigma_centre": 50})
        found = np.asarray(found(columns))

    def squared_density(depth, r):
        return (1 + (r**2 + depth**2) / 0.4**2) ** (-3 * 0.8)

    path = np.array([quad(squared_density, 0, np.inf, r)[0] for r in distance])
    assert found**2 == pytest.approx(9 + 0.5 * 2500 * path / path[0])


@pytest.mark.parametrize(("sigmas", "limit"), [(0, True), (1.5, True), (4, False)])
def test_a_weak_detection_is_an_upper_limit(sigmas, limit):
    width = np.linspace(0, 5, 5000)
    weights = norm.pdf(width**2, sigmas)
    assert (
        is_limit(np.random.default_rng(0).choice(width, 4000, p=weights / weights.sum())) == limit
    )
