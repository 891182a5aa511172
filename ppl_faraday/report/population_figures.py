"""Figures of a population. Each takes what `population` returned."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from ppl_faraday._stats import HIGH, LOW, QUANTILES
from ppl_faraday.errors import InputError
from ppl_faraday.populations.summary import population_of
from ppl_faraday.report.style import BLUE, GREY, RM, SERIES, legend_above, literal, new_figure

_SIGMA_E = rf"$\sigma_e$ ({RM})"
_BANDS = (QUANTILES["low_95"], QUANTILES["high_95"]), (LOW, HIGH)
_LOG_RANGE = 30  # an axis that spans more than this factor is logarithmic
_MOST_POINTS = 2000
_AXIS_LETTERS = 52  # that fit side by side under a panel
_MOST_UPRIGHT = 4  # more names than this are turned, and not wrapped


def _name_ticks(axes: Any, names: Any) -> None:
    labels = [literal(name, 24) for name in names]
    if len(names) > _MOST_UPRIGHT:
        axes.set_xticks(range(len(names)), labels, rotation=30, ha="right")
    else:
        # Breaking inside a word could part a $ from its escape.
        wrapper = textwrap.TextWrapper(_AXIS_LETTERS // len(names), break_long_words=False)
        axes.set_xticks(range(len(names)), [wrapper.fill(label) for label in labels])
    axes.set_xlim(-0.6, len(names) - 0.4)


def population_law(posterior: Any) -> Figure:
    """The law's σ_e, over what each bin's sources ask for with all else held."""
    groups = population_of(posterior)
    binned, attrs = groups["binned"], groups["posterior"].attrs
    law = binned["law"].values.reshape(-1, binned.sizes["bin"])
    x = binned["x"].values if "x" in binned else np.arange(law.shape[1])
    figure, axes = new_figure()
    for band, alpha in zip(_BANDS, (0.2, 0.4), strict=True):
        low, high = np.quantile(law, band, axis=0)
        style = {"color": BLUE, "alpha": alpha, "lw": 0}
        label = "posterior, 68% and 95%" if alpha > 0.2 else None
        if "x" in binned:
            axes.fill_between(x, low, high, label=label, **style)
        else:
            axes.bar(x, high - low, 0.6, low, label=label, **style)
    low, middle, high = binned["data"].values.T
    axes.errorbar(x, middle, [middle - low, high - middle], fmt="o", c="black", label="binned data")
    if "x" not in binned:
        _name_ticks(axes, binned["bin"].values)
    elif x.min() > 0 and x.max() > _LOG_RANGE * x.min():
        axes.set_xscale("log")
    axes.use_sticky_edges = False
    axes.autoscale(axis="y")
    axes.set(
        xlabel=literal(attrs.get("axis", attrs.get("by", ""))), ylabel=_SIGMA_E, ylim=(0, None)
    )
    legend_above(figure, fontsize="small")
    return figure


def population_residuals(posterior: Any) -> Figure:
    """Each RM's place in its predictive distribution, as a standard normal score."""
    sources = population_of(posterior)["sources"]
    score, std = sources["normal_score"].values, sources["phi_std"].values
    figure, (left, right) = new_figure(1, 2)
    names = np.unique(sources["group"].values)
    for name, colour in zip(names if len(names) <= len(SERIES) else [None], SERIES, strict=False):
        ordered = np.sort(score if name is None else score[sources["group"].values == name])
        expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        left.plot(expected, ordered, ".", ms=3, c=colour, label=f" {literal(name or 'all')}")
    left.axline((0, 0), slope=1, c=GREY, lw=0.8)
    left.set(xlabel="expected score", ylabel="observed score")
    left.legend(markerscale=3, fontsize="small")

    some = slice(None, None, len(score) // _MOST_POINTS + 1)
    right.plot(std[some], score[some], ".", ms=2, c=GREY, alpha=0.5)
    parts = np.array_split(np.argsort(std), np.clip(len(std) // 50, 1, 10))
    bounds = [np.quantile(score[part], _BANDS[1]) for part in parts]
    lines = right.plot([np.median(std[part]) for part in parts], bounds, "o-", c=BLUE, ms=4)
    for level in -1, 1:
        right.axhline(level, c="black", lw=0.8, ls="--")
    right.set(xlabel=f"error of the foreground ({RM})", ylabel="score")
    if std.max() > _LOG_RANGE * std.min():
        right.set_xscale("log")
    right.legend(lines[:1], ["16th and 84th percentiles"], fontsize="small")
    return figure


def population_latitudes(posterior: Any) -> Figure:
    """Each group's σ_e from each band of latitude alone, beside that from the whole sample."""
    groups = population_of(posterior)
    if "latitude" not in groups:
        raise InputError("this run has no check by latitude, which needs 60 sources or more.")
    latitude, whole = groups["latitude"], groups["posterior"]["group_sigma_e"].values
    x = np.arange(latitude.sizes["group"])
    figure, axes = new_figure()
    low, high = np.quantile(whole, _BANDS[1], axis=(0, 1))
    axes.bar(x, high - low, 0.8, low, color=GREY, alpha=0.3, label="all latitudes")
    for index, band in enumerate(latitude["band"].values):
        draws = latitude["group_sigma_e"].values[index]
        quantiles = np.quantile(draws, [_BANDS[1][0], 0.5, _BANDS[1][1]], axis=0)
        low, middle, high = np.where(latitude["group_size"].values[index] > 0, quantiles, np.nan)
        place, bars = (
            x + 0.22 * (index - (latitude.sizes["band"] - 1) / 2),
            [middle - low, high - middle],
        )
        axes.errorbar(place, middle, bars, fmt="o", c=SERIES[index], label=f"$|b|$ = {band}°")
    _name_ticks(axes, latitude["group"].values)
    axes.set(
        xlabel=literal(groups["posterior"].attrs.get("by", "")), ylabel=_SIGMA_E, ylim=(0, None)
    )
    legend_above(figure, fontsize="small")
    return figure
