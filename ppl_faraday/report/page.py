"""The parts from which every report is built, as a self-contained HTML page.

A page is a list of `Section`s, which hold text, `Picture`s and `Grid`s, and `render` fills the
template with them. That escapes all text, so users' names stay text. Two sections that several
pages share follow: the health of a run of MCMC, and what to cite, with which every page ends.
"""

import base64
import io
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ppl_faraday._version import __version__
from ppl_faraday.catalog.citations import citation, with_names
from ppl_faraday.catalog.download import FILE_NAME
from ppl_faraday.fitting.fit import Fit


@dataclass(frozen=True)
class Picture:
    """A figure with its caption; `wide` ones take the page's whole width."""

    figure: Figure
    caption: str
    wide: bool = False

    @property
    def panels(self) -> bool:
        """Whether it has panels side by side, too small to read at the width of a phone."""
        # A map with its colour bar also has two axes, but is under 10 inches wide.
        return len(self.figure.axes) > 1 and self.figure.get_figwidth() > 10

    @property
    def data(self) -> str:
        """The figure as a base64 PNG."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the names
            self.figure.savefig(buffer, format="png", dpi=110)  # a wide one then fills the page
        return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Grid:
    """A table: `columns` maps each key of the `rows` to its heading."""

    columns: Mapping[str, str]
    rows: Iterable[Any]


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, a quotation, labelled facts, figures and tables."""

    title: str
    text: Sequence[str] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    pictures: Sequence[Picture] = ()
    tables: Sequence[Grid] = ()
    quotation: str = ""


def _cell(value: Any, key: str = "") -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 0.1 or value == 0 else f"{value:.2g}"
    return f"{value:,}" if isinstance(value, int) else _text(str(value), key)


def _text(value: str, key: str) -> str:
    return value if key == "bibcode" else citation(value).name


def render(
    title: str,
    sections: Sequence[Section],
    alerts: Sequence[str] = (),
    trust: Mapping[str, str] | None = None,
) -> str:
    """The page, which opens with what to `trust` and with `alerts`, each in a box."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ppl_faraday.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(cell=_cell, with_names=with_names)
    template = environment.get_template("page.html")
    return template.render(
        title=title, sections=sections, alerts=alerts, trust=trust, version=__version__
    )


_DIAGNOSTICS = {"name": "", "rhat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def _shown(numbers: dict[str, Any], key: str) -> str | None:
    return numbers[key] and format(numbers[key], ".3f" if "rhat" in key else ",.0f")


def chain_section(summary: dict[str, Any], watched: str, pictures: Sequence[Picture]) -> Section:
    """From a run's summary, whose headline diagnostics cover the `watched` parameters."""
    rows = [
        row | {key: _shown(row, key) for key in _DIAGNOSTICS if key != "name"}
        for row in [*summary["parameters"], *summary.get("other_parameters", [])]
    ]
    steps = "likelihoods" if summary.get("sampler") == "slice" else "gradients"
    facts = {
        "chains × draws": f"{summary['chains']} × {summary['draws']:,}",
        "divergences": summary["divergences"],
        f"{steps} a draw": summary["mean_steps"],
        f"largest R-hat, {watched}": _shown(summary, "max_rhat"),
        f"smallest bulk ESS, {watched}": _shown(summary, "min_ess_bulk"),
    }
    for suffix, words in ("other", "other parameters"), ("s", "map"):
        if f"max_rhat_{suffix}" in summary:
            facts[f"largest R-hat, {words}"] = _shown(summary, f"max_rhat_{suffix}")
            facts[f"smallest bulk ESS, {words}"] = _shown(summary, f"min_ess_bulk_{suffix}")
    text = (
        "R-hat compares the chains, and is near 1 when they agree. The effective sample size (ESS) "
        "is the number of independent draws that they are worth. A divergence is a step that the "
        "sampler could not follow. If any is too poor, a warning at the top says what to do."
    )
    return Section(
        "Chains", [text], facts=facts, pictures=pictures, tables=[Grid(_DIAGNOSTICS, rows)]
    )


_CREDITS = {
    "catalog": "catalogue",
    "reference": "published in",
    "bibcode": "name in the files",
    "n": "rows",
}


def citing(fits: Iterable[Fit], sample: Iterable[str] = ()) -> Section:
    """The method, and the catalogues of some fits and of a sample's rows."""
    rows, files, templates = Counter(map(str, sample)), set[str](), set[str]()
    for fit in fits:
        rows |= Counter({entry["catalog"]: entry["n_sources"] for entry in fit.summary["catalogs"]})
        files |= {entry["name"] for entry in fit.summary["inputs"]}
        templates |= {entry["name"] for entry in fit.summary.get("templates", [])}
    facts = {
        "Method": "Oppermann et al. 2015, A&A 575, A118",
        "Software": f"ppl_faraday {__version__}; see its CITATION.cff",
    }
    if any(name.startswith(FILE_NAME.partition("_ver")[0]) for name in files):
        facts["Compilation"] = "Van Eck et al. 2023, ApJS 267, 28"
    if templates:
        facts["Templates"] = f"the authors of {', '.join(sorted(templates))}"
    entries = [
        {"catalog": name, "reference": reference, "bibcode": name, "n": count}
        for name, count in sorted(rows.items(), key=lambda row: citation(row[0]).name)
        for reference in [citation(name).reference]
    ]
    text = "The measurements belong to the catalogues' authors. Please cite each one."
    return Section("What to cite", [text], facts, tables=[Grid(_CREDITS, entries)])
