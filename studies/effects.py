"""Zero points, tiles, gaps, wraps and polarisation: what the fit recovers of simulated ones.

    python studies/effects.py CASE [CASE ...] [--skies 10] [--jobs 2]
    python studies/effects.py ranks --skies 100 [-o ranks.png]

Each case observes a continuous sky, which is not in the fitted family, with one effect. The output
has each figure's mean and standard deviation over the skies. `inside` is the share of the rows
whose true foreground lies in the 68% interval.
`ranks` is simulation-based calibration: it draws the effects from their priors, and ranks each
truth among the fit's draws.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
from astropy.table import Table
from ranks import KEPT, print_ranks

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.multiscale.inference.approximation import Approximation
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.resources import thread_limit
from ppl_faraday.settings.surveys import NVSS_STEP
from ppl_faraday.simulation.skies import ContinuousSky

warnings.simplefilter("ignore", pf.FaradayWarning)

MODEL = pf.Model(nside=2, noise="learned", amplitude="sky", extragalactic="student")


def simulated(seed, **options):
    return pf.simulate(seed=seed, sky="continuous", nside=2, outlier_share=0, **options)


def fitted(rows, truth, chosen=slice(None), **settings):
    """The fit, and its figures at the `chosen` rows."""
    fit = pf.fit(rows, model=replace(MODEL, **settings), samples=0, threads=1)
    miss = np.abs(fit.column("phi_g") - truth)[chosen] / fit.column("phi_g_std")[chosen]
    figures = {"steps": fit.summary["iterations"], "sigma_e": fit.sigma_e}
    return fit, figures | {"inside": np.mean(miss < 1), "beyond_3": np.mean(miss > 3)}


def zero_point(seed, offset=5.0):
    """Two catalogues of different sources in one field. σ_e is 5."""
    sky = simulated(seed, field=7, sources=1600, sigma_e=5)
    is_second = np.arange(1600) % 2 == 1
    names = np.where(is_second, "second", "first")
    rows = replace(sky.catalog, catalog=names, rm=sky.catalog.rm + offset * is_second)
    fit, figures = fitted(rows, sky.phi_g)
    second = fit.catalogs[1]
    return figures | {
        "difference": second["zero_point_difference"],
        "its_error": second["zero_point_difference_std"],
        "common_error": second["zero_point_std"],
    }


def tiles(seed, scatter=4.0):
    """Tiles of 4° in a field of 16°. σ_e is 5."""
    sky = simulated(seed, field=16, sources=2500, sigma_e=5, tile_scatter=4)
    rows = replace(sky.catalog, rm=sky.catalog.rm + (scatter / 4 - 1) * sky.offset)
    fit, figures = fitted(rows, sky.phi_g)
    return figures | {"tile_scatter": fit.catalogs["tile_scatter"][0]}


def gap(seed, ends=(-3, 3)):
    """A foreground that crosses the gap. σ_e is 1.5, and `inside` is for |φ_g| < 3."""
    options = {"field": 25, "centre": (0, 80), "sources": 2500, "median_error": 0.8}
    whole = simulated(seed, sigma_e=1.5, kernel="kolmogorov", **options)
    level = np.median(whole.phi_g)
    rm, truth = whole.catalog.rm - level, whole.phi_g - level
    kept = (rm <= ends[0]) | (rm >= ends[1])
    rows = replace(whole.catalog, rm=rm)[kept]
    fit, figures = fitted(rows, truth[kept], np.abs(truth[kept]) < 3)
    return figures | {"found": fit.catalogs["gap_high"][0] > 0, "share_cut": 1 - kept.mean()}


def wraps(seed):
    """A strong foreground, which a noisy survey folds. A twentieth of the rows are of another."""
    sky = simulated(seed, field=25, centre=(40, 0), sources=1500, sigma_e=7, median_error=80)
    truth = 2 * sky.phi_g
    rm, is_folded = sky.catalog.rm + sky.phi_g, np.arange(1500) % 20 > 0
    steps = -np.round(rm / NVSS_STEP) * is_folded
    names = np.where(is_folded, "folded", "other")
    rows = replace(sky.catalog, rm=rm + NVSS_STEP * steps, catalog=names)
    fit, figures = fitted(rows, truth, surveys=pf.Survey(catalog="folded", step=NVSS_STEP))
    right = fit.column("wraps") == steps
    return figures | {"wrapped": np.mean(steps != 0), "right_branch": right.mean()}


def polarisation(seed):
    """An index of −0.6. σ_e is 5 at the median polarisation."""
    sky = simulated(seed, field=7, sources=1200, sigma_e=5, polarisation_index=-0.6)
    fit, figures = fitted(sky.catalog, sky.phi_g)
    return figures | {"index": fit.catalogs["polarisation_index"][0]}


def ranks(seed):
    """Two catalogues, the first in tiles. Returns the ranks, and 0 for the divergences."""
    priors, rng = MODEL.multiscale_priors, np.random.default_rng([3, seed])
    scatters = [priors.zero_point_scatter, priors.tile_scatter]
    zero_point_scatter, tile_scatter = scatters * rng.lognormal(0, priors.scatter_spread, 2)
    zero_points, offsets = rng.normal(0, zero_point_scatter, 2), rng.normal(0, tile_scatter, 12)
    index = rng.normal(0, priors.polarisation_spreads[0]) + rng.normal(
        0, priors.polarisation_spreads[1], 2
    )

    rows = simulated(0, field=4, sources=500, polarisation_index=0).catalog  # so JAX compiles once
    is_second = np.arange(500) % 3 == 0
    tile = (
        np.argsort(np.argsort(rows.b)) // 167 * 4
        + np.argsort(np.argsort(np.sin(np.radians(rows.l)))) // 125
    )
    medians = [np.median(rows.polarisation[is_second == side]) for side in (False, True)]
    width = 4 * (rows.polarisation / np.take(medians, is_second)) ** np.take(index, is_second)
    sky = ContinuousSky(rng, "kolmogorov", patchy=False, filaments=False)
    rm = sky.at(unit_vectors(rows.l, rows.b))[0] + rng.normal(0, np.hypot(width, rows.rm_err))
    rows = replace(
        rows,
        rm=rm + np.take(zero_points, is_second) + ~is_second * offsets[tile],
        catalog=np.where(is_second, "second", "first"),
        tile=np.where(is_second, "", np.char.zfill(tile.astype(str), 2)),
    )
    with thread_limit(1):
        solver = Optimiser(FitData.of(rows, MODEL, ()), seed=0)
        *_, state = solver.iterate(solver.first_state())
        draws = Approximation(solver, state.mean, state.precision, state.frozen).draws(bent=True)
    of_tiles, of_zero_points = np.split(draws.offsets, [12], axis=1)
    drawn_and_true = {
        "zero point": (of_zero_points[:, 0], zero_points[0]),
        "difference": (of_zero_points[:, 1] - of_zero_points[:, 0], np.diff(zero_points)),
        "tile scatter": (np.exp(draws.noise.log_tile_scatter[:, 0]), tile_scatter),
        "a tile's offset": (of_tiles[:, 5], offsets[5]),
        "first index": (draws.noise.polarisation_index[:, 0], index[0]),
        "second index": (draws.noise.polarisation_index[:, 1], index[1]),
    }
    kept = rng.choice(len(of_tiles), KEPT, replace=False)
    return {name: int(np.sum(x[kept] < truth)) for name, (x, truth) in drawn_and_true.items()}, 0


CASES = {
    "zero-point": (zero_point,),
    "large-zero-point": (zero_point, 40.0),
    "no-zero-point": (zero_point, 0.0),
    "tiles": (tiles,),
    "even-tiles": (tiles, 0.0),
    "gap": (gap,),
    "uneven-gap": (gap, (-3, 1)),
    "no-gap": (gap, (0, 0)),
    "wraps": (wraps,),
    "polarisation": (polarisation,),
}


def one_sky(job):
    case, seed = job
    function, *arguments = CASES[case]
    return function(seed, *arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=[*CASES, "ranks"])
    parser.add_argument("-o", "--output", default="ranks.png")
    parser.add_argument("--skies", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for case in arguments.cases:
            if case == "ranks":
                print_ranks(pool.map(ranks, range(arguments.skies)), arguments.output)
                continue
            jobs = [(case, seed) for seed in range(arguments.skies)]
            skies = Table(rows=list(pool.map(one_sky, jobs)))
            figures = [f"{x.name} {np.mean(x):.3f} ± {np.std(x):.3f}" for x in skies.itercols()]
            print(f"{case}: {', '.join(figures)}", flush=True)


if __name__ == "__main__":
    main()
