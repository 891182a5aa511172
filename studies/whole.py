"""Means over regions, against simulated truth.

    python studies/whole.py clouds [--skies 10]
    python studies/whole.py averages [--skies 3]
    python studies/whole.py means [--skies 20]

`clouds` puts ten clouds into each of several dense fields. They have radii from 0.3° to 1.2°, and
each adds its own mean and its own scatter. It counts how often `regions` holds that mean.
`averages` fits whole skies of 20,000 rows, and gives χ² for each pixel of `average` against the
true means. `means` fits the factors of two mean maps to 500 northern sources.
No sky is in the fitted family.
"""

import argparse
import time
import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import separation, unit_vectors
from ppl_faraday.simulation.skies import ContinuousSky

KERNELS = "rough", "kolmogorov"


def clouds(seed):
    """The misses of one field's clouds, in their errors."""
    options = {"field": 14, "centre": (0, -40), "sources": 2500, "multiple": 0.2, "sigma_e": 5}
    tails = ("gaussian", "student")[seed // 2 % 2]
    rows = pf.simulate(
        sky="continuous",
        kernel=KERNELS[seed % 2],
        extragalactic=tails,
        nside=2,
        seed=seed,
        **options,
    ).catalog
    rng, turn = np.random.default_rng([4, seed]), np.linspace(0, 2 * np.pi, 9, endpoint=False)
    l, b = np.append(0, 6 * np.cos(turn)) % 360, -40 + np.append(0, 4.6 * np.sin(turn))
    objects = Table({"l": l, "b": b, "radius": rng.uniform(0.3, 1.2, 10)}, units={"radius": "deg"})
    means, rm = rng.normal(0, 20, 10), rows.rm.copy()
    for cloud, mean in zip(objects, means, strict=True):
        inside = separation(rows.l, rows.b, cloud["l"], cloud["b"]) <= cloud["radius"]
        rm[inside] += rng.normal(mean, rng.uniform(0, 20), inside.sum())
    rows = replace(rows, rm=rm)
    fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
    table = pf.regions(fit, rows, around=objects, scale="radius")
    return np.ma.compressed((table["mean_rrm"] - means) / table["mean_rrm_err"])


def means(seed):
    """The misses of the factors on a wave in longitude and on a quadrupole, in their errors."""

    def maps(vectors):
        x, y, z = vectors.T
        return [np.sin(3 * np.arctan2(y, x) + 0.4) * (1 - z**2), x * y]

    rows = pf.simulate(sky="continuous", sources=1600, outlier_share=0, nside=2, seed=4).catalog
    rows = replace(rows, catalog=np.full(1600, "one"), vip=np.ones(1600, bool))[rows.b > 20]
    rng, vectors, factors = np.random.default_rng(seed), unit_vectors(rows.l, rows.b), [400, 0]
    phi = ContinuousSky(rng, "rough", patchy=False, filaments=False).at(vectors)[0]
    rm = phi + np.dot(factors, maps(vectors)) + rng.normal(0, np.hypot(5, rows.rm_err))
    given = maps(np.transpose(hp.pix2vec(64, np.arange(12 * 64**2))))
    fit = pf.fit(replace(rows, rm=rm), model="multiscale", nside=2, samples=0, means=given)
    found = Table(rows=fit.summary["means"])
    return (found["factor"] - factors) / found["factor_std"]


def averages(seed):
    options = {"kernel": KERNELS[seed % 2], "amplitude": "sky", "sources": 20_000, "sigma_e": 6}
    truth = pf.simulate(sky="continuous", seed=seed, **options)
    fit = pf.fit(truth.catalog, model="multiscale", nside=2, samples=0)
    for nside in 4, 8, 16:
        start = time.perf_counter()
        mean, covariance = (x.value for x in fit.average(nside))
        miss = mean - hp.ud_grade(truth.phi, nside)
        white = np.linalg.solve(np.linalg.cholesky(covariance), miss)
        print(
            f"sky {seed}, nside {nside}: chi-square for each pixel {np.mean(white**2):.2f}, or "
            f"{np.mean(miss**2 / covariance.diagonal()):.2f} from the diagonal alone; "
            f"{time.perf_counter() - start:.0f} s",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["clouds", "averages", "means"])
    parser.add_argument("--skies", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    if arguments.study == "averages":
        for seed in range(arguments.skies or 3):
            averages(seed)
        return
    study, skies = (clouds, 10) if arguments.study == "clouds" else (means, 20)
    misses = np.concatenate([study(seed) for seed in range(arguments.skies or skies)])
    print(
        f"Of {len(misses)} {arguments.study}, {np.mean(np.abs(misses) < 1):.0%} lie within 1 "
        f"error and {np.mean(np.abs(misses) < 1.96):.0%} within 1.96; "
        f"the rms miss is {misses.std():.2f}."
    )


if __name__ == "__main__":
    main()
