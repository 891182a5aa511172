"""What a stack adds to a population's summary.json."""

from typing import Any

import numpy as np

from ppl_faraday._stats import HIGH, LIMIT, LOW
from ppl_faraday._types import Floats
from ppl_faraday.catalog.source import counted
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.populations.estimates import is_limit, moments, stated, with_error
from ppl_faraday.populations.sample import SMALL_GROUP
from ppl_faraday.populations.usual_estimate import p_values

#: There is a warning if so few objects supply over half of a bin's sources.
_FEW_OBJECTS = 3

#: An excess is quoted as an upper limit unless it is positive with this probability.
_DETECTED = 0.975

_LISTED_OBJECTS = 10


def _root(variance: Any) -> Floats:
    """The standard deviation that a variance stands for, which is zero for a negative one."""
    return np.sqrt(np.maximum(variance, 0))


def with_stack(groups: Groups, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary with each bin's excess, usual estimate and null test, and with the objects."""
    objects, rows = groups["objects"], [dict(row) for row in summary["groups"]]
    for index, row in enumerate(rows):
        row |= _usual(groups, index) | (_bin(groups, row) if index < len(rows) - 1 else {})
    if "null" in groups:
        tests = p_values(groups["null"]["excess_variance"].values, groups["null"]["n"].values)
        for row, p_value in zip(rows, tests, strict=False):
            row["null_p_value"] = None if np.isnan(p_value) else float(p_value)
    order = np.argsort(-np.abs(objects["support"].values), kind="stable")[:_LISTED_OBJECTS]
    keys = "name", "object_row", "l", "b", "redshift", "n", "support"
    listed = [{key: objects[key].values[index].item() for key in keys[1:]} for index in order]
    for entry, index in zip(listed, order, strict=True):
        entry["name"] = str(objects["name"].values[index])
        entry["redshift"] = None if np.isnan(entry["redshift"]) else entry["redshift"]
    reasons = zip(
        objects["reason"].values.tolist(), objects["left_out"].values.tolist(), strict=True
    )
    return summary | {
        "groups": rows,
        "parameters": _without_shape_of_nothing(summary["parameters"]),
        "n_objects_with_sources": int(np.count_nonzero(objects["n"])),
        "objects_left_out": dict(reasons),
        "influential_objects": [entry for entry in listed if entry["n"]],
        "null_turns": groups["null"].sizes["turn"] - 1 if "null" in groups else 0,
    }


def _without_shape_of_nothing(parameters: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """If the β model's excess may be zero, then only their priors bound its core radius and β."""
    centre = [row for row in parameters if row["name"] == "sigma_centre"]
    if not any(row["is_upper_limit"] or row["prior_decides"] for row in centre):
        return parameters
    undecided = {"is_upper_limit": False, "prior_decides": True}
    return [
        row | undecided if row["name"] in ("core_radius", "beta") else row for row in parameters
    ]


def _usual(groups: Groups, index: int) -> dict[str, float | None]:
    """A group's usual scatter, and a bin's usual excess, with the bootstrap's 68% intervals."""
    variance, resampled = (groups["usual"][name].values for name in ("variance", "resampled"))
    found = {"usual_scatter": (_root(variance[index]), _root(resampled[index]))}
    if index < len(variance) - 1:
        excess = variance[index] - variance[-1], resampled[index] - resampled[-1]
        found |= {"usual_excess_variance": excess, "usual_excess": tuple(map(_root, excess))}
    numbers: dict[str, Any] = {}
    for name, (value, draws) in found.items():
        low, high = np.quantile(draws, [LOW, HIGH])
        numbers |= {
            name: value,
            f"{name}_std": draws.std(),
            f"{name}_low": low,
            f"{name}_high": high,
        }
    return {key: None if np.isnan(value) else float(value) for key, value in numbers.items()}


def _bin(groups: Groups, row: dict[str, Any]) -> dict[str, Any]:
    """A bin's excess √(σ_e² − σ_control²) in both frames, and the objects that supply it."""
    posterior, sources, found = groups["posterior"], groups["sources"], dict[str, Any]()
    for frame in "", "_rest":
        if f"excess_variance{frame}" in posterior:
            draws = posterior[f"excess_variance{frame}"].sel(compared=row["name"]).values
            found |= moments(draws, f"excess_variance{frame}_")
            found |= moments(_root(draws), f"excess{frame}_")
    members = sources["group"].values == row["name"]
    sizes = -np.sort(-np.unique(sources["object_row"].values[members], return_counts=True)[1])
    only_a_limit = row["probability_positive"] < _DETECTED
    if posterior.attrs["law"] != "groups":  # whose excess is never negative
        only_a_limit = is_limit(
            _root(posterior["excess_variance"].sel(compared=row["name"]).values)
        )
    return found | {
        "excess_is_upper_limit": only_a_limit,
        "median_distance": float(np.median(sources["distance"].values[members])),
        "n_objects": len(sizes),
        "n_objects_for_half": int(np.searchsorted(np.cumsum(sizes), sizes.sum() / 2, "right")) + 1,
    }


def bin_findings(summary: dict[str, Any]) -> list[str]:
    """Each bin's result, and then the control's, in a few lines of plain text each."""
    *bins, control = summary["groups"]
    sigma_e = stated("sigma_e", control, "sigma_e_", " rad/m2")
    return [
        *(_bin_finding(row, summary) for row in bins),
        f"{control['name']} ({counted(control['n'], 'source')}): {sigma_e}",
    ]


def _bin_finding(row: dict[str, Any], summary: dict[str, Any]) -> str:
    only_a_limit = row["excess_is_upper_limit"]

    def size(prefix: str) -> str:
        return f"< {row[prefix + 'limit']:.3g}" if only_a_limit else with_error(row, prefix)

    excess = f"excess {size('excess_')}" + f" ({LIMIT:.0%} limit)" * only_a_limit
    if "excess_rest_mean" in row:
        excess += f", or {size('excess_rest_')} in the objects' frame"
    checks = []
    if row["usual_excess"] is not None:
        interval = "{usual_excess:.3g} ({usual_excess_low:.3g} to {usual_excess_high:.3g})"
        checks.append(f"usual estimate of the excess {interval.format(**row)}")
    if row.get("null_p_value") is not None:
        checks.append(f"null test p = {row['null_p_value']:.3f}")
    sizes = f"{counted(row['n'], 'source')}, {counted(row['n_objects'], 'object')}"
    sigma_e = stated("sigma_e", row, "sigma_e_", " rad/m2")
    lines = (
        f"{row['name']} {summary['scale']} ({sizes}): {sigma_e}"
        + " (the prior decides)" * row["prior_decides"],
        f"{excess}; mean RM {with_error(row, 'offset_')}",
        "; ".join(checks),
    )
    return "\n    ".join(filter(None, lines))


def bin_caveats(summary: dict[str, Any]) -> list[str]:
    """Warnings about bins that rest on a few objects, and about a null test that tells nothing."""
    messages, bins = [], summary["groups"][:-1]
    for row in bins:
        count = row["n_objects_for_half"]
        warned_as_small = summary["law"] == "groups" and row["n"] < SMALL_GROUP
        if warned_as_small or count > _FEW_OBJECTS:
            continue
        if row["n_objects"] == 1:
            messages.append(
                f"the bin {row['name']} lies behind a single object, so its result is that "
                "object's, and may not be typical of its kind."
            )
        else:
            messages.append(
                f"only {counted(count, 'object')} of {row['n_objects']:,} "
                f"{'supplies' if count == 1 else 'supply'} most of the bin {row['name']}, so it "
                "may not be typical of their kind. See whether the result holds without them, with "
                "--object-where."
            )
    if summary["null_turns"] and (names := [r["name"] for r in bins if r["null_p_value"] is None]):
        messages.append(
            f"the null test has no p-value for {', '.join(names)}: too few turns of the objects "
            "have enough sources there. Widen those bins, or raise --turns."
        )
    return messages
