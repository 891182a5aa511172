"""Fitting a catalogue, from input to result."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday._version import __version__
from ppl_faraday.api.result import FitResult, fit_and_folder
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.cleaning import Cleaning
from ppl_faraday.catalog.read import CatalogLike, ZeroErrors, read_catalog
from ppl_faraday.catalog.splits import Split, trust_warnings
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError, check_count, warn_each
from ppl_faraday.files import FORMAT_VERSION, PathLike, plain
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import SMALLEST_ERROR, Engine, Plan, prepare
from ppl_faraday.fitting.posterior import in_batches
from ppl_faraday.fitting.trends import residual_trends
from ppl_faraday.jobs import progress_bar
from ppl_faraday.oppermann.fit import PaperEngine
from ppl_faraday.resources import require_memory, thread_count, thread_limit
from ppl_faraday.settings.default_model import DefaultModel, choose_model
from ppl_faraday.settings.model import NAMED_MODELS, Model, model_to_dict, read_model
from ppl_faraday.storage.folder import Checkpoint
from ppl_faraday.storage.foreground_files import read_mean, read_template
from ppl_faraday.storage.lock import locked

#: The settings that say which model is meant. Without any of them, the catalogue decides.
_DECIDING = {"noise", "amplitude", "extragalactic", "dispersion", "count_twice"}


def fit(
    catalog: CatalogLike,
    *,
    model: Model | PathLike | None = None,
    split: str | Split | None = None,
    nside: int | None = None,
    noise: str | None = None,
    amplitude: str | None = None,
    extragalactic: str | None = None,
    trust: str | Sequence[str] | None = None,
    templates: PathLike | Sequence[PathLike] | None = None,
    dispersion: str | None = None,
    count_twice: bool | None = None,
    samples: int = 100,
    seed: int = 0,
    threads: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    start: Fit | PathLike | None = None,
    numpyro_model: Callable[..., Any] | None = None,
    against: str | Sequence[str] = (),
    means: Any = None,
) -> FitResult:
    """Separate a catalogue's RMs into Galactic foreground, extragalactic part and noise.

    Args:
        catalog: a `Catalog`, or anything that `read_catalog` takes.
        model: "paper", "multiscale", a `Model` or a model file. The next nine arguments override
            its fields. By default it is the paper's for a catalogue that covers the sky, and
            otherwise the multiscale model.
        samples: how many joint draws of φ_e to keep.
        threads: at most this many threads; by default, one per available core.
        checkpoint: a folder in which each step is saved, and from which the fit resumes.
        executor: where batches of samples, and of a multiscale map's pixels, are worked out.
        progress: show progress bars on stderr.
        start: an earlier fit of the same model, or its folder, to begin from. That saves steps
            when the catalogue has changed little. The result rests on `catalog` alone.
        numpyro_model: with the multiscale model, a NumPyro function of the problem that runs in
            place of `multiscale_model`. It calls that model, and may add sites and factors or
            condition a site. `summary["numpyro_model"]["sites"]` holds the posterior of the sites
            that it adds.
        against: with the multiscale model, columns against which the report shows each catalogue's
            residuals, as it does against the polarisation. They do not change the fit.
        means: with the multiscale model, signed maps such as a field model's prediction: HEALPix
            files, or arrays in Galactic coordinates and RING order. The foreground's mean is a
            fitted multiple of each, and `summary["means"]` has those factors.
    """
    maps = list(means) if isinstance(means, list | tuple) else [] if means is None else [means]
    names = [x if isinstance(x, str | os.PathLike) else f"map {n}" for n, x in enumerate(maps, 1)]
    model = resolve_model(
        model,
        split=split,
        nside=nside,
        noise=noise,
        amplitude=amplitude,
        extragalactic=extragalactic,
        trust=trust,
        templates=templates,
        dispersion=dispersion,
        count_twice=count_twice,
        means=names or None,
    )
    rows = read_for(model, lambda **switches: read_catalog(catalog, cleaning=Cleaning(**switches)))
    earlier = None if start is None else fit_and_folder(start)[0]
    plan = plan_fit(
        rows, model, samples, seed, earlier, users_function(numpyro_model), against, maps
    )
    with nullcontext() if checkpoint is None else locked(checkpoint) as folder:
        return carry_out(plan, threads, folder, executor, progress)


def resolve_model(model: Model | PathLike | None, **overrides: Any) -> Model:
    """The model, by name or from its file if need be, with the overrides that are not None.

    If nothing says which model is meant, it is a `DefaultModel`, which `plan_fit` settles.
    """
    given = {name: value for name, value in overrides.items() if value is not None}
    if model is None:
        model = Model() if _DECIDING & given.keys() else DefaultModel()
    elif not isinstance(model, Model):
        name = os.fspath(model)
        named = name in NAMED_MODELS and not os.path.isfile(name)
        model = NAMED_MODELS[name] if named else read_model(name)
    model = replace(model, **given)
    if model.multiscale and model.noise == "paper":
        if "noise" in given:
            raise InputError("the multiscale model learns the noise. Drop --noise paper.")
        model = replace(model, noise="learned")
    return model


def read_for(model: Model, read: Callable[..., Catalog]) -> Catalog:
    """`read()`. If every error is zero and the model learns a floor, that floor stands in."""
    try:
        return read()
    except ZeroErrors:
        if model.noise != "learned":
            raise
    catalog = read(missing_error=SMALLEST_ERROR)
    message = "every error is zero, so the noise cannot be told from the extragalactic scatter."
    warnings.warn(message, FaradayWarning, stacklevel=3)
    return replace(catalog, warnings=(*catalog.warnings, message))


def users_function(numpyro_model: Callable[..., Any] | None) -> Callable[..., Any] | None:
    """The argument `numpyro_model`, or None if it is only our own model by its name."""
    if numpyro_model is None:
        return None
    if not callable(numpyro_model):
        raise InputError(f"numpyro_model must be a function of the problem, not {numpyro_model!r}.")
    from ppl_faraday.multiscale.model import multiscale_model  # which imports JAX

    return None if numpyro_model is multiscale_model else numpyro_model


def engine_for(model: Model) -> type[Engine]:
    """The engine that fits the model. This is the one place where that is decided."""
    if not model.multiscale:
        return PaperEngine
    from ppl_faraday.multiscale.inference.engine import MultiscaleEngine  # which imports JAX

    return MultiscaleEngine


def plan_fit(
    catalog: Catalog,
    model: Model,
    samples: int,
    seed: int,
    start: Fit | None = None,
    numpyro_model: Callable[..., Any] | None = None,
    against: str | Sequence[str] = (),
    means: Sequence[Any] = (),
) -> Plan:
    """Check the settings, apply the model's split and read its maps, before any long work.

    Args:
        means: the maps that the model's `means` name, if some of them are arrays.
    """
    check_count("samples", samples)
    check_count("seed", seed)
    rows, split = prepare(catalog, model, seed)
    if isinstance(model, DefaultModel):
        # A split by name is one of the paper's, which fitted its model to the polar caps alone too.
        sources = catalog if isinstance(model.split, str) else rows
        model, reason = choose_model(model, sources.l, sources.b)
        warn_each(reason, stacklevel=3)
        rows = replace(rows, warnings=(*rows.warnings, *reason))
    engine_for(model).check(model, start, numpyro_model)
    templates = tuple(map(read_template, model.templates))
    plan = Plan(rows, split, model, templates, int(samples), int(seed), start, numpyro_model)
    maps = tuple(read_mean(source, n) for n, source in enumerate(means or model.means, 1))
    return replace(plan, means=maps, against=_trend_columns(rows, model, against))


def _trend_columns(rows: Catalog, model: Model, names: str | Sequence[str]) -> dict[str, Floats]:
    """`Plan.against`: the polarisation, and the columns with these names."""
    if names and not model.multiscale:
        raise InputError("--against needs the multiscale model. Add --model multiscale.")
    columns = {}
    if model.multiscale and rows.polarisation is not None:
        columns["fracpol"] = rows.polarisation.astype(float)
    for name in [names] if isinstance(names, str) else names:
        found = covariates.numbers(rows, name, "--against needs them.")
        warn_each(found.warnings, stacklevel=4)
        columns.setdefault(name, found.floats)
    return columns


def carry_out(
    plan: Plan,
    threads: int | None,
    folder: Path | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    *,
    quiet: bool = False,
    engine: Engine | None = None,
) -> FitResult:
    """Fit as planned. A `quiet` fit, one job among many, puts its warnings in its summary alone.

    Args:
        engine: the plan's, if that has been made already.
    """
    catalog, model = plan.catalog, plan.model
    with thread_limit(threads):
        kind = engine_for(model)
        job = f"a fit of {len(catalog)} rows at nside {model.nside} with {thread_count()} threads"
        require_memory(kind.memory(plan), job, "Lower --nside or --threads.")
        store, engine = SampleStore(plan.samples, len(catalog), folder), engine or kind(plan)
        plan = engine.plan
        state = _iterate(engine, Checkpoint(folder, plan.identity) if folder else None, progress)
        where: dict[str, Any] = {"executor": executor, "threads": threads}
        draw = partial(draw_samples, store=store, seed=plan.seed, progress=progress, **where)
        outcome = engine.finish(state, draw, partial(in_batches, **where))

    own = [*trust_warnings(catalog, model.split, model.trust), *outcome.warnings]
    if not catalog.rm.any():
        own.append("every RM is zero, so the map is zero. Check the `rm` column.")
    warn_each([] if quiet else own, stacklevel=3)
    sources, sigma_e = outcome.sources, outcome.summary["sigma_e"]
    summary = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "fingerprint": plan.fingerprint,
        "n_sources": len(catalog),
        "n_vip": int(np.sum(sources["vip"])),
        "n_dropped": catalog.n_dropped,
        "split": plan.split,
        "sigma_e": sigma_e,
        "eta_e": (sigma_e / model.priors.sigma_e) ** 2,
        **outcome.summary,
        "trends": residual_trends(sources, plan.against),
        "match_radius": float(catalog.match_radius),
        "settings": {"model": model_to_dict(model), "samples": plan.samples, "seed": plan.seed},
        "started_from": plan.start and plan.start.summary["fingerprint"],
        "inputs": catalog.inputs,
        "notes": [*catalog.notes, *outcome.notes],
        "warnings": [*catalog.warnings, *own],
    }
    return FitResult(
        foreground=outcome.foreground,
        sources=sources,
        samples=samples_of(outcome.joint, store),
        dropped=catalog.dropped,
        summary=plain(summary),
        multiscale=outcome.multiscale,
        numpyro_model=plan.numpyro_model,
    )


def fit_quietly(plan: Plan, threads: int | None) -> FitResult:
    """A fit as one job among many."""
    return carry_out(plan, threads, quiet=True)


def _iterate(engine: Engine, checkpoint: Checkpoint | None, progress: bool) -> Any:
    state = (checkpoint and checkpoint.load(engine.state_type)) or engine.solver.first_state()
    if checkpoint:
        checkpoint.save(state)
    done = len(state.history)
    with progress_bar("steps, resumed" if done else "steps", None, progress, done=done) as bar:
        for state in engine.solver.iterate(state):  # noqa: B020
            if checkpoint:
                checkpoint.save(state)
            sigma_e, step = state.history[-1, :2]
            bar.set_postfix_str(f"sigma_e {sigma_e:.2f}, spectrum step {step:.3f}", refresh=False)
            bar.update()
    return state
