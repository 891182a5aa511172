"""Wall time, peak memory and accuracy, beside those of the release.

    python benchmarks/run.py [CASE...] [--data FOLDER] [--alone]

Each job is a whole process. The release does the same job right after this code, and the output
has the ratio of their times. Run it on an otherwise idle machine.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import primitive
import race
from astropy.table import Table
from costs import COMMAND, measure, unpack_release
from large_table import write_large_table
from scipy.stats import t as student

import ppl_faraday as pf
from ppl_faraday.kernels.scaled_search import ScaledSearch
from ppl_faraday.resources import available_cores

MULTISCALE = ("--model", "multiscale")

#: The cases that run in this process, or against another package, and so not with the release.
WITHOUT_RELEASE = {"primitive", "race_sky", "race_patch", "race_doubles", "peer", "matching"}

MILLION_QUERIES = """
import sys, numpy as np, ppl_faraday as pf
from astropy.coordinates import SkyCoord
rng = np.random.default_rng(0)
dec = np.degrees(np.arcsin(rng.uniform(-1, 1, 10**6)))
pf.load(sys.argv[1]).query(SkyCoord(rng.uniform(0, 360, 10**6), dec, unit="deg"))
"""


def against_truth(phi, std, simulation):
    error = phi - Table.read(simulation, hdu=2)["phi_true"].data
    return {"rms_error": np.sqrt(np.mean(error**2)), "coverage": np.mean(np.abs(error) <= std)}


def _chains(folder):
    summary = json.loads((folder / "summary.json").read_text())
    keys = "sigma_e_mean", "sigma_e_std", "draws", "stopped_by", "divergences", "mean_steps"
    keys += ("min_ess_tail",)
    keys += tuple(f"{x}{of}" for of in ("", "_other", "_s") for x in ("max_rhat", "min_ess_bulk"))
    return {key: summary[key] for key in keys if key in summary}


class Benchmarks:
    """One method per case; each yields (label, figures). The inputs are always this code's.

    Args:
        source: the folder of the package that does the jobs, or None for this one.
    """

    def __init__(self, folder, data, minutes, source=None):
        self.folder, self.data, self.minutes, self.source = folder, data, minutes, source
        folder.mkdir()

    def _run(self, *words):
        return measure(*COMMAND, *words, source=self.source)

    def _simulate(self, name, *options):
        path = self.folder / f"{name}.fits"
        command = [*COMMAND, "simulate", "-o", path, "--overwrite", *options]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return path

    def _fit(self, name, *arguments):
        output = self.folder / name
        cost = self._run("fit", *arguments, "-o", output, "--overwrite")
        result = pf.load(output)
        return result, cost | {
            key: result.summary[key] for key in ("iterations", "converged", "sigma_e")
        }

    def _fit_simulation(self, name, path, *options, nside=128):
        result, figures = self._fit(name, path, "--no-report", "--nside", nside, *options)
        return figures | against_truth(result.foreground.phi, result.foreground.phi_std, path)

    def _first_runs(self):
        """The seconds of a small fit and a query with each model, which use most of the kernels."""
        path = self._simulate("first", "--sources", 3000, "--nside", 16, "--repeats", 0.1)
        seconds = {}
        for model in "paper", "multiscale":
            options = "--model", model, "--nside", 16, "--max-steps", 2, "--no-report"
            fit = "fit", path, "-o", self.folder / model, "--overwrite", *options
            query = "query", self.folder / model, "--l", 0, "--b", 0
            seconds[model] = sum(self._run(*words)["seconds"] for words in (fit, query))
        return seconds

    def compilation(self):
        """How much longer the first runs after installing take, one model after the other."""
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(self.folder / "empty-cache")):
            first, second = self._first_runs(), self._first_runs()
        for model in first:
            yield model, {"seconds": first[model] - second[model]}

    def _seeds(self, label, name, *arguments):
        """A fit with each of three seeds, which differ in their number of steps."""
        for seed in range(3):
            yield label, self._fit(name, *arguments, "--seed", seed)[1]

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
        for label, options in ("paper", ()), ("multiscale", MULTISCALE):
            yield from self._seeds(label, "real", *files, "--no-report", *options)
            result = pf.load(self.folder / "real")
            inside = np.abs(result.foreground.phi - published.phi) <= published.phi_std
            held_out = pf.score(result, later)[1]["log_density"]
            yield f"{label}, accuracy", {"within_published": inside.mean(), "held_out": held_out}
        yield "paper, with its report", self._fit("real", *files)[1]

    def surveys(self):
        """The multiscale model on all public catalogues."""
        files = self._real("later", "modern")
        yield from self._seeds("multiscale", "surveys", *files, *MULTISCALE, "--no-report")

    def rows(self):
        """Ten times the rows."""
        for sources in 41_330, 413_300:
            path = self._simulate("rows", "--sources", sources)
            yield f"{sources} rows", self._fit_simulation("rows", path)

    def field(self):
        """The multiscale model on one field of 2,000 sources."""
        sky = "--sky", "continuous", "--field", 8, "--sigma-e", 4, "--nside", 2
        path = self._simulate("field", *sky, "--sources", 2000)
        yield from self._seeds("2,000 sources", "field", path, *MULTISCALE, "--no-report")

    def _survey(self, sources, nside):
        """A fit of precise RMs over the whole sky, and the other commands on all of its rows."""
        options = "--sources", sources, "--nside", nside, "--median-error", 2, "--sigma-e", 6
        path = self._simulate("survey", "--sky", "continuous", "--amplitude", "sky", *options)
        yield f"fit, {sources} rows", self._fit_simulation("survey", path, *MULTISCALE, nside=nside)
        rng, objects = np.random.default_rng(0), sources // 100
        dec = np.degrees(np.arcsin(rng.uniform(-1, 1, objects)))
        columns = {"ra": rng.uniform(0, 360, objects), "dec": dec}
        Table(columns).write(around := self.folder / "objects.fits", overwrite=True)
        stack = "--around", around, "--scale", "arcmin", "--bins", "0,5,15"
        short = "--chains", 2, "--draws", 60, "--warmup", 40
        fit, output = self.folder / "survey", self.folder / "output"
        for command, *words in (
            ("residuals", fit, path, "-o", output.with_suffix(".fits")),
            ("pairs", path, "-o", output / "pairs"),
            ("stack", fit, path, "-o", output / "stack", *stack, *short),
        ):
            yield f"{command}, {sources} rows", self._run(command, *words, "--overwrite")

    def growth(self):
        """From a hundred thousand sources to a million, with about three pixels for each."""
        yield from self._survey(100_000, 128)
        yield from self._survey(1_000_000, 512)
        yield from self._queries("survey")

    def _added(self, label, before, after, *options):
        self._fit("before", *before, "--no-report", *options)
        cold, cost = self._fit("cold", *after, "--no-report", *options)
        yield f"{label}, afresh", cost
        started = "--start", self.folder / "before"
        warm, figures = self._fit("warm", *after, "--no-report", *options, *started)
        shift = np.abs(warm.foreground.phi - cold.foreground.phi) / cold.foreground.phi_std
        agreement = {"rms_shift": np.sqrt(np.mean(shift**2)), "beyond_0.2": np.mean(shift > 0.2)}
        share = {"share": figures["seconds"] / cost["seconds"]}
        yield f"{label}, with --start", figures | share | agreement

    def start(self):
        """Adding LoTSS to all other public catalogues."""
        files = self._real("later", "modern")
        others = [path for path in files if "OSullivan2023" not in path.name]
        yield from self._added("multiscale", others, files, *MULTISCALE)
        yield from self._added("paper", others, files)

    def primitive(self):
        """The primitive's value and gradient, against GPBoost's."""
        for sources in 20_000, 100_000:
            yield from primitive.compare(sources)

    def race_sky(self):
        """The model of the 2022 map in NIFTy.re, on all public catalogues."""
        rows = pf.read_catalog(self._real("later", "modern"))
        yield from race.run(self.folder, rows, self.minutes)

    def race_patch(self, multiple=0.0):
        """The same on a simulated dense field, with NIFTy's flat sky."""
        field = {"field": 15.5, "sources": 7500, "multiple": multiple}
        truth = pf.simulate(sky="continuous", sigma_e=4, nside=2, **field)
        yield from race.run(self.folder, truth.catalog, self.minutes, truth)

    def race_doubles(self):
        """The same where a fifth of the hosts have several components."""
        yield from self.race_patch(multiple=0.21)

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
            cost = self._run("sample", self.folder / "nuts", "--draws", 1000)
            yield label, cost | _chains(self.folder / "nuts" / "mcmc")

    def _groups(self, *field):
        """A field of two groups, whose φ_e has σ_e = 3 and 8 and 3 degrees of freedom.

        Returns its table, and the cost of its fit.
        """
        sky = "--sky", "continuous", "--field", *field, "--sigma-e", 0, "--nside", 2
        table = Table.read(self._simulate("groups", *sky), hdu=1)
        rng, table["kind"] = np.random.default_rng(0), np.arange(len(table)) % 2
        unit = rng.standard_t(3, len(table)) / student(3).ppf(0.8413)
        table["rm"] += np.where(table["kind"], 8, 3) * unit
        table.write(path := self.folder / "groups.fits", overwrite=True)
        return table, self._fit("groups", path, *MULTISCALE)[1]

    def _population(self, table, *options):
        table.write(path := self.folder / "sample.fits", overwrite=True)
        output, options = self.folder / "population", ("--by", "kind", "--overwrite", *options)
        cost = self._run("population", self.folder / "groups", path, "-o", output, *options)
        summary = json.loads((output / "summary.json").read_text())
        widths = {f"sigma_e_{g['name']}": g["sigma_e_mean"] for g in summary["groups"]}
        return cost | _chains(output) | widths

    def population(self):
        """Default runs on 2,000 sources, where the smaller σ_e is below the foreground's error."""
        table, fit_cost = self._groups(20, "--sources", 2000)
        yield "their fit", fit_cost
        for seed in range(3):
            yield f"2,000 sources, seed {seed}", self._population(table, "--seed", seed)

    def population_growth(self):
        """Short runs on 2,000 and on 20,000 of a larger fit's sources."""
        table = self._groups(28)[0]
        short = "--chains", 2, "--draws", 60, "--warmup", 40, "--no-latitudes"
        for size in 2000, 20_000:
            yield f"{size} sources", self._population(table[:size], *short)

    def stack(self):
        """NVSS around MCXC's clusters, against the fit of all public catalogues."""
        yield "their fit", self._fit("sky", *self._real("later", "modern"), *MULTISCALE)[1]
        inputs = self.folder / "sky", self.data / "paper-era" / "Taylor2009.fits.zip"
        around = "--around", self.data / "objects" / "mcxc.fits", "--scale", "R500"
        options = "--bins", "0,0.1,0.5,1,2,4", "-o", self.folder / "clusters", "--overwrite"
        cost = self._run("stack", *inputs, *around, *options)
        yield "clusters", cost | _chains(self.folder / "clusters")

    def matching(self):
        """Each source's nearest object, where the objects' radii span a factor of a thousand."""
        for sources in 1000, 100_000, 1_000_000:  # the first compiles the search
            rng, objects = np.random.default_rng(0), sources // 10
            own, theirs = (rng.normal(size=(size, 3)) for size in (sources, objects))
            own, theirs = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (own, theirs))
            radii = np.radians(10 ** rng.uniform(-2.5, 0.5, objects))
            tracemalloc.start()
            start = time.perf_counter()
            search = ScaledSearch.of(theirs, radii, rng.random(objects))
            search.nearest(own, 2 * rng.random(sources))
            seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield f"{sources} sources, {objects} objects", {"seconds": seconds, "MB": peak / 1e6}

    def _full(self, name, *files, seeds=3):
        self._fit(name, *files, *MULTISCALE, "--no-report")
        for seed in range(seeds):
            options = "--full", "--seed", seed, "--overwrite"
            cost = self._run("sample", self.folder / name, *options)
            yield f"seed {seed}", cost | _chains(self.folder / name / "mcmc-full")
        if self.source is None:
            print(pf.compare(self.folder / name, full=True))

    def full(self):
        """`sample --full` on a field of 2,000 hosts, a fifth of which have several components."""
        sky = "--sky", "continuous", "--field", 8.5, "--sources", 2000, "--multiple", 0.21
        path = self._simulate("field", *sky, "--sigma-e", 4, "--nside", 2)
        yield from self._full("field", path)

    def full_plane(self):
        """`sample --full` on the inner Galactic plane and the south polar cap."""
        rows = pf.read_catalog(self._real("later", "modern"))
        plane = (np.abs(rows.b) < 4) & ((rows.l + 10) % 360 < 70)
        cap = (rows.catalog == "2010ApJ...714.1170M") & (rows.b < 0)
        rows[plane | cap].to_table().write(path := self.folder / "plane.fits", overwrite=True)
        yield from self._full("plane", path)

    def full_surveys(self):
        """`sample --full` on all public catalogues."""
        yield from self._full("surveys", *self._real("later", "modern"), seeds=1)

    def lmax63(self):
        """`sample` and `compare` on the paper-era catalogues, with four times the harmonics."""
        self._fit("lmax63", *self._real(), "--no-report", "--samples", 0)
        options = "--lmax", 63, "--draws", 300, "--warmup", 60
        cost = self._run("sample", self.folder / "lmax63", *options)
        yield "sample", cost | _chains(self.folder / "lmax63" / "mcmc")
        yield "compare", self._run("compare", self.folder / "lmax63")
        found = json.loads((self.folder / "lmax63/mcmc/comparison.json").read_text())
        print(*(finding["text"] for finding in found["verdict"]), sep="\n")

    def large(self):
        """A gzipped FITS table of nine million rows with RMTable's columns, whole and with cuts."""
        path = self.folder.parent / "large.fits.gz"
        if not path.exists():
            write_large_table(path)
        yield "every row", self._run("inspect", path)
        cuts = "--where", "snr_polint >= 8 and goodRM_flag", "--best-per", "cat_id"
        yield "with cuts", self._run("inspect", path, *cuts)

    def _queries(self, name):
        million = sys.executable, "-c", MILLION_QUERIES, self.folder / name
        yield f"{name}, a million ICRS positions", measure(*million, source=self.source)
        for _ in range(3):
            yield (
                f"{name}, one position",
                self._run("query", self.folder / name, "--l", 30, "--b", 40),
            )

    def query(self):
        """Fits to all public catalogues, and the start of the command."""
        for model in "paper", "multiscale":
            self._fit(model, *self._real("later", "modern"), "--no-report", "--model", model)
            yield from self._queries(model)
        yield "--help", {"seconds": self._run("--help")["seconds"]}


def _show(label, figures):
    shown = (f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in figures.items())
    print(f"{label}:", *shown, flush=True)


def run_case(case, ours, release):
    """Print each job's figures, and then our median time over the release's for each label."""
    jobs, ratios = getattr(ours, case)(), {}
    same_jobs = release and case not in WITHOUT_RELEASE and getattr(release, case)()
    for label, figures in jobs:
        _show(f"{case}: {label}", figures)
        if same_jobs:
            theirs = next(same_jobs)[1]
            _show(f"{case}: {label}, the release", theirs)
            if "seconds" in figures:
                ratios.setdefault(label, []).append(figures["seconds"] / theirs["seconds"])
    for label, values in ratios.items():
        _show(f"{case}: {label}", {"ratio": float(np.median(values))})


def main():
    cases = [name for name in vars(Benchmarks) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of {cases}")
    parser.add_argument("--data", type=Path, default=os.environ.get("PPL_FARADAY_DATA"))
    parser.add_argument("--minutes", type=float, default=30, help="for the peer in a race")
    parser.add_argument("--alone", action="store_true", help="without the release")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {cases}")
    warnings.simplefilter("ignore", pf.FaradayWarning)
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryDirectory() as name:
        folder, settings = (
            Path(name),
            (arguments.data and arguments.data.resolve(), arguments.minutes),
        )
        ours, release = Benchmarks(folder / "ours", *settings), None
        ours._first_runs()  # which compile the kernels
        if not arguments.alone:
            release = Benchmarks(folder / "release", *settings, unpack_release(folder / "source"))
            release._first_runs()
        for case in arguments.cases or cases:
            run_case(case, ours, release)


if __name__ == "__main__":
    main()
