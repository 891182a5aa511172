"""report.html: one fit's figures, tables and warnings."""

from collections import Counter
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.catalog.citations import citation
from ppl_faraday.fitting.fit import Fit, overview
from ppl_faraday.fitting.survey_text import SURVEY_COLUMNS, survey_rows, trend_findings
from ppl_faraday.populations.pairs import missed_ranges
from ppl_faraday.report import fit_figures, methods, sky_figures, survey_figures
from ppl_faraday.report.field_figures import amplitude_scales, draw_field, fields_of
from ppl_faraday.report.page import Grid, Picture, Section, chain_section, citing, render
from ppl_faraday.report.pair_figures import draw_pair_checks
from ppl_faraday.report.trust import (
    FEWEST_ROWS,
    LARGE_SURVEY,
    calibration,
    pair_checks,
    what_to_trust,
)


def fit_page(fit: Fit) -> str:
    """The report of a fit, as HTML."""
    surveys, pairs = calibration(fit), pair_checks(fit)
    sections = [
        Section("Summary", facts=overview(fit)),
        _foreground(fit),
        *_fields(fit),
        *_surveys(fit),
        _calibration(surveys),
        _pairs(pairs),
        *(part(fit) for part in (_extragalactic, _dispersion, _noise, _convergence, _inputs)),
        methods.of_fit(fit),
        citing([fit]),
    ]
    trust = what_to_trust(fit, surveys, pairs)
    return render("Faraday sky fit", sections, fit.summary["warnings"], trust)


def _foreground(fit: Fit) -> Section:
    mean = "Posterior mean, in Galactic coordinates. Longitude increases to the left."
    scales = (
        "How strong the foreground is on each scale, at the sources. Below their spacing few pairs "
        "measure it, and the model extrapolates."
    )
    pictures = [
        Picture(sky_figures.foreground_map(fit), mean, wide=True),
        Picture(sky_figures.uncertainty_map(fit), "Posterior standard deviation of each pixel."),
        Picture(sky_figures.source_map(fit), "The sources. Those with trusted errors set σₑ."),
        Picture(amplitude_scales(fit), scales, wide=True),
        Picture(
            fit_figures.spectrum(fit),
            "The angular power spectrum of the foreground over its amplitude.",
        ),
        Picture(fit_figures.profile(fit), "Amplitude of the foreground against latitude."),
    ]
    bands = {
        "scale": "band (deg)",
        "amplitude": "typical rms (rad/m²)",
        "log_std": "relative error",
    }
    tables = [Grid(bands, fit.summary["bands"])] if fit.multiscale else []
    return Section("Foreground", pictures=pictures, tables=tables)


def _fields(fit: Fit) -> list[Section]:
    pictures = []
    for field in fields_of(fit):
        names = Counter(
            fit.column("catalog")[field.holds(fit.column("l"), fit.column("b"))].tolist()
        )
        caption = (
            f"{names.total():,} rows within {field.radius:.2g}° of l = {field.l:.1f}°, b = "
            f"{field.b:.1f}°, most from {citation(max(names, key=names.__getitem__)).name}."
        )
        pictures.append(Picture(draw_field(fit, field), caption, wide=True))
    text = (
        "A dot is a source's RM on the map's own scale, so one that stands out has a large "
        "extragalactic part or error. Crowded sources are thinned."
    )
    if not fit.multiscale:
        text += " This fit is constant within each pixel; --model multiscale resolves such fields."
    return [Section("Dense fields", [text], pictures=pictures)] if pictures else []


def _surveys(fit: Fit) -> list[Section]:
    rows = survey_rows(fit.summary)
    if not rows:
        return []
    meaning = (
        "What each survey adds to its RMs, in rad/m², and how its errors compare with the quoted "
        "ones. Only differences between zero points are measured, so quote the second column; the "
        "first also has the error of the zero that all have in common. The scatter goes as the "
        "polarisation to the power of its index. A gap is a range of RMs that the survey leaves "
        "out. A dash means that the effect is off."
    )
    pictures = []
    if fit.summary["tiles"]:
        caption = "A pattern points to the calibration, or to the ionosphere."
        pictures.append(Picture(survey_figures.tile_offsets(fit), caption, wide=True))
    for column in dict.fromkeys(trend["column"] for trend in fit.summary.get("trends", [])):
        caption = (
            f"Each RM less its prediction from other sources, against {column}: the median, and "
            "the range that holds 68%. Medians away from zero mean a bias, such as from leakage."
        )
        pictures.append(Picture(survey_figures.residual_trends(fit, column), caption, wide=True))
    text = [meaning, *trend_findings(fit.summary)]
    return [Section("Surveys", text, pictures=pictures, tables=[Grid(SURVEY_COLUMNS, rows)])]


def _calibration(surveys: list[dict[str, Any]]) -> Section:
    title = "Calibration by survey"
    if not surveys:
        return Section(title, [f"No catalogue has the {FEWEST_ROWS} rows that this check needs."])
    text = (
        "Each RM is predicted without its own source. Right error bars hold 68% and 95% of them. "
        "The fit's laws of noise were learned from these rows, so “ppl-faraday validate” is "
        "stricter. The columns “as quoted” leave that learned noise out, and use the quoted errors "
        "and a Gaussian σₑ."
    )
    columns = {"catalog": "catalogue", "n_checked": "rows checked", "intervals": "intervals"}
    shares = {
        "within_68": "within 68%",
        "within_95": "within 95%",
        "quoted_68": "as quoted: 68%",
        "quoted_95": "as quoted: 95%",
    }
    rows = [row | {key: f"{row[key]:.0%}" for key in shares} for row in surveys]
    caption = "Dots to the left of their line mean intervals that are too narrow."
    picture = Picture(fit_figures.draw_calibration(surveys), caption, wide=True)
    return Section(title, [text], pictures=[picture], tables=[Grid(columns | shares, rows)])


def _pairs(surveys: dict[str, Table]) -> Section:
    title = "Pairs by survey"
    if not surveys:
        lack = (
            f"No catalogue has the {LARGE_SURVEY} rows and the close pairs that this check needs."
        )
        return Section(title, [lack])
    text = (
        "How much the RMs of two sources differ, less their quoted errors, against what the fitted "
        "foreground, φₑ and noise would give for the same pairs. A miss is by over 20% and over "
        "three errors. “ppl-faraday pairs --fit” gives the numbers."
    )
    columns = {
        "catalog": "catalogue",
        "sources": "sources",
        "close": "pairs within 2′",
        "pairs": "within 2°",
        "bins": "bins checked",
        "missed": "the prediction misses at",
    }
    rows = [
        {
            "catalog": name,
            "sources": table.meta["sources"],
            "close": table["pairs"][table["high"] <= 2].sum(),
            "pairs": table["pairs"].sum(),
            "bins": np.isfinite(table["robust_err"]).sum(),
            "missed": missed_ranges(table) or None,
        }
        for name, table in surveys.items()
    ]
    caption = (
        "A negative width means that the RMs differ by less than their quoted errors. A hollow "
        "dot has too few pairs to be checked."
    )
    picture = Picture(draw_pair_checks(surveys), caption, wide=True)
    return Section(title, [text], pictures=[picture], tables=[Grid(columns, rows)])


def _extragalactic(fit: Fit) -> Section:
    latitude = (
        "The mean shrinks toward zero where the foreground hides φₑ. A draw restores the "
        "missing scatter, so use draws for any statistic of the population."
    )
    pictures = [
        Picture(fit_figures.extragalactic_latitude(fit), latitude, wide=True),
        Picture(fit_figures.variance_ratio(fit), "A ratio of 1 means the data say nothing of φₑ."),
    ]
    return Section("Extragalactic part", pictures=pictures)


def _dispersion(fit: Fit) -> Section:
    title, summary = "What sets σₑ", fit.summary
    if not summary["sigma_e_fitted"]:
        return Section(title, ["No row's error is trusted, so σₑ stays at its first guess."])
    if summary.get("sigma_e_is_upper_limit"):
        limit = (
            "No row is trusted, so σₑ cannot be told from a floor under the errors. The limit is "
            "on the two together, in the most precise catalogue: "
            f"{', '.join(summary['sigma_e_catalogs'])}."
        )
        return Section(title, [limit])
    text = [
        "The interval is statistical only. The table lists the trusted rows that move σₑ most, "
        "with the spectrum, the amplitude and the other rows' predictions held fixed. Removing "
        "the largest residuals lowers σₑ even for Gaussian data, by about a tenth for the top 2%."
    ]
    if fit.model.dispersion == "paper" and not fit.model.multiscale:
        text.append(
            f"The trusted rows' own likelihood peaks at {summary['sigma_e_vip_only']:.2f} rad/m². "
            "The paper's term for the untrusted rows, which biases σₑ low, makes it "
            f"{fit.sigma_e:.2f}."
        )
    columns = {
        "catalog": "catalogue",
        "row": "input row, from 0",
        "l": "l (deg)",
        "b": "b (deg)",
        "rm": "RM (rad/m²)",
        "rm_err": "error",
        "residual": "RM − prediction",
        "sigma_e_without": "σₑ without it",
        "sigma_e_without_all_so_far": "σₑ without it and all above",
    }
    picture = Picture(fit_figures.influence(fit), "σₑ without the most influential rows.")
    return Section(title, text, pictures=[picture], tables=[Grid(columns, summary["influence"])])


def _noise(fit: Fit) -> Section:
    columns = {
        "catalog": "catalogue",
        "n_sources": "rows",
        "n_vip": "trusted",
        "median_eta": "median factor η on the variance",
        "residual_width": "robust width of normalised residuals",
    }
    if fit.model.noise == "learned":
        del columns["median_eta"]
        columns |= {
            "error_scale": "error scale",
            "error_floor": "error floor (rad/m²)",
            "outlier_share": "outlier share",
        }
    text = []
    if fit.multiscale and fit.model.noise == "learned":
        text.append(
            "The σₑ of a catalogue without trusted rows is rough, and so is its limit. On "
            "simulated skies both tend to be low for a sparse survey. To quote a survey's σₑ, run "
            "“ppl-faraday population” on it."
        )
        columns |= {
            "sigma_e": "σₑ",
            "sigma_e_measured": "σₑ measured apart from the floor",
            "sigma_e_limit": "95% limit on σₑ and floor together",
        }
    residuals = (
        "Each RM less its prediction from all other rows, over the scatter expected from the map, "
        "σₑ and the error as quoted. Wider bars mean understated errors or unmodelled structure."
    )
    pictures = [Picture(fit_figures.residuals(fit), residuals, wide=True)]
    if fit.model.noise == "paper":
        caption = "The factor η on each untrusted row's variance."
        pictures.append(Picture(fit_figures.eta_histogram(fit), caption))
    tables = [Grid(columns, fit.summary["catalogs"])]
    return Section("Noise", text=text, pictures=pictures, tables=tables)


def _convergence(fit: Fit) -> Section:
    if "chains" in fit.summary:
        return chain_section(fit.summary, "σₑ and levels", [])
    text = []
    if fit.model.noise == "paper" and not fit.multiscale:
        text.append(
            "The paper's model has no useful fixed point: its small-scale power keeps falling. "
            "The fit stops once the steps are small, and log Cℓ was then still drifting by "
            f"{fit.summary['drift']['spectrum']:.3f} rms per step."
        )
    picture = Picture(
        fit_figures.convergence(fit),
        "How far each step moved the parameters. Both curves should level off.",
        wide=True,
    )
    return Section("Convergence", text, pictures=[picture])


def _inputs(fit: Fit) -> Section:
    tables = []
    if fit.summary["inputs"]:
        tables.append(
            Grid({"name": "file", "rows": "rows", "sha256": "SHA-256"}, fit.summary["inputs"])
        )
    counts = Counter(
        zip(fit.dropped["catalog"].tolist(), fit.dropped["reason"].tolist(), strict=True)
    )
    if counts:
        rows = [{"catalog": c, "reason": r, "rows": n} for (c, r), n in counts.items()]
        tables.append(Grid({"catalog": "catalogue", "reason": "left out as", "rows": "rows"}, rows))
    text = fit.summary["notes"] or ["The rows were used as they came."]
    return Section("Inputs", text, tables=tables)
