"""Colours, labels and empty figures."""

from typing import Any

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from ppl_faraday.catalog.citations import citation

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#777777"
SERIES = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, "black", GREY, "#999933")

RM = "rad m$^{-2}$"
LATITUDE = "Galactic latitude $b$ (deg)"


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (6, 3.8), **options: Any
) -> tuple[Figure, Any]:
    """A figure outside pyplot, with panels of `size` inches, and its axes."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend_above(figure: Figure, *entries: Any, **options: Any) -> None:
    """A legend over the panels, where it hides no data."""
    figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False, **options)


def plain_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, and more of them if it spans little."""
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 2 * low else MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def literal(text: object, longest: int = 32) -> str:
    """A user's text or a bibcode as a label: shortened, and never read as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in citation(str(text)).name)
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")
