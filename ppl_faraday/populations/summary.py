"""A population's summary.json: its estimates, its checks, and what the data cannot tell."""

from collections import Counter
from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr
from scipy.stats import binomtest

from ppl_faraday._stats import QUARTILES
from ppl_faraday.errors import InputError
from ppl_faraday.mcmc.arviz_compat import Groups, groups_of
from ppl_faraday.mcmc.diagnostics import Watched, diagnose, entry_names
from ppl_faraday.populations.adjustment import adjustment_findings, side_by_side
from ppl_faraday.populations.estimates import is_limit, moments, stated, with_error
from ppl_faraday.populations.stack_summary import bin_caveats, bin_findings, with_stack

#: Sites that describe the foreground, the noise, the tails or the hosts, and not the law.
NUISANCE = (
    "coherent_share",
    "zero_point",
    "adjust_index",
    "foreground_level",
    "foreground_slope",
    "student_dof",
    "own_share",
    "error_scale",
    "outlier_logits",
    "outlier_share",
)

#: Normal scores, and the share of the sources expected beyond each.
BEYOND = {1: 0.3173, 2: 0.0455, 3: 0.0027}

#: A predictive check fails below this p-value, and the check by latitude beyond this many errors.
FAILING_P, FAILING_GAP = 0.001, 3.0


def population_summary(posterior: Any) -> dict[str, Any]:
    """The numbers of summary.json, from what `population` or `stack` returned, or ArviZ read."""
    return summarise(population_of(posterior))


def population_of(posterior: Any) -> Groups:
    """The groups of a population's posterior."""
    groups = posterior if isinstance(posterior, dict) else groups_of(posterior)
    if not {"posterior", "prior", "sources", "binned"} <= groups.keys():
        raise InputError("expected the whole object that `population` returned.")
    return groups


def watched(posterior: xr.Dataset, sampled: Collection[Any]) -> Watched:
    """The diagnostics cover the `sampled` sites, and beside them all that follows from those."""
    derived = [draws for name, draws in posterior.data_vars.items() if name not in sampled]
    return Watched([posterior[name] for name in sampled], derived, tails=True)


def summarise(groups: Groups) -> dict[str, Any]:
    """The content of summary.json."""
    posterior, prior, sources = groups["posterior"], groups["prior"], groups["sources"]
    reasons = groups["left_out"]["reason"].values.tolist() if "left_out" in groups else []
    covered = watched(posterior, prior.data_vars)
    chains = diagnose(groups, covered, "the parameters", "a simpler law")
    estimates = [
        row for name in prior.data_vars for row in _estimates(posterior[name], prior[name])
    ]
    undecided = {row["name"] for row in estimates if row["prior_decides"]}
    summary = {
        **chains,
        "n_sources": sources.sizes["source"],
        "n_in_fit": int(sources["in_fit"].sum()),
        "n_left_out": len(reasons),
        "left_out": dict(Counter(reasons)),
        "groups": [
            _group(groups, name) | {"prior_decides": f"sigma_e[{name}]" in undecided}
            for name in posterior["group"].values.tolist()
        ],
        "parameters": [a | b for a, b in zip(estimates, chains["parameters"], strict=True)],
        "predictive": _predictive(sources),
        "latitudes": _latitudes(groups["latitude"]) if "latitude" in groups else [],
        "adjustment": side_by_side(groups, [str(x) for x in prior.data_vars if x not in NUISANCE]),
    }
    if "objects" in groups:
        summary = with_stack(groups, summary)
        findings, caveats = bin_findings(summary), bin_caveats(summary)
    else:
        findings, caveats = _group_findings(summary), []
    return summary | {
        "findings": [
            *_law_findings(summary),
            *findings,
            *adjustment_findings(summary["adjustment"]),
        ],
        "warnings": [*chains["warnings"], *_caveats(summary), *caveats],
    }


def _estimates(posterior: xr.DataArray, prior: xr.DataArray) -> list[dict[str, Any]]:
    """A row for each entry of one site: its `moments`, and whether the data have told anything.

    The prior decides if the posterior keeps over 70% of the prior's interquartile range, and the
    median has moved by less than half of that range.
    """
    rows, names = [], entry_names(posterior)
    after, before = (x.values.reshape(-1, len(names)).T for x in (posterior, prior))
    for name, draws, prior_draws in zip(names, after, before, strict=True):
        (low, middle, high), quartiles = (np.quantile(x, QUARTILES) for x in (draws, prior_draws))
        unmoved = (
            high - low > 0.7 * np.ptp(quartiles)
            and abs(middle - quartiles[1]) < np.ptp(quartiles) / 2
        )
        rows.append(
            {
                "name": name,
                "of_law": posterior.name not in NUISANCE,
                **moments(draws),
                "is_upper_limit": bool(prior_draws.min() >= 0 and is_limit(draws) and not unmoved),
                "prior_decides": bool(unmoved),
            }
        )
    return rows


def _group(groups: Groups, name: str) -> dict[str, Any]:
    """One group's σ_e, its excess variance over the control, and its offset if it has one.

    A σ_e below the foreground's median uncertainty at the group's sources `is_extrapolated`.
    """
    posterior = groups["posterior"]
    draws = posterior["group_sigma_e"].sel(group=name).values
    phi_std = groups["sources"]["phi_std"].values[groups["sources"]["group"].values == name]
    row: dict[str, Any] = {
        "name": name,
        "n": len(phi_std),
        "median_phi_std": float(np.median(phi_std)),
        **moments(draws, "sigma_e_"),
        "is_upper_limit": is_limit(draws),
    }
    row["is_extrapolated"] = bool(
        row["sigma_e_mean"] < row["median_phi_std"] and not row["is_upper_limit"]
    )
    if name != posterior.attrs["control"]:
        excess = posterior["excess_variance"].sel(compared=name).values
        row |= moments(excess, "excess_variance_")
        row["probability_positive"] = float(np.mean(excess > 0))
    for site in "offset", "coherent_share":
        for dim in {"group", "compared"} & set(posterior[site].dims if site in posterior else ()):
            if name in posterior[dim]:
                row |= moments(posterior[site].sel({dim: name}).values, f"{site}_")
    return row


def _predictive(sources: xr.Dataset) -> list[dict[str, Any]]:
    """A check of the residuals' tails, in all sources and in two halves by the foreground's error.

    If the model holds, the number of n normal scores beyond ±t is binomial, with the probability
    `BEYOND[t]`. Each t gets a two-sided test, and `p_value` is the smallest of the three times 3,
    which is Bonferroni's correction.
    """
    score, order = np.abs(sources["normal_score"].values), np.argsort(sources["phi_std"].values)
    subsets = {
        "all sources": order,
        "better-known foreground": order[: len(order) // 2],
        "worse-known foreground": order[len(order) // 2 :],
    }
    rows = []
    for name, members in subsets.items():
        counts = {limit: int(np.sum(score[members] > limit)) for limit in BEYOND}
        tests = [binomtest(counts[limit], len(members), share) for limit, share in BEYOND.items()]
        shares = {f"beyond_{limit}": count / len(members) for limit, count in counts.items()}
        p_value = min(1.0, len(tests) * min(float(test.pvalue) for test in tests))
        rows.append({"name": name, "n": len(members), **shares, "p_value": p_value})
    return rows


def _latitudes(latitude: xr.Dataset) -> list[dict[str, Any]]:
    """Each group's σ_e as each band of |b| gives it alone."""
    return [
        {
            "band": band,
            "group": group,
            "n": int(latitude["group_size"].sel(band=band, group=group)),
            **moments(latitude["group_sigma_e"].sel(band=band, group=group).values, "sigma_e_"),
        }
        for group in latitude["group"].values.tolist()
        for band in latitude["band"].values.tolist()
    ]


def _law_findings(summary: dict[str, Any]) -> list[str]:
    """A law's parameters in lines of plain text."""
    return [
        stated(row["name"], row) + " (the prior decides)" * row["prior_decides"]
        for row in summary["parameters"]
        if row["of_law"] and summary["law"] != "groups" and not row["name"].startswith("offset[")
    ]


def _group_findings(summary: dict[str, Any]) -> list[str]:
    """Each group's result as such a line."""
    free, lines = summary["law"] == "groups", []
    for row in summary["groups"]:
        line = f"{row['name']} (n = {row['n']:,}): {stated('sigma_e', row, 'sigma_e_', ' rad/m2')}"
        if "offset_mean" in row:
            line += f"; offset {with_error(row, 'offset_')}"
        if "probability_positive" in row and free:
            line += (
                f"; excess variance {with_error(row, 'excess_variance_')}, positive with "
                f"probability {row['probability_positive']:.3f}"
            )
        lines.append(line + " (the prior decides)" * row["prior_decides"])
    return lines


def misses(check: dict[str, Any]) -> bool:
    """Whether a predictive check fails, at `FAILING_P`, and by enough to matter.

    Tens of thousands of sources reject any model. So the share beyond some score must also be that
    of a Gaussian at least 10% wider or narrower. Beyond a score of 3, only a surplus counts.
    """
    wider = any(check[f"beyond_{score}"] > 2 * ndtr(-score / 1.1) for score in (1, 2, 3))
    narrower = any(check[f"beyond_{score}"] < 2 * ndtr(-score * 1.1) for score in (1, 2))
    return bool(check["p_value"] < FAILING_P and (wider or narrower))


def latitude_warnings(summary: dict[str, Any]) -> list[str]:
    """One for each group whose σ_e differs by over `FAILING_GAP` errors between two bands of |b|.

    A band counts if it has 10 of the group's sources.
    """

    def gap(pair: tuple[dict[str, Any], ...]) -> float:
        low, high = pair
        error = np.hypot(low["sigma_e_std"], high["sigma_e_std"])
        return float(abs(low["sigma_e_mean"] - high["sigma_e_mean"]) / error)

    messages = []
    for group in summary["groups"]:
        rows = [r for r in summary["latitudes"] if r["group"] == group["name"] and r["n"] >= 10]
        worst = max(combinations(rows, 2), key=gap, default=None)
        if worst and gap(worst) > FAILING_GAP:
            low, high = worst
            meaning = (
                "Foreground may have leaked into it. Leave out the lower latitudes with --where."
                if low["sigma_e_mean"] > high["sigma_e_mean"]
                else "Leaked foreground would do the opposite, so the sky or the survey may vary. "
                "Its error may then be too small: quote that range with it."
            )
            messages.append(
                f"sigma_e of {group['name']!r} is {low['sigma_e_mean']:.3g} at |b| = {low['band']} "
                f"but {high['sigma_e_mean']:.3g} at {high['band']}, which is {gap(worst):.1f} "
                f"errors apart. {meaning}"
            )
    return messages


def _caveats(summary: dict[str, Any]) -> list[str]:
    """Warnings about what the data cannot tell, and about checks that fail."""
    messages, of_law = [], [row for row in summary["parameters"] if row["of_law"]]
    if names := [row["name"] for row in of_law if row["is_upper_limit"]]:
        messages.append(
            f"the data give only an upper limit on {_listed(names)}, which may be zero. Quote the "
            "limit, and not the mean."
        )
    if names := [row["name"] for row in of_law if row["prior_decides"]]:
        messages.append(
            f"the prior decides {_listed(names)}: the data hardly change it. Do not quote it as a "
            "measurement. More sources, or a law with fewer parameters, would help."
        )
    if failed := [row["name"] for row in summary["predictive"] if misses(row)]:
        remedy = (
            "--extragalactic student" if summary["extragalactic"] == "gaussian" else "another law"
        )
        messages.append(
            f"the residuals do not follow the model ({', '.join(failed)}), so its intervals may "
            f"be wrong. Try {remedy}."
        )
    # Of a stack's bins only the excess is quoted, in which the extrapolation cancels.
    quoted = summary["groups"][-1:] if "objects" in summary else summary["groups"]
    if rows := [row for row in quoted if row["is_extrapolated"]]:
        typical = np.median([row["median_phi_std"] for row in rows])
        messages.append(
            f"sigma_e of {_listed([repr(row['name']) for row in rows])} is below the foreground's "
            f"uncertainty, which is typically {typical:.1f} rad/m² at those sources. So it rests "
            "on an extrapolation of the Galaxy's spectrum. Say so when you quote it."
        )
    return messages + latitude_warnings(summary)


def _listed(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
