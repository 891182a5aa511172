"""comparison.html: empirical Bayes against NUTS."""

from typing import Any

from ppl_faraday.fitting.fit import Fit
from ppl_faraday.mcmc.comparison import TAIL, Comparison
from ppl_faraday.mcmc.verdict import MAX_PARAMETER_WIDTH_CHANGE, MAX_SHIFT, MAX_WIDTH_CHANGE
from ppl_faraday.multiscale.comparison import REACH
from ppl_faraday.report import mcmc_figures as figures
from ppl_faraday.report.page import Grid, Picture, Section, chain_section, citing, render

_METHOD = (
    "Both methods see every row on a map with ℓ ≤ {lmax}, with the same amplitude and the same "
    "extra variance for unresolved Galactic power. Empirical Bayes holds where the estimates move "
    f"by less than {MAX_SHIFT} posterior standard deviations (rms) and the median width changes by "
    f"less than {MAX_WIDTH_CHANGE:.0%}. The full-resolution fit stands beside them, and is not "
    "judged: its map holds smaller scales, and its widths include them."
)
ESTIMATES = {
    "name": "",
    "shift_rms": "rms shift (σ)",
    "shift_max": "largest",
    "width_ratio": "median width ratio",
    "width_ratio_5": "5%",
    "width_ratio_95": "95%",
    "nuts_std": "median width (rad/m²): NUTS",
}
_WIDTHS = {"empirical_bayes_std": "empirical Bayes", "full_fit_std": "full-resolution fit"}
_PREDICTIVE = {
    "name": "",
    "rows": "rows checked",
    "width": "core width",
    "width_replicated": "replicated",
    "tail": f"share beyond {TAIL:g}",
    "tail_replicated": "replicated",
}

_FULL_METHOD = (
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


def compare_page(comparison: Comparison, fit: Fit) -> str:
    """The comparison, as HTML."""
    summary = comparison.summary
    findings = [finding["text"] for finding in summary["verdict"]]
    estimates = [{"name": "map", **summary["map"]}]
    estimates += [{"name": f"φₑ, {k.upper()} rows", **v} for k, v in summary["phi_e"].items()]
    sections = [
        Section("Verdict", [*findings, _METHOD.format(**summary)]),
        _hyperparameters(comparison),
        Section(
            "Map and sources",
            pictures=[
                Picture(figures.map_changes(comparison), "The Galactic map.", wide=True),
                Picture(figures.source_changes(comparison), "The extragalactic parts.", wide=True),
            ],
            tables=[Grid(ESTIMATES | _WIDTHS, estimates)],
        ),
        *([_eta(comparison)] if summary["eta"] else []),
        _predictive(comparison),
        chains_section(comparison, "σₑ and spectrum"),
        citing([fit]),
    ]
    return render("Empirical Bayes against NUTS", sections, summary["diagnostics"]["warnings"])


def _hyperparameters(comparison: Comparison) -> Section:
    caption = "The spectrum of s."
    pictures, facts = [Picture(figures.spectrum_bands(comparison), caption)], {}
    if numbers := comparison.summary["sigma_e"]:
        pictures.insert(0, Picture(figures.sigma_e_posterior(comparison), "The dispersion σₑ."))
        nuts, span = numbers["nuts"], "{:.2f} rad/m² (68%: {:.2f} to {:.2f})"
        facts = {
            "NUTS, median": span.format(nuts["median"], nuts["low"], nuts["high"]),
            "empirical Bayes, same map": span.format(
                numbers["empirical_bayes"], *numbers["empirical_bayes_interval"]
            ),
            "full-resolution fit": span.format(numbers["full_fit"], *numbers["full_fit_interval"]),
            "the fit, VIP rows alone": f"{numbers['full_fit_vip_only']:.2f} rad/m²",
        }
    return Section("σₑ and spectrum", facts=facts, pictures=pictures)


def _eta(comparison: Comparison) -> Section:
    numbers = comparison.summary["eta"]
    facts = {
        "median η, NUTS (geometric means)": numbers["nuts"],
        "empirical Bayes, same map": numbers["empirical_bayes"],
        "full-resolution fit": numbers["full_fit"],
    }
    text = "On the reduced map η also scales the unresolved power, so it differs from the fit's."
    picture = Picture(figures.eta_changes(comparison), "η of SIP rows.")
    return Section("Variance factors", [text], facts, [picture])


def _predictive(comparison: Comparison) -> Section:
    rows = [{"name": k.upper(), **v} for k, v in comparison.summary["predictive"].items()]
    caption = "RM less the mean map, in units of a trusted row's scatter. The data are in black."
    picture = Picture(figures.predictive_check(comparison), caption, wide=True)
    return Section(
        "Posterior-predictive check", pictures=[picture], tables=[Grid(_PREDICTIVE, rows)]
    )


def chains_section(comparison: Comparison, watched: str) -> Section:
    """The chains' health, with ArviZ's plots."""
    pictures = [
        Picture(figures.chain_ranks(comparison), "Ranks: mixed chains look alike.", wide=True),
        Picture(figures.chain_energy(comparison), "Energy: the two shapes should be similar."),
    ]
    return chain_section(comparison.summary["diagnostics"], watched, pictures)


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
        Section("Verdict", [*findings, _FULL_METHOD]),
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
