"""Self-contained HTML pages. The template escapes all text, so users' names stay text."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ppl_faraday._version import __version__
from ppl_faraday.catalog.citations import citation, with_names

_DPI = 110  # a wide figure then about fills the page
_PHONE = 10  # inches; a map with its colour bar is narrower


@dataclass(frozen=True)
class Picture:
    """A figure with its caption; `wide` ones take the page's whole width."""

    figure: Figure
    caption: str
    wide: bool = False

    @property
    def panels(self) -> bool:
        """Whether it has panels side by side, too small to read at the width of a phone."""
        return len(self.figure.axes) > 1 and self.figure.get_figwidth() > _PHONE

    @property
    def data(self) -> str:
        """The figure as a base64 PNG."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the names
            self.figure.savefig(buffer, format="png", dpi=_DPI)
        return base64.b64encode(buffer.getvalue()).decode()


@dataclass(frozen=True)
class Grid:
    """A table: `columns` maps each key of the `rows` to its heading."""

    columns: Mapping[str, str]
    rows: Iterable[Any]


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, labelled facts, figures and tables."""

    title: str
    text: Sequence[str] = ()
    facts: Mapping[str, object] = field(default_factory=dict)
    pictures: Sequence[Picture] = ()
    tables: Sequence[Grid] = ()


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
