"""The multiscale model on simulated continuous skies, against their truth.

    python studies/continuous.py [CASE...] [--seeds 5] [--sigma-e 2 4 10]

No case lies in the fitted family. Coverage is the share of positions without a source at which the
true foreground lies within 1σ: pixel centres for the whole sky, and held-out sources in a patch.
"""

import argparse
import warnings
from itertools import pairwise, product

import numpy as np
from printing import print_replicates

import ppl_faraday as pf
from ppl_faraday.sphere.pixels import LATITUDE_EDGES, rings

LATITUDE_BANDS = list(pairwise(LATITUDE_EDGES))
IN_PATCH, HELD_OUT, NSIDE = 4500, 1500, 32
PATCH = {"field": 12, "sources": IN_PATCH + HELD_OUT, "nside": 2}
CASES = {
    "all-sky": {"patches": 3, "repeats": 0.1, "amplitude": "sky", "nside": NSIDE},
    "rough": PATCH,
    "filaments": PATCH | {"filaments": True},
    "kolmogorov": PATCH | {"kernel": "kolmogorov"},
    "heavy-tails": PATCH | {"extragalactic": "student"},
}


def replicate(case, sigma_e, seed):
    truth = pf.simulate(
        sky="continuous", sigma_e=sigma_e, seed=1000 * sigma_e + seed, **CASES[case]
    )
    rows, bands = truth.catalog, {}
    if case == "all-sky":
        fit = pf.fit(rows, model="multiscale", nside=NSIDE, samples=0, seed=seed)
        inside = np.abs(fit.foreground.phi - truth.phi) <= fit.foreground.phi_std
        b = np.abs(rings(NSIDE).to_map(rings(NSIDE).latitude))
        bands = {f"b{low}": inside[(b >= low) & (b < high)].mean() for low, high in LATITUDE_BANDS}
    else:
        fit = pf.fit(rows[:IN_PATCH], model="multiscale", nside=2, samples=0, seed=seed)
        phi, std = fit.at(rows.l[IN_PATCH:], rows.b[IN_PATCH:])
        inside = np.abs(phi - truth.phi_g[IN_PATCH:]) <= std
    own, (low, high) = slice(len(fit.sources)), fit.summary["sigma_e_interval"]
    return {
        "case": f"{case} {sigma_e:2}",
        "converged": fit.converged,
        "sigma_e": fit.sigma_e,
        "sigma_e_error": abs(fit.sigma_e / sigma_e - 1),
        "in_interval": low <= sigma_e <= high,
        "phi_e": np.mean(np.abs(fit.column("phi_e") - truth.phi_e[own]) <= fit.column("phi_e_std")),
        "coverage": inside.mean(),
        **{f"b{low}": bands.get(f"b{low}", np.nan) for low, _ in LATITUDE_BANDS},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {list(CASES)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sigma-e", type=int, nargs="+", default=[2, 4, 10])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    settings = product(arguments.cases or CASES, arguments.sigma_e, range(arguments.seeds))
    print_replicates(replicate(*own) for own in settings)


if __name__ == "__main__":
    main()
