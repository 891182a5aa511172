"""Wall time, peak memory, cost in transform pairs, and accuracy.

    python benchmarks/run.py [CASE...] [--data FOLDER]

Each job is a whole process. A transform pair is one synthesis and one adjoint on all cores,
timed just before and just after the job. Run it on an otherwise idle machine.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from large_table import write_large_table

import ppl_faraday as pf
from ppl_faraday.resources import available_cores
from ppl_faraday.sky.transforms import transform

COMMAND = (sys.executable, "-m", "ppl_faraday")
MULTISCALE = ("--model", "multiscale")
# A child's peak memory starts at its parent's size, so a small process starts each job.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def pair_seconds(nside):
    harmonics, sky = transform(nside, 3 * nside - 1), np.ones(12 * nside**2)
    times, deadline = [], time.perf_counter() + 2
    while len(times) < 7 or time.perf_counter() < deadline:
        start = time.perf_counter()
        harmonics.synthesis(harmonics.adjoint(sky))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def measure(*command, nside=128):
    """Run a command, and return what it cost."""
    before = pair_seconds(nside)
    launch = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    peak *= (1 if sys.platform == "darwin" else 1024) / 1e9
    pair = (before + pair_seconds(nside)) / 2
    return {
        "seconds": seconds,
        "pair_ms": 1e3 * pair,
        "pairs": round(seconds / pair),
        "peak_gb": peak,
    }


def against_truth(phi, std, simulation):
    error = phi - Table.read(simulation, hdu=2)["phi_true"].data
    return {"rms_error": np.sqrt(np.mean(error**2)), "coverage": np.mean(np.abs(error) <= std)}


def _chains(folder):
    summary = json.loads((folder / "summary.json").read_text())
    keys = "sigma_e_mean", "sigma_e_std", "max_rhat", "min_ess_bulk", "divergences", "mean_steps"
    return {key: summary[key] for key in keys if key in summary}


class Benchmarks:
    """One method per case; each yields (label, figures)."""

    def __init__(self, folder, data):
        self.folder, self.data = folder, data

    def _simulate(self, name, *options):
        path = self.folder / f"{name}.fits"
        command = [*COMMAND, "simulate", "-o", path, "--overwrite", *options]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return path

    def _fit(self, name, *arguments, nside=128):
        output = self.folder / name
        cost = measure(*COMMAND, "fit", *arguments, "-o", output, "--overwrite", nside=nside)
        result = pf.load(output)
        return result, cost | {
            key: result.summary[key] for key in ("iterations", "converged", "sigma_e")
        }

    def _fit_simulation(self, name, path, *options, nside=128):
        result, figures = self._fit(
            name, path, "--no-report", "--nside", nside, *options, nside=nside
        )
        return figures | against_truth(result.foreground.phi, result.foreground.phi_std, path)

    def _real(self, *more):
        if not self.data:
            raise SystemExit("This case needs the real catalogues: give --data.")
        return sorted(
            path for name in ("paper-era", *more) for path in (self.data / name).iterdir()
        )

    def fit(self):
        """The paper-era catalogues."""
        files = self._real()
        published = pf.load_foreground(self.data / "published" / "opp14_foreground.fits")
        later = pf.read_catalog(sorted((self.data / "later").iterdir()))
        for label, options in (
            ("default, with report", ()),
            ("default", ("--no-report",)),
            ("multiscale", ("--no-report", *MULTISCALE)),
        ):
            result, figures = self._fit("real", *files, *options)
            inside = np.abs(result.foreground.phi - published.phi) <= published.phi_std
            held_out = pf.score(result, later)[1]["log_density"]
            yield label, figures | {"within_published": inside.mean(), "held_out": held_out}

    def surveys(self):
        """The multiscale model on all public catalogues, with its report."""
        yield "multiscale", self._fit("surveys", *self._real("later", "modern"), *MULTISCALE)[1]

    def rows(self):
        """Ten times the rows."""
        for sources in 41_330, 413_300:
            path = self._simulate("rows", "--sources", sources)
            yield f"{sources} rows", self._fit_simulation("rows", path)

    def nside256(self):
        """A quarter of a million precise RMs."""
        path = self._simulate("256", "--sources", 250_000, "--nside", 256, "--median-error", 2)
        yield "250000 rows", self._fit_simulation("256", path, nside=256)

    def million(self):
        """A million precise RMs."""
        path = self._simulate("512", "--sources", 1_000_000, "--nside", 512, "--median-error", 1)
        yield "1000000 rows", self._fit_simulation("512", path, nside=512)

    def peer(self):
        """NIFTy.re on the same simulated catalogue."""
        path, output = self._simulate("peer"), self.folder / "nifty.npz"
        yield "default", self._fit_simulation("peer", path)
        script = Path(__file__).with_name("nifty_peer.py")
        cost = measure(sys.executable, script, self.folder / "peer", output)
        with np.load(output) as steps:
            for index, seconds in enumerate(steps["seconds"]):
                accuracy = against_truth(steps["mean"][index], steps["std"][index], path)
                yield f"NIFTy.re after iteration {index + 1}", {"seconds": seconds} | accuracy
        yield "NIFTy.re, to its end or its time limit", cost | accuracy

    def sample(self):
        """NUTS with its default settings, on the paper-era catalogues and on a simulation."""
        for label, files in ("real", self._real()), ("simulated", [self._simulate("nuts")]):
            self._fit("nuts", *files, "--no-report", "--samples", 0)
            cost = measure(*COMMAND, "sample", self.folder / "nuts")
            yield label, cost | _chains(self.folder / "nuts" / "mcmc")

    def population(self):
        """Two groups with σ_e = 3 and 8 in a dense field, all of whose rows are in the fit."""
        sky = "--sky", "continuous", "--field", 28, "--sigma-e", 0, "--nside", 2
        table = Table.read(self._simulate("groups", *sky), hdu=1)
        rng, table["kind"] = np.random.default_rng(0), np.arange(len(table)) % 2
        table["rm"] += rng.normal(0, np.where(table["kind"], 8, 3))
        table.write(path := self.folder / "groups.fits", overwrite=True)
        self._fit("groups", path, *MULTISCALE, "--nside", 2, "--no-report", "--samples", 0)
        short = "--chains", 2, "--draws", 60, "--warmup", 40
        for size, options in (2000, ()), (2000, short), (20_000, short):
            table[:size].write(path, overwrite=True)
            output, fit = self.folder / "population", self.folder / "groups"
            options = "--by", "kind", "--overwrite", *options, *["--no-latitudes"] * bool(options)
            cost = measure(*COMMAND, "population", fit, path, "-o", output, *options)
            summary = json.loads((output / "summary.json").read_text())
            widths = {f"sigma_e_{g['name']}": g["sigma_e_mean"] for g in summary["groups"]}
            yield f"{size} sources", cost | _chains(output) | widths

    def _full(self, name, *files):
        self._fit(name, *files, *MULTISCALE, "--no-report")
        cost = measure(*COMMAND, "sample", self.folder / name, "--full")
        print(pf.compare(self.folder / name, full=True))
        return cost | _chains(self.folder / name / "mcmc-full")

    def full(self):
        """`sample --full` on a field of 2,500 sources."""
        sky = "--sky", "continuous", "--field", 9, "--sources", 2500, "--sigma-e", 4, "--nside", 2
        yield "2500 sources", self._full("field", self._simulate("field", *sky))

    def full_surveys(self):
        """`sample --full` on all public catalogues."""
        yield "all public", self._full("surveys", *self._real("later", "modern"))

    def lmax63(self):
        """`sample` and `compare` on the paper-era catalogues, with four times the harmonics."""
        self._fit("lmax63", *self._real(), "--no-report", "--samples", 0)
        options = "--lmax", 63, "--draws", 300, "--warmup", 60
        cost = measure(*COMMAND, "sample", self.folder / "lmax63", *options)
        yield "sample", cost | _chains(self.folder / "lmax63" / "mcmc")
        yield "compare", measure(*COMMAND, "compare", self.folder / "lmax63")
        found = json.loads((self.folder / "lmax63/mcmc/comparison.json").read_text())
        print(*(finding["text"] for finding in found["verdict"]), sep="\n")

    def large(self):
        """A gzipped FITS table of nine million rows with RMTable's columns, whole and with cuts."""
        write_large_table(path := self.folder / "large.fits.gz")
        yield "every row", measure(*COMMAND, "inspect", path)
        cuts = "--where", "snr_polint >= 8 and goodRM_flag", "--best-per", "cat_id"
        yield "with cuts", measure(*COMMAND, "inspect", path, *cuts)

    def query(self):
        """A million positions, and the start of the command."""
        result = self._fit("query", self._simulate("query"), "--no-report", "--samples", 0)[0]
        rng = np.random.default_rng(0)
        dec = np.degrees(np.arcsin(rng.uniform(-1, 1, 10**6)))
        positions, start = (
            SkyCoord(rng.uniform(0, 360, 10**6), dec, unit="deg"),
            time.perf_counter(),
        )
        result.query(positions)
        yield "a million ICRS positions", {"seconds": time.perf_counter() - start}
        yield "--help", {"seconds": measure(*COMMAND, "--help")["seconds"]}


def main():
    cases = [name for name in vars(Benchmarks) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of {cases}")
    parser.add_argument("--data", type=Path, default=os.environ.get("PPL_FARADAY_DATA"))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {cases}")
    warnings.simplefilter("ignore", pf.FaradayWarning)
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    pf.fit(pf.simulate(sources=3000, nside=16).catalog, nside=16, samples=0)  # compile, once
    pf.fit(pf.simulate(sources=300, nside=2).catalog, model="multiscale", nside=2, samples=1)
    with tempfile.TemporaryDirectory() as folder:
        benchmarks = Benchmarks(Path(folder), arguments.data)
        for case in arguments.cases or cases:
            for label, figures in getattr(benchmarks, case)():
                shown = (
                    f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}"
                    for k, v in figures.items()
                )
                print(f"{case}: {label}:", *shown, flush=True)


if __name__ == "__main__":
    main()
