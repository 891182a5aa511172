"""Figures of pairs of sources against their separation. Each takes what `pairs` returned."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ppl_faraday.errors import InputError
from ppl_faraday.populations.pairs import REFERENCE
from ppl_faraday.report.style import BLUE, GREY, ORANGE, RED, RM, legend_above, literal, new_figure

_SEPARATION = "separation (arcmin)"


def _centres(table: Table) -> np.ndarray:
    """The pairs' mean separation, or the middle of a bin that has none."""
    mean, middle = np.asarray(table["separation"]), np.asarray(table["low"] + table["high"]) / 2
    return np.where(mean > 0, mean, middle)


def _separation_axis(axes: Any, table: Table) -> None:
    axes.set(xscale="log", xlim=(0.7 * _centres(table)[0], 1.1 * table["high"][-1]))
    axes.xaxis.set_major_formatter("{x:g}")
    if table["high"][-1] > 20 * _centres(table)[0]:
        axes.xaxis.set_minor_locator(NullLocator())  # there are plenty, and they are slow to draw
    else:
        axes.xaxis.set_minor_formatter("{x:g}")


def _draw_width(axes: Any, table: Table, name: str) -> None:
    """One statistic of the differences, and any prediction of it."""
    x, y, error = _centres(table), np.asarray(table[name]), np.asarray(table[f"{name}_err"])
    axes.axhline(0, c=GREY, lw=0.5)
    axes.errorbar(x, y, error, fmt="o", ms=4, c="black", label="measured")
    # A hollow dot has too few pairs for an error.
    axes.plot(x[np.isnan(error)], y[np.isnan(error)], "o", ms=2.5, c="white", zorder=3)
    # The rms that a fit predicts rests on its rarest outliers, and would hide the data.
    if name == "robust" and "missed" in table.colnames:
        predicted, missed = np.asarray(table["robust_fit"]), np.asarray(table["missed"])
        axes.plot(x, predicted, ".-", c=BLUE, label="the fit's prediction")
        axes.plot(x[missed], predicted[missed], "x", ms=8, c=RED, label="where it misses")
    _separation_axis(axes, table)


def pair_statistics(table: Table) -> Figure:
    """Pairs against chance, the physical share, and the robust and rms RM differences."""
    if not isinstance(table, Table) or "pairs_used" not in table.colnames:
        raise InputError("this figure needs the table that `pairs` returns.")
    figure, ((counts, share), (robust, rms)) = new_figure(2, 2, size=(5, 3.3), sharex=True)
    x = _centres(table)
    for name, style, colour, label in (
        ("pairs", "o", "black", "counted"),
        ("expected", "-", ORANGE, "expected by chance"),
    ):
        values = np.where(table[name] > 0, table[name], np.nan)
        counts.plot(x, values, style, ms=4, c=colour, label=label)
    counts.set(ylabel="pairs in the bin", yscale="log" if table["pairs"].any() else "linear")
    counts.legend(frameon=False)
    measured = np.asarray(table["low"]) < REFERENCE[0]
    physical, error = (np.asarray(table[name])[measured] for name in ("physical", "physical_err"))
    share.axhline(0, c=GREY, lw=0.5)
    share.errorbar(x[measured], physical, error, fmt="o", ms=4, c="black")
    beneath = x[measured][physical < -1]
    share.plot(beneath, np.full(len(beneath), -0.95), "v", c="black")
    share.set(ylabel="share that is physical", ylim=(max(share.get_ylim()[0], -1), 1.05))
    for axes, name in (robust, "robust"), (rms, "rms"):
        _draw_width(axes, table, name)
        axes.set(xlabel=_SEPARATION, ylabel=f"{name} ΔRM less errors ({RM})")
    if "missed" in table.colnames:
        robust.legend(frameon=False)
    return figure


def draw_pair_checks(surveys: Mapping[str, Table]) -> Figure:
    """A panel for each survey, with its robust RM differences and the fit's prediction."""
    columns = min(len(surveys), 3)
    rows = -(-len(surveys) // columns)
    size = (11 / columns, 2.7) if columns > 1 else (9, 3.8)
    figure, panels = new_figure(rows, columns, size=size, squeeze=False)
    for axes, (name, table) in zip(panels.flat, surveys.items(), strict=False):
        _draw_width(axes, table, "robust")
        axes.set_title(literal(name), fontsize="medium")
    for axes in panels.flat[len(surveys) :]:
        axes.remove()
    figure.supxlabel(_SEPARATION, fontsize="medium")
    figure.supylabel(f"robust ΔRM less errors ({RM})", fontsize="medium")
    legend_above(figure, *panels[0, 0].get_legend_handles_labels())
    return figure
