"""The multiscale model and `nifty_2022`, each scored on held-out sources as its time passes.

    python benchmarks/race.py FOLDER STEPS    # one of our entries; `run` starts these

Each runs alone on all cores, and is timed up to its predictions for those sources.
"""

import json
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from astropy.table import Table
from costs import measure

import ppl_faraday as pf

#: Our fit is cut off after so many steps, and then makes no map or samples. Zero is the default
#: fit, which converges, and makes its maps at nside 128 and 100 samples.
STEPS = 1, 2, 4, 0

#: The peer's noise is a factor times the quoted variance plus this, squared: the paper's σ_0.
SKY_SIGMA = 6.6

NEARLY = 0.01  # in the score


def run(folder, rows, minutes, truth=None):
    """Yield each entry's time and scores. With a simulated `truth`, the rows are one field."""
    from ppl_faraday.api.validation import YARDSTICK, judge
    from ppl_faraday.catalog.hosts import folds_by_host
    from ppl_faraday.fitting.plan import prepare

    rows = prepare(rows, pf.Model(), 0)[0]
    out = folds_by_host(rows, 5, 0) == 0
    for name, part in ("fitted", rows[~out]), ("held", rows[out]):
        columns = {key: getattr(part, key) for key in ("l", "b", "rm", "rm_err", "catalog", "vip")}
        Table(columns, meta={"ERRSCALD": True}).write(folder / f"{name}.fits", overwrite=True)

    def scores(seconds, mean, std):
        source = SimpleNamespace(at=lambda *_: (mean, std))
        judged = judge(source, rows[out], truth.sigma_e if truth else YARDSTICK)
        found = {"seconds": float(seconds), "score": judged["log_density"].mean()}
        found["median_residual"] = np.median(judged["residual"])
        if truth:
            error = mean - truth.phi_g[out]
            found |= {
                "rms_error": np.sqrt(np.mean(error**2)),
                "coverage": np.mean(abs(error) < std),
            }
        return found

    ours, theirs = [], []
    for steps in STEPS:
        cost = measure(sys.executable, __file__, folder, steps)
        ours.append(cost | scores(cost["seconds"], *np.load(folder / "ours.npy")))
        yield f"ours, {f'{steps} steps' if steps else 'whole'}", ours[-1]
    settings = {
        "minutes": minutes,
        "flat": bool(truth),
        "sigma_e": truth.sigma_e if truth else SKY_SIGMA,
    }
    peer = Path(__file__).with_name("nifty_2022.py")
    cost = measure(sys.executable, peer, folder, json.dumps(settings))
    with np.load(folder / "peer.npz") as found:
        for index, step in enumerate(zip(*map(found.get, ("seconds", "mean", "std")), strict=True)):
            theirs.append(scores(*step))
            yield f"NIFTy.re, iteration {index + 1}", theirs[-1]
    yield "NIFTy.re, in all", cost
    best = max(entry["score"] for entry in theirs)
    for label, level in ("its best", best), (f"within {NEARLY} of its best", best - NEARLY):
        us, them = (
            min((entry["seconds"] for entry in entries if entry["score"] >= level), default=np.inf)
            for entries in (ours, theirs)
        )
        yield label, {"score": level, "peer_seconds": them, "our_seconds": us, "sooner": them / us}


def main(folder, steps):
    warnings.simplefilter("ignore", pf.FaradayWarning)
    model = {"noise": "learned", "amplitude": "sky", "extragalactic": "student"}
    if steps:
        model |= {"nside": 2, "stopping": pf.Stopping(max_steps=steps)}
    fit = pf.fit(folder / "fitted.fits", model=pf.Model(**model), samples=0 if steps else 100)
    held = Table.read(folder / "held.fits")
    np.save(folder / "ours.npy", fit.at(np.asarray(held["l"], float), np.asarray(held["b"], float)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
