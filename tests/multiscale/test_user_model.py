"""A user's own NumPyro function, in the fit and in the chains."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy.table import Table
from numpyro import handlers

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.inference.user_model import describe, latent_model
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.settings.model import NAMED_MODELS

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")

#: An independent measurement of a gain, with the error 0.1, and the gain's lognormal prior.
MEASURED_GAIN, GAIN_PRIOR = 1.5, dist.LogNormal(0.0, 1.0)


def believer(problem):
    """It firmly believes σ_e = 8, and has a site of its own that the rows say nothing about."""
    with handlers.trace() as trace:
        pf.multiscale_model(problem)
    numpyro.factor("belief", dist.Normal(8, 0.02).log_prob(trace["sigma_e"]["value"]).sum())
    gain = numpyro.sample("gain", GAIN_PRIOR)
    numpyro.sample("measured", dist.Normal(gain, 0.1), obs=MEASURED_GAIN)
    numpyro.deterministic("gain/twice", gain * jnp.full(2, 2.0))


def exact_gain():
    gain = np.linspace(0.5, 2.5, 2001)
    weights = np.exp(-0.5 * (np.log(gain) ** 2 + ((gain - MEASURED_GAIN) / 0.1) ** 2)) / gain
    return np.average(gain, weights=weights), np.sqrt(np.cov(gain, aweights=weights))


@pytest.fixture(scope="module")
def rows():
    return pf.simulate(sky="continuous", field=4, sources=400, sigma_e=5, nside=2, seed=1).catalog


@pytest.fixture(scope="module")
def problem(rows):
    return FitData.of(rows, NAMED_MODELS["multiscale"], ()).problem


@pytest.fixture(scope="module")
def plain(quiet_fit, rows):
    return quiet_fit(rows)


@pytest.fixture(scope="module")
def convinced(quiet_fit, rows):
    return quiet_fit(rows, numpyro_model=believer)


@pytest.fixture(scope="module")
def folder(convinced, tmp_path_factory):
    convinced.save(path := tmp_path_factory.mktemp("fit"), report=False)
    return path


@pytest.mark.oldest
def test_a_firm_belief_overrules_the_data_in_the_fit(plain, convinced):
    assert plain.sigma_e == pytest.approx(5, rel=0.15)
    assert convinced.converged
    assert convinced.summary["sigma_e_interval"] == pytest.approx([7.98, 8.02], abs=0.02)
    assert np.median(convinced.column("phi_e_prior_std")) > 7
    assert convinced.summary["fingerprint"] != plain.summary["fingerprint"]


def test_the_fit_reports_an_added_site(plain, convinced):
    sites, (mean, std) = convinced.summary["numpyro_model"]["sites"], exact_gain()
    assert sites.keys() == {"gain", "gain/twice"}
    assert sites["gain"]["mean"] == pytest.approx(mean, abs=0.2 * std)
    assert sites["gain"]["std"] == pytest.approx(std, rel=0.15)
    assert sites["gain/twice"]["median"] == pytest.approx([2 * sites["gain"]["median"]] * 2)
    assert "believer" in convinced._repr_html_()
    assert plain.summary["numpyro_model"] is None


def test_such_a_fit_opens_and_answers_without_its_function(run, convinced, folder):
    assert pf.load(folder).summary == convinced.summary
    answer = json.loads(run("query", folder, "--l", 0, "--b", -60.2, "--json")[1])
    assert (answer["phi"], answer["phi_std"]) == convinced.at(0, -60.2)


@pytest.mark.parametrize("flags", [["--full"], []])
def test_sampling_it_without_its_function_is_refused_with_the_remedy(run, folder, flags):
    status, _, errors = run("sample", folder, *flags)
    assert (status, "believer" in errors, "full=True, numpyro_model=" in errors) == (2, True, True)
    assert not list(folder.glob("mcmc*"))


@pytest.mark.parametrize("command", ["stack", "residuals"])
def test_a_refit_without_its_function_is_refused_with_the_remedy(command, folder, rows):
    objects = Table({"l": rows.l[:6], "b": rows.b[:6]})
    with pytest.raises(pf.InputError, match=r"believer.*numpyro_model="):
        getattr(pf, command)(folder, rows, around=objects, scale="deg", bins=[0, 0.3])


@pytest.mark.slow
def test_residuals_around_objects_refit_with_the_given_function(plain, convinced, folder, rows):
    near = {"around": Table({"l": rows.l[:6], "b": rows.b[:6]}), "scale": "deg", "bins": [0, 0.3]}
    given = pf.residuals(folder, rows, **near, numpyro_model=believer)
    kept, usual = (pf.residuals(fit, rows, **near) for fit in (convinced, plain))
    assert np.std(given["phi"] - kept["phi"]) < 0.1 * np.std(given["phi"] - usual["phi"])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["population", "stack"])
def test_a_function_that_flattens_the_foreground_reaches_a_population(command, plain, rows):
    """With no foreground to speak of, all the scatter of the RMs has to be φ_e."""

    def flat(problem):
        with handlers.trace() as trace:
            pf.multiscale_model(problem)
        numpyro.factor("flat", dist.Normal(-3, 0.05).log_prob(trace["level"]["value"][2:]).sum())

    def sigma_e(**function):
        options = {"chains": 1, "draws": 100, **function}
        if command == "population":
            run = pf.population(plain, rows, latitudes=False, **options)
        else:
            objects = Table({"l": rows.l[:6], "b": rows.b[:6] + 0.1})
            run = pf.stack(plain, rows, objects, scale="deg", bins=[0, 0.3], turns=0, **options)
        return np.asarray(run.posterior["sigma_e"])[..., -1]

    usual, flattened = sigma_e(), sigma_e(numpyro_model=flat)
    assert flattened.mean() > usual.mean() + 2 * usual.std()


@pytest.mark.slow
@pytest.mark.parametrize("start", ["folder", "plain"])
def test_a_firm_belief_overrules_the_data_in_the_chains(start, request):
    """From the fit that had the function, and from one that did not."""
    source = request.getfixturevalue(start)
    posterior = pf.sample(source, full=True, numpyro_model=believer, chains=2, draws=150, warmup=25)
    draws, (mean, std) = posterior.posterior, exact_gain()
    assert float(draws["sigma_e"].mean()) == pytest.approx(8, abs=0.03)
    assert float(draws["sigma_e"].std()) == pytest.approx(0.02, rel=0.25)
    assert float(draws["gain"].mean()) == pytest.approx(mean, abs=0.3 * std)
    assert float(draws["gain"].std()) == pytest.approx(std, rel=0.25)
    assert draws.attrs["plot_variables"] == "sigma_e level gain"
    averaged = pf.load(source, full=True) if start == "folder" else pf.averaged(source, posterior)
    assert averaged.sigma_e == pytest.approx(float(draws["sigma_e"].median()))
    gain = averaged.summary["numpyro_model"]["sites"]["gain"]
    assert gain["mean"] == pytest.approx(float(draws["gain"].mean()))
    assert pf.compare(source, posterior).summary["sigma_e"]["nuts"]["mean"] > 7.9


@pytest.mark.slow
def test_a_wrapper_that_only_chooses_the_plain_twin_changes_nothing(quiet_fit, rows):
    plain = quiet_fit(rows[:20])
    twin = quiet_fit(rows[:20], numpyro_model=lambda p: pf.multiscale_model(p, compiled=False))
    for name, values in plain.multiscale.latent_mean.items():
        np.testing.assert_allclose(twin.multiscale.latent_mean[name], values, atol=1e-4)
    # The flow's own search ends at a tolerance, which amplifies the rounding.
    assert twin.sigma_e == pytest.approx(plain.sigma_e, rel=0.01)


@pytest.mark.slow
def test_a_site_can_be_conditioned_or_given_a_value(quiet_fit, rows):
    fixed = handlers.condition(pf.multiscale_model, {"steps_raw": np.zeros(6)})
    model = handlers.substitute(fixed, {"sigma_e": 6.5, "knots_raw": 0.0})
    fit = quiet_fit(rows, numpyro_model=model)
    assert fit.converged
    assert fit.summary["sigma_e_interval"] == pytest.approx([6.5, 6.5])
    assert not {"steps_raw", "knots_raw"} & fit.multiscale.latent_mean.keys()
    run = pf.sample(fit, full=True, numpyro_model=model, chains=1, draws=20, warmup=10)
    assert run.posterior.attrs["plot_variables"] == "level"
    assert pf.compare(fit, run).summary["sigma_e"] is None


def test_the_curvature_of_priors_and_factors_is_the_dense_hessian(problem):
    def function(problem):
        sites = pf.multiscale_model(problem)
        with numpyro.plate("three", 3):
            centres = numpyro.sample("centres", dist.Normal(1.0, 2.0))
        numpyro.factor("tie", -jnp.sum((sites["level"][2:5] - centres) ** 2))

    model = latent_model(function, problem)
    z, precision = np.zeros(model.size), np.zeros((model.size, model.size))
    model.add_prior_curvature(problem, z, precision)

    def potential(z):
        sites = [x for x in model.trace(problem, z).values() if x["type"] == "sample"]
        return -sum(x["fn"].log_prob(x["value"]).sum() for x in sites if x["name"] != "rm")

    with double_precision():
        sizes, directions = np.linalg.eigh(jax.jit(jax.hessian(potential))(z))
    assert np.count_nonzero(precision) > 10 * model.size
    np.testing.assert_allclose(precision, directions * np.abs(sizes) @ directions.T, atol=1e-8)


def test_a_function_is_known_by_what_it_computes(problem):
    belief = {}

    def function(problem):
        numpyro.factor(
            "belief", -((pf.multiscale_model(problem)["sigma_e"][0] - belief["of"]) ** 2)
        )

    fingerprints = []
    for belief["of"] in 8, 6, 8:
        model = latent_model(function, problem)
        fingerprints.append(describe(function, model, problem)["fingerprint"])
    assert fingerprints[0] == fingerprints[2] != fingerprints[1]


def adding(statement):
    return lambda problem: statement(pf.multiscale_model(problem))


def with_other_rms(problem):
    pf.multiscale_model(replace(problem, rows=problem.rows._replace(rm=problem.rows.rm - 1)))


def tempered(problem):
    with handlers.trace() as trace:
        pf.multiscale_model(problem)
    numpyro.factor("again", trace["rm"]["fn"].log_prob(trace["rm"]["value"]).sum())


FAULTS = {
    "must call multiscale_model": lambda _: numpyro.sample("x", dist.Normal()),
    "leave the observed sites": handlers.scale(pf.multiscale_model, 0.5),
    "as they are": handlers.condition(pf.multiscale_model, {"rm": 0.0}),
    "edit the catalogue": with_other_rms,
    "called with one argument": lambda: None,
    "ZeroDivisionError": adding(lambda _: 1 / 0),
    "use jax.numpy": adding(lambda sites: np.log(sites["sigma_e"])),
    "'n' is discrete": adding(lambda _: numpyro.sample("n", dist.Poisson(3.0))),
    "'p' has no prior": adding(lambda _: numpyro.param("p", 1.0)),
    "'band' is taken": adding(lambda _: numpyro.sample("band", dist.Normal())),
    "proper prior": adding(
        lambda _: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    ),
    "'root' is not finite": adding(lambda x: numpyro.factor("root", jnp.sqrt(-x["sigma_e"]).sum())),
    "compiled=False": tempered,
    "handlers.substitute": handlers.condition(pf.multiscale_model, {"sigma_e": 8.0}),
    "no such site": handlers.condition(pf.multiscale_model, {"sigma": 8.0}),
    "cannot be given a value": handlers.substitute(pf.multiscale_model, {"level": np.ones(7)}),
    "must be a function": "my_model",
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_function_that_cannot_work_is_refused_with_the_cause(quiet_fit, rows, cause):
    with pytest.raises(pf.InputError, match=f"numpyro_model.*{cause}"):
        quiet_fit(rows, numpyro_model=FAULTS[cause])


def test_a_function_needs_the_multiscale_model_and_a_full_run(rows, plain):
    with pytest.raises(pf.InputError, match="model='multiscale'"):
        pf.fit(rows, model="paper", numpyro_model=believer)
    with pytest.raises(pf.InputError, match="full=True"):
        pf.sample(plain, numpyro_model=believer)
