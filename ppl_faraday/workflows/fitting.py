"""Fitting a catalogue, from input to result."""

import hashlib
import json
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_faraday._checks import check_count
from ppl_faraday._version import __version__
from ppl_faraday.catalog.read import read_catalog
from ppl_faraday.catalog.rules import Split
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike, writable_folder
from ppl_faraday.inference.empirical_bayes import EmpiricalBayes
from ppl_faraday.inference.posterior import PixelVariance
from ppl_faraday.inference.state import Rows, State
from ppl_faraday.models.model_file import model_to_dict, read_model
from ppl_faraday.models.settings import Model
from ppl_faraday.resources import require_memory
from ppl_faraday.results.checkpoint import Checkpoint
from ppl_faraday.results.samples import Samples
from ppl_faraday.results.versions import FORMAT_VERSION
from ppl_faraday.threads import thread_count, thread_limit
from ppl_faraday.workflows import summary as summaries
from ppl_faraday.workflows.drawing import SampleStore, draw_samples
from ppl_faraday.workflows.estimates import Estimates
from ppl_faraday.workflows.progress import progress_bar
from ppl_faraday.workflows.result import FitResult


def resolve_model(model: Model | PathLike | None, **overrides: Any) -> Model:
    """The model, read from its file if need be, with the overrides that are not None."""
    if not isinstance(model, Model):
        model = Model() if model is None else read_model(model)
    return replace(model, **{name: value for name, value in overrides.items() if value is not None})


def prepare(catalog: Catalog, model: Model, seed: int) -> tuple[Catalog, str]:
    """The rows as the model's fit sees them, and the name of its split."""
    for scale in model.error_scales:
        catalog = scale.apply(catalog)
    if not len(catalog):
        raise InputError("the catalogue has no rows.")
    return apply_split(catalog, model.split, seed)


def identity(catalog: Catalog, model: Model, samples: int, seed: int) -> dict[str, Any]:
    """All that decides a fit's result, given the prepared catalogue."""
    digest = hashlib.sha256()
    groups = np.unique(catalog.catalog, return_inverse=True)[1]
    for values in catalog.l, catalog.b, catalog.rm, catalog.rm_err, catalog.vip, groups:
        digest.update(np.asarray(values, "<f8").tobytes())
    rest = {"samples": int(samples), "seed": int(seed), "package version": __version__}
    return {"input rows": digest.hexdigest(), **model_to_dict(model), **rest}


def fingerprint(content: dict[str, Any]) -> str:
    """A short hash of an `identity`."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def fit(
    catalog: Any,
    *,
    model: Model | PathLike | None = None,
    split: str | Split | None = None,
    nside: int | None = None,
    noise: str | None = None,
    amplitude: str | None = None,
    extragalactic: str | None = None,
    samples: int = 100,
    seed: int = 0,
    threads: int | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> FitResult:
    """Separate a catalogue's RMs into Galactic foreground, extragalactic part and noise.

    Args:
        catalog: a `Catalog`, or anything that `read_catalog` takes.
        model: a `Model` or a model file. The next five arguments override its fields.
        samples: how many joint draws of φ_e to keep.
        threads: at most this many threads; by default, one per available core.
        checkpoint: a folder in which each step is saved, and from which the fit resumes.
        executor: where batches of samples are drawn.
        progress: show progress bars on stderr.
    """
    check_count("samples", samples)
    check_count("seed", seed)
    model = resolve_model(
        model,
        split=split,
        nside=nside,
        noise=noise,
        amplitude=amplitude,
        extragalactic=extragalactic,
    )
    catalog, split_name = prepare(read_catalog(catalog), model, seed)
    folder = None if checkpoint is None else writable_folder(checkpoint)
    content = identity(catalog, model, samples, seed)
    with thread_limit(threads):
        _check_memory(len(catalog), model)
        store = SampleStore(samples, len(catalog), folder)
        solver = EmpiricalBayes(Rows.of(catalog, model.nside), model, seed)
        state = _iterate(solver, Checkpoint(folder, content) if folder else None, progress)
        estimates = Estimates(solver, state)
        pixels = PixelVariance(estimates.wiener)
        solved = estimates.mean.converged & draw_samples(
            estimates.extragalactic,
            store,
            seed,
            variance=pixels,
            executor=executor,
            threads=threads,
            progress=progress,
        )
        foreground = estimates.foreground(pixels)
        sources = estimates.sources(catalog, foreground)
        trusted = solver.rows.vip
        curve = (
            solver.dispersion(state, estimates.wiener, estimates.mean) if trusted.any() else None
        )

    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "fingerprint": fingerprint(content),
        "n_sources": len(catalog),
        "n_vip": int(trusted.sum()),
        "n_dropped": len(catalog.dropped),
        "split": split_name,
        "sigma_e": float(state.sigma_e),
        "eta_e": float(state.sigma_e / model.priors.sigma_e) ** 2,
        "converged": solved and solver.converged(state),
        **summaries.dispersion_summary(curve, state.sigma_e, sources),
        **summaries.structure_summary(state),
        **summaries.history_summary(state),
        "catalogs": summaries.catalog_summary(solver.rows, state, sources, model),
        "settings": {"model": model_to_dict(model), "samples": int(samples), "seed": int(seed)},
        "inputs": catalog.inputs,
        "notes": catalog.notes,
    }
    own = summaries.fit_warnings(summary, solver.rows, model, solved)
    for message in own:
        warnings.warn(message, FaradayWarning, stacklevel=2)
    summary["warnings"] = [*catalog.warnings, *own]
    return FitResult(
        foreground=foreground,
        sources=sources,
        samples=Samples(store.finish(), np.asarray(sources["phi_e_prior_std"])),
        dropped=catalog.dropped,
        summary=json.loads(json.dumps(summary)),
    )


def fit_quietly(
    catalog: Catalog, model: Model, samples: int, seed: int, threads: int | None
) -> FitResult:
    """`fit` as one job among many: its warnings go to its summary alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FaradayWarning)
        return fit(catalog, model=model, samples=samples, seed=seed, threads=threads)


def _check_memory(rows: int, model: Model) -> None:
    per_row = 9000 if model.extragalactic == "student" and model.noise == "learned" else 2000
    needed = 3e8 + 12 * model.nside**2 * (500 + 120 * thread_count()) + rows * per_row
    job = f"a fit of {rows} rows at nside {model.nside} with {thread_count()} threads"
    require_memory(needed, job, "Lower --nside or --threads.")


def _iterate(solver: EmpiricalBayes, checkpoint: Checkpoint | None, progress: bool) -> State:
    state = (checkpoint and checkpoint.load()) or solver.first_state()
    if checkpoint:
        checkpoint.save(state)
    done = len(state.history)
    with progress_bar("steps, resumed" if done else "steps", None, progress, done=done) as bar:
        for state in solver.iterate(state):  # noqa: B020
            if checkpoint:
                checkpoint.save(state)
            sigma_e, step = state.history[-1, :2]
            bar.set_postfix_str(f"sigma_e {sigma_e:.2f}, spectrum step {step:.3f}", refresh=False)
            bar.update()
    return state
