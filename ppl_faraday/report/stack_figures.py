"""Figures of a stack. Each takes what `stack` returned."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

from ppl_faraday._stats import HIGH, LOW
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import degrees_of, unit_vectors
from ppl_faraday.errors import InputError
from ppl_faraday.mcmc.arviz_compat import Groups
from ppl_faraday.populations.summary import population_of
from ppl_faraday.populations.usual_estimate import comparable, p_values
from ppl_faraday.report.sky_figures import SKY_SIZE, graticule, project
from ppl_faraday.report.style import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    RM,
    legend_above,
    literal,
    new_figure,
    plain_ticks,
)

_INTERVAL = LOW, 0.5, HIGH
_MOST_POINTS, _MOST_PANELS, _NAMED = 60_000, 4, 5

#: Sources within this many degrees of their centre are drawn as a field, and not on the whole sky.
_FIELD = 25.0


def _stack_of(posterior: Any) -> Groups:
    groups = population_of(posterior)
    if "objects" not in groups:
        raise InputError("expected the whole object that `stack` returned.")
    return groups


def _bars(quantiles: Floats) -> list[Floats]:
    low, middle, high = quantiles
    return [np.maximum(middle - low, 0), np.maximum(high - middle, 0)]


def stack_profile(posterior: Any) -> Figure:
    """σ_e and the mean RM against distance, with the control and the usual estimate beside them."""
    groups = _stack_of(posterior)
    draws, sources, usual = groups["posterior"], groups["sources"], groups["usual"]
    edges, names = np.array(draws.attrs["edges"].split(","), float), draws["compared"].values
    x = np.array([np.median(sources["distance"][sources["group"] == name]) for name in names])
    widths = np.quantile(draws["group_sigma_e"], _INTERVAL, axis=(0, 1))
    figure, (left, right) = new_figure(1, 2)
    logarithmic = x[0] > 0 and x[-1] > 8 * x[0]
    lowest = max(edges[0], x[0] / 2) if logarithmic else edges[0]
    spans = [x - np.maximum(edges[:-1], lowest), edges[1:] - x]

    left.axhspan(*widths[[0, 2], -1], color=BLUE, alpha=0.25, lw=0, label="control")
    label = "this model" if draws.attrs["law"] == "groups" else "the β model, rms in each bin"
    left.errorbar(x, widths[1, :-1], _bars(widths[:, :-1]), spans, "o", c=BLUE, label=label)
    scatter = np.sqrt(np.maximum(np.quantile(usual["resampled"], _INTERVAL, axis=1), 0))
    scatter[1] = np.sqrt(np.maximum(usual["variance"], 0))
    left.axhline(scatter[1, -1], c=ORANGE, ls="--", lw=1, label="control, usual estimate")
    beside = x * 1.08 if logarithmic else x + 0.08 * np.diff(edges)
    style = {"fmt": "s", "c": ORANGE, "mfc": "white", "label": "usual estimate"}
    left.errorbar(beside, scatter[1, :-1], _bars(scatter[:, :-1]), **style)
    left.set(ylabel=rf"$\sigma_e$ ({RM})", ylim=(0, None))

    means = np.quantile(draws["offset"], _INTERVAL, axis=(0, 1))
    right.axhline(0, c=GREY, lw=0.8)
    right.errorbar(x, means[1], _bars(means), spans, "o", c=BLUE)
    right.set(ylabel=f"mean RM ({RM})")
    for axes in left, right:
        axes.set(xlabel=f"distance / {literal(draws.attrs['scale'])}")
        if logarithmic:
            axes.set_xscale("log")
            plain_ticks(axes.xaxis)
    legend_above(figure, fontsize="small")
    return figure


def stack_null(posterior: Any) -> Figure:
    """Each bin's usual excess variance, among those that the turned objects give."""
    groups = _stack_of(posterior)
    if "null" not in groups:
        raise InputError("this stack has no null test. Run it with --turns above 0.")
    excess, sizes = (groups["null"][name].values for name in ("excess_variance", "n"))
    names, scaled = groups["null"]["compared"].values, comparable(excess, sizes)
    rows = -(-len(names) // _MOST_PANELS)
    columns = -(-len(names) // rows)
    figure, panels = new_figure(rows, columns, size=(min(12 / columns, 5), 2.6), squeeze=False)
    tests = zip(panels.flat, names, scaled.T, p_values(excess, sizes), strict=False)
    for axes, name, values, p_value in tests:
        turns = values[1:][np.isfinite(values[1:])]
        axes.hist(turns, 25, color=GREY, alpha=0.6, label="turned objects")
        axes.axvline(values[0], c=RED, label="real objects")
        verdict = "too few sources" if np.isnan(p_value) else f"p = {p_value:.3f}"
        axes.set_title(f"{name}: {verdict}", size="medium")
        axes.set(xlabel="excess variance (rad$^2$ m$^{-4}$)", yticks=[])
    for axes in panels.flat[len(names) :]:
        axes.set_axis_off()
    legend_above(figure, *panels[0, 0].get_legend_handles_labels(), fontsize="small")
    return figure


def stack_sky(posterior: Any) -> Figure:
    """The sources, and the objects that have any. Those that matter most are named."""
    groups = _stack_of(posterior)
    sources, objects = groups["sources"], groups["objects"]
    objects = objects.isel(object_row=objects["n"].values > 0)
    vectors = unit_vectors(sources["l"].values, sources["b"].values)
    centre = vectors.sum(axis=0) / max(float(np.linalg.norm(vectors.sum(axis=0))), 1e-9)
    is_field = bool(np.min(vectors @ centre) > np.cos(np.radians(_FIELD)))
    figure, axes = new_figure(size=(6.5, 6) if is_field else SKY_SIZE)

    def place(data: Any) -> tuple[Floats, Floats]:
        l, b = data["l"].values, data["b"].values
        return _in_field(unit_vectors(l, b), centre) if is_field else project(l, b)

    (x, y), control = (
        place(sources),
        sources["group"].values == groups["posterior"].attrs["control"],
    )
    area = 5 if len(x) < 5000 else 1
    for rows, colour, label in (control, "#bbbbbb", "control"), (~control, BLUE, "in the bins"):
        shown = np.flatnonzero(rows)[:: rows.sum() // _MOST_POINTS + 1]
        axes.scatter(x[shown], y[shown], area, colour, lw=0, label=f"{label} ({rows.sum():,})")
    x, y = place(objects)
    style = {"marker": "+", "c": RED, "lw": 0.6, "label": f"objects with sources ({len(x):,})"}
    axes.scatter(x, y, 20 if len(x) < 200 else 5, **style)
    for index in np.argsort(-np.abs(objects["support"].values), kind="stable")[:_NAMED]:
        box = {"fc": "white", "alpha": 0.8, "lw": 0, "pad": 1}
        name, where = literal(objects["name"].values[index], 20), (x[index], y[index])
        axes.annotate(name, where, (4, 4), textcoords="offset points", size=8, bbox=box, zorder=5)
    if is_field:
        sizes, centres = 2 * objects["last_edge"].values, np.column_stack([x, y])
        outline: Any = {"facecolors": "none", "edgecolors": RED, "linewidths": 0.6, "units": "xy"}
        circles = EllipseCollection(sizes, sizes, 0, offsets=centres, **outline)
        circles.set_offset_transform(axes.transData)
        axes.add_collection(circles, autolim=False)
        l, b = (float(angle[0]) for angle in degrees_of(centre[None]))
        axes.set(xlabel=f"degrees from $l$ = {l % 360:.1f}°", ylabel=f"degrees from $b$ = {b:.1f}°")
        axes.set_aspect("equal")
        axes.invert_xaxis()
    else:
        graticule(axes)
    figure.legend(loc="outside lower center", ncols=3, markerscale=3, frameon=False)
    return figure


def _in_field(vectors: Floats, centre: Floats) -> tuple[Floats, Floats]:
    """Degrees toward Galactic east and north of a field's centre, in orthographic projection."""
    east = np.cross([0, 0, 1], centre) + np.array([0, 1e-12, 0])  # which gives a pole an east too
    east /= np.linalg.norm(east)
    return np.degrees(vectors @ east), np.degrees(vectors @ np.cross(centre, east))
