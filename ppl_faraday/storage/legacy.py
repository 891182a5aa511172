"""What exists only to keep the names and files of release 0.1.0 working.

That release fitted every model on a pixel grid. Its results in format 1 answer as they did, and
a multiscale fit fills in the summary's keys that described them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.dispersion import GAUSSIAN, effective_prior
from ppl_faraday.fitting.posterior import UnresolvedVariance
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.summary import INFLATION
from ppl_faraday.oppermann.predict import GridPosterior

#: That release's grid for Student's t: its widest spacing in log variance, and its points.
_SPACING, _POINTS = 0.9, np.arange(-3, 10)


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

    def prior(self, new: Catalog) -> Floats:
        """With heavy tails, the Gaussian that gives their posterior mean."""
        phi, std = self.at(new.l, new.b)
        return effective_prior(new.rm - phi, std**2 + new.rm_err**2, self.sigma_e, self._scales)

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """As for the paper's model, with each row's fitted width of φ_e."""
        reduced = super().reduced(lmax)
        if self.model.extragalactic == "gaussian":
            return reduced
        factors = (self._column("phi_e_prior_std") / self.sigma_e) ** 2
        return reduced._replace(scales=self._scales, factors=factors)
