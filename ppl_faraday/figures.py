"""Every figure of the reports, as a function that returns a matplotlib Figure."""

from ppl_faraday.report.fit_figures import (
    convergence,
    eta_histogram,
    extragalactic_latitude,
    influence,
    profile,
    residuals,
    spectrum,
    variance_ratio,
)
from ppl_faraday.report.sky_figures import foreground_map, source_map, uncertainty_map
from ppl_faraday.report.split_figures import split_maps, split_scatter, split_sources, split_spectra

__all__ = [
    "convergence",
    "eta_histogram",
    "extragalactic_latitude",
    "foreground_map",
    "influence",
    "profile",
    "residuals",
    "source_map",
    "spectrum",
    "split_maps",
    "split_scatter",
    "split_sources",
    "split_spectra",
    "uncertainty_map",
    "variance_ratio",
]
