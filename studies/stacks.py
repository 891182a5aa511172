"""`stack` against simulated truth, and with a signal added to real rows.

python studies/stacks.py recovery [--skies dense sparse] [--replicates 5]
python studies/stacks.py coherent [--replicates 5]
python studies/stacks.py clumps [--replicates 5]
python studies/stacks.py null [--replicates 100] [--first 0]
python studies/stacks.py injection --data DATA [--replicates 3]

Each case keeps its positions, so that JAX compiles once. The Galactic sky, whose amplitude is
patchy, φ_e and the noise are drawn anew for each seed.
"""

import argparse
import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from printing import print_replicates
from scipy.spatial import KDTree

import ppl_faraday as pf
from ppl_faraday.catalog.matching import degrees_of, unit_vectors

CONTROL, SHARED = 5.0, 0.875
SHORT = {"chains": 1, "draws": 120}

#: What `simulate` is given for each sky, its σ_e behind the objects, and the hosts behind them.
SKIES = {
    "dense": ({"field": 8.5, "sources": 2000}, 13.0, 600),
    "sparse": ({"sources": 2600, "median_error": 5}, 40.0, 900),
}


def layout_of(**settings):
    """Positions, errors and hosts, of which a quarter have several components."""
    return pf.simulate(sky="continuous", multiple=0.25, nside=2, **settings)


def discs(rows, host, count, each, rng):
    """Objects near random hosts, each just large enough for `each` hosts, of which none has two."""
    hosts = unit_vectors(rows.l, rows.b)[np.unique(host, return_index=True)[1]]
    tree, taken, found = KDTree(hosts), set(), []
    for start in rng.permutation(len(hosts)):
        centre = hosts[start] + 3e-5 * rng.normal(size=3)
        chords, members = tree.query(centre := centre / np.linalg.norm(centre), each + 1)
        if len(found) < count and taken.isdisjoint(members):
            taken.update(members[:-1])
            found.append([*centre, 2 * np.arcsin(chords[-2:].mean() / 2)])
    (l, b), radius = degrees_of(np.array(found)[:, :3]), np.degrees(found)[:, 3]
    return Table({"l": l, "b": b, "radius": radius}, units={"radius": "deg"})


def behind(rows, objects):
    """The object that each row lies behind, or −1. It uses none of the package's matching."""
    cosines = unit_vectors(rows.l, rows.b) @ unit_vectors(objects["l"], objects["b"]).T
    distance = np.degrees(np.arccos(np.minimum(cosines, 1))) / np.asarray(objects["radius"])
    return np.where(distance.min(axis=1) <= 1, distance.argmin(axis=1), -1)


def by_host(host, rng):
    """Standard normal numbers, of whose variance a host's components share most."""
    shared = rng.normal(size=host.max() + 1)[host]
    return np.sqrt(SHARED) * shared + np.sqrt(1 - SHARED) * rng.normal(size=len(host))


def observed(layout, objects, excess, seed, coherent=0.0):
    """New RMs with this excess variance behind the objects, and the excess that they realise."""
    sky = pf.simulate(
        like=layout.catalog, sky="continuous", amplitude="sky", sigma_e=0, nside=2, seed=seed
    )
    rng, owner = np.random.default_rng([3, seed]), behind(layout.catalog, objects)
    added = np.sqrt(1 - coherent) * by_host(layout.host, rng)
    added += np.sqrt(coherent) * rng.normal(size=len(objects))[owner]
    phi_e = CONTROL * by_host(layout.host, rng) + np.sqrt(excess) * added * (owner >= 0)
    realised = phi_e[owner >= 0].var() - phi_e[owner < 0].var()
    return replace(sky.catalog, rm=sky.catalog.rm + phi_e), realised


def judged(found, truth):
    """A run's one excess variance beside its truth."""
    draws = found.posterior["excess_variance"].values.ravel()
    low, high = np.quantile(draws, [0.025, 0.975])
    return {
        "truth": float(truth),
        "mean": draws.mean(),
        "std": draws.std(),
        "missed_95": int(not low <= truth <= high),
    }


def stacked(rows, objects, truth, seed, **settings):
    fit = pf.fit(rows, model="multiscale", nside=2, samples=0)
    settings = {"scale": "radius", "bins": (0, 1), "turns": 99, "seed": seed} | SHORT | settings
    settings["own_radius"] = "0arcsec"  # the objects were put beside hosts, which lie behind them
    found = pf.stack(fit, rows, objects, **settings)
    row = pf.population_summary(found)["groups"][0]
    return judged(found, truth) | {
        "usual": row["usual_excess_variance"],
        "p_below_5%": int((row["null_p_value"] or 1) <= 0.05),
        "coherent_share": row.get("coherent_share_mean", np.nan),
    }


def recovery(arguments):
    """Objects with one, ten and a hundred hosts each."""
    for name in arguments.skies:
        settings, inside, hosts = SKIES[name]
        layout, excess = layout_of(**settings), inside**2 - CONTROL**2
        for each in 100, 10, 1:
            rng = np.random.default_rng(each)
            objects = discs(layout.catalog, layout.host, hosts // each, each, rng)
            for seed in range(arguments.replicates):
                rows, realised = observed(layout, objects, excess, seed)
                case = {"case": f"{name}, {len(objects)} × {each}", "realised": realised}
                yield case | stacked(rows, objects, excess, seed)


def coherent(arguments):
    """Objects with ten hosts each, for which half of the excess variance is one RM."""
    settings, inside, hosts = SKIES["dense"]
    layout, excess = layout_of(**settings), inside**2 - CONTROL**2
    objects = discs(layout.catalog, layout.host, hosts // 10, 10, np.random.default_rng(10))
    for seed in range(arguments.replicates):
        rows, realised = observed(layout, objects, excess, seed, coherent=0.5)
        yield {"case": "coherent", "realised": realised} | stacked(rows, objects, excess, seed)


def clumps(arguments):
    """`population`, with the sources inside four discs of radius 1° as a group."""
    settings, inside, _ = SKIES["dense"]
    layout, excess = layout_of(**settings), inside**2 - CONTROL**2
    objects = discs(layout.catalog, layout.host, 4, 110, np.random.default_rng(0))
    for seed in range(arguments.replicates):
        rows, realised = observed(layout, objects, excess, seed)
        fit, sample = pf.fit(rows, model="multiscale", nside=2, samples=0), rows.to_table()
        sample["inside"] = (behind(rows, objects) >= 0).astype(int)
        found = pf.population(fit, sample, by="inside", latitudes=False, seed=seed, **SHORT)
        yield {"case": "population", "realised": realised} | judged(found, excess)


def null(arguments):
    """No excess, behind five objects with thirty hosts each among 500."""
    layout = layout_of(field=4.2, sources=500)
    objects = discs(layout.catalog, layout.host, 5, 30, np.random.default_rng(0))
    for seed in range(arguments.first, arguments.first + arguments.replicates):
        rows, realised = observed(layout, objects, 0, seed)
        yield {"case": "null", "realised": realised} | stacked(rows, objects, 0, seed, draws=240)


def injection(arguments):
    """LoTSS's rows, with an excess added around random positions before the fit, and with none."""
    rows = pf.read_catalog(next(arguments.data.rglob("OSullivan2023.fits")))
    for seed in range(arguments.replicates):
        rng = np.random.default_rng([4, seed])
        objects = discs(rows, np.arange(len(rows)), 60, 10, rng)
        added = 6 * rng.normal(size=len(rows)) * (inside := behind(rows, objects) >= 0)
        for factor in 1, 0:
            changed, truth = replace(rows, rm=rows.rm + factor * added), 36.0 * factor
            case = {"case": f"{truth:g} added", "realised": factor * added[inside].var()}
            yield case | stacked(changed, objects, truth, seed)


def main():
    studies = {study.__name__: study for study in (recovery, coherent, clumps, null, injection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed of the null study")
    parser.add_argument("--skies", nargs="+", choices=SKIES, default=list(SKIES))
    parser.add_argument("--data", type=Path, default=os.environ.get("PPL_FARADAY_DATA"))
    arguments = parser.parse_args()
    usual = {"null": 100, "injection": 3}.get(arguments.study, 5)
    arguments.replicates = arguments.replicates or usual
    warnings.simplefilter("ignore", pf.FaradayWarning)
    print_replicates(studies[arguments.study](arguments))


if __name__ == "__main__":
    main()
