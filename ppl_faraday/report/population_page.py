"""A population's report.html."""

from typing import Any

import xarray as xr

from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups, plot_rank
from ppl_faraday.populations.estimates import with_error
from ppl_faraday.populations.summary import (
    BEYOND,
    FAILING_GAP,
    FAILING_P,
    latitude_warnings,
    misses,
)
from ppl_faraday.report import methods
from ppl_faraday.report import population_figures as figures
from ppl_faraday.report.page import Grid, Picture, Section, chain_section, citing, render
from ppl_faraday.report.style import literal

_FORMULAS = {
    "groups": "one σₑ for each group",
    "power": "σₑ = sigma_0 × ({by} / {pivot:g})^index",
    "redshift": "σₑ = sigma_0 × (1 + z)^index",
    "defrost": "σₑ² = sigma_int² (L / 10²⁷ W/Hz)^luminosity_index (1 + z)⁻⁴ + sigma_env² "
    "∫ (1 + z′)^(4 + gamma) dχ / 5,000 Mpc, in {cosmology}",
}
_MEANING = (
    "σₑ is the half-width that holds 68% of φₑ in the observer's frame, whatever its tails. It "
    "includes any floor in the errors, and any Galactic structure that is finer than the model "
    "expects. A difference between groups that are mixed on the sky and come from one survey is "
    "free of both. The foreground's uncertainty is its median over the sources."
)
NUISANCE_MEANING = (
    "Among the parameters, foreground_level is the log of a factor on the small-scale Galactic "
    "amplitude, and foreground_slope a change in how fast that falls with scale; both are 0 in the "
    "fit. student_dof is smaller for heavier tails. own_share is the part of σₑ² that the lobes of "
    "one galaxy do not share, and error_scale the factor on a catalogue's quoted errors. "
    "zero_point is that of a catalogue which is not in the fit."
)
_GROUPS = {
    "name": "group",
    "n": "sources",
    "sigma_e_median": "σₑ (rad/m²)",
    "sigma_e_low": "68% from",
    "sigma_e_high": "to",
    "sigma_e_limit": "95% below",
    "is_upper_limit": "only a limit",
    "median_phi_std": "foreground's uncertainty",
    "excess_variance_mean": "excess variance",
    "excess_variance_std": "±",
    "probability_positive": "P(excess > 0)",
    "offset_mean": "offset",
    "offset_std": "±",
}
_PARAMETERS = {
    "name": "parameter",
    "median": "median",
    "low": "68% from",
    "high": "to",
    "prior_decides": "the prior decides",
}
_LATITUDES = {"group": "group", "band": "|b| (deg)", "n": "sources"} | {
    key: _GROUPS[key] for key in ("sigma_e_median", "sigma_e_low", "sigma_e_high")
}
_LEFT_OUT = {"file": "file", "row": "row, from 0", "source_id": "name", "reason": "reason"}
#: The rows left out that are listed, and the rank plots that fit side by side.
_SHOWN_ROWS, _RANKED = 20, 4


def population_page(groups: Groups, summary: dict[str, Any], fit: Fit) -> str:
    """The report, as HTML."""
    groups = dict(groups)
    sections = [
        _result(groups, summary),
        *adjustment_section(summary),
        predictive_section(groups, summary),
        *([_latitudes(groups, summary)] if summary["latitudes"] else []),
        sample_section(groups, summary),
        chain_section(summary, "sampled parameters", [ranks(groups)]),
        methods.of_population(fit, summary, _formula(summary)),
        citing([fit], groups["sources"]["catalog"].values),
    ]
    return render("Extragalactic RMs of a population", sections, summary["warnings"])


def _formula(summary: dict[str, Any]) -> str:
    return _FORMULAS.get(summary["law"], "{law}, written by the user").format(**summary)


def _result(groups: Groups, summary: dict[str, Any]) -> Section:
    rows = summary["groups"]
    columns = {key: text for key, text in _GROUPS.items() if any(key in row for row in rows)}
    facts = {
        "law": _formula(summary),
        **({"luminosity": "4π D_L² × {flux}".format(**summary)} if "flux" in summary else {}),
        "tails": "Student's t" if summary["extragalactic"] == "student" else "Gaussian",
        **({"control group": summary["control"]} if len(rows) > 1 else {}),
    }
    caption = "σₑ, beside what each bin's own sources give while all else is held fixed."
    if summary["law"] != "groups":
        caption += (
            " The law's value is the rms of those sources' widths. If the two differ by more than "
            "their errors, try another law."
        )
    return Section(
        "Result",
        [*main_findings(summary), _MEANING, NUISANCE_MEANING],
        facts,
        [Picture(figures.population_law(groups), caption)],
        [
            Grid(columns, [dict.fromkeys(columns) | row for row in rows]),
            parameter_table(summary),
        ],
    )


def main_findings(summary: dict[str, Any]) -> list[str]:
    """The findings, but for the last if it sets two answers side by side."""
    return summary["findings"][: -1 if summary["adjustment"] else None]


def adjustment_section(summary: dict[str, Any]) -> list[Section]:
    """The plain and the adjusted answer, if there are both."""
    adjustment = summary["adjustment"]
    if adjustment is None:
        return []
    factors = " × ".join(f"({name} / {x:g})^index" for name, x in adjustment["pivots"].items())
    text = (
        f"The adjusted answer multiplies each width by {factors}. A trend that it lacks may come "
        "from that column alone. But if the column is itself an effect of what you study, as a "
        "cluster depolarises, adjusting takes away a part of the signal. The rest of this page is "
        f"the {adjustment['in_posterior']} answer."
    )
    rows = [
        {"name": name}
        | {kind: _estimate(adjustment[kind].get(name)) for kind in ("plain", "adjusted")}
        for name in adjustment["adjusted"]
    ]
    table = Grid({"name": "parameter", "plain": "plain", "adjusted": "adjusted"}, rows)
    return [Section("Plain and adjusted", [text], tables=[table])]


def _estimate(moments: dict[str, float] | None) -> str | None:
    return with_error(moments, "").replace("+/-", "±") if moments else None


def parameter_table(summary: dict[str, Any]) -> Grid:
    """Every sampled parameter but the outliers' logits."""
    rows = [row for row in summary["parameters"] if not row["name"].startswith("outlier_l")]
    return Grid(_PARAMETERS, rows)


def predictive_section(groups: Groups, summary: dict[str, Any]) -> Section:
    """Whether the residuals follow the model."""
    text = (
        "Each RM is placed within its predicted distribution, and that place is given as the score "
        "of a standard normal. Scores that spread with the foreground's error mean that foreground "
        "and φₑ are not told apart well. The p-value is the smallest of three binomial tests of "
        "the shares below, times 3 and at most 1. Large samples reject any model, so a check fails "
        f"only if p < {FAILING_P} and the scores are also 10% too wide or too narrow."
    )
    failed = ", ".join(row["name"] for row in summary["predictive"] if misses(row))
    verdict = f"The check fails for: {failed}." if failed else "Every check passes."
    shares = {f"beyond_{limit}": f"beyond {limit} ({share:.1%})" for limit, share in BEYOND.items()}
    rows = [row | {key: f"{row[key]:.1%}" for key in shares} for row in summary["predictive"]]
    picture = Picture(
        figures.population_residuals(groups), "The scores should follow the lines.", wide=True
    )
    table = Grid({"name": "", "n": "sources", **shares, "p_value": "p-value"}, rows)
    return Section("Predictive checks", [text, verdict], pictures=[picture], tables=[table])


def _latitudes(groups: Groups, summary: dict[str, Any]) -> Section:
    text = (
        "The same analysis is repeated on each third of the sample. The extragalactic sky "
        "does not know the Galaxy's plane, so a σₑ that grows toward it is leaked foreground."
    )
    verdict = (
        "The thirds disagree, as the warnings at the top of this page explain."
        if latitude_warnings(summary)
        else f"The results agree with each other within {FAILING_GAP:g} errors."
    )
    picture = Picture(figures.population_latitudes(groups), "Medians and 68% intervals.")
    rows = [row for row in summary["latitudes"] if row["n"]]
    return Section(
        "By latitude", [text, verdict], pictures=[picture], tables=[Grid(_LATITUDES, rows)]
    )


def sample_section(groups: Groups, summary: dict[str, Any]) -> Section:
    """The sources that were used, and those left out."""
    facts = {
        "sources used": summary["n_sources"],
        "of those, also in the fit and set aside there": summary["n_in_fit"],
        "with trusted errors": int(groups["sources"]["vip"].sum()),
        **{f"left out: {reason}": count for reason, count in summary["left_out"].items()},
    }
    if summary["foreground_refitted"]:
        facts["foreground"] = "fitted again for this sample"
    if "left_out" not in groups:
        return Section("Sample", facts=facts)
    columns = [groups["left_out"][key].values[:_SHOWN_ROWS] for key in _LEFT_OUT]
    rows = [dict(zip(_LEFT_OUT, row, strict=True)) for row in zip(*columns, strict=True)]
    text = "The first rows that were left out follow. The group left_out of posterior.nc has all."
    return Section("Sample", [text], facts, tables=[Grid(_LEFT_OUT, rows)])


def ranks(groups: Groups) -> Picture:
    """Rank plots of the first groups' σ_e, and of the foreground's level."""
    posterior, names = groups["posterior"], groups["posterior"]["group"].values[: _RANKED - 1]
    chosen = {
        f"{index + 1}: {literal(name, 20)}": posterior["group_sigma_e"].isel(group=index, drop=True)
        for index, name in enumerate(names)
    }
    figure = plot_rank(xr.Dataset(chosen | {"foreground level": posterior["foreground_level"]}))
    return Picture(
        figure, "Ranks of σₑ and the foreground's level: mixed chains look alike.", wide=True
    )
