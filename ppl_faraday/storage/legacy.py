"""What exists only to keep the files of earlier releases working.

Format 1, of release 0.1.0, has every model on a pixel grid. Format 2, of release 0.2.0, records
neither the multiscale model's priors nor the names of its latent sites. The chains of format 1 do
not say which of their variables to watch.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.dispersion import GAUSSIAN
from ppl_faraday.fitting.posterior import UnresolvedVariance
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.noise import NO_WIDTH
from ppl_faraday.multiscale.summary import INFLATION
from ppl_faraday.oppermann.predict import GridPosterior
from ppl_faraday.settings.model import Model, model_from_dict

if TYPE_CHECKING:
    import xarray as xr

#: That release's grid for Student's t: its widest spacing in log variance, and its points.
_SPACING, _POINTS = 0.9, np.arange(-3, 10)


#: The multiscale priors of format 2. They must stay as they are if the defaults change.
_FORMAT_2_PRIORS = {
    "level": 10.0,
    "level_spread": 2.5,
    "steps": (0.0, -0.3, -0.6, -0.6, -0.6, -0.6),
    "step_spreads": (0.6, 0.6, 0.3, 0.15, 0.1, 0.5),
    "first_falling_step": 4,
    "shallowest_step": -0.2,
    "step_rounding": 0.1,
    "further_bands": 3,
    "profile_spread": 1.0,
    "profile_scale": 3.0,
    "profile_stretch": 0.0,
    "template_spread": 0.5,
    "band_freedom": 0.3,
    "strengths": (0.2, 0.1),
    "strength_spreads": (0.6, 0.4),
    "tilt": 0.4,
    "pool": "white",
    "white_spreads": (1.5, 1.0),
    "floor_ratio": 0.1,
    "floor_ratio_spread": 2.0,
    "floor_knee": 1e15,
    "floor_growth": 2.0,
    "common_error_scale": 0.5,
    "outlier_weights": (0.05, 0.02, 0.01, 0.005, 0.005, 0.0001),
    "outlier_spreads": (1.5, 1.0),
    "white_share_spreads": (2.0, 2.0),
    "least_dof": 0.0,
    "dof_spreads": (1.0, 0.5),
    "extreme_odds": 0.002,
    "extreme_spreads": (1.5, 1.0),
    "largest_extreme_odds": 0.02,
    "paper_wild_factor": 0.1,
}


def saved_model(summary: dict[str, Any]) -> Model:
    """The model of a fit's summary, with the settings that its format left unsaid."""
    implied = {"dispersion": "paper", "multiscale_priors": _FORMAT_2_PRIORS}
    settings = summary["settings"]["model"]
    model = model_from_dict(implied | settings)
    return replace(model, count_twice=settings.get("count_twice", not model.multiscale))


def format_2_datasets(sources: int, sets: int, groups: int) -> dict[str, dict[str, Any]]:
    """The datasets that multiscale.hdf5 lacks in format 2, where each source is its own host."""
    none = np.zeros(sources)
    rows = {"primary": np.arange(sources), "host_prior": none, "known_host": none > 0}

    def unshared(size: int) -> dict[str, Any]:
        zeros = np.zeros((sets, size))
        return {"log_own_share": zeros, "log_noise_correlation": zeros + NO_WIDTH}

    return {
        "rows": rows | {"reach": none, "companions": np.zeros(0, int)},
        "catalogs": {"low_frequency": np.zeros(0, int)},
        "held": {"host_probability": none},
        "law": unshared(groups),
        "reference": unshared(1),
    }


def format_2_sites(
    model: Model, groups: int, templates: int, knots: int
) -> list[tuple[str, tuple[int, ...]]]:
    """The names and shapes of the latent sites in a vector of format 2, in its order."""

    def pooled(name: str, count: int, *shape: int) -> dict[str, tuple[int, ...]]:
        return {f"common_{name}": shape, name: (count, *shape)}

    sites = {"steps": (6,), "level": (), "profile": (21, 1), "profile_by_band": (21, 6)}
    sites |= {"template": (templates, 1), "template_by_band": (templates, 6), "knots": (knots,)}
    learned = model.noise == "learned"
    sites["common_white"] = ()
    if learned:
        sites |= {"white": (groups,), "floor_ratio": (groups,)} | pooled("classes", groups, 6)
    if model.extragalactic == "student":
        count = groups if learned else 1
        sites |= pooled("dof", count) | pooled("extreme", count)
    if learned:
        sites |= pooled("error_scale", groups) | pooled("white_share", groups)
    if knots:
        sites |= pooled("strength", 12, 2) | {"loading": (6,)}
    return [(f"{name}_raw", shape) for name, shape in sites.items() if 0 not in shape]


def completed_chains(groups: Mapping[str, "xr.Dataset"]) -> Mapping[str, "xr.Dataset"]:
    """The groups of a run, with what format 1 lacks worked out from its draws.

    That is the mean of log C_l in each octave of l, and the names of the variables to plot.
    """
    posterior = groups["posterior"]
    if posterior.attrs.get("format_version") != 1:
        return groups
    first_ell = 2 ** np.floor(np.log2(posterior["ell"])).astype(int)
    octaves = posterior["log_cl"].groupby(first_ell.rename("first_ell")).mean()
    posterior = posterior.assign(log_cl_octave=octaves.transpose("chain", "draw", "first_ell"))
    plotted = "sigma_e log_cl_octave" if groups["sources"]["vip"].any() else "log_cl_octave"
    return {**groups, "posterior": posterior.assign_attrs(plot_variables=plotted)}


def student_scales(dof: float) -> tuple[Floats, Floats]:
    """Student's t of scale 1 as a mixture of Gaussians: their variances and weights."""
    spacing = min(_SPACING, np.sqrt(2 / dof))
    factors = np.exp(spacing * _POINTS)
    log_weights = -0.5 * dof * (np.log(factors) + 1 / factors)
    weights = np.exp(log_weights - log_weights.max())
    return factors, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Format1Posterior(GridPosterior):
    """A fit on a grid with learned noise, a sky amplitude or Student's t.

    Attributes:
        catalogs: the summary's entries for them.
    """

    catalogs: list[dict[str, Any]]

    @property
    def _scales(self) -> tuple[Floats, Floats]:
        heavy = self.model.extragalactic == "student"
        return student_scales(self.model.priors.student_dof) if heavy else GAUSSIAN

    def scatter(self, rows: Catalog) -> ScaleMixture:
        """Each catalogue's learned law. A new one gets the mean over the untrusted ones."""
        if self.model.noise == "paper":
            return super().scatter(rows)
        keys = "error_scale", "error_floor"
        laws = {
            e["catalog"]: [*(e[k] for k in keys), *e["inflation_weights"]] for e in self.catalogs
        }
        untrusted = [laws[e["catalog"]] for e in self.catalogs if e["n_vip"] < e["n_sources"]]
        exact = [1.0, 0.0, *(INFLATION == 1)]
        pooled = np.mean(untrusted or [exact], axis=0)
        names, group = np.unique(rows.catalog, return_inverse=True)
        table = np.array([laws.get(name, pooled) for name in names], float)[group]
        if rows.vip is not None:
            table[rows.vip] = exact
        noise = (table[:, 0] * rows.rm_err) ** 2 + table[:, 1] ** 2
        noise = noise + np.outer(INFLATION - 1, self.model.priors.sip_unit(rows.rm_err))
        factors, chances = (values[:, None, None] for values in self._scales)
        variance = (noise + factors * self.sigma_e**2).reshape(-1, len(rows))
        weights = (chances * table[:, 2:].T).reshape(variance.shape)
        return ScaleMixture.of_weights(variance, weights)

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """As for the paper's model, with each row's fitted width of φ_e."""
        reduced = super().reduced(lmax)
        if self.model.extragalactic == "gaussian":
            return reduced
        factors = (self._column("phi_e_prior_std") / self.sigma_e) ** 2
        return reduced._replace(scales=self._scales, factors=factors)
