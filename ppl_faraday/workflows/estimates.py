"""From the converged parameters to the maps and the table of sources."""

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.empirical_bayes import EmpiricalBayes
from ppl_faraday.inference.mixture import OUTLYING
from ppl_faraday.inference.posterior import Extragalactic, PixelVariance, amplitude_inflation
from ppl_faraday.inference.state import State
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.results.tables import with_units


class Estimates:
    """The Gaussian posterior that the last state defines, solved exactly."""

    def __init__(self, solver: EmpiricalBayes, state: State) -> None:
        self.solver, self.state, rows = solver, state, solver.rows
        self.wiener = solver.filter(state)
        start = state.starts[0]
        self.mean = self.wiener.solve(self.wiener.merge(rows.rm), start=start)
        self.mixture = solver.mixture(state, self.wiener, self.mean)
        prior = np.full(len(rows.rm), state.sigma_e**2)
        if solver.student:
            prior = self.mixture.extragalactic
        residual = self.wiener.residual(rows.rm, self.mean)
        self.extragalactic = Extragalactic(self.wiener, residual, np.minimum(prior, state.variance))

    def foreground(self, pixels: PixelVariance) -> Foreground:
        """The maps, given the variance of s."""
        state, amplitude, variance = self.state, self.wiener.amplitude, pixels.variance
        subpixel: Floats | float = state.subpixel
        if sky := self.solver.sky:
            information = self.solver.measure_sky(state, self.wiener, self.mean)[1]
            spread = sky.variance(state.sky_prior, information, self.solver.seed)
            spread = sky.unabsorbed(spread, self.mixture)
            variance = variance * amplitude_inflation(pixels.noise_share, spread)
            subpixel = subpixel * np.exp(2 * spread)
        return Foreground(
            cl=state.cl,
            profile=amplitude,
            s=self.mean.field,
            phi=amplitude * self.mean.field,
            s_std=np.sqrt(variance),
            phi_std=amplitude * np.sqrt(variance),
            subpixel_std=amplitude * np.sqrt(subpixel) if self.solver.learned else None,
        )

    def sources(self, catalog: Catalog, foreground: Foreground) -> Table:
        """The table of sources.fits."""
        rows, state, mixture = self.solver.rows, self.state, self.mixture
        pixels, posterior = rows.sightlines.row_pixels, self.extragalactic
        trusted = rows.error**2 + state.sigma_e**2
        unit = np.where(rows.vip, trusted, self.solver.priors.sip_unit(rows.error))
        columns = {
            **{name: getattr(catalog, name) for name in ("l", "b", "rm", "rm_err", "catalog")},
            "vip": rows.vip,
            "eta": state.variance / unit,
            "phi_g": foreground.phi[pixels],
            "phi_g_std": foreground.phi_std[pixels],
            "phi_e": posterior.mean,
            "phi_e_std": posterior.std,
            **{name: getattr(catalog, name) for name in ("file", "row", "source_id")},
            "variance": state.variance,
            "phi_e_prior_std": np.sqrt(posterior.prior),
            "normalized_residual": mixture.residual / np.sqrt(mixture.predicted + trusted),
        }
        if foreground.subpixel_std is not None:
            columns["subpixel_std"] = foreground.subpixel_std[pixels]
            columns["outlier_probability"] = mixture.probabilities[OUTLYING].sum(axis=0)
        return with_units(columns)
