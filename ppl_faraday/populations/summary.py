"""A population's headline numbers, and what the data cannot tell."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import binomtest

from ppl_faraday._stats import HIGH, LIMIT, LOW, QUARTILES
from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.mcmc.arviz_compat import Groups, groups_of
from ppl_faraday.mcmc.diagnostics import advice, chain_summary, entry_names

#: A width is only a limit if this much of its posterior lies below a quarter of its median. For a
#: variance with a Gaussian likelihood, that is a detection of under about 2.5σ.
_NEAR_ZERO = 0.02

#: The prior decides if the posterior keeps this share of its width, and stays within half of it.
_KEPT_WIDTH = 0.7

#: Bands of latitude disagree beyond this many standard deviations, given enough sources in each.
_DISAGREEMENT, _ENOUGH = 3.0, 10

#: A predictive check fails below this p-value.
_UNLIKELY = 0.001

#: Sites that describe the foreground, the noise or the tails, and not the law.
NUISANCE = (
    "foreground_level",
    "foreground_slope",
    "student_dof",
    "error_scale",
    "outlier_logits",
    "outlier_share",
)

#: Normal scores, and the share of the sources expected beyond each.
BEYOND = {1: 0.3173, 2: 0.0455, 3: 0.0027}


def population_summary(posterior: Any) -> dict[str, Any]:
    """The numbers of summary.json, from what `population` returned or ArviZ read from its file."""
    return summarise(population_of(posterior))


def population_of(posterior: Any) -> Groups:
    """The groups of a population's posterior."""
    groups = posterior if isinstance(posterior, dict) else groups_of(posterior)
    if not {"posterior", "prior", "sources", "binned"} <= groups.keys():
        raise InputError("expected the whole object that `population` returned.")
    return groups


def summarise(groups: Groups) -> dict[str, Any]:
    """The content of summary.json."""
    posterior, prior, sources = groups["posterior"], groups["prior"], groups["sources"]
    reasons = groups["left_out"]["reason"].values.tolist() if "left_out" in groups else []
    chains = chain_summary(groups, [posterior[name] for name in prior.data_vars])
    estimates = [
        row for name in prior.data_vars for row in _estimates(posterior[name], prior[name])
    ]
    summary = {
        **chains,
        "n_sources": sources.sizes["source"],
        "n_in_fit": int(sources["in_fit"].sum()),
        "n_left_out": len(reasons),
        "left_out": dict(Counter(reasons)),
        "groups": [_group(groups, name) for name in posterior["group"].values.tolist()],
        "parameters": [a | b for a, b in zip(estimates, chains["parameters"], strict=True)],
        "predictive": _predictive(sources),
        "latitudes": _latitudes(groups["latitude"]) if "latitude" in groups else [],
    }
    return summary | {
        "findings": _findings(summary),
        "warnings": [*advice(summary, "the parameters", "a simpler law"), *_doubts(summary)],
    }


def is_limit(draws: Floats) -> bool:
    """Whether the posterior of a width reaches down to zero."""
    return bool(draws.min() >= 0 and np.mean(draws < np.median(draws) / 4) > _NEAR_ZERO)


def _moments(draws: Floats, prefix: str = "") -> dict[str, float]:
    quantiles = np.quantile(draws, [0.5, LOW, HIGH, LIMIT])
    names = "mean", "std", "median", "low", "high", "limit"
    values = draws.mean(), draws.std(), *quantiles
    return {prefix + name: float(value) for name, value in zip(names, values, strict=True)}


def _estimates(posterior: xr.DataArray, prior: xr.DataArray) -> list[dict[str, Any]]:
    rows, names = [], entry_names(posterior)
    after, before = (x.values.reshape(-1, len(names)).T for x in (posterior, prior))
    for name, draws, first in zip(names, after, before, strict=True):
        (low, middle, high), old = (np.quantile(x, QUARTILES) for x in (draws, first))
        unmoved = high - low > _KEPT_WIDTH * np.ptp(old) and abs(middle - old[1]) < np.ptp(old) / 2
        rows.append(
            {
                "name": name,
                "of_law": posterior.name not in NUISANCE,
                **_moments(draws),
                "is_upper_limit": bool(first.min() >= 0 and is_limit(draws) and not unmoved),
                "prior_decides": bool(unmoved),
            }
        )
    return rows


def _group(groups: Groups, name: str) -> dict[str, Any]:
    posterior = groups["posterior"]
    draws = posterior["group_sigma_e"].sel(group=name).values
    row = {
        "name": name,
        "n": int(np.sum(groups["sources"]["group"].values == name)),
        **_moments(draws, "sigma_e_"),
        "is_upper_limit": is_limit(draws),
    }
    if name != posterior.attrs["control"]:
        excess = posterior["excess_variance"].sel(compared=name).values
        row |= _moments(excess, "excess_variance_")
        row["probability_positive"] = float(np.mean(excess > 0))
    if "offset" in posterior and "group" in posterior["offset"].dims:
        row |= _moments(posterior["offset"].sel(group=name).values, "offset_")
    return row


def _predictive(sources: xr.Dataset) -> list[dict[str, Any]]:
    """How many residuals lie in the tails: of all sources, and by the foreground's error."""
    score, order = np.abs(sources["normal_score"].values), np.argsort(sources["phi_std"].values)
    subsets = {
        "all sources": order,
        "better-known foreground": order[: len(order) // 2],
        "worse-known foreground": order[len(order) // 2 :],
    }
    rows = []
    for name, own in subsets.items():
        counts = {limit: int(np.sum(score[own] > limit)) for limit in BEYOND}
        tests = [binomtest(counts[limit], len(own), share) for limit, share in BEYOND.items()]
        shares = {f"beyond_{limit}": count / len(own) for limit, count in counts.items()}
        p_value = min(1.0, len(tests) * min(float(test.pvalue) for test in tests))
        rows.append({"name": name, "n": len(own), **shares, "p_value": p_value})
    return rows


def _latitudes(latitude: xr.Dataset) -> list[dict[str, Any]]:
    return [
        {
            "band": band,
            "group": group,
            "n": int(latitude["group_size"].sel(band=band, group=group)),
            **_moments(latitude["group_sigma_e"].sel(band=band, group=group).values, "sigma_e_"),
        }
        for group in latitude["group"].values.tolist()
        for band in latitude["band"].values.tolist()
    ]


def _stated(name: str, row: dict[str, Any], prefix: str = "", unit: str = "") -> str:
    if row["is_upper_limit"]:
        return f"{name} < {row[prefix + 'limit']:.3g}{unit} ({LIMIT:.0%} upper limit)"
    return f"{name} = {_with_error(row, prefix)}{unit}"


def _with_error(row: dict[str, Any], prefix: str) -> str:
    """A mean and its error, to that error's second digit."""
    mean, std = row[prefix + "mean"], row[prefix + "std"]
    if not 1e-5 < std < 1e7:
        return f"{mean:.4g} +/- {std:.2g}"
    places = max(0, 1 - int(np.floor(np.log10(std))))
    return f"{mean:.{places}f} +/- {std:.{places}f}"


def _findings(summary: dict[str, Any]) -> list[str]:
    """The result in lines of plain text."""
    free = summary["law"] == "groups"
    lines = [
        _stated(row["name"], row) + " (the prior decides)" * row["prior_decides"]
        for row in summary["parameters"]
        if row["of_law"] and not free
    ]
    for row in summary["groups"]:
        line = f"{row['name']} (n = {row['n']:,}): {_stated('sigma_e', row, 'sigma_e_', ' rad/m2')}"
        if "offset_mean" in row:
            line += f"; offset {_with_error(row, 'offset_')}"
        if "probability_positive" in row and free:
            line += (
                f"; excess variance {_with_error(row, 'excess_variance_')}, positive with "
                f"probability {row['probability_positive']:.3f}"
            )
        lines.append(line)
    return lines


def _doubts(summary: dict[str, Any]) -> list[str]:
    found, of_law = [], [row for row in summary["parameters"] if row["of_law"]]
    if names := [row["name"] for row in of_law if row["is_upper_limit"]]:
        found.append(f"the data give only an upper limit on {_listed(names)}.")
    if names := [row["name"] for row in of_law if row["prior_decides"]]:
        found.append(f"the prior decides {_listed(names)}: the data hardly change it.")
    if failed := [row["name"] for row in summary["predictive"] if row["p_value"] < _UNLIKELY]:
        remedy = (
            "--extragalactic student" if summary["extragalactic"] == "gaussian" else "another law"
        )
        found.append(
            f"the residuals do not follow the model ({', '.join(failed)}), so its intervals may "
            f"be wrong. Try {remedy}."
        )
    for group in summary["groups"]:
        rows = [
            r for r in summary["latitudes"] if r["group"] == group["name"] and r["n"] >= _ENOUGH
        ]
        if len(rows) > 1:
            low, high = rows[0], rows[-1]
            gap = abs(low["sigma_e_mean"] - high["sigma_e_mean"])
            if gap > _DISAGREEMENT * np.hypot(low["sigma_e_std"], high["sigma_e_std"]):
                found.append(
                    f"sigma_e of {group['name']!r} is {low['sigma_e_mean']:.3g} at |b| = "
                    f"{low['band']} but {high['sigma_e_mean']:.3g} at {high['band']}. Foreground "
                    "may have leaked into it: believe the higher latitudes more."
                )
    return found


def _listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
