"""`population` against simulated truth, and on LoTSS.

python studies/populations.py calibration [--law groups|defrost] [--replicates 100] [--first 0]
python studies/populations.py samplers --data DATA [--fit FIT] [--cases weak zero defrost stack]
python studies/populations.py bias [--replicates 3]
python studies/populations.py lotss --data DATA [--replicates 3]
"""

import argparse
import os
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from astropy.table import Table
from model_draws import phi_e_of_hosts
from numpyro import handlers
from printing import print_replicates
from ranks import KEPT, print_ranks
from running import run_chains
from scipy.spatial.distance import cdist
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.fitting.against_fit import read_against
from ppl_faraday.kernels.bands import correlations
from ppl_faraday.kernels.jax_backend import JaxBackend
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.arviz_compat import convergence
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.transport import TransportMap
from ppl_faraday.populations import posterior
from ppl_faraday.populations.model import PopulationLikelihood, population_prior
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.sample import Question, choose
from ppl_faraday.populations.stack import choose_stack
from ppl_faraday.populations.surroundings import Surroundings
from ppl_faraday.resources import thread_limit

HOSTS, THINNING = 120, 2
SHORT = {"chains": 1, "draws": 300, "latitudes": False}
LOTSS, ADDED = "OSullivan2023", 36


def table_of(rows, **columns):
    own = {name: getattr(rows, name) for name in ("l", "b", "rm", "rm_err", "catalog")}
    return Table(own | columns)


def exact_foreground(problem, shifts, rng):
    """A draw at the sample's sources given the fit's, by dense algebra."""
    around = problem.conditioning_set
    amplitude = np.exp(around.log_amplitude + np.asarray(shifts))
    chord, size = cdist(around.graph.vectors, around.graph.vectors), len(around.graph.targets)
    joint = np.einsum("ik,jk,ijk->ij", amplitude, amplitude, correlations(chord))
    theirs = joint[size:, size:] + np.diag(around.measured.variance)
    gain = np.linalg.solve(theirs, joint[size:, :size]).T
    covariance = joint[:size, :size] - gain @ joint[size:, :size]
    return rng.multivariate_normal(gain @ around.measured.mean, covariance, method="cholesky")


def calibration(arguments):
    """120 new, untrusted hosts among 450 fitted ones, with every parameter from its prior."""
    truth = pf.simulate(sky="continuous", field=5, sources=570, multiple=0.25, sigma_e=4, nside=2)
    fit = pf.fit(truth.catalog[truth.host >= HOSTS], model="multiscale", nside=2, samples=0)
    host = truth.host[truth.host < HOSTS]
    rng = np.random.default_rng(0)
    sample = table_of(
        truth.catalog[truth.host < HOSTS],
        catalog=np.full(len(host), "new"),
        kind=host % 2,
        z=rng.gamma(2, 0.4, HOSTS)[host],
        luminosity=10 ** rng.normal(26.5, 0.8, HOSTS)[host],
    )
    asked = {"law": arguments.law, "by": "kind"}
    chosen = choose(read_against(fit, sample), Question(**asked))
    problem = population_problem(fit, chosen, offset=True, heavy=True)
    for seed in range(arguments.first, arguments.first + arguments.replicates):
        rng = np.random.default_rng([1, seed])
        with double_precision():
            with handlers.trace() as truth, handlers.seed(rng_seed=seed):
                parameters = population_prior(problem)
            phi_g = exact_foreground(problem, parameters.band_shifts, rng)
            likelihood = PopulationLikelihood(problem, parameters, JaxBackend())
            scatter = jax.device_get(likelihood.scatter(problem.rows.best_row)).expanded()
        links = problem.rows.primary, problem.rows.host_prior, scatter.own_share
        phi_e = scatter.extragalactic.mean + phi_e_of_hosts(scatter.extragalactic, *links, rng)
        sample["rm"][chosen.rows.row] = phi_g + phi_e + scatter.noise.draw(rng)
        settings = SHORT | {"draws": KEPT * THINNING, "seed": seed}
        found, ranks = pf.population(fit, sample, offset=True, **asked, **settings), {}
        for name in truth.keys() - {"outlier_logits"}:
            below = found.posterior[name].values[0, ::THINNING] < np.asarray(truth[name]["value"])
            ranks |= {f"{name} {i}": int(n) for i, n in enumerate(np.ravel(below.sum(axis=0)))}
        yield dict(sorted(ranks.items())), int(found.sample_stats["diverging"].sum())


def bias(arguments):
    """Two groups of 400 with σ_e = 3 and 8, fitted with 1,600 others on a rough sky."""
    for seed in range(arguments.replicates):
        for tails in "gaussian", "student":
            rows = pf.simulate(
                sky="continuous", field=9, sources=2400, sigma_e=0, nside=2, seed=seed
            )
            rng, kind = np.random.default_rng([2, seed]), np.arange(2400) % 2
            unit = rng.normal(size=2400)
            if tails == "student":
                unit = rng.standard_t(3, 2400) / student(3).ppf((1 + ONE_SIGMA) / 2)
            rows = replace(rows.catalog, rm=rows.catalog.rm + np.where(kind, 8, 3) * unit)
            fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
            sample = table_of(rows, kind=kind, vip=rows.vip)[:800]
            found = pf.population_summary(pf.population(fit, sample, by="kind", seed=seed, **SHORT))
            residual = (rows.rm - fit.at(rows.l, rows.b)[0])[:800]
            for index, (true, group) in enumerate(zip((3, 8), found["groups"], strict=True)):
                width = np.quantile(np.abs(residual[index::2]), ONE_SIGMA)
                yield {
                    "case": f"{tails}, {true}",
                    "rm_minus_map": np.sqrt(max(width**2 - np.median(rows.rm_err) ** 2, 0)),
                    "population": group["sigma_e_mean"],
                    "std": group["sigma_e_std"],
                }


def public_fit(arguments):
    """All public catalogues, and their multiscale fit."""
    folders = "paper-era", "later", "modern"
    rows = pf.read_catalog(sorted(p for name in folders for p in (arguments.data / name).iterdir()))
    if arguments.fit:
        return rows, pf.load(arguments.fit)
    return rows, pf.fit(rows, model="multiscale", nside=2, samples=0)


def lotss(arguments):
    """Random halves of LoTSS. Where a variance is added to one, the sky is fitted with it."""
    rows, fit = public_fit(arguments)
    own = np.flatnonzero(np.char.startswith(rows.file, LOTSS))
    for seed, added in enumerate([0] * arguments.replicates + [ADDED]):
        rng = np.random.default_rng([3, seed])
        half = rng.permutation(len(own)) % 2
        if added:
            rows.rm[own] += np.sqrt(added) * half * rng.normal(size=len(own))
            fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
        for tails in ("student", "gaussian") if added else ("student",):
            sample = table_of(rows[own], half=half)
            found = pf.population(fit, sample, by="half", extragalactic=tails, seed=seed, **SHORT)
            control, other = pf.population_summary(found)["groups"]
            keys = "excess_variance_mean", "excess_variance_std", "probability_positive"
            yield {
                "case": f"{added} added, {tails}",
                "control": control["sigma_e_mean"],
                **{key: other[key] for key in keys},
            }


def _sampler_cases(arguments):
    """By name, a problem whose posterior is hard in its own way."""
    for name, widths, field in ("weak", (3, 7), 20), ("zero", (0, 7), 8):
        if name in arguments.cases:
            rows = pf.simulate(sky="continuous", field=field, sources=2000, sigma_e=0, nside=2)
            kind = np.arange(2000) % 2
            added = np.take(widths, kind) * np.random.default_rng(0).normal(size=2000)
            sample = table_of(replace(rows.catalog, rm=rows.catalog.rm + added), kind=kind)
            fit = pf.fit(sample, model="multiscale", nside=2, samples=0)
            yield name, fit, choose(read_against(fit, sample), Question(by="kind"))
    if not {"defrost", "stack"} & set(arguments.cases):
        return
    fit = public_fit(arguments)[1]
    if "defrost" in arguments.cases:
        rows = read_against(fit, arguments.data / "modern" / f"{LOTSS}.fits")
        yield "defrost", fit, choose(rows, Question(law="defrost"))
    if "stack" in arguments.cases:
        rows = read_against(fit, arguments.data / "paper-era" / "Taylor2009.fits.zip")
        objects = read_objects(ObjectList(arguments.data / "objects" / "mcxc.fits", "R500"))
        around = Surroundings(objects, np.array([0, 0.5, 1, 2]))
        yield "stack", fit, choose_stack(rows[rows.b > 65], around, law="groups", redshift=None)[0]


def samplers(arguments):
    """The slice sampler beside long runs of NUTS, which has a linear map in place of the flow."""
    for name, fit, chosen in _sampler_cases(arguments):
        is_stack = chosen.objects is not None
        problem = population_problem(fit, chosen, offset=is_stack, heavy=True)
        prior = posterior.prior_draws(problem)[1]
        with thread_limit(None):
            found = posterior.prepared(prior)
            by_slices = run_chains(found.target, found.tuned(Tuning()), 4, 1000, found.advance)
            with double_precision():
                draws = jax.vmap(jax.device_put(found.target.transport).parameters)
                spread = np.asarray(draws(np.concatenate(by_slices["z"]))[0])
            linear = TransportMap.gaussian(spread.mean(axis=0), np.cov(spread.T))
            reference = replace(found.target, transport=linear)
            by_nuts = run_chains(reference, Tuning(warmup=100, target_accept=0.9), 2, 1000)
        ours, theirs = _entries(found.target, by_slices), _entries(reference, by_nuts)
        quantiles = [np.quantile(x, [0.05, 0.5, 0.95], axis=(0, 1)) for x in (ours, theirs)]
        shifts = np.abs(quantiles[0] - quantiles[1]) / theirs.std(axis=(0, 1))
        sizes = [convergence(xr.DataArray(x))["ess_bulk"] for x in (ours, theirs)]
        monte_carlo_error = np.sqrt(1 / sizes[0] + 1 / sizes[1]) * theirs.std(axis=(0, 1))
        errors = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / monte_carlo_error
        widths = _smallest_widths(found.target, by_slices), _smallest_widths(reference, by_nuts)
        yield {
            "case": f"{name}, {prior.size} parameters, {found.sampler}",
            "largest_shift_of_a_median": shifts[1].max(),
            "of_a_5_or_95%_point": shifts[[0, 2]].max(),
            "rms_of_means_in_mc_errors": np.sqrt(np.mean(errors**2)),
            "limit_of_smallest_width": np.quantile(widths[0], 0.95),
            "by_nuts": np.quantile(widths[1], 0.95),
            "likelihoods_per_ess": by_slices["n_steps"].sum() / sizes[0].min(),
            "nuts_gradients_per_ess": by_nuts["n_steps"].sum() / sizes[1].min(),
            "nuts_ess": sizes[1].min(),
            "nuts_divergences": int(by_nuts["diverging"].sum()),
        }


def _smallest_widths(target, records):
    """The smallest σ_e of any source, in each draw."""
    draws = posterior.sites_and_widths(target, np.concatenate(records["z"]))
    return np.array([widths.min() for _, widths in draws])


def _entries(target, records):
    """Every entry of every site; shape (chains, draws, entries)."""
    return np.array(
        [
            [np.concatenate([*sites.values()], axis=None) for sites, _ in draws]
            for draws in (posterior.sites_and_widths(target, z) for z in records["z"])
        ]
    )


def main():
    studies = {study.__name__: study for study in (calibration, samplers, bias, lotss)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--first", type=int, default=0, help="the calibration's first seed")
    parser.add_argument("--law", default="groups", choices=["groups", "defrost"])
    parser.add_argument("--data", type=Path, default=os.environ.get("PPL_FARADAY_DATA"))
    parser.add_argument("--fit", help="a multiscale fit of all public catalogues, to save time")
    parser.add_argument("--cases", nargs="+", default=["weak", "zero", "defrost", "stack"])
    arguments = parser.parse_args()
    arguments.replicates = arguments.replicates or (100 if arguments.study == "calibration" else 3)
    warnings.simplefilter("ignore", pf.FaradayWarning)
    if arguments.study == "calibration":
        print_ranks(calibration(arguments), f"ranks-{arguments.law}.png")
    else:
        print_replicates(studies[arguments.study](arguments))


if __name__ == "__main__":
    main()
