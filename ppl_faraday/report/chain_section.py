"""The section of a page that shows the health of a run of NUTS."""

from collections.abc import Sequence
from typing import Any

from ppl_faraday.report.page import Grid, Picture, Section

_COLUMNS = {"name": "", "rhat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def _shown(numbers: dict[str, Any], key: str) -> str | None:
    return numbers[key] and format(numbers[key], ".3f" if "rhat" in key else ",.0f")


def chain_section(summary: dict[str, Any], watched: str, pictures: Sequence[Picture]) -> Section:
    """From a run's summary, whose headline diagnostics cover the `watched` parameters."""
    rows = [
        row | {key: _shown(row, key) for key in _COLUMNS if key != "name"}
        for row in summary["parameters"]
    ]
    facts = {
        "chains × draws": f"{summary['chains']} × {summary['draws']:,}",
        "divergences": summary["divergences"],
        "leapfrog steps a draw": summary["mean_steps"],
        f"largest R-hat, {watched}": _shown(summary, "max_rhat"),
        f"smallest bulk ESS, {watched}": _shown(summary, "min_ess_bulk"),
    }
    if "max_rhat_s" in summary:
        facts["largest R-hat, map"] = _shown(summary, "max_rhat_s")
        facts["smallest bulk ESS, map"] = _shown(summary, "min_ess_bulk_s")
    return Section("Chains", facts=facts, pictures=pictures, tables=[Grid(_COLUMNS, rows)])
