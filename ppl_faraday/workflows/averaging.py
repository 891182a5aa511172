"""A multiscale fit again, with every estimate averaged over the chains of NUTS."""

from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import log_softmax

from ppl_faraday._stats import spaced
from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike, fingerprint, plain
from ppl_faraday.inference.batches import in_batches
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.models.amplitude import Amplitudes
from ppl_faraday.models.noise import Law
from ppl_faraday.models.sources import Parameters
from ppl_faraday.results.fit import Fit, rows_of
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.workflows.multiscale_outcome import Draws, outcome
from ppl_faraday.workflows.plan import Plan
from ppl_faraday.workflows.result import FitResult, fit_and_folder

if TYPE_CHECKING:
    from ppl_faraday.inference.multiscale.variational import Variational
    from ppl_faraday.results.arviz_compat import Groups

#: How many draws, spread evenly over the chains, every prediction averages over.
SETS = 48


def averaged(fit: Fit | PathLike, posterior: Any, *, threads: int | None = None) -> FitResult:
    """The fit with its maps, sources and draws of φ_e averaged over the chains.

    Args:
        fit: a multiscale fit, or its folder.
        posterior: what `sample(fit, full=True)` returned.
    """
    from ppl_faraday.results.diagnostics import summarise_full

    fit = fit_and_folder(fit)[0]
    groups = full_run(fit, posterior)
    with thread_limit(threads):
        return average(fit, solver_of(fit), groups, summarise_full(groups))


def full_run(fit: Fit, posterior: Any) -> "Groups":
    """The groups of a posterior, once it is known to be the whole of a full run on `fit`."""
    from ppl_faraday.results.arviz_compat import groups_of

    groups = groups_of(posterior)
    if not {"posterior", "sample_stats", "latent"} <= groups.keys():
        raise InputError(
            "the posterior must be the whole object that `sample(full=True)` returned."
        )
    check_origin(fit, groups)
    return groups


def check_origin(fit: Fit, groups: "Groups") -> None:
    """Refuse the draws of another fit."""
    if groups["posterior"].attrs.get("fit_fingerprint") != fit.summary["fingerprint"]:
        raise InputError("the posterior was sampled from another fit. Sample this one first.")


def solver_of(fit: Fit) -> "Variational":
    """The solver that made a multiscale fit."""
    from ppl_faraday.inference.multiscale.variational import Variational

    assert fit.multiscale is not None
    field = fit.multiscale.field
    setting = Setting(field.rows, field.basis, fit.multiscale.groups, fit.model)
    return Variational(setting, fit.summary["settings"]["seed"])


def average(
    fit: Fit,
    solver: "Variational",
    groups: "Groups",
    chains: dict[str, Any],
    *,
    sets: int = SETS,
    executor: Executor | None = None,
    progress: bool = False,
) -> FitResult:
    """`averaged`, given the summary of the `chains`, whose keys its own then has too."""
    assert fit.multiscale is not None
    z = groups["latent"]["z"].values
    z = z.reshape(-1, z.shape[-1]).astype(float)
    every, chosen = solver.constrain(z), spaced(len(z), sets)
    amplitudes, law = (
        [np.concatenate([x.mean(axis=0, keepdims=True), x[chosen]]) for x in part] for part in every
    )
    law[-1] = log_softmax(law[-1], axis=-1)
    parameters = Parameters(Amplitudes(*amplitudes), Law(*law))
    draws = Draws(parameters, every.law, z.mean(axis=0), fit.multiscale.judged)

    rows = rows_of(fit)
    plan = Plan(rows, fit.summary["split"], fit.model, (), len(fit.samples), chains["seed"])
    store = SampleStore(plan.samples, len(rows), None)
    draw = partial(draw_samples, store=store, seed=plan.seed, executor=executor, progress=progress)
    found = outcome(plan, solver.setting, draws, draw, partial(in_batches, executor=executor))
    summary = {
        **fit.summary,
        **chains,
        **found.summary,
        "eta_e": (found.summary["sigma_e"] / fit.model.priors.sigma_e) ** 2,
        "fingerprint": fingerprint(fit.summary["fingerprint"].encode(), z.tobytes()),
        "converged": not chains["warnings"],
        "warnings": [*chains["warnings"], *found.warnings],
    }
    return FitResult(
        foreground=found.foreground,
        sources=found.sources,
        samples=samples_of(found.joint, store),
        dropped=fit.dropped,
        summary=plain(summary),
        multiscale=found.multiscale,
    )
