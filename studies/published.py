"""Fits of the paper-era catalogues against the published map, and on later catalogues.

    python studies/published.py DATA [--default-only]

DATA holds paper-era/, later/ and published/opp14_foreground.fits: see docs/development.md.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from astropy.table import Table

import ppl_faraday as pf

SCHNITZELER_2019 = "2019MNRAS.485.1293S"
MODELS = {
    "default": pf.Model(),
    "learned": pf.Model(noise="learned"),
    "sky": pf.Model(amplitude="sky"),
    "learned, sky": pf.Model(noise="learned", amplitude="sky"),
    "learned, sky, student": pf.Model(noise="learned", amplitude="sky", extragalactic="student"),
}


def likeness(ours, published):
    """How close two maps are: for checking the paper's method, never for choosing a model."""
    return {
        "within_published_sigma": np.mean(np.abs(ours.phi - published.phi) <= published.phi_std),
        "correlation": np.corrcoef(ours.phi, published.phi)[0, 1],
        "median_std_ratio": np.median(ours.phi_std / published.phi_std),
    }


def held_out(foreground, later):
    scores = {row["name"]: row for row in pf.score(foreground, later)}
    others = [row for row in scores.values() if row["group"] == "catalog"]
    return {
        "log_density": scores["mean of catalogues"]["log_density"],
        "without_schnitzeler": np.mean(
            [row["log_density"] for row in others if row["name"] != SCHNITZELER_2019]
        ),
        "schnitzeler": scores[SCHNITZELER_2019]["log_density"],
        "coverage": scores["rows"]["coverage_68"],
        "plane_coverage": scores["0 <= |b| < 5"]["coverage_68"],
        "median_residual": scores["rows"]["median_abs_residual"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--default-only", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    catalog, later = (
        pf.read_catalog(sorted((arguments.data / name).iterdir()))
        for name in ("paper-era", "later")
    )
    published = pf.load_foreground(arguments.data / "published" / "opp14_foreground.fits")
    rows = [{"model": "published", **held_out(published, later), "sigma_e": np.nan}]
    for name, model in list(MODELS.items())[: 1 if arguments.default_only else None]:
        result = pf.fit(catalog, model=model, samples=0)
        if name == "default":
            for key, value in likeness(result.foreground, published).items():
                print(f"{key}: {value:.4f}")
        about = {key: result.summary[key] for key in ("sigma_e", "iterations", "converged")}
        rows.append({"model": name, **held_out(result.foreground, later), **about})
    table = Table(rows=rows)
    table.round(3)
    table.pprint_all()


if __name__ == "__main__":
    main()
