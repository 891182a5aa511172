"""Simulation-based calibration of `sample --full`, on a small patch with hosts.

    python studies/full_calibration.py [--replicates 100] [-o ranks.png]

Each replicate draws every parameter from the model's priors, and the sky from its dense covariance.
It then fits and samples as a user would, and ranks the truth among the draws.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from model_draws import phi_e_of_hosts
from ranks import KEPT, print_ranks
from scipy.spatial.distance import cdist

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.kernels.bands import SCALES, correlations
from ppl_faraday.mcmc.arviz_compat import groups_of
from ppl_faraday.multiscale.inference.chains import average
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.results.posterior import current_data

THINNING = 2
MODEL = pf.Model(noise="learned", amplitude="sky", extragalactic="student", nside=2)
ROWS = pf.simulate(sky="continuous", field=2.2, sources=120, multiple=0.25, nside=2).catalog
SOURCES = len(ROWS)
PLACES = {
    "centre": (0, -60),
    "edge": (0, -61),
    "outside": (0, -57),
    "near a source": (ROWS.l[0], ROWS.b[0] + 0.02),
}


def replicate(solver, number):
    rng, data = np.random.default_rng([1, number]), solver.data
    truth = solver.parameters(rng.normal(size=solver.latent.size))
    places = unit_vectors(*np.transpose(list(PLACES.values())))
    vectors = np.vstack([unit_vectors(ROWS.l, ROWS.b), places])
    log_amplitude = data.basis.features(vectors).log_amplitude(truth.amplitudes)
    amplitude, correlation = np.exp(log_amplitude), correlations(cdist(vectors, vectors))
    covariance = np.einsum("ik,jk,ijk->ij", amplitude, amplitude, correlation)
    sky = rng.multivariate_normal(np.zeros(len(vectors)), covariance, method="eigh")
    links, own_share = data.rows, np.exp(truth.noise.log_own_share[0])
    mixture = truth.noise.extragalactic(links.measurements(links.best_row), True).expanded()
    phi_e = phi_e_of_hosts(mixture, links.primary, links.host_prior, own_share, rng)[links.source]
    rows = replace(ROWS, rm=sky[:SOURCES] + phi_e + rng.normal(0, ROWS.rm_err))

    fit = pf.fit(rows, model=MODEL, samples=0)
    run = {"chains": 1, "draws": KEPT * THINNING, "warmup": 25, "seed": number}
    groups = groups_of(pf.sample(fit, full=True, **run))
    result = average(fit, current_data(fit), groups, {"seed": 0, "warnings": []}, sets=KEPT)
    predicted = result.multiscale.field.predict(places)
    depths = rng.normal(predicted.means[1:], np.sqrt(predicted.variances[1:]))
    draws = groups["posterior"].isel(chain=0, draw=slice(None, None, THINNING))
    levels = np.sum(draws["level"].values < log_amplitude[:SOURCES].mean(axis=0), axis=0)
    ranks = {
        "sigma_e": np.sum(draws["sigma_e"].values < np.exp(truth.noise.log_sigma_e[0])),
        "own_share": np.sum(groups["catalogs"]["own_share"].values[0, ::THINNING] < own_share),
        **{f"level at {scale:.2g} deg": rank for scale, rank in zip(SCALES, levels, strict=True)},
        **dict(zip(PLACES, np.sum(depths < sky[SOURCES:], axis=0), strict=True)),
    }
    return {k: int(rank) for k, rank in ranks.items()}, int(groups["sample_stats"].diverging.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("-o", "--output", default="ranks.png")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    solver = Optimiser(FitData.of(ROWS, MODEL, ()), 0)
    print_ranks((replicate(solver, k) for k in range(arguments.replicates)), arguments.output)


if __name__ == "__main__":
    main()
