"""The numbers and warnings that only a multiscale fit reports."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import expit

from ppl_faraday._stats import LIMIT, ONE_SIGMA, WIDE
from ppl_faraday._types import Floats
from ppl_faraday.inference.multiscale.reported import Reported, spanning, white_scatter
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.inference.multiscale.state import MOST_UPDATES, State
from ppl_faraday.models.noise import OUTLYING, Law
from ppl_faraday.models.sources import SMALLEST_ERROR, Parameters, Rows
from ppl_faraday.results import legacy
from ppl_faraday.sky.bands import SCALES
from ppl_faraday.workflows import summary as summaries
from ppl_faraday.workflows.plan import Plan

#: With this many rows that other rows repeat, a catalogue's floor is told from its σ_e.
_ENOUGH_REPEATS = 30

#: A 95% interval of σ_e whose ends differ by this factor is hardly more than a limit.
_UNMEASURED = 4
_ENOUGH_STEPS = 30  # over twice what a fit usually takes
_DECIMALS = 10  # rounding to these makes zero of `NO_WIDTH`


def dispersion(plan: Plan, rows: Rows, reported: Reported, others: Floats) -> dict[str, Any]:
    """σ_e, or its limit. The paper's noise leaves it at the first guess if no row is trusted.

    Args:
        others: a second set of draws of each log σ_e, which the intervals span too.
    """
    if not (reported.is_limit or rows.trusted.any()):
        return {"sigma_e": float(plan.model.priors.sigma_e)}
    return {
        "sigma_e": reported.value,
        "sigma_e_fitted": True,
        "sigma_e_is_upper_limit": reported.is_limit,
        "sigma_e_catalogs": np.unique(
            plan.catalog.catalog[reported.weights[rows.group] > 0]
        ).tolist(),
        "sigma_e_interval": reported.interval(ONE_SIGMA, others),
        "sigma_e_interval_95": reported.interval(WIDE, others),
        "sigma_e_vip_only": None if reported.is_limit else reported.value,
    }


def bands(setting: Setting, parameters: Parameters) -> list[dict[str, float]]:
    """Each band's scale, and its geometric mean amplitude over the sources."""
    sets = range(len(parameters.law.log_sigma_e))
    levels = np.array([setting.watched(parameters.draw(number))["spectrum"] for number in sets])
    return [
        {"scale": float(scale), "amplitude": float(np.exp(own[0])), "log_std": float(own[1:].std())}
        for scale, own in zip(SCALES, levels.T, strict=True)
    ]


def catalogs(
    plan: Plan, setting: Setting, sources: Table, law: Law, draws: Law, others: Floats
) -> list[dict[str, Any]]:
    """Each catalogue's entry, with its φ_e and noise."""
    rows, heavy = setting.rows, plan.model.extragalactic == "student"
    repeated = np.bincount(rows.source)[rows.source] > 1
    ends = np.exp(spanning(ONE_SIGMA, draws.log_sigma_e, others))
    limits, entries = np.quantile(white_scatter(draws), LIMIT, axis=0), []
    members = summaries.catalog_members(sources).values()
    for entry, own in zip(summaries.catalog_summary(sources), members, strict=True):
        trusted = np.array([rows.trusted[own].all()])
        error = np.median(rows.error[own], keepdims=True)
        group = setting.groups.of(np.array([entry["catalog"]]), trusted)
        noise, index = law.noise(group, error, trusted), group[0]
        found = {
            "n_repeated": int(repeated[own].sum()),
            "sigma_e": float(np.exp(law.log_sigma_e[index])),
            "sigma_e_low": float(ends[0, index]),
            "sigma_e_high": float(ends[1, index]),
            "sigma_e_limit": float(limits[index]),
            "sigma_e_measured": bool(entry["n_vip"] or repeated[own].sum() >= _ENOUGH_REPEATS),
            "student_dof": float(np.exp(law.log_dof[index])) if heavy else None,
            "extreme_share": float(expit(law.log_extreme[index])) if heavy else None,
            "error_scale": 1.0 if trusted else float(np.exp(law.log_error_scale[index])),
            "error_floor": 0.0 if trusted else float(np.exp(law.log_floor[index]).round(_DECIMALS)),
            "outlier_share": float(np.exp(noise.log_weight[OUTLYING]).sum()),
            "inflation_weights": legacy.inflation_weights(
                noise, plan.model.priors.sip_unit(error).item()
            ),
        }
        entries.append(entry | found)
    return entries


def unconverged(plan: Plan, state: State) -> str:
    """What was still moving at the step limit, and what to do."""
    rule = plan.model.stopping
    moving = state.unsettled(rule)
    what = ", ".join(f"{name} by {shift:.2f}" for name, shift in moving.items())
    cause = f"its last steps moved {what} standard deviations (limit {rule.shift:g})"
    remedy = f"Raise --max-steps to {max(2 * rule.max_steps, _ENOUGH_STEPS)}."
    if not moving:
        cause = "it had not yet averaged over three steps"
    elif state.updates >= MOST_UPDATES:
        remedy = (
            "More steps will not help, since the noise of its draws is what moves it. If that is "
            f"small enough for you, set shift = {2 * max(moving.values()):.2g} under [stopping] in "
            "a model file."
        )
    return (
        f"the fit stopped at its step limit of {rule.max_steps} without converging: {cause}. "
        f"{remedy}"
    )


def warnings(plan: Plan, rows: Rows, summary: dict[str, Any], unresolved: Floats) -> list[str]:
    """What a user has to know of σ_e and the data before trusting the fit.

    Args:
        unresolved: the foreground's uncertainty at each trusted source, given all others.
    """
    n_trusted = len(unresolved)
    if summary["sigma_e_is_upper_limit"]:
        found = [
            f"no row is trusted, so sigma_e < {summary['sigma_e']:.2f} rad/m² is only an upper "
            "limit (95%): it includes any floor under the quoted errors. If the errors are right, "
            "name their catalogue with --trust."
        ]
    elif n_trusted and (ends := summary["sigma_e_interval_95"])[1] > _UNMEASURED * ends[0]:
        found = [f"the trusted rows hardly measure sigma_e: read it as below {ends[1]:.2f} rad/m²."]
    else:
        found = summaries.dispersion_warnings(summary, n_trusted, plan.model)
    if n_trusted and (typical := np.median(unresolved)) > summary["sigma_e"]:
        found.append(
            f"at the trusted sources the foreground is uncertain by {typical:.1f} rad/m², more "
            "than sigma_e. So sigma_e rests on how the Galaxy's spectrum goes on below their "
            "spacing, and may lie well outside its interval."
        )
    if tiny := int(np.sum(plan.catalog.rm_err < SMALLEST_ERROR)):
        found.append(f"{tiny} errors are below {SMALLEST_ERROR:g} rad/m², and were taken as that.")
    if len(rows.leader) >= summaries.FEW_POSITIONS:
        return found + summaries.coverage_warnings(rows.vectors)
    return [
        *found,
        f"the sources lie at only {len(rows.leader)} positions, too few to determine the "
        "foreground's scales. The priors decide much of the map and its uncertainty.",
    ]
