"""mcmc-full/comparison.html: the variational fit against NUTS."""

from typing import Any

from ppl_faraday.report import mcmc_figures as figures
from ppl_faraday.report.citing import citing
from ppl_faraday.report.compare_page import ESTIMATES, chains_section
from ppl_faraday.report.page import Grid, Picture, Section, render
from ppl_faraday.results.comparison import Comparison
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.full_comparison import REACH
from ppl_faraday.results.verdict import MAX_PARAMETER_WIDTH_CHANGE, MAX_SHIFT, MAX_WIDTH_CHANGE

_METHOD = (
    "Both methods have the same model, rows and bands. The fit holds where estimates move by less "
    f"than {MAX_SHIFT} posterior standard deviations (rms), and the median width changes by less "
    f"than {MAX_WIDTH_CHANGE:.0%}, or {MAX_PARAMETER_WIDTH_CHANGE:.0%} for σₑ and the levels. "
    "Where it does not, pass --full to query, residuals and export."
)
_PARAMETERS = {
    "fit": "fit (rad/m²)",
    "median": "NUTS",
    "low": "68% from",
    "high": "to",
    "shift": "shift (σ)",
    "width_ratio": "width, NUTS over fit",
}


def full_compare_page(comparison: Comparison, fit: Fit) -> str:
    """The comparison, as HTML."""
    summary = comparison.summary
    findings = [finding["text"] for finding in summary["verdict"]]
    estimates = [{"name": "map", **summary["map"]}, {"name": "at sources", **summary["phi_g"]}]
    estimates += [{"name": f"φₑ, {k.upper()} rows", **v} for k, v in summary["phi_e"].items()]
    pictures = [Picture(figures.band_levels(comparison), "Each band's typical amplitude.")]
    if summary["sigma_e"]:
        pictures.insert(0, Picture(figures.sigma_e_posterior(comparison), "The dispersion σₑ."))
    changes = [
        Picture(figures.map_changes(comparison), f"Pixels within {REACH:g}° of a source.", True),
        Picture(figures.source_changes(comparison), "The extragalactic parts.", wide=True),
    ]
    sections = [
        Section("Verdict", [*findings, _METHOD]),
        Section(
            "σₑ and bands",
            pictures=pictures,
            tables=[_grid({"scale": "band (deg)"}, summary["bands"])],
        ),
        Section(
            "Map and sources",
            pictures=changes,
            tables=[Grid(ESTIMATES | {"fit_std": "fit"}, estimates)],
        ),
    ]
    if summary["catalogs"]:
        names = {"catalog": "catalogue", "n_sources": "rows", "sigma_e_measured": "told from floor"}
        sections.append(Section("Each catalogue's σₑ", tables=[_grid(names, summary["catalogs"])]))
    sections += [chains_section(comparison, "σₑ and levels"), citing([fit])]
    return render("The variational fit against NUTS", sections, summary["diagnostics"]["warnings"])


def _grid(names: dict[str, str], entries: list[dict[str, Any]]) -> Grid:
    return Grid(names | _PARAMETERS, [entry | entry["nuts"] for entry in entries])
