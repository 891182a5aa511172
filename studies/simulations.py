"""Fits of simulated skies against their truth.

python studies/simulations.py paper   [--like CATALOG...]
python studies/simulations.py learned [--like CATALOG...]
"""

import argparse
import warnings
from itertools import pairwise, product

import numpy as np
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.sky.pixels import rings
from ppl_faraday.workflows.validation import LATITUDE_BANDS

MULTIPOLE_EDGES = (10, 25, 50, 100, 201)
HELD_OUT = 500


def pixel_coverage(result, truth):
    """The share of pixels within 1σ of the truth: overall, then by latitude band."""
    foreground = result.foreground
    inside = np.abs(foreground.phi - truth.phi) <= foreground.phi_std
    grid = rings(foreground.nside)
    b = np.abs(grid.to_map(grid.latitude))
    return inside.mean(), [inside[(b >= low) & (b < high)].mean() for low, high in LATITUDE_BANDS]


def phi_e_coverage(table, truth):
    distance = np.abs(table["phi_e"] - truth) / table["phi_e_std"]
    return np.mean(distance <= 1), np.mean(distance <= 1.96)


def fit_with_new_sources(truth, seed, **model):
    """Fit all but some uncorrupted rows, and then treat those as new measurements."""
    new = np.zeros(len(truth.catalog), bool)
    clean = np.flatnonzero(~truth.corrupted & ~truth.catalog.vip)
    new[np.random.default_rng(seed).choice(clean, HELD_OUT, replace=False)] = True
    result = pf.fit(truth.catalog[~new], samples=0, seed=seed, **model)
    later = pf.extragalactic(result, truth.catalog[new], samples=0).sources
    vip = result.column("vip")
    scores = (
        *phi_e_coverage(result.sources[vip], truth.phi_e[~new][vip]),
        *phi_e_coverage(later, truth.phi_e[new]),
    )
    names = ("vip_68", "vip_95", "new_68", "new_95")
    return result, truth.corrupted[~new], dict(zip(names, scores, strict=True))


def paper_study(like, seeds):
    for seed in range(seeds):
        truth = pf.simulate(like=like, seed=seed)
        result, corrupted, scores = fit_with_new_sources(truth, seed)
        eta, sip = result.column("eta"), ~result.column("vip")
        yield {
            "case": "paper",
            "steps": result.summary["iterations"],
            "coverage": pixel_coverage(result, truth)[0],
            "sigma_e": result.sigma_e,
            "vip_only": result.summary["sigma_e_vip_only"],
            "eta_corrupted": np.median(eta[corrupted]),
            "eta_rest": np.median(eta[sip & ~corrupted]),
            **scores,
        }


def learned_study(like, seeds):
    for amplitude, sigma_e, seed in product(("latitude", "sky"), (4, 10), range(seeds)):
        truth = pf.simulate(like=like, amplitude=amplitude, sigma_e=sigma_e, seed=seed)
        result, _, scores = fit_with_new_sources(truth, seed, noise="learned", amplitude="sky")
        overall, bands = pixel_coverage(result, truth)
        weight = 2 * np.arange(len(truth.cl)) + 1
        found, true = weight * result.foreground.cl, weight * truth.cl
        catalogs, sky = result.catalogs, result.foreground
        low, high = result.summary["sigma_e_interval"]
        yield {
            "case": f"{amplitude} {sigma_e}",
            "steps": result.summary["iterations"],
            "converged": result.converged,
            "coverage": overall,
            "mean_square": np.mean(((sky.phi - truth.phi) / sky.phi_std) ** 2),
            **{f"b{a}": value for (a, _), value in zip(LATITUDE_BANDS, bands, strict=True)},
            **{f"cl{a}": found[a:b].sum() / true[a:b].sum() for a, b in pairwise(MULTIPOLE_EDGES)},
            "sigma_e": result.sigma_e,
            "in_interval": low <= sigma_e <= high,
            "outliers": np.average(
                catalogs["outlier_share"], weights=catalogs["n_sources"] - catalogs["n_vip"]
            ),
            **scores,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["paper", "learned"])
    parser.add_argument("--like", nargs="+", help="take positions and errors from these files")
    parser.add_argument("--split", help="the VIP rows of --like, if not the RM-synthesis ones")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    like = pf.read_catalog(arguments.like) if arguments.like else None
    if arguments.split:
        like = pf.simulate(like=like, split=arguments.split).catalog
    study = paper_study if arguments.study == "paper" else learned_study
    rows = []
    for row in study(like, arguments.seeds):
        rows.append(row)
        print(
            *(f"{k}={v:.3f}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items()),
            flush=True,
        )
    means = Table(rows=rows).group_by("case").groups.aggregate(np.mean)
    means.round(3)
    print("\nMeans over seeds")
    means.pprint_all()


if __name__ == "__main__":
    main()
