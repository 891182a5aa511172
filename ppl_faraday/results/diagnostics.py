"""Whether the chains can be trusted, and what to try if not."""

from typing import Any

import numpy as np

from ppl_faraday.results.arviz_compat import Groups, bfmi, convergence
from ppl_faraday.results.versions import FORMAT_VERSION

MAX_RHAT, MIN_ESS, MIN_BFMI = 1.01, 400, 0.3

# The worst of a thousand coefficients exceeds 1.01 by chance alone.
_MAX_RHAT_OF_S, _MIN_ESS_OF_S = 1.05, 100


def _number(value: Any) -> float | None:
    """A chain that never moved has no R-hat, and JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def summarise(groups: Groups) -> dict[str, Any]:
    """The content of mcmc/summary.json."""
    posterior, stats = groups["posterior"], groups["sample_stats"]
    sampled = bool(groups["sources"]["vip"].any())
    names = ["sigma_e"] * sampled + [f"log_cl[{ell}]" for ell in posterior["ell"].values]
    parts = [convergence(posterior[name]) for name in ["sigma_e"] * sampled + ["log_cl"]]
    table = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    field, sigma_e = convergence(posterior["s"]), posterior["sigma_e"].values
    steps = stats["n_steps"].values
    summary = {
        **{key: np.asarray(value).item() for key, value in posterior.attrs.items()},
        "format_version": FORMAT_VERSION,
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "sigma_e_sampled": sampled,
        "sigma_e_mean": float(sigma_e.mean() if sampled else sigma_e.flat[0]),
        "sigma_e_std": float(sigma_e.std()) * sampled,
        "max_rhat": _number(table["rhat"].max()),
        "min_ess_bulk": _number(table["ess_bulk"].min()),
        "divergences": int(stats["diverging"].sum()),
        "max_rhat_s": _number(field["rhat"].max()),
        "min_ess_bulk_s": _number(field["ess_bulk"].min()),
        "min_bfmi": _number(bfmi(stats).min()),
        "mean_steps": float(steps.mean()),
        "saturated": int(np.sum(steps >= 2 ** posterior.attrs["max_depth"] - 1)),
        "parameters": [
            {"name": name, **{key: _number(values[i]) for key, values in table.items()}}
            for i, name in enumerate(names)
        ],
    }
    return summary | {"warnings": advice(summary)}


def advice(summary: dict[str, Any]) -> list[str]:
    """One warning for each diagnostic that fails."""
    found, draws = [], summary["draws"]
    rhat, rhat_s = (summary[key] or np.inf for key in ("max_rhat", "max_rhat_s"))
    ess, ess_s = (summary[key] or 0 for key in ("min_ess_bulk", "min_ess_bulk_s"))
    if count := summary["divergences"]:
        higher = 1 - (1 - summary["target_accept"]) / 4
        found.append(
            f"{count} of {draws * summary['chains']} transitions diverged, so part of the "
            f"posterior may be missed. Try --target-accept {higher:.6g}, or a lower --lmax if "
            "the catalogue is small."
        )
    if rhat > MAX_RHAT or rhat_s > _MAX_RHAT_OF_S:
        found.append(
            f"the chains disagree: R-hat reaches {rhat:.3f} for sigma_e and log C_l (limit "
            f"{MAX_RHAT}) and {rhat_s:.3f} for the map (limit {_MAX_RHAT_OF_S}). Try --draws "
            f"{max(2 * draws, 1000)} --warmup {max(2 * summary['warmup'], 200)}, or a lower --lmax."
        )
    if (shortfall := max(MIN_ESS / max(ess, 1), _MIN_ESS_OF_S / max(ess_s, 1))) > 1:
        found.append(
            f"too few effective draws: the bulk ESS falls to {ess:.0f} for sigma_e and log C_l "
            f"(limit {MIN_ESS}) and {ess_s:.0f} for the map (limit {_MIN_ESS_OF_S}). Try --draws "
            f"{100 * int(np.ceil(1.5 * shortfall * draws / 100))}."
        )
    if summary["saturated"] > 0.01 * draws or (summary["min_bfmi"] or 0) < MIN_BFMI:
        found.append(
            f"NUTS explores slowly: {summary['saturated']} trajectories were cut short, and the "
            f"lowest BFMI is {summary['min_bfmi'] or 0:.2f} (limit {MIN_BFMI}). Try a lower "
            "--lmax, and check that the fit converged."
        )
    return found
