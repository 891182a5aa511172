"""The ranks of simulation-based calibration (Talts et al. 2018): their test and their plot."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ppl_faraday.report.style import BLUE, GREY, new_figure

#: The draws that a truth is ranked among, the bins of those ranks, and the level of the whole test.
KEPT, BINS, LEVEL = 99, 10, 0.01


def histogram(ranks: list[int]) -> np.ndarray:
    """The counts of ranks 0 to KEPT in equal bins."""
    return np.histogram(ranks, BINS, (0, KEPT + 1))[0]


def uniformity(ranks: dict[str, list[int]]) -> dict[str, Any]:
    """A χ² test of each quantity's ranks, and whether they all pass."""
    p_values = {name: float(stats.chisquare(histogram(own)).pvalue) for name, own in ranks.items()}
    return {"p_values": p_values, "uniform": min(p_values.values()) > LEVEL / len(ranks)}


def rank_plots(result: dict[str, Any]) -> Figure:
    """Each quantity's ranks, over the range that holds a uniform bin 99 times in 100."""
    rows = -(-len(result["ranks"]) // 4)
    figure, panels = new_figure(rows, 4, size=(3, 2.2), sharex=True, sharey=True)
    band = stats.binom.interval(0.99, result["replicates"], 1 / BINS)
    for axes, (name, ranks) in zip(panels.flat, result["ranks"].items(), strict=False):
        axes.axhspan(*band, color=GREY, alpha=0.2, lw=0)
        axes.stairs(histogram(ranks), np.linspace(0, KEPT + 1, BINS + 1), color=BLUE, lw=1.5)
        axes.set_title(f"{name} (p = {result['p_values'][name]:.2g})", size=10)
    for axes in panels.flat[len(result["ranks"]) :]:
        axes.remove()
    figure.supxlabel("rank of the truth among the draws")
    figure.supylabel("replicates")
    return figure


def print_ranks(replicates: Any, picture: str) -> None:
    """Gather (ranks, divergences) of each replicate, print their test, and save their plot."""
    found = []
    for own in replicates:
        found.append(own)
        print(len(found), *own, flush=True)
    ranks = {name: [own[name] for own, _ in found] for name in found[0][0]}
    result = {"replicates": len(found), "ranks": ranks, **uniformity(ranks)}
    for name, own in ranks.items():
        inside = np.mean(np.abs(np.array(own) - KEPT / 2) < 0.34 * (KEPT + 1))
        print(f"{name}: p = {result['p_values'][name]:.3f}, {inside:.0%} within the 68% interval")
    print(f"uniform: {result['uniform']}; divergences: {sum(count for _, count in found)}")
    rank_plots(result).savefig(picture)
