"""NUTS on the whole multiscale model, from a fit to its folder."""

import shlex
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ppl_faraday.errors import InputError
from ppl_faraday.inference.sampling.chains import Tuning, join
from ppl_faraday.resources import require_memory
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.folder import MCMC_FULL
from ppl_faraday.results.full_posterior import full_groups
from ppl_faraday.results.mcmc_folder import Run
from ppl_faraday.results.posterior import chosen_rows
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.threads import thread_count
from ppl_faraday.workflows.averaging import average, solver_of
from ppl_faraday.workflows.chains import chain_bar, extend, run_identity

WARMUP = 50  # short, since only the step size is tuned

#: So many pilot chains, of this length, run first. Their later halves settle the whitening.
_PILOTS, _PILOT_LENGTH = 2, 30

#: Draws of each chain, for a fit of up to `_MANY_SOURCES` and for a larger one.
_DRAWS, _FEWER_DRAWS, _MANY_SOURCES = 500, 200, 10_000

#: Early warm-up tries steps that are far too short, which must not be followed to the end.
_WARMUP_DEPTH, _MAX_DEPTH = 5, 7

_FOLLOWED = 1000  # sources whose terms are kept
#: Bytes: to start with; for each entry of the dense curvatures; for each row, and more for each
#: running chain; and for each latent value and followed source of every draw.
_BASE, _PER_ENTRY, _PER_ROW, _PER_CHAIN_ROW, _PER_VALUE, _PER_FOLLOWED = (
    1.3e9,
    60,
    7000,
    4000,
    40,
    24,
)


def require_multiscale(fit: Fit, folder: Path | None) -> None:
    """Refuse a fit on a pixel grid, with the commands that would work."""
    if fit.multiscale:
        return
    files = shlex.join(entry["name"] for entry in fit.summary["inputs"]) or "CATALOG"
    old = str(folder or "DIR")
    new = shlex.quote(f"{old}-multiscale")
    kind = "release 0.1.0's model" if fit.model.multiscale else "the paper's model"
    raise InputError(
        f"--full needs a multiscale fit, and this one is of {kind}, on a pixel grid. Run "
        f"`ppl-faraday fit {files} -o {new} --model multiscale` and `ppl-faraday sample {new} "
        f"--full`, or check this fit with `ppl-faraday sample {shlex.quote(old)}`."
    )


def sample(
    fit: Fit,
    folder: Path | None,
    tuning: Tuning,
    chains: int,
    draws: int | None,
    *,
    executor: Executor | None,
    overwrite: bool,
    progress: bool,
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """The posterior's groups, and any warnings. A `folder` also gets the averaged fit."""
    require_multiscale(fit, folder)
    assert fit.multiscale is not None
    rows, mean = fit.multiscale.field.rows, fit.multiscale.latent_mean
    draws = draws or (_DRAWS if len(rows.leader) <= _MANY_SOURCES else _FEWER_DRAWS)
    at_once = 0 if executor else min(chains, thread_count())
    needed = (
        _BASE + _PER_ENTRY * len(mean) ** 2 + (_PER_ROW + _PER_CHAIN_ROW * at_once) * len(rows.rm)
    )
    needed += (
        (_PER_VALUE * len(mean) + _PER_FOLLOWED * _FOLLOWED) * chains * (draws + tuning.warmup)
    )
    job = f"sampling {chains} x {draws:,} draws of {len(mean):,} parameters"
    require_memory(needed, job, "Lower --draws, --chains or --threads.")

    tuning = replace(tuning, warmup_depth=_WARMUP_DEPTH, max_depth=_MAX_DEPTH)
    identity = run_identity(fit, tuning)
    run = None if folder is None else Run(folder / MCMC_FULL, identity, overwrite=overwrite)
    pieces = run.resume(_PILOTS + chains) if run else [[] for _ in range(_PILOTS + chains)]

    from ppl_faraday.inference.sampling.full import first_target, settled_target
    from ppl_faraday.results.diagnostics import summarise_full

    solver, followed = solver_of(fit), chosen_rows(rows.trusted[rows.leader], _FOLLOWED)
    followed = followed[np.argsort(rows.leader[followed])]
    target, length = (
        first_target(solver, mean, fit.multiscale.judged, followed),
        tuning.warmup + draws,
    )
    with chain_bar(pieces, [_PILOT_LENGTH] * _PILOTS + [length] * chains, progress) as bar:
        numbered, where = list(enumerate(pieces)), (run, executor, bar)
        extend(target, tuning, dict(numbered[:_PILOTS]), _PILOT_LENGTH, *where)
        typical = join(pieces[:_PILOTS], slice(_PILOT_LENGTH // 2, None))["latent"]
        target = settled_target(solver, target, typical.reshape(-1, len(mean)).astype(float))
        extend(target, tuning, dict(numbered[_PILOTS:]), length, *where)
    found = join(pieces[_PILOTS:], slice(tuning.warmup, length))
    del target, pieces, numbered
    parameters = solver.constrain(found["latent"].reshape(-1, len(mean)).astype(float))
    attrs = {"format_version": FORMAT_VERSION, **identity}
    groups = full_groups(solver.setting, parameters, found, followed, attrs)
    summary = summarise_full(groups)
    if run:
        from ppl_faraday.report.fit_page import fit_page

        result = average(fit, solver, groups, summary, executor=executor, progress=progress)
        run.finish(groups, result, {"report.html": fit_page(result)})
    return groups, summary["warnings"]
