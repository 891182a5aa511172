"""Colours, labels and empty figures."""

from typing import Any

from matplotlib.figure import Figure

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


def literal(text: object, longest: int = 32) -> str:
    """A user's text as a label: shortened, and never read as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")
