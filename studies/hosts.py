"""σ_e and the foreground of the multiscale model, where hosts have several components.

    python studies/hosts.py simulations [--skies field crowded whole] [--seeds 1] [--jobs 2]
    python studies/hosts.py demo [--seeds 1]
    python studies/hosts.py population [--seeds 1]
    python studies/hosts.py surveys|widths DATA

`simulations` fits every mix of sky, share of multiple hosts, true σ_e and tails. No sky lies in the
fitted family. `demo` fits the skies of that command. `population` runs that command on some of the
dense fields. `surveys` fits the public catalogues whole, with one row of each close group, and as
they were in the paper's era.
`widths` fits that era's rows with each model.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import ppl_faraday as pf
from ppl_faraday.catalog.citations import citation
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.cli.demo import SKIES as DEMO

warnings.simplefilter("ignore", pf.FaradayWarning)

#: A field of POSSUM's density, one of ten times that, and a sparse sky with doubles out to 5′.
SKIES = {
    "field": {"field": 9.5, "sources": 2500},
    "crowded": {"field": 3.0, "sources": 2500},
    "whole": {"sources": 8000, "median_error": 3, "separation": 100},
}
SURVEYS = (
    "2023MNRAS.519.5723O",
    "10.3847/1538-3881/ad2fc8",
    "2010ApJ...714.1170M",
    "2009ApJ...702.1230T",
)


def simulated(sky, multiple, sigma_e, tails, seed):
    """The truth, and a mask that holds a tenth of its hosts out of the fit."""
    seed = int(
        np.random.default_rng([seed, sigma_e, round(10 * multiple), len(tails)]).integers(2**31)
    )
    options = {"multiple": multiple, "sigma_e": sigma_e, "extragalactic": tails, "seed": seed}
    truth = pf.simulate(sky="continuous", nside=2, **SKIES[sky], **options)
    return truth, truth.host % 10 == 0


def fitted(rows):
    return pf.fit(rows, model="multiscale", nside=2, samples=0, threads=1)


def replicate(case):
    truth, out = simulated(*case)
    fit = fitted(truth.catalog[~out])
    low, high = fit.summary["sigma_e_interval"]
    between, std = fit.at(truth.catalog.l[out], truth.catalog.b[out])
    errors = np.abs(fit.column("phi_g") - truth.phi_g[~out]) / fit.column("phi_g_std")
    # The share of a host's φ_e that stays in its components' residuals.
    multiple = (np.bincount(truth.host)[truth.host] > 1) & ~out & ~truth.corrupted
    multiple &= np.abs(truth.catalog.b) > 20
    kept = np.nan
    if multiple.any():
        lost = pf.residuals(fit, truth.catalog[multiple], threads=1)["phi"] - truth.phi_g[multiple]
        kept = 1 - np.polyfit(truth.phi_e[multiple], lost, 1)[0]
    return dict(zip(("sky", "multiple", "truth", "tails", "seed"), case, strict=True)) | {
        "sigma_e": fit.sigma_e,
        "low": low,
        "high": high,
        "holds": float(low < truth.sigma_e < high),
        "at_sources": np.mean(errors < 1),
        "between": np.mean(np.abs(between - truth.phi_g[out]) < std),
        "kept": kept,
        "converged": float(fit.converged),
        "steps": float(fit.summary["iterations"]),
    }


def simulations(arguments):
    tails, seeds = ("gaussian", "student"), range(arguments.seeds)
    cases = product(arguments.skies, (0, 0.1, 0.5), (2, 5, 10), tails, seeds)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        fits = Table(rows=list(pool.map(replicate, cases)))
    if arguments.output:
        fits.write(arguments.output, overwrite=True)
    means = fits.group_by(["sky", "multiple", "truth"])
    means.remove_columns(["tails", "seed"])
    means = means.groups.aggregate(np.mean)
    means.round(2)
    means.pprint_all()
    for name in "holds", "at_sources", "between", "kept":
        print(f"{name}: {np.nanmean(fits[name]):.1%} over {len(fits)} fits")


def demo_replicate(seed):
    truth = pf.simulate(nside=2, seed=seed, **DEMO["multiscale"][1])
    fit = fitted(truth.catalog)
    low, high = fit.summary["sigma_e_interval"]
    own = {f"sigma_e of {entry['catalog']}": entry["sigma_e"] for entry in fit.catalogs}
    return {"seed": seed, "low": low, "high": high, "holds": low < truth.sigma_e < high} | own


def demo(arguments):
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        fits = Table(rows=list(pool.map(demo_replicate, range(arguments.seeds))))
    fits.round(2)
    fits.pprint_all()


def population(arguments):
    cases = [(0, 5, "gaussian"), (0.1, 2, "student"), (0.5, 5, "student"), (0.5, 10, "gaussian")]
    for case, seed in product(cases, range(arguments.seeds)):
        rows = simulated("field", *case, seed)[0].catalog
        run = pf.population(fitted(rows), rows, chains=2, draws=200, latitudes=False)
        draws = run.posterior["sigma_e"].values
        print(case, f"{draws.mean():.2f} ± {draws.std():.2f}", flush=True)


def one_of_each_group(rows, arcminutes=3):
    """The most precise row of each group that a catalogue's rows form within that distance."""
    tree = KDTree(unit_vectors(rows.l, rows.b))
    pairs = tree.query_pairs(np.radians(arcminutes / 60), output_type="ndarray").T
    pairs = pairs[:, rows.catalog[pairs[0]] == rows.catalog[pairs[1]]]
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(rows),) * 2)
    group, order = connected_components(graph, directed=False)[1], np.argsort(rows.rm_err)
    return rows[np.sort(order[np.unique(group[order], return_index=True)[1]])]


def surveys(arguments):
    def read(*folders):
        return pf.read_catalog([f for x in folders for f in sorted((arguments.data / x).iterdir())])

    public = read("paper-era", "later", "modern")
    versions = {"all": public, "thinned": one_of_each_group(public), "paper-era": read("paper-era")}
    for name, rows in versions.items():
        fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
        print(name, fit, np.round(fit.summary["sigma_e_interval"], 2))
        for entry in fit.summary["catalogs"]:
            if entry["catalog"] in SURVEYS:
                text = "{sigma_e:.2f} ({sigma_e_low:.2f} to {sigma_e_high:.2f})".format(**entry)
                print(f"  {citation(entry['catalog']).name}: {text}", flush=True)


def widths(arguments):
    """σ_e of the paper era's trusted rows, from the paper's model to the multiscale one."""
    rows = pf.read_catalog(sorted((arguments.data / "paper-era").iterdir()))
    for name, options in {
        "the paper's estimator": {"dispersion": "paper"},
        "the default": {},
        "multiscale, Gaussian": {"noise": "learned", "amplitude": "sky", "nside": 2},
        "multiscale": {"model": "multiscale", "nside": 2},
    }.items():
        fit = pf.fit(rows, samples=0, **options)
        print(name, fit, np.round(fit.summary["sigma_e_interval"], 2), flush=True)
    residuals = pf.residuals(fit, rows[fit.column("vip")])
    squares, variance = (np.sort(np.array(residuals[name]) ** 2) for name in ("rrm", "rrm_err"))
    beyond = squares > 16 * (fit.sigma_e**2 + np.median(variance))
    print(f"{beyond.sum()} of {len(beyond)} residuals lie beyond 4σ, and hold", end=" ")
    print(f"{squares[beyond].sum() / squares.sum():.0%} of the sum of squares")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["simulations", "demo", "population", "surveys", "widths"])
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--skies", nargs="+", choices=SKIES, default=["field", "whole"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--output", type=Path, help="a table of the single simulated fits")
    arguments = parser.parse_args()
    globals()[arguments.study](arguments)


if __name__ == "__main__":
    main()
