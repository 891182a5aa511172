"""What exists only to keep the files of earlier releases working.

Format 1, of release 0.1.0, has every model on a pixel grid, and its chains do not say which of
their variables to watch. Format 2, of release 0.2.0, has no hosts. It and format 3, of release
0.3.0, have other classes of noise and other priors. Such a fit answers as it did, and new work on
it first fits its rows again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.dispersion import GAUSSIAN
from ppl_faraday.fitting.posterior import UnresolvedVariance
from ppl_faraday.kernels.factored import FactoredMixture, Term
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.multiscale.parts.noise import Measurements, NoiseParameters
from ppl_faraday.multiscale.parts.rows import NoiseGroups, Rows
from ppl_faraday.multiscale.parts.surveys import Conditions
from ppl_faraday.multiscale.results.summary import INFLATION
from ppl_faraday.oppermann.predict import GridPosterior
from ppl_faraday.settings.model import Model, model_from_dict
from ppl_faraday.settings.priors import MultiscalePriors, Priors

if TYPE_CHECKING:
    import xarray as xr

#: That release's grid for Student's t: its widest spacing in log variance, and its points.
_SPACING, _POINTS = 0.9, np.arange(-3, 10)


def saved_model(summary: dict[str, Any]) -> Model:
    """The model of a fit's summary, with the settings that its format left unsaid.

    A fit before format 4 keeps those of its priors that today's model still has.
    """
    settings = {"dispersion": "paper"} | summary["settings"]["model"]
    if summary["format_version"] < 4:
        for table, kind in ("priors", Priors), ("multiscale_priors", MultiscalePriors):
            names = {field.name for field in fields(kind)} - {"outlier_weights"}
            settings[table] = {k: v for k, v in settings.get(table, {}).items() if k in names}
    model = model_from_dict(settings)
    return replace(model, count_twice=settings.get("count_twice", not model.multiscale))


def datasets_lacking(version: int, file: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The datasets that multiscale.hdf5 lacks in an earlier format, by group.

    Before format 4 no row has an offset, a step or a gap. In format 2 each source is its own host.
    """
    if version >= 4:
        return {}
    sources, names = len(file["rows/vectors"]), file["catalogs/names"][()]
    none, zero = np.zeros(0, int), np.zeros(len(names))
    certain = {"root": np.zeros((0, 0)), "entries": none, "columns": none}
    certain["starts"] = np.zeros(sources + 1, int)
    datasets: dict[str, dict[str, Any]] = {
        "conditions": Conditions.plain(len(file["rows/rm"]))._asdict(),
        "offsets": certain | {"values": np.zeros((len(file["law/log_sigma_e"]), 0))},
        "wraps": certain,
        "surveys": {
            "names": names,
            "groups": np.full(len(names), -1),
            "step": zero,
            "gap": np.zeros((len(names), 2)),
            "polarisation": zero + np.nan,
            "has_tiles": zero > 0,
            "held": np.zeros((len(names), 3)),
            "tiles": names[:0],
            "tile_catalog": none,
        },
    }
    if version == 2:
        datasets["rows"] = Rows.unlinked(sources)
        datasets["catalogs"] = {"low_frequency": none}
        datasets["held"] = {"host_probability": np.zeros(sources)}
    return datasets


@dataclass(frozen=True, eq=False, kw_only=True)
class _SevenClasses(NoiseParameters):
    """The noise of formats 2 and 3, whose outliers also multiply a share of σ_e² + floor²."""

    log_white_share: Any

    def noise(self, rows: Measurements, xp: Any = np) -> FactoredMixture:
        """The distribution of each row's noise."""
        white = np.exp(2 * self.log_sigma_e) + np.exp(2 * self.log_floor)
        unit = np.exp(2 * self.log_error_scale)[rows.group] * rows.error**2
        unit += (np.exp(self.log_white_share) * white)[rows.group]
        terms = (
            Term(1.0, self.usual_variance(rows)),
            Term(np.array([0.0, 3, 15, 63, 255, 0, 0])[:, None], unit),
            Term(np.array([0.0, 0, 0, 0, 0, 400, 4000])[:, None] ** 2, 1.0),
        )
        return FactoredMixture(self._kind(rows), self._log_class_weights(np), terms)


def earlier_noise(stored: dict[str, Any]) -> NoiseParameters | None:
    """The parameters of the noise, if they were fitted before format 4."""
    if "log_white_share" not in stored:
        return None
    if "log_weights" in stored:
        stored["log_outlier_shares"] = stored.pop("log_weights")[..., 1:]
    return _SevenClasses(**stored)


class _ByTrust(NoiseGroups):
    """The groups of bands under the paper's noise: the trusted rows, and all others."""

    def of(self, names: np.ndarray, trusted: Mask) -> Ints:
        """The groups of some rows."""
        return np.where(trusted, 0, 1)


def earlier_groups(groups: NoiseGroups, model: Model) -> NoiseGroups:
    """The groups of a fit, which before format 4 could have the paper's noise."""
    return _ByTrust(**vars(groups)) if model.noise == "paper" else groups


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

    def scatter(self, rows: Catalog) -> Mixture:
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
        return Mixture.of_weights(variance, weights)

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """As for the paper's model, with each row's fitted width of φ_e."""
        reduced = super().reduced(lmax)
        if self.model.extragalactic == "gaussian":
            return reduced
        factors = (self._column("phi_e_prior_std") / self.sigma_e) ** 2
        return reduced._replace(scales=self._scales, factors=factors)
