"""The one σ_e that a multiscale fit reports, although each catalogue has its own."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline

from ppl_faraday._stats import LIMIT, NO_SPREAD
from ppl_faraday._types import Floats
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import Rows

#: A catalogue of fewer sources does not count as the most precise, if there is a larger one.
_ENOUGH_SOURCES = 30

#: More sources than this tell the core from the tails, and the curvature serves.
_MOST_SOURCES = 2000

#: The changes of log σ_e and of the log degrees of freedom that are tried, and that a spline gives.
_TRIED, _FINE = (np.linspace(-2, 2, 25), np.linspace(-2, 2, 13)), np.linspace(-2, 2, 401)


class ReportedDispersion(NamedTuple):
    """σ_e of the trusted rows, pooled. Without any, the limit from the most precise catalogue.

    Attributes:
        weights: each group's part in it.
        draws: of σ_e, or for a limit of the white scatter √(σ_e² + floor²), which bounds it.
    """

    weights: Floats
    is_limit: bool
    draws: Floats

    @classmethod
    def of(cls, rows: Rows, laws: NoiseParameters, *, learned: bool) -> "ReportedDispersion":
        """From many draws of the law."""
        group, error, trusted = rows.described(rows.leader)
        weights = np.zeros(laws.log_sigma_e.shape[1])
        if trusted.any() or not learned:
            chosen = np.unique(group[trusted]) if learned else 0
            weights[chosen] = 1 / (laws.log_sigma_e[:, chosen].var(axis=0) + NO_SPREAD)
            weights /= weights.sum()
            return cls(weights, False, np.exp(laws.log_sigma_e @ weights))
        sizes = np.bincount(group)
        large = np.flatnonzero(sizes >= min(_ENOUGH_SOURCES, sizes.max()))
        best = min(large, key=lambda own: float(np.median(error[group == own])))
        weights[best] = 1
        return cls(weights, True, white_scatter(laws)[:, best])

    @property
    def value(self) -> float:
        """The posterior median, or the limit."""
        return float(np.quantile(self.draws, LIMIT if self.is_limit else 0.5))

    def interval(self, probability: float, others: Floats) -> list[float]:
        """The central interval, or for a limit the one from zero.

        Args:
            others: other draws of each group's log σ_e, whose interval it spans too.
        """
        if self.is_limit:
            return [0.0, float(np.quantile(self.draws, probability))]
        return spanning(probability, self.draws, np.exp(others @ self.weights)).tolist()

    def law(self, laws: NoiseParameters) -> NoiseParameters:
        """The law that stands behind it, as one group for each of several sets of parameters."""
        pooled = NoiseParameters(
            *(np.tensordot(self.weights, values, (0, 1))[:, None] for values in laws)
        )
        if self.is_limit:
            return pooled._replace(log_sigma_e=np.full_like(pooled.log_dof, np.log(self.value)))
        return pooled


def spanning(probability: float, *sets: Floats) -> Floats:
    """The outermost ends of the central intervals of some sets of draws."""
    ends = np.quantile(sets, [(1 - probability) / 2, (1 + probability) / 2], axis=1)
    return np.array([ends[0].min(axis=0), ends[1].max(axis=0)])


def white_scatter(law: NoiseParameters) -> Floats:
    """√(σ_e² + floor²)."""
    return np.hypot(np.exp(law.log_sigma_e), np.exp(law.log_floor))


def over_tails(rows: Rows, laws: NoiseParameters, mean: Floats, variance: Floats) -> Floats:
    """The draws of `laws.log_sigma_e`, made anew for each small catalogue of trusted rows.

    Args:
        mean, variance: the foreground at each source, as the other sources predict it.
    """
    found, (group, error, _) = laws.log_sigma_e.copy(), rows.described(rows.leader)
    residual, sizes = rows.rm[rows.leader] - mean, np.bincount(group, minlength=found.shape[1])
    trusted = np.bincount(rows.group, ~rows.trusted, len(sizes)) == 0
    for own in np.flatnonzero(trusted & (sizes > 0) & (sizes <= _MOST_SOURCES)):
        chosen = group == own
        share = _marginal(laws, int(own), residual[chosen], (variance + error**2)[chosen])
        ranks = (np.argsort(np.argsort(found[:, own])) + 0.5) / len(found)
        found[:, own] = found[:, own].mean() + np.interp(ranks, np.cumsum(share) - share / 2, _FINE)
    return found


def _marginal(laws: NoiseParameters, group: int, residual: Floats, variance: Floats) -> Floats:
    """The probability of each `_FINE` change. The prior is the law of an unseen catalogue."""
    centre, grid = NoiseParameters.of_table(laws.table()[:, group].mean(axis=0)), []
    dofs = centre.log_dof + _TRIED[1]
    for width in centre.log_sigma_e + _TRIED[0]:
        law = centre._replace(log_sigma_e=np.full(len(dofs), width), log_dof=dofs)
        classes = ScaleMixture(*(x[..., None] for x in law.extragalactic(slice(None), True)))
        rows = classes.widened(variance).log_density(residual)
        prior = _log_prior(width, laws.log_sigma_e) + _log_prior(dofs, laws.log_dof)
        grid.append(rows.sum(axis=1) + prior)
    fine = RectBivariateSpline(*_TRIED, grid)(_FINE, _FINE)
    share = np.exp(fine - fine.max()).sum(axis=1)
    return share / share.sum()


def _log_prior(values: Floats, draws: Floats) -> Floats:
    return -0.5 * ((values - draws[:, -1].mean()) / draws[:, -1].std()) ** 2
