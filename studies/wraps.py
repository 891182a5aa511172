"""NVSS's wraps and LoTSS's zero point, on the public catalogues.

    python studies/wraps.py branches DATA
    python studies/wraps.py shift DATA

`branches` leaves Van Eck 2011 and CGPS out of a fit, and takes their RMs as the truth for the
sources that they share with NVSS. A patch is where NVSS's neighbours are wrapped alike: at least
two of a source's five nearest common sources, itself included, are wrapped.
`shift` adds 3 rad/m² to LoTSS, and gives the share of that which goes into the map at its sources.
DATA is described in docs/development.md.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import ppl_faraday as pf
from ppl_faraday.catalog.matching import nearest, unit_vectors
from ppl_faraday.catalog.table import TAYLOR_2009
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.settings.surveys import NVSS_STEP

OPTIONS = {"model": "multiscale", "nside": 2, "samples": 0}


def branches(catalog):
    held_out = np.isin(catalog.file, ["VanEck2011.fits", "VanEck2021.fits"])
    fit, truth = pf.fit(catalog[~held_out], **OPTIONS), catalog[held_out]
    nvss = fit.sources[fit.column("catalog") == TAYLOR_2009]
    index, apart = nearest(truth.l, truth.b, nvss["l"], nvss["b"])
    truth, nvss = truth[apart < 30], nvss[index[apart < 30]]

    wraps = np.round((nvss["rm"] - truth.rm) / NVSS_STEP)
    error = np.sqrt(nvss["phi_g_std"] ** 2 + (3 * truth.rm_err) ** 2 + fit.sigma_e**2)
    far = np.abs(nvss["phi_g"] - truth.rm) > 3 * error
    vectors = unit_vectors(truth.l, truth.b)
    in_patch = np.sum(wraps[Tree.of(vectors).nearest(vectors, 5)] != 0, axis=1) >= 2
    parts = {
        "all": np.ones(len(truth), bool),
        "Van Eck 2011": truth.file == "VanEck2011.fits",
        "CGPS": truth.file == "VanEck2021.fits",
        "patches": in_patch,
        "wrapped": wraps != 0,
    }
    for name, rows in parts.items():
        print(
            f"{name}: {rows.sum()} sources, {np.sum(wraps[rows] != 0)} wrapped; "
            f"{np.sum((nvss['wraps'] == wraps)[rows])} on the right branch, "
            f"{np.sum(far[rows])} with phi_g over 3 sigma off; the wrap probabilities add up to "
            f"{np.sum(nvss['wrap_probability'][rows]):.1f}"
        )


def shift(catalog):
    lotss = catalog.file == "OSullivan2023.fits"
    first = pf.fit(catalog, **OPTIONS)
    second = pf.fit(replace(catalog, rm=catalog.rm + 3 * lotss), **OPTIONS)
    moved = np.mean((second.column("phi_g") - first.column("phi_g"))[lotss])
    print(f"The map at LoTSS's sources moves by {moved:.2f} rad/m², or {moved / 3:.0%}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["branches", "shift"])
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    folders = (arguments.data / name for name in ("paper-era", "later", "modern"))
    catalog = pf.read_catalog(sorted(path for folder in folders for path in folder.iterdir()))
    {"branches": branches, "shift": shift}[arguments.study](catalog)


if __name__ == "__main__":
    main()
