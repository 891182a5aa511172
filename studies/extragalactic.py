"""σ_e of the paper's model, and residual RMs, against simulated truth.

python studies/extragalactic.py dispersion [--replicates 20] [--dispersion paper]
python studies/extragalactic.py residuals [--replicates 5]
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
from printing import print_replicates

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors

SOURCES, NSIDE, TRUSTED, SIGNAL, RADIUS = 20_000, 64, 800, 10, 0.2


def dispersion(arguments):
    """800 trusted rows, at |b| > 70° or at |b| > 24°, and σ_e from 5 to 12."""
    for case in "poles", "above 24":
        for index, sigma_e in enumerate(np.linspace(5, 12, arguments.replicates)):
            seed = index + 1000 * (case != "poles")
            like = pf.simulate(sources=SOURCES, nside=2, seed=seed).catalog
            if case != "poles":
                like = like[~like.vip]
                vip = np.isin(np.arange(len(like)), np.flatnonzero(np.abs(like.b) > 24)[:TRUSTED])
                like = replace(like, vip=vip, rm_err=like.rm_err * np.where(vip, 0.4, 1))
            truth = pf.simulate(like=like, sigma_e=sigma_e, nside=NSIDE, seed=seed)
            fit = pf.fit(truth.catalog, nside=NSIDE, dispersion=arguments.dispersion, samples=0)
            (low, high), error = fit.summary["sigma_e_interval"], fit.sigma_e / sigma_e - 1
            yield {
                "case": case,
                "true": sigma_e,
                "error": error,
                "size_of_error": abs(error),
                "in_interval": low <= sigma_e <= high,
                "converged": fit.converged,
            }


def residuals(arguments):
    """A dense field with σ_e = 4, in which 20 clusters add ±10 within 0.2° of their centres."""
    for seed in range(arguments.replicates):
        truth = pf.simulate(sky="continuous", field=12, sigma_e=4, nside=2, seed=seed)
        rows, signs = truth.catalog, (-1.0) ** np.arange(20)
        vectors = unit_vectors(rows.l, rows.b)
        signal = (vectors @ vectors[:20].T > np.cos(np.radians(RADIUS))) @ (SIGNAL * signs)
        rows, plain = replace(rows, rm=rows.rm + signal), truth.phi_e * (signal == 0)
        fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
        for case, found in {
            "RM minus the map": rows.rm - fit.at(rows.l, rows.b)[0],
            "residuals": pf.residuals(fit, rows)["rrm"],
            "residuals, 0.4 deg excluded": pf.residuals(fit, rows, exclude="0.4deg")["rrm"],
        }.items():
            kept = {"phi_e": plain, "clusters": signal}
            yield {"case": case} | {f"{k}_kept": found @ x / (x @ x) for k, x in kept.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["dispersion", "residuals"])
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--dispersion", default="vip")
    arguments = parser.parse_args()
    arguments.replicates = arguments.replicates or (20 if arguments.study == "dispersion" else 5)
    warnings.simplefilter("ignore", pf.FaradayWarning)
    print_replicates({"dispersion": dispersion, "residuals": residuals}[arguments.study](arguments))


if __name__ == "__main__":
    main()
