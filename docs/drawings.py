"""The manual's pictures. Each function draws the one of its name, from the examples' results."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.image import imread

import ppl_faraday as pf
from ppl_faraday.catalog.citations import citation
from ppl_faraday.mcmc.arviz_compat import container
from ppl_faraday.report.style import BLUE, GREY, ORANGE, RM, legend_above, new_figure, plain_ticks

NVSS, LOTSS = "DATA/paper-era/Taylor2009.fits.zip", "DATA/modern/OSullivan2023.fits"


def _posterior(folder):
    import xarray

    groups = xarray.open_groups(Path(folder) / "posterior.nc", engine="h5netcdf")
    return container({name.strip("/"): group for name, group in groups.items() if name != "/"})


def uncertainty():
    return pf.figures.uncertainty_map(pf.load("sky"))


def sources():
    return pf.figures.source_map(pf.load("sky"))


def field():
    return pf.figures.dense_field(pf.load("sky"), 1)


def influence():
    return pf.figures.influence(pf.load("sweep/polar-caps"))


def calibration():
    return pf.figures.survey_calibration(pf.load("sky"))


def pairs():
    return pf.figures.pair_statistics(Table.read("lotss-pairs/pairs.ecsv"))


def population():
    return pf.figures.population_law(_posterior("lotss-redshift"))


def stack():
    return pf.figures.stack_profile(_posterior("clusters"))


def regions():
    pixels = imread("clouds/regions.png")
    figure = Figure(figsize=np.array(pixels.shape[1::-1]) / 110)
    figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]).imshow(pixels)
    return figure


def spectrum():
    return pf.figures.spectrum_bands(pf.compare("sweep/polar-caps", overwrite=True))


def residuals():
    table, (figure, axes) = Table.read("lotss-residuals.fits"), new_figure(size=(7, 3.4))
    for column, colour, label in ("rm", GREY, "RM as measured"), ("rrm", BLUE, "residual RM"):
        axes.hist(table[column], np.arange(-50, 51, 2), histtype="step", color=colour, label=label)
    axes.set(xlabel=f"LoTSS RM ({RM})", ylabel="sources")
    axes.legend(frameon=False)
    return figure


def simulation():
    table, (figure, axes) = Table.read("field.fits", hdu=1), new_figure(size=(5.6, 4.4))
    longitude = ((table["l"] + 180) % 360 - 180) * np.cos(np.radians(table["b"]))
    dots = axes.scatter(longitude, table["b"], 5, table["phi_g_true"], cmap="viridis")
    axes.set(xlabel="$l$ cos $b$ (deg)", ylabel="$b$ (deg)", aspect="equal")
    axes.invert_xaxis()
    figure.colorbar(dots, label=f"true foreground ({RM})")
    return figure


def _interval(axes, place, value, low, high, colour, **style):
    error = [[value - low], [high - value]]
    axes.errorbar(value, place, xerr=error, fmt="o", color=colour, **style)


def pooling():
    figure, axes = new_figure(size=(7, 4))
    for folder, colour, offset, label in (
        ("sky", BLUE, -0.15, "default prior"),
        ("unpooled", ORANGE, 0.15, "wider prior"),
    ):
        rows = [row for row in pf.load(folder).catalogs if row["n_sources"] >= 500]
        for place, row in enumerate(rows):
            ends = row["sigma_e"], row["sigma_e_low"], row["sigma_e_high"]
            _interval(axes, place + offset, *ends, colour, label=None if place else label)
    axes.set_yticks(range(len(rows)), [citation(row["catalog"]).name for row in rows])
    axes.set(xscale="log", xlabel=rf"$\sigma_e$ ({RM})")
    plain_ticks(axes.xaxis)
    legend_above(figure)
    return figure


def _widths():
    """Each row's label, our value with its interval, and any published value and its error."""
    for name, folder in ("Mao 2010", "mao"), ("POSSUM pilot", "possum"), ("LoTSS", "lotss"):
        (group,) = pf.population_summary(_posterior(folder))["groups"]
        ours = [group[f"sigma_e_{key}"] for key in ("median", "low", "high")]
        yield rf"$\sigma_e$ as a 68% half-width: {name}", ours, None
    for folder, words in ("", "our estimator"), ("paper-density/", "the paper's estimator"):
        fit = pf.load(f"sweep/{folder}polar-caps")
        ours = fit.sigma_e, *fit.summary["sigma_e_interval"]
        yield f"standard deviation: Mao 2010,\n{words} [1]", ours, (6.9, None)
    yield "standard deviation: NVSS [2]", None, (6.6, None)
    cleaning = pf.Cleaning(where=["abs(b) > 20"], scale_taylor=False)
    close, _, far = pf.pairs(pf.read_catalog(NVSS, cleaning=cleaning), bins=[0, 2, 5, 20])
    for row, words, published in (close, "close", (4.6, 1.1)), (far, "random", (14.9, 0.4)):
        ours = row["rms"] + row["rms_err"] * np.array([0, -1, 1])
        yield f"rms difference: {words} NVSS pairs [3]", ours, published
    (row,) = pf.pairs(LOTSS, bins=[8, 20])
    yield "median difference: random LoTSS pairs [4]", [row["median"]] * 3, (1.79, 0.09)


def widths():
    (figure, axes), rows = new_figure(size=(8, 4.8)), list(_widths())
    for place, (_, ours, published) in enumerate(rows):
        if ours is not None:
            _interval(axes, place - 0.12 * bool(published), *ours, BLUE)
        if published:
            value, error = published
            limit = {"xuplims": True, "xerr": 0.15 * value} if error is None else {"xerr": error}
            axes.errorbar(value, place + 0.12, fmt="s", color=ORANGE, **limit)
    axes.plot([], "o", color=BLUE, label="ppl_faraday")
    axes.plot([], "s", color=ORANGE, label="published; an arrow is an upper limit")
    for edge in 2.5, 5.5:
        axes.axhline(edge, color=GREY, linewidth=0.5)
    axes.set_yticks(range(len(rows)), [row[0] for row in rows])
    axes.set(xscale="log", xlabel=RM, ylim=(len(rows) - 0.5, -0.5))
    plain_ticks(axes.xaxis)
    legend_above(figure)
    return figure


def model():
    """The multiscale model as a graph, from its parameters at the top to the data at the bottom."""
    figure = Figure(figsize=(8.2, 4.4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 12), ylim=(0, 6.4))
    axes.set_axis_off()
    fitted, hidden, seen = "#cfe6f5", "white", "#fbe3b0"
    boxes = {
        "a": (1.7, 5.2, "amplitudes $a_k(x)$\nlevels, latitude,\nsky fields, templates", fitted),
        "s": (4.5, 5.2, "seven Gaussian\nfields $s_k(x)$\n40° to 0.01°", hidden),
        "law": (
            7.3,
            5.2,
            "each catalogue's\nwidth $\\sigma_e$, tails $\\nu$,\nown share $f$",
            fitted,
        ),
        "errors": (10.3, 5.2, "each catalogue's\nerror scale, floor\nand outliers", fitted),
        "g": (3.1, 3.1, "Galactic foreground\n$\\phi_g(x_i)$\nat each source", hidden),
        "e": (7.3, 3.1, "extragalactic RM $\\phi_{e,i}$\nmostly shared\nwithin a host", hidden),
        "n": (10.3, 3.1, "noise $n_j$\nof each\nmeasurement", hidden),
        "y": (7.3, 1.2, "measured RM\n$y_j = \\phi_g + \\phi_e + n_j$", seen),
    }

    def box(x, y, text, colour, **style):
        frame = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": GREY}
        return axes.text(x, y, text, ha="center", va="center", bbox=frame, **style)

    drawn = {name: box(*parts, size=10.5) for name, parts in boxes.items()}
    for start, end in map(str.split, ("a g", "s g", "law e", "errors n", "g y", "e y", "n y")):
        patches = {"patchA": drawn[start].get_bbox_patch(), "patchB": drawn[end].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": "black", **patches}
        axes.annotate("", boxes[end][:2], boxes[start][:2], arrowprops=arrow)
    for place, key in enumerate(
        (("fitted", fitted), ("integrated out", hidden), ("observed", seen))
    ):
        box(1.2, 1.6 - 0.55 * place, *key, size=9)
    return figure
