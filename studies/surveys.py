"""The multiscale model on the public catalogues.

    python studies/surveys.py folds DATA [--release CHECKOUT --work DIR]
    python studies/surveys.py seeds DATA

`folds` cross-validates by host, with each model's own noise law. Given a checkout of release 0.2.0
or later, it also fits that release's multiscale model to the same folds, keeping those fits in DIR.
`seeds` compares the maps of three seeds, and the first with dense algebra in four regions.
DATA is described in docs/development.md.
"""

import argparse
import runpy
import subprocess
import sys
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.api.validation import judge, score_table
from ppl_faraday.catalog.hosts import folds_by_host
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.fitting.plan import prepare

FOLDS, LARGE, DENSE = 5, 300, 2000
REGIONS = {"POSSUM": (344, -51), "LoTSS": (120, 70), "CGPS": (110, 3), "SMC": (300, -43)}


def release_scores(rows, checkout, work):
    """The scores of the release's multiscale model, whose saved fits open here."""
    work.mkdir(parents=True, exist_ok=True)
    fold, judged = folds_by_host(rows, FOLDS, seed=0), {}
    for index in range(FOLDS):
        out, folder = fold == index, work.resolve() / f"fold{index}"
        if not (folder / "summary.json").exists():
            rows[~out].to_table().write(folder.with_suffix(".fits"), overwrite=True)
            fit = "fit", folder.with_suffix(".fits"), "-o", folder, "--samples", "0", "--no-report"
            model = "--model", "multiscale", "--nside", "2"
            subprocess.run(
                [sys.executable, "-m", "ppl_faraday", *fit, *model], cwd=checkout, check=True
            )
        for name, values in judge(pf.load(folder), rows[out], None).items():
            judged.setdefault(name, np.empty(len(rows)))[out] = values
    return score_table(rows, judged)


def folds(catalog, arguments):
    model = pf.Model(
        noise="learned", amplitude="sky", extragalactic="student", templates=arguments.template
    )
    table = pf.cross_validate(catalog, model=model, folds=FOLDS, own_noise=True, progress=True)
    if arguments.release:
        old = release_scores(prepare(catalog, model, 0)[0], arguments.release, arguments.work)
        for name in "log_density", "coverage_68", "robust_residual":
            table[f"release_{name}"] = old[name]
    files = dict(zip(catalog.catalog, catalog.file, strict=True))
    table["name"] = [files.get(name, name).split(".")[0] for name in table["name"]]
    table.remove_columns(["group", "median_abs_residual"])
    return table[table["n"] >= LARGE]


def against_dense(field):
    """The fit's predictions about some centres, against an exact solve for the nearest sources."""
    exact = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "dense_bands.py"))["averaged"]
    rng = np.random.default_rng(0)
    for name, centre in REGIONS.items():
        centre = unit_vectors(*centre)[0]
        vectors = centre + np.radians(4) * rng.normal(size=(300, 3))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        mean, std = exact(field, vectors, np.argsort(-field.rows.vectors @ centre)[:DENSE])
        phi, phi_std = field.moments(vectors)
        shift, change = (phi - mean) / std, phi_std / std - 1
        print(
            f"{name}: mean off by {np.sqrt(np.mean(shift**2)):.3f} sigma rms, "
            f"{np.abs(shift).max():.2f} at most; std by {np.sqrt(np.mean(change**2)):.1%} rms"
        )


def seeds(catalog, arguments):
    options = {"model": "multiscale", "templates": arguments.template, "samples": 0}
    fits = [pf.fit(catalog, seed=seed, **options) for seed in range(3)]
    for seed, fit in enumerate(fits):
        print(f"seed {seed}: {fit}, {fit.summary['iterations']} steps")
    against_dense(fits[0].multiscale.field)
    rows = []
    for (i, one), (j, other) in combinations(enumerate(fit.foreground for fit in fits), 2):
        shift, ratio = (one.phi - other.phi) / one.phi_std, one.phi_std / other.phi_std
        rms = [np.sqrt(np.mean(values**2)) for values in (shift, ratio - 1)]
        rows.append((f"{i} and {j}", rms[0], np.abs(shift).max(), rms[1]))
    return Table(rows=rows, names=("seeds", "rms_shift", "largest_shift", "rms_change_of_std"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["folds", "seeds"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--work", type=Path, default=Path("run-release-folds"))
    parser.add_argument("--template", type=Path, action="append", default=[])
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Left out", pf.FaradayWarning)
    folders = (arguments.data / name for name in ("paper-era", "later", "modern"))
    catalog = pf.read_catalog(sorted(path for folder in folders for path in folder.iterdir()))
    table = {"folds": folds, "seeds": seeds}[arguments.study](catalog, arguments)
    table.round(3)
    table.pprint_all()


if __name__ == "__main__":
    main()
