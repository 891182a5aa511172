"""The explicit and collapsed NumPyro models, and the conditionals that link them."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import ppl_faraday as pf
from ppl_faraday.fitting.dispersion import GAUSSIAN
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.oppermann.draws import draw_scatter, draw_sources
from ppl_faraday.oppermann.reduced import ReducedProblem
from ppl_faraday.storage.legacy import student_scales

SITES = {"s": np.zeros(16), "log_cl": np.zeros(3), "log_eta_e": 2 * np.log(12 / 6.6)}
KINDS = {
    "vip": {"vip": True},
    "student vip": {"vip": True, "scales": student_scales(4)},
    "sip": {"vip": False},
    "sip with another beta": {"vip": False, "priors": pf.Priors(eta_beta=3.5)},
    "learned sip": {"vip": False, "held": 3.0},
}


def copies(count, *, vip, scales=GAUSSIAN, held=None, priors=None):
    """Identical rows, whose error is so small that a low η_i leaves no room for σ_e²."""
    rows, others = np.arange(count), 0 if vip else count
    return ReducedProblem(
        rm=np.full(count, 15.0),
        amplitude=np.ones(count),
        noise=np.full(count, 16.0),
        vip=rows[others:],
        sip=rows[:others],
        cutoff=np.full(others, 1.5),
        held_eta=held and np.full(others, held),
        scales=np.array(scales),
        sip_scale=np.ones(others),
        basis=Basis.at(2, np.zeros(count, int), 3),
        priors=priors or pf.Priors(),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_integrating_the_explicit_model_gives_the_collapsed_one_and_its_conditionals(kind):
    problem = copies(1, **KINDS[kind])
    phi_e, log_eta = np.linspace(-80, 100, 901), np.linspace(-4, 12, 161)
    if not problem.samples_eta:
        log_eta = np.log([KINDS[kind].get("held", 1)])
    grid = [axis.reshape(-1, 1) for axis in np.meshgrid(phi_e, log_eta)]

    def density(model, **sites):
        return log_density(model, (problem,), {}, SITES | sites)[0]

    with double_precision():
        explicit = jax.vmap(lambda x, y: density(pf.hierarchical_model, phi_e=x, log_eta=y))
        weights = jax.jit(lambda *xy: jax.numpy.exp(explicit(*xy) - density(pf.collapsed_model)))
        weights = np.asarray(weights(*grid)) * 0.2 * (0.1 if problem.samples_eta else 1)
    assert weights.sum() == pytest.approx(1, abs=1e-3)

    many = copies(200_000, **KINDS[kind])
    eta, drawn = draw_sources(many, many.rm, 12, np.random.default_rng(0))
    for values, axis in (drawn, grid[0]), (np.log(eta), grid[1]):
        mean = np.average(axis[:, 0], weights=weights)
        std = np.sqrt(np.average((axis[:, 0] - mean) ** 2, weights=weights))
        assert values.mean() == pytest.approx(mean, abs=0.01 * std + 1e-9)
        assert values.std() == pytest.approx(std, rel=0.015, abs=1e-9)


@pytest.mark.parametrize("kind", ["student vip", "sip with another beta"])
def test_replicated_data_follow_the_explicit_model(kind):
    problem = copies(20_000, **KINDS[kind])
    model = numpyro.handlers.substitute(pf.hierarchical_model, SITES)
    predict = jax.jit(lambda key: Predictive(model, num_samples=1)(key, problem, observed=False))
    ours = draw_scatter(problem, 12, np.random.default_rng(0))
    assert stats.ks_2samp(predict(jax.random.key(0))["rm"][0], ours).pvalue > 0.001


def test_inverse_gamma_priors_of_the_fit_reach_the_model():
    problem, priors = copies(1, vip=True), pf.Priors(cl_alpha=2, cl_q=3, eta_e_beta=4, eta_e_r=5)
    sites = SITES | {"log_cl": np.array([0.5, -0.3, 1.0])}

    def density(chosen):
        return jax.jit(lambda: log_density(pf.collapsed_model, (chosen,), {}, sites)[0])()

    cl, eta_e = np.exp(sites["log_cl"]), np.exp(sites["log_eta_e"])
    expected = np.sum(np.log(cl**-1 * np.exp(-3 / cl))) + np.log(eta_e**-3 * np.exp(-5 / eta_e))
    change = density(replace(problem, priors=priors)) - density(problem)
    assert change == pytest.approx(expected, abs=1e-3)


def test_svi_fits_the_explicit_model():
    problem = replace(copies(200, vip=True), rm=np.random.default_rng(0).normal(0, 20, 200))
    guide = AutoNormal(pf.hierarchical_model, init_loc_fn=numpyro.infer.init_to_feasible)
    svi = SVI(pf.hierarchical_model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    optimise = jax.jit(lambda key: svi.run(key, 2500, problem, progress_bar=False).params)
    found = optimise(jax.random.key(0))
    assert 6.6 * np.exp(found["log_eta_e_auto_loc"] / 2) == pytest.approx(
        np.sqrt(400 - 16), rel=0.2
    )
