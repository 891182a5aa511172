"""Every figure of the reports, as a function that returns a matplotlib Figure."""

from ppl_faraday.report.field_figures import amplitude_scales, dense_field
from ppl_faraday.report.fit_figures import (
    convergence,
    eta_histogram,
    extragalactic_latitude,
    influence,
    profile,
    residuals,
    spectrum,
    survey_calibration,
    variance_ratio,
)
from ppl_faraday.report.mcmc_figures import (
    band_levels,
    chain_energy,
    chain_ranks,
    eta_changes,
    map_changes,
    predictive_check,
    sigma_e_posterior,
    source_changes,
    spectrum_bands,
)
from ppl_faraday.report.pair_figures import pair_statistics
from ppl_faraday.report.population_figures import (
    population_latitudes,
    population_law,
    population_residuals,
)
from ppl_faraday.report.sky_figures import foreground_map, source_map, uncertainty_map
from ppl_faraday.report.split_figures import split_maps, split_scatter, split_sources, split_spectra
from ppl_faraday.report.stack_figures import stack_null, stack_profile, stack_sky
from ppl_faraday.report.survey_figures import residual_trends, tile_offsets

__all__ = [
    "amplitude_scales",
    "band_levels",
    "chain_energy",
    "chain_ranks",
    "convergence",
    "dense_field",
    "eta_changes",
    "eta_histogram",
    "extragalactic_latitude",
    "foreground_map",
    "influence",
    "map_changes",
    "pair_statistics",
    "population_latitudes",
    "population_law",
    "population_residuals",
    "predictive_check",
    "profile",
    "residual_trends",
    "residuals",
    "sigma_e_posterior",
    "source_changes",
    "source_map",
    "spectrum",
    "spectrum_bands",
    "split_maps",
    "split_scatter",
    "split_sources",
    "split_spectra",
    "stack_null",
    "stack_profile",
    "stack_sky",
    "survey_calibration",
    "tile_offsets",
    "uncertainty_map",
    "variance_ratio",
]
