"""Fits of the paper-era catalogues against the published map, and on later catalogues.

    python studies/published.py DATA [--default-only]

DATA is described in docs/development.md. Sources that the paper-era catalogues hold are not scored.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.accuracy import coarse_matches
from ppl_faraday.catalog.matching import nearest

LOTSS = "2023MNRAS.519.5723O"
HALPHA = "dm-halpha-finkbeiner2003.fits"


def likeness(ours, published):
    """How close two maps are: for checking the paper's method, never for choosing a model."""
    return {
        "within_published_sigma": np.mean(np.abs(ours.phi - published.phi) <= published.phi_std),
        "correlation": np.corrcoef(ours.phi, published.phi)[0, 1],
        "median_std_ratio": np.median(ours.phi_std / published.phi_std),
    }


def held_out(foreground, later):
    scores = {row["name"]: row for row in pf.score(foreground, later, keep_seen=True)}
    return {
        "log_density": scores["mean of catalogues"]["log_density"],
        "by_row": scores["rows"]["log_density"],
        "lotss": scores[LOTSS]["log_density"],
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
    catalog, later, both = (
        pf.read_catalog(
            sorted(path for name in names for path in (arguments.data / name).iterdir())
        )
        for names in (["paper-era"], ["later", "modern"], ["paper-era", "later", "modern"])
    )
    later = replace(later, position_errors=both.position_errors)
    seen = nearest(later.l, later.b, catalog.l, catalog.b)[1] <= later.match_radius
    later = later[~seen & ~coarse_matches(later, catalog)]
    print(f"{len(later)} unseen rows of {len(set(later.catalog))} catalogues")
    multiscale = {"model": "multiscale", "nside": 2}  # it is scored at exact positions
    models = {
        "default": {},
        "multiscale": multiscale,
        "multiscale with H-alpha": multiscale
        | {"templates": arguments.data / "templates" / HALPHA},
    }
    published = pf.load_foreground(arguments.data / "published" / "opp14_foreground.fits")
    rows = [{"model": "published", **held_out(published, later), "sigma_e": np.nan}]
    for name, options in list(models.items())[: 1 if arguments.default_only else None]:
        result = pf.fit(catalog, samples=0, **options)
        if name == "default":
            for key, value in likeness(result.foreground, published).items():
                print(f"{key}: {value:.4f}")
        about = {key: result.summary[key] for key in ("sigma_e", "iterations", "converged")}
        rows.append({"model": name, **held_out(result, later), **about})
    table = Table(rows=rows)
    table.round(3)
    table.pprint_all()


if __name__ == "__main__":
    main()
