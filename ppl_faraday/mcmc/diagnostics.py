"""Whether the chains of NUTS can be trusted, and what to try if not.

The diagnostics are the usual ones. R-hat compares the chains with each other, and is near 1 if they
agree. The effective sample size (ESS) is the number of independent draws that they are worth.
A divergence is a trajectory that the integrator could not follow. A low Bayesian fraction of
missing information (BFMI) means that the chain moves slowly between levels of energy.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ppl_faraday.files import FORMAT_VERSION
from ppl_faraday.mcmc.arviz_compat import Groups, bfmi, convergence
from ppl_faraday.mcmc.chains import DRAWS, Tuning

#: The usual limits, which Stan and ArviZ apply too.
MAX_RHAT, MIN_ESS, MIN_BFMI = 1.01, 400, 0.3

# The worst of a thousand coefficients exceeds 1.01 by chance alone.
_MAX_RHAT_OF_S, _MIN_ESS_OF_S = 1.05, 100
_MOST_SATURATED = 0.01  # of a chain's draws; a few long trajectories are chance
_MARGIN = 1.5  # on the draws that are advised, since an ESS from few draws is itself uncertain


def summarise(groups: Groups) -> dict[str, Any]:
    """The content of mcmc/summary.json, for a run on the reduced map."""
    posterior, sampled = groups["posterior"], bool(groups["sources"]["vip"].any())
    summary = {
        **_sigma_e(posterior["sigma_e"].values, sampled),
        **field_summary(posterior["s"]),
        **chain_summary(groups, [posterior[name] for name in ["sigma_e"] * sampled + ["log_cl"]]),
    }
    return summary | {"warnings": advice(summary, "sigma_e and log C_l", "a lower --lmax")}


def summarise_full(groups: Groups) -> dict[str, Any]:
    """The chains' part of mcmc-full/summary.json. The map is judged by its amplitude."""
    posterior = groups["posterior"]
    names = posterior.attrs["plot_variables"].split()
    watched = [posterior[name] for name in names]
    watched += (
        [groups["catalogs"]["sigma_e"]] if "catalogs" in groups and "sigma_e" in names else []
    )
    summary = {
        **_sigma_e(posterior["sigma_e"].values, "sigma_e" in names),
        **field_summary(groups["latent"]["log_amplitude"]),
        **chain_summary(groups, watched),
    }
    simpler = "a fit with --amplitude latitude"
    covered = "the catalogues' sigma_e" if "catalogs" in groups else "sigma_e"
    return summary | {"warnings": advice(summary, f"{covered} and the bands' levels", simpler)}


def chain_summary(groups: Groups, watched: Sequence[xr.DataArray]) -> dict[str, Any]:
    """A run's settings and the health of its chains.

    `saturated` counts the trajectories that were cut short at the largest depth.

    Args:
        watched: the variables whose R-hat and ESS are reported, each of shape (chains, draws, ...).
    """
    posterior, stats = groups["posterior"], groups["sample_stats"]
    names = [name for variable in watched for name in entry_names(variable)]
    tables = [convergence(variable) for variable in watched]
    table = {key: np.concatenate([one[key] for one in tables]) for key in tables[0]}
    steps = stats["n_steps"].values
    return {
        **{key: np.asarray(value).item() for key, value in posterior.attrs.items()},
        "format_version": FORMAT_VERSION,
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "max_rhat": _number(table["rhat"].max()),
        "min_ess_bulk": _number(table["ess_bulk"].min()),
        "divergences": int(stats["diverging"].sum()),
        "min_bfmi": _number(bfmi(stats).min()),
        "mean_steps": float(steps.mean()),
        "saturated": int(np.sum(steps >= 2 ** posterior.attrs["max_depth"] - 1)),
        "parameters": [
            {"name": name, **{key: _number(values[i]) for key, values in table.items()}}
            for i, name in enumerate(names)
        ],
    }


def field_summary(draws: xr.DataArray) -> dict[str, Any]:
    """The largest R-hat and the smallest bulk ESS among a map's many values."""
    table = convergence(draws)
    return {
        "max_rhat_s": _number(table["rhat"].max()),
        "min_ess_bulk_s": _number(table["ess_bulk"].min()),
    }


def entry_names(draws: xr.DataArray) -> list[str]:
    """A name for each entry of a variable, as in `log_cl[3]`."""
    labels = product(*(draws[dim].values for dim in draws.dims[2:]))
    return [
        f"{draws.name}[{', '.join(map(str, label))}]" if label else str(draws.name)
        for label in labels
    ]


def _sigma_e(draws: np.ndarray, sampled: bool) -> dict[str, Any]:
    """The posterior mean and standard deviation of σ_e, or its fixed value and 0."""
    return {
        "sigma_e_sampled": sampled,
        "sigma_e_mean": float(draws.mean() if sampled else draws.flat[0]),
        "sigma_e_std": float(draws.std()) * sampled,
    }


def _number(value: Any) -> float | None:
    """The value, or None if it is not finite: a chain that never moved has no R-hat."""
    return float(value) if np.isfinite(value) else None


def advice(summary: dict[str, Any], watched: str, simpler: str) -> list[str]:
    """One warning for each diagnostic that fails, with what to try.

    Args:
        summary: a `chain_summary`, with a `field_summary` if the model has a map.
        watched: in words, what `max_rhat` and `min_ess_bulk` cover.
        simpler: in words, a change that would make the posterior easier.
    """
    messages, draws, has_map = [], summary["draws"], "max_rhat_s" in summary
    rhat, rhat_s = (summary.get(key, 1) or np.inf for key in ("max_rhat", "max_rhat_s"))
    ess, ess_s = (summary.get(key, np.inf) or 0 for key in ("min_ess_bulk", "min_ess_bulk_s"))
    if count := summary["divergences"]:
        higher = 1 - (1 - summary["target_accept"]) / 4
        messages.append(
            f"{count} of {draws * summary['chains']} transitions diverged, so part of the "
            f"posterior may be missed. Try --target-accept {higher:.6g}, or {simpler}."
        )
    if rhat > MAX_RHAT or rhat_s > _MAX_RHAT_OF_S:
        of_map = f" and {rhat_s:.3f} for the map (limit {_MAX_RHAT_OF_S})" * has_map
        worst = _worst(summary, "rhat", rhat) * (rhat > MAX_RHAT)
        messages.append(
            f"the chains disagree: R-hat reaches {rhat:.3f} for {watched} (limit {MAX_RHAT})"
            f"{of_map}. Try --draws {max(2 * draws, DRAWS)} --warmup "
            f"{max(2 * summary['warmup'], Tuning.warmup)}, or {simpler}.{worst}"
        )
    if (shortfall := max(MIN_ESS / max(ess, 1), _MIN_ESS_OF_S / max(ess_s, 1))) > 1:
        of_map = f" and {ess_s:.0f} for the map (limit {_MIN_ESS_OF_S})" * has_map
        more = 100 * int(np.ceil(_MARGIN * shortfall * draws / 100))  # in whole hundreds
        worst = _worst(summary, "ess_bulk", ess) * (ess < MIN_ESS)
        messages.append(
            f"too few effective draws: the bulk ESS falls to {ess:.0f} for {watched} (limit "
            f"{MIN_ESS}){of_map}. Try --draws {more}.{worst}"
        )
    if summary["saturated"] > _MOST_SATURATED * draws or (summary["min_bfmi"] or 0) < MIN_BFMI:
        messages.append(
            f"NUTS explores slowly: {summary['saturated']} trajectories were cut short, and the "
            f"lowest BFMI is {summary['min_bfmi'] or 0:.2f} (limit {MIN_BFMI}). Try {simpler}, "
            "and check that the fit converged."
        )
    return messages


def _worst(summary: dict[str, Any], key: str, value: float) -> str:
    """A sentence that names the parameter whose diagnostic `key` has the reported `value`."""
    names = [row["name"] for row in summary["parameters"] if row[key] == value]
    return f" The worst is {names[0]}." if names else ""
