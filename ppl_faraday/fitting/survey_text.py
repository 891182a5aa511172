"""What a multiscale fit has found of each survey's calibration, as text for people."""

from typing import Any

from ppl_faraday.catalog.citations import citation
from ppl_faraday.fitting.trends import SIGNIFICANT

#: The keys of `survey_rows`, and their headings.
SURVEY_COLUMNS = {
    "catalog": "catalogue",
    "n_sources": "rows",
    "zero_point": "zero point",
    "zero_point_difference": "less the others'",
    "error_scale": "error scale",
    "error_floor": "floor",
    "tile_scatter": "tile scatter",
    "polarisation_index": "polarisation index",
    "gap": "gap",
    "wraps": "wrapped (in doubt)",
}


def survey_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """The cells of each catalogue, the largest first. An effect that is off has None.

    There are none unless today's multiscale model was fitted.
    """
    entries = [entry for entry in summary["catalogs"] if "zero_point" in entry]
    return [_cells(entry) for entry in sorted(entries, key=lambda entry: -entry["n_sources"])]


def _cells(entry: dict[str, Any]) -> dict[str, Any]:
    cells = {"catalog": citation(entry["catalog"]).name, "n_sources": entry["n_sources"]}
    for key in SURVEY_COLUMNS:
        if f"{key}_std" not in entry:
            continue
        value, error = entry[key], entry[f"{key}_std"]
        cells[key] = f"{value:.2f} ± {error:.2f}" if error else f"{value:g}" if value else None
    has_gap = entry["gap_low"] < entry["gap_high"]
    return cells | {
        "gap": "{gap_low:.2f} to {gap_high:.2f}".format(**entry) if has_gap else None,
        "wraps": "{n_wrapped:,} ({n_wraps_in_doubt:,})".format(**entry) if entry["step"] else None,
    }


def trend_findings(summary: dict[str, Any]) -> list[str]:
    """A sentence for each significant trend of a catalogue's residuals."""
    return [
        f"The residuals of {citation(trend['catalog']).name} "
        f"{'rise' if trend['significance'] > 0 else 'fall'} with {trend['column']} "
        f"({abs(trend['significance']):.1f} sigma), from a median of {trend['median'][0]:.2g} to "
        f"{trend['median'][-1]:.2g} rad/m2. The model has no such term."
        for trend in summary.get("trends", [])
        if abs(trend["significance"]) > SIGNIFICANT
    ]
