"""A stack's report.html."""

from dataclasses import replace
from typing import Any

from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.populations.estimates import with_error
from ppl_faraday.report import methods
from ppl_faraday.report import stack_figures as figures
from ppl_faraday.report.page import Grid, Picture, Section, chain_section, citing, render
from ppl_faraday.report.population_page import (
    NUISANCE_MEANING,
    adjustment_section,
    main_findings,
    parameter_table,
    predictive_section,
    ranks,
    sample_section,
)

_BETA = (
    "σₑ² = sigma_control² + sigma_centre² (1 + distance² / core_radius²)^(1/2 − 3 beta), with "
    "sigma_centre in the {frame}'s frame"
)
_MEANING = (
    "σₑ is the half-width that holds 68% of φₑ. The excess is √(σₑ² − σₑ² of the control), and "
    "(1 + z)² takes it to the objects' frame. The mean RM is counted from the control's. The "
    "coherent share is the part of σₑ² that the sources behind one object have in common. All RMs "
    "are in rad/m². Errors are standard deviations, and limits hold 95% of the posterior."
)
_USUAL = (
    "The usual estimate comes straight from the residual RMs, as in published stacks. It is the "
    "width that, added in quadrature to each source's own error, holds 68% of them. Its intervals "
    "come from resampling the objects with their sources. Those errors hold any floor that the fit "
    "has learned, so the usual scatter can lie below σₑ. The excess is free of that."
)
_BINS = {
    "name": "bin",
    "n": "sources",
    "n_objects": "objects",
    "sigma_e": "σₑ",
    "excess": "excess",
    "excess_rest": "in the objects' frame",
    "probability_positive": "P(excess > 0)",
    "offset": "mean RM",
    "coherent_share": "coherent share",
}
_COMPARED = {
    "name": "bin",
    "usual_scatter": "usual scatter",
    "usual_excess": "usual excess",
    "null_p_value": "p-value of the null test",
}
_OBJECTS = {
    "name": "object",
    "l": "l (deg)",
    "b": "b (deg)",
    "redshift": "redshift",
    "n": "sources in the bins",
    "support": "support",
}


def stack_page(groups: Groups, summary: dict[str, Any], fit: Fit) -> str:
    """The report, as HTML."""
    groups = dict(groups)
    chains = chain_section(summary, "sampled parameters", [ranks(groups)])
    credits = citing([fit], groups["sources"]["catalog"].values)
    sections = [
        _profile(groups, summary),
        *adjustment_section(summary),
        *([_null(groups, summary)] if "null" in groups else []),
        _sky(groups, summary),
        _objects(summary),
        predictive_section(groups, summary),
        sample_section(groups, summary),
        replace(
            chains,
            text=[*chains.text, NUISANCE_MEANING],
            tables=[parameter_table(summary), *chains.tables],
        ),
        methods.of_stack(fit, summary),
        replace(
            credits, facts={**credits.facts, "Objects": f"the authors of {summary['objects']}"}
        ),
    ]
    return render("Extragalactic RMs around objects", sections, summary["warnings"])


def _cells(row: dict[str, Any]) -> dict[str, Any]:
    """A bin's estimates as the text of its table's cells."""
    cells = dict.fromkeys(_BINS | _COMPARED) | row
    for name in "sigma_e", "excess", "excess_rest", "offset", "coherent_share":
        if f"{name}_mean" in row:
            is_limit = name == "sigma_e" and row["is_upper_limit"]
            is_limit |= name.startswith("excess") and row["excess_is_upper_limit"]
            limit, value = f"< {row[name + '_limit']:.3g}", with_error(row, f"{name}_")
            cells[name] = limit if is_limit else value.replace("+/-", "±")
    for name in "usual_scatter", "usual_excess":
        if row.get(name) is not None:
            cells[name] = f"{row[name]:.3g} ({row[name + '_low']:.3g} to {row[name + '_high']:.3g})"
    for name in "probability_positive", "null_p_value":
        if row.get(name) is not None:
            cells[name] = f"{row[name]:.3f}"
    if row["prior_decides"]:
        cells |= dict.fromkeys(("excess", "excess_rest", "probability_positive"))
        cells["sigma_e"] = "not constrained"
    return cells


def _profile(groups: Groups, summary: dict[str, Any]) -> Section:
    rows, facts = [_cells(row) for row in summary["groups"]], dict[str, Any]()
    if summary["law"] == "beta":
        facts["law"] = _BETA.format(**summary)
    for key in "azimuth", "inclination":
        if key in summary:
            facts[f"{key} kept"] = f"{summary[key].replace(',', '° to ')}°"
    tables = [
        Grid({key: text for key, text in columns.items() if any(r[key] for r in rows)}, rows)
        for columns in (_BINS, _COMPARED)
    ]
    caption = "Medians and 68% intervals, at each bin's median distance."
    picture = Picture(figures.stack_profile(groups), caption, wide=True)
    law = main_findings(summary)[: -len(rows)]
    return Section("Profile", [*law, _MEANING, _USUAL], facts, [picture], tables)


def _null(groups: Groups, summary: dict[str, Any]) -> Section:
    text = (
        f"The objects were turned {summary['null_turns']:,} times in Galactic longitude, which "
        "keeps their latitudes and their clustering. The p-value is the share of the turns whose "
        "usual excess variance is at least the real one. It is for one bin at a time, and it rests "
        "on no model. Here the foreground is predicted from all other rows, with no regard to the "
        "objects, so the real excess can differ from the one above."
    )
    caption = "Each turn's excess is scaled to the real number of sources."
    return Section(
        "Null test", [text], pictures=[Picture(figures.stack_null(groups), caption, True)]
    )


def _sky(groups: Groups, summary: dict[str, Any]) -> Section:
    facts = {
        "list of objects": summary["objects"],
        "its columns": summary["object_columns"],
        "objects used": summary["n_objects"],
        "with sources in the bins": summary["n_objects_with_sources"],
        **{f"left out: {reason}": count for reason, count in summary["objects_left_out"].items()},
        **({"cosmology": summary["cosmology"]} if "cosmology" in summary else {}),
        "the sources' redshifts": summary.get("redshift", "not known, so all count as behind"),
    }
    picture = Picture(figures.stack_sky(groups), "In Galactic coordinates.", wide=True)
    return Section("Sky", facts=facts, pictures=[picture])


def _objects(summary: dict[str, Any]) -> Section:
    text = (
        "An object's support is the log of how much more probable its sources' residuals are with "
        "their bins' σₑ than with the control's. If a few objects hold most of it, run the stack "
        "again without them. The file sources.csv gives every source's object."
    )
    rows = [
        row | {"redshift": row["redshift"] and f"{row['redshift']:.4f}"}
        for row in summary["influential_objects"]
    ]
    return Section("The objects that matter most", [text], tables=[Grid(_OBJECTS, rows)])
