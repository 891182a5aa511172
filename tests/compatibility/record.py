"""What a release offers and answers, as JSON. Run it under that release to write its record.

python record.py "format-N*" > release-X.json
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.cli import cli

HERE = Path(__file__).parent


def interface():
    """Every public name with its parameters or attributes, and every command with its flags."""
    found = {"figures": list(pf.figures.__all__)}
    for name in pf.__all__:
        thing = getattr(pf, name)
        if not (inspect.isclass(thing) and issubclass(thing, Exception)):
            found[f"{name}()"] = list(inspect.signature(thing).parameters)
        if inspect.isclass(thing):
            found[name] = [member for member in dir(thing) if not member.startswith("_")]
    for name, command in cli.commands.items():
        found[f"ppl-faraday {name}"] = [flag for option in command.params for flag in option.opts]
    return found


def contents(fit):
    """The names in a result."""
    maps = [name for name, values in vars(fit.foreground).items() if values is not None]
    keys = {name: list(fit.summary[name]) for name in ("history", "drift")}
    keys["sky_amplitude"] = list(fit.summary["sky_amplitude"] or [])
    keys |= {name: list(fit.summary[name][0]) for name in ("catalogs", "influence")}
    return {"maps": maps, "columns": fit.sources.colnames, "summary": list(fit.summary), **keys}


def answers(fit):
    """What a saved fit says of some positions and RMs."""
    rng = np.random.default_rng(0)
    new = Table({"l": rng.uniform(0, 360, 6), "b": rng.uniform(-80, 80, 6)})
    new["rm"], new["rm_err"] = rng.normal(0, 40, 6), rng.uniform(1, 9, 6)
    phi, std = fit.query(SkyCoord(new["l"], new["b"], unit="deg", frame="galactic"))
    joint = pf.extragalactic(fit, new, sigma_e=fit.sigma_e, samples=2)
    problem = pf.reduced_problem(fit, lmax=3)
    found = {
        "phi": phi.value,
        "phi_std": std.value,
        "phi_e": joint.sources["phi_e"],
        "phi_e_std": joint.sources["phi_e_std"],
        "draws": joint.samples.phi_e,
        "score": pf.score(fit, new)["log_density"],
        "reweighted": fit.samples.reweight(5.0, [0, 1]).weights,
        "reduced": np.concatenate([problem.noise[:4], problem.sip_scale[:4], *problem.scales]),
        "held_eta": [] if problem.held_eta is None else problem.held_eta[:4],
    }
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pf.FaradayWarning)
    fits = {path.name: pf.load(path) for path in sorted(HERE.glob(sys.argv[1]))}
    record = {
        "interface": interface(),
        "contents": {name: contents(fit) for name, fit in fits.items()},
        "answers": {name: answers(fit) for name, fit in fits.items()},
    }
    print(json.dumps(record))
