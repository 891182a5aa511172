"""How often the interval of σ_e holds the truth, over many simulated skies.

    python studies/sigma_e.py [fit] [population] [stack] [--cases NAME ...] [--skies 100] [--jobs 2]

Each case is one field of 600 hosts, which is observed anew for each sky. The foreground is rough,
and φ_e is Gaussian or has 3 degrees of freedom, in turn. Neither is in the fitted family.
`population` runs that command on all of a fit's rows, and `stack` gives the control of a stack
around positions that add nothing.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday._stats import HIGH, LIMIT, LOW
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.simulation.catalogs import _shared_and_own
from ppl_faraday.simulation.skies import ContinuousSky

warnings.simplefilter("ignore", pf.FaradayWarning)

SIGMA_E = 5.0

#: Whether the rows are trusted, the share of hosts with several components, and the median error.
CASES = {
    "precise": (True, 0, 1.0),
    "noisy": (True, 0, 4.0),
    "doubles": (True, 0.3, 1.0),
    "untrusted-noisy": (False, 0, 4.0),
    "untrusted-doubles": (False, 0.3, 1.0),
}


def observed(case, number):
    """A case's rows under one sky. Their positions never change, so that JAX compiles only once."""
    trusted, multiple, median_error = CASES[case]
    layout = pf.simulate(field=4.4, sources=600, multiple=multiple, nside=2)
    rows, rng = layout.catalog, np.random.default_rng([list(CASES).index(case), number])
    phi_g = ContinuousSky(rng, "rough", patchy=False, filaments=False).at(
        unit_vectors(rows.l, rows.b)
    )[0]
    phi_e = SIGMA_E * _shared_and_own(layout.host, 0.875, ("gaussian", "student")[number % 2], rng)
    error = median_error * rows.rm_err / np.median(rows.rm_err)
    rm = phi_g + phi_e + rng.normal(0, error)
    return replace(rows, rm=rm, rm_err=error, vip=np.full(len(rm), trusted))


def interval(command, fit, rows):
    """The 68% interval and the 95% upper limit that one command gives."""
    if command == "fit":
        low, high = fit.summary["sigma_e_interval"]
        return low, high, fit.sigma_e if low == 0 else fit.summary["catalogs"][0]["sigma_e_limit"]
    options = {"chains": 1, "draws": 400, "threads": 1}
    if command == "population":
        run = pf.population(fit, rows, latitudes=False, **options)
    else:
        objects = Table({"l": rows.l[:6], "b": rows.b[:6] + 0.1})
        run = pf.stack(fit, rows, objects, scale="deg", bins=[0, 0.3], turns=0, **options)
    return np.quantile(run.posterior["sigma_e"][..., -1], [LOW, HIGH, LIMIT])


def replicate(job):
    """A row for each command on one sky."""
    commands, case, number = job
    rows = observed(case, number)
    fit = pf.fit(rows, model="multiscale", nside=2, samples=0, threads=1)
    return [(case, number, fit.converged, x, *interval(x, fit, rows)) for x in commands]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="+", choices=["fit", "population", "stack"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--output", help="a table of the single skies")
    arguments = parser.parse_args()
    found, names = [], ("case", "sky", "converged", "command", "low", "high", "limit")
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for case in arguments.cases:
            jobs = [(arguments.commands, case, number) for number in range(arguments.skies)]
            found += [row for rows in pool.map(replicate, jobs) for row in rows]
            table = Table(rows=found, names=names)
            for command in arguments.commands:
                skies = table[(table["case"] == case) & (table["command"] == command)]
                inside = (skies["low"] < SIGMA_E) & (skies["high"] > SIGMA_E)
                print(
                    f"{case}, {command}: {inside.mean():.0%} inside the 68% interval, "
                    f"{np.mean(skies['limit'] > SIGMA_E):.0%} under the limit; the interval is "
                    f"{skies['low'].mean():.2f} to {skies['high'].mean():.2f} on average",
                    flush=True,
                )
            if arguments.output:
                table.write(arguments.output, overwrite=True)


if __name__ == "__main__":
    main()
