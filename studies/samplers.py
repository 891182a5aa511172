"""Effective draws for each gradient, by three samplers of the whole multiscale model.

    python studies/samplers.py FIT [--draws 300]

FIT is the folder of a multiscale fit. All three start from the coordinates that the fit's curvature
whitens. One is NumPyro's NUTS in those, and one the same in the metric that `sample --full` learns.
The third is nutpie with its own low-rank metric, and needs `pip install nutpie`.
"""

import argparse
import warnings

import jax
import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from running import run_chains

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.arviz_compat import convergence
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.mcmc.metric import LowRank
from ppl_faraday.mcmc.nuts import potential_and_gradient
from ppl_faraday.mcmc.rounds import rounds
from ppl_faraday.multiscale.inference.nuts import FullSampler, pilot_lengths
from ppl_faraday.resources import thread_limit

CHAINS, TUNING = 2, Tuning(warmup=50, warmup_depth=5, max_depth=7)


def by_nutpie(target, draws):
    """The latent vectors and the steps. Its warm-up is as long as our pilots' and ours together."""
    with double_precision():
        on_device = jax.device_put(target)

    def log_density(white):
        with double_precision():
            value, gradient = jax.device_get(potential_and_gradient(on_device, white))
        return -float(value), -gradient

    size = len(target.mean)
    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: lambda white: {"z": np.asarray(target.latent(white), float)},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size),
    )
    tune = pilot_lengths(TUNING)[1] + TUNING.warmup
    run = {"draws": draws, "tune": tune, "chains": CHAINS, "seed": 0, "maxdepth": TUNING.max_depth}
    found = nutpie.sample(model, low_rank_modified_mass_matrix=True, progress_bar=False, **run)
    return {"latent": found.posterior["z"].values, "n_steps": found.sample_stats["n_steps"].values}


def report(name, sampler, records):
    """The smallest bulk ESS among the levels and every catalogue's σ_e."""
    solver, z = sampler.solver, records["latent"].astype(float)
    amplitudes, noise = solver.constrain(np.concatenate(z))[0]
    levels = solver.data.typical.log_amplitudes(amplitudes).mean(axis=0).T
    values = np.hstack([levels, noise.log_sigma_e[:, :-1]]).reshape(*z.shape[:2], -1)
    ess, steps = convergence(xr.DataArray(values))["ess_bulk"].min(), records["n_steps"]
    print(f"{name}: {steps.mean():.0f} steps a draw, ESS {ess:.0f},", end=" ")
    print(f"{1000 * ess / steps.sum():.1f} for 1,000 gradients", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit")
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    with thread_limit(None):
        sampler, goal = FullSampler(pf.load(arguments.fit)), Goal.of(CHAINS, arguments.draws, None)
        with rounds(SamplerOptions(goal, TUNING), None, pilot_lengths(TUNING)) as chains:
            learned = sampler.target(chains)
        plain = learned._replace(metric=LowRank.identity(len(learned.metric.centre)))
        for name, target in ("NUTS", plain), ("NUTS with the learned metric", learned):
            report(name, sampler, run_chains(target, TUNING, CHAINS, arguments.draws))
        report("nutpie", sampler, by_nutpie(learned.target, arguments.draws))


if __name__ == "__main__":
    main()
