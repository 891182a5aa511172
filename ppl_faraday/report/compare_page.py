"""The page comparison.html, which sets a fit of either model beside MCMC."""

from typing import Any

from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.comparison import TAIL, Comparison
from ppl_faraday.mcmc.verdict import (
    MAX_PARAMETER_WIDTH_CHANGE,
    MAX_SHIFT,
    MAX_WIDTH_CHANGE,
    ROW_KINDS,
)
from ppl_faraday.multiscale.results.comparison import REACH
from ppl_faraday.report import mcmc_figures as figures
from ppl_faraday.report import methods
from ppl_faraday.report.page import Grid, Picture, Section, chain_section, citing, render

_REDUCED_METHOD = (
    "Both methods see every row on a map with ℓ ≤ {lmax}, with the same amplitude and the same "
    "extra variance for unresolved Galactic power. Empirical Bayes holds where the estimates move "
    f"by less than {MAX_SHIFT} posterior standard deviations (rms) and the median width changes by "
    f"less than {MAX_WIDTH_CHANGE:.0%}. The full-resolution fit stands beside them, and is not "
    "judged: its map holds smaller scales, and its widths include them."
)
_FULL_METHOD = (
    "Both methods have the same model, rows and bands. The fit holds where estimates move by less "
    f"than {MAX_SHIFT} posterior standard deviations (rms), and the median width changes by less "
    f"than {MAX_WIDTH_CHANGE:.0%}, or {MAX_PARAMETER_WIDTH_CHANGE:.0%} for σₑ and the levels. "
    "Where it does not, pass --full to query, residuals and export."
)

#: The columns of the tables: each key of the summary, and its heading.
_ESTIMATES = {
    "name": "",
    "shift_rms": "rms shift (σ)",
    "shift_max": "largest",
    "width_ratio": "median width ratio",
    "width_ratio_5": "5%",
    "width_ratio_95": "95%",
    "nuts_std": "median width (rad/m²): MCMC",
}
_WIDTHS = {
    "empirical_bayes_std": "empirical Bayes",
    "full_fit_std": "full-resolution fit",
    "fit_std": "fit",
}
_PREDICTIVE = {
    "name": "",
    "rows": "rows checked",
    "width": "core width",
    "width_replicated": "replicated",
    "tail": f"share beyond {TAIL:g}",
    "tail_replicated": "replicated",
}
_PARAMETERS = {
    "fit": "fit (rad/m²)",
    "median": "MCMC",
    "low": "68% from",
    "high": "to",
    "shift": "shift (σ)",
    "width_ratio": "width, MCMC over fit",
}


def compare_page(comparison: Comparison, fit: Fit) -> str:
    """The comparison as HTML, with a section for each part that its summary holds."""
    summary = comparison.summary
    findings = [finding["text"] for finding in summary["verdict"]]
    criteria = _FULL_METHOD if summary.get("full") else _REDUCED_METHOD.format(**summary)
    has_bands = "bands" in summary
    sections = [
        Section("Verdict", [*findings, criteria]),
        _bands(comparison) if has_bands else _spectrum(comparison),
        _map_and_sources(comparison),
    ]
    if summary.get("catalogs"):
        sections.append(_catalogs(comparison))
    if summary.get("eta"):
        sections.append(_eta(comparison))
    if summary["predictive"].keys() & {"vip", "sip"}:
        sections.append(_predictive(comparison))
    sections.append(_chains(comparison, "σₑ and levels" if has_bands else "σₑ and spectrum"))
    sections += [methods.of_comparison(fit, summary), citing([fit])]
    title = f"{comparison.method[0].upper()}{comparison.method[1:]} against MCMC"
    return render(title, sections, summary["diagnostics"]["warnings"])


def _sigma_e_pictures(comparison: Comparison) -> list[Picture]:
    """The posterior of σ_e, if it was sampled."""
    if not comparison.summary["sigma_e"]:
        return []
    return [Picture(figures.sigma_e_posterior(comparison), "The dispersion σₑ.")]


def _spectrum(comparison: Comparison) -> Section:
    spectrum, facts = Picture(figures.spectrum_bands(comparison), "The spectrum of s."), {}
    if numbers := comparison.summary["sigma_e"]:
        nuts, span = numbers["nuts"], "{:.2f} rad/m² (68%: {:.2f} to {:.2f})"
        facts = {
            "MCMC, median": span.format(nuts["median"], nuts["low"], nuts["high"]),
            "empirical Bayes, same map": span.format(
                numbers["empirical_bayes"], *numbers["empirical_bayes_interval"]
            ),
            "full-resolution fit": span.format(numbers["full_fit"], *numbers["full_fit_interval"]),
            "the fit, trusted rows alone": f"{numbers['full_fit_vip_only']:.2f} rad/m²",
        }
    pictures = [*_sigma_e_pictures(comparison), spectrum]
    return Section("σₑ and spectrum", facts=facts, pictures=pictures)


def _bands(comparison: Comparison) -> Section:
    levels = Picture(figures.band_levels(comparison), "Each band's typical amplitude.")
    pictures = [*_sigma_e_pictures(comparison), levels]
    table = _parameter_table({"scale": "band (deg)"}, comparison.summary["bands"])
    return Section("σₑ and bands", pictures=pictures, tables=[table])


def _map_and_sources(comparison: Comparison) -> Section:
    summary = comparison.summary
    rows = [{"name": "map", **summary["map"]}]
    if "phi_g" in summary:
        rows.append({"name": "at sources", **summary["phi_g"]})
    rows += [{"name": f"φₑ, {ROW_KINDS[k]} rows", **v} for k, v in summary["phi_e"].items()]
    widths = {key: heading for key, heading in _WIDTHS.items() if key in summary["map"]}
    shown = f"Pixels within {REACH:g}° of a source." if summary.get("full") else "The Galactic map."
    pictures = [
        Picture(figures.map_changes(comparison), shown, wide=True),
        Picture(figures.source_changes(comparison), "The extragalactic parts.", wide=True),
    ]
    return Section("Map and sources", pictures=pictures, tables=[Grid(_ESTIMATES | widths, rows)])


def _catalogs(comparison: Comparison) -> Section:
    labels = {
        "catalog": "catalogue",
        "n_sources": "rows",
        "sigma_e_measured": "measured apart from the floor",
    }
    table = _parameter_table(labels, comparison.summary["catalogs"])
    return Section("Each catalogue's σₑ", tables=[table])


def _eta(comparison: Comparison) -> Section:
    numbers = comparison.summary["eta"]
    facts = {
        "median η, MCMC (geometric means)": numbers["nuts"],
        "empirical Bayes, same map": numbers["empirical_bayes"],
        "full-resolution fit": numbers["full_fit"],
    }
    text = "On the reduced map η also scales the unresolved power, so it differs from the fit's."
    picture = Picture(
        figures.eta_changes(comparison), "The factors η on the untrusted rows' variances."
    )
    return Section("Variance factors", [text], facts, [picture])


def _predictive(comparison: Comparison) -> Section:
    rows = [{"name": ROW_KINDS[k], **v} for k, v in comparison.summary["predictive"].items()]
    caption = "RM less the mean map, in units of a trusted row's scatter. The data are in black."
    picture = Picture(figures.predictive_check(comparison), caption, wide=True)
    return Section(
        "Posterior-predictive check", pictures=[picture], tables=[Grid(_PREDICTIVE, rows)]
    )


def _chains(comparison: Comparison, watched: str) -> Section:
    """The chains' health, with ArviZ's plots."""
    pictures = [
        Picture(
            figures.chain_ranks(comparison),
            "The ranks of the draws. Chains that have mixed look alike.",
            wide=True,
        ),
        Picture(
            figures.chain_energy(comparison), "The energies. The two shapes should be similar."
        ),
    ]
    return chain_section(comparison.summary["diagnostics"], watched, pictures)


def _parameter_table(labels: dict[str, str], entries: list[dict[str, Any]]) -> Grid:
    """One row for each parameter: the columns `labels` that name it, then both estimates."""
    return Grid(labels | _PARAMETERS, [entry | entry["nuts"] for entry in entries])
