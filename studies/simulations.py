"""The paper's model on the paper's simulation, against its truth.

python studies/simulations.py [--like CATALOG... [--split NAME]]
"""

import argparse
import warnings

import numpy as np
from printing import print_replicates

import ppl_faraday as pf

HELD_OUT = 500


def phi_e_coverage(table, truth):
    distance = np.abs(table["phi_e"] - truth) / table["phi_e_std"]
    return np.mean(distance <= 1), np.mean(distance <= 1.96)


def fit_with_new_sources(truth, seed):
    """Fit all but some uncorrupted rows, and then treat those as new measurements."""
    new = np.zeros(len(truth.catalog), bool)
    clean = np.flatnonzero(~truth.corrupted & ~truth.catalog.vip)
    new[np.random.default_rng(seed).choice(clean, HELD_OUT, replace=False)] = True
    result = pf.fit(truth.catalog[~new], samples=0, seed=seed)
    later = pf.extragalactic(result, truth.catalog[new], sigma_e=result.sigma_e, samples=0).sources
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
            "coverage": np.mean(
                np.abs(result.foreground.phi - truth.phi) <= result.foreground.phi_std
            ),
            "sigma_e": result.sigma_e,
            "eta_corrupted": np.median(eta[corrupted]),
            "eta_rest": np.median(eta[sip & ~corrupted]),
            **scores,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--like", nargs="+", help="take positions and errors from these files")
    parser.add_argument("--split", help="the VIP rows of --like, if not the RM-synthesis ones")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    like = pf.read_catalog(arguments.like) if arguments.like else None
    if arguments.split:
        like = pf.simulate(like=like, split=arguments.split).catalog
    print_replicates(paper_study(like, arguments.seeds))


if __name__ == "__main__":
    main()
