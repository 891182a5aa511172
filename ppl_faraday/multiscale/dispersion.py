"""The one σ_e that a multiscale fit reports, although each catalogue has its own."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import LIMIT, NO_SPREAD
from ppl_faraday._types import Floats
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.noise import NoiseParameters, student_mixture
from ppl_faraday.multiscale.problem import Rows

#: The changes of log σ_e at which `over_tails` has its density.
_FINE = np.linspace(-2, 2, 401)


class ReportedDispersion(NamedTuple):
    """σ_e of the trusted rows, pooled. Without any, the limit from the most precise catalogue.

    Attributes:
        weights: each group's weight in log σ_e, which is its inverse posterior variance.
        draws: of σ_e, or for a limit of the white scatter √(σ_e² + floor²), which bounds it.
    """

    weights: Floats
    is_limit: bool
    draws: Floats

    @classmethod
    def of(cls, rows: Rows, draws: NoiseParameters, *, learned: bool) -> "ReportedDispersion":
        """From many draws of the noise parameters, which are `learned` or the paper's."""
        group, error, trusted = rows.noise_columns(rows.best_row)
        weights = np.zeros(draws.log_sigma_e.shape[1])
        if trusted.any() or not learned:
            chosen = np.unique(group[trusted]) if learned else 0
            weights[chosen] = 1 / (draws.log_sigma_e[:, chosen].var(axis=0) + NO_SPREAD)
            weights /= weights.sum()
            return cls(weights, False, np.exp(draws.log_sigma_e @ weights))
        sizes = np.bincount(group)
        large = np.flatnonzero(sizes >= min(30, sizes.max()))  # a smaller one sets no useful limit
        most_precise = min(large, key=lambda number: float(np.median(error[group == number])))
        weights[most_precise] = 1
        return cls(weights, True, white_scatter(draws)[:, most_precise])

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

    def reference(self, sets: NoiseParameters) -> NoiseParameters:
        """The parameters that stand behind it, as one group for each of several sets."""
        pooled = NoiseParameters._make(np.tensordot(self.weights, x, (0, 1))[:, None] for x in sets)
        if self.is_limit:
            return pooled._replace(log_sigma_e=np.full_like(pooled.log_dof, np.log(self.value)))
        return pooled


def spanning(probability: float, *sets: Floats) -> Floats:
    """The outermost ends of the central intervals of some sets of draws."""
    ends = np.quantile(sets, [(1 - probability) / 2, (1 + probability) / 2], axis=1)
    return np.array([ends[0].min(axis=0), ends[1].max(axis=0)])


def white_scatter(noise: NoiseParameters) -> Floats:
    """√(σ_e² + floor²)."""
    return np.hypot(np.exp(noise.log_sigma_e), np.exp(noise.log_floor))


def over_tails(rows: Rows, draws: NoiseParameters, mean: Floats, variance: Floats) -> Floats:
    """Draws of log σ_e, with the tails' shape integrated out for each small trusted catalogue.

    A narrow core with heavy tails can fit up to 2,000 sources as well as a wide core with lighter
    ones. The likelihood is then flat over a factor of three in σ_e, with ripples, and the curvature
    at the fit's point sees one ripple. So it is mapped on a grid instead.

    Args:
        mean, variance: the foreground at each source, as the other sources predict it.

    Returns:
        The draws in their old order of size; shape (draws, groups).
    """
    logs, (group, error, _) = draws.log_sigma_e.copy(), rows.noise_columns(rows.best_row)
    residual, sizes = rows.rm[rows.best_row] - mean, np.bincount(group, minlength=logs.shape[1])
    trusted = np.bincount(rows.group, ~rows.trusted, len(sizes)) == 0
    for number in np.flatnonzero(trusted & (sizes > 0) & (sizes <= 2000)):
        chosen = group == number
        mass = _marginal(draws, int(number), residual[chosen], (variance + error**2)[chosen])
        ranks = (np.argsort(np.argsort(logs[:, number])) + 0.5) / len(logs)
        changes = np.interp(ranks, np.cumsum(mass) - mass / 2, _FINE)
        logs[:, number] = logs[:, number].mean() + changes
    return logs


def _marginal(draws: NoiseParameters, group: int, residual: Floats, variance: Floats) -> Floats:
    """The probability of each `_FINE` change of log σ_e, summed over the degrees of freedom.

    The prior is a Gaussian fitted to the draws of a catalogue that is not in the fit.
    """
    from scipy.interpolate import RectBivariateSpline  # which a query has no time to import

    def log_prior(values: Floats, of_groups: Floats) -> Floats:
        return -0.5 * ((values - of_groups[:, -1].mean()) / of_groups[:, -1].std()) ** 2

    centre = NoiseParameters.of_table(draws.table()[:, group].mean(axis=0))
    changes, grid = (np.linspace(-2, 2, 25), np.linspace(-2, 2, 13)), []
    log_dof = centre.log_dof + changes[1]
    for log_sigma_e in centre.log_sigma_e + changes[0]:
        mixture = student_mixture(log_sigma_e, log_dof, centre.log_extreme)
        rows = ScaleMixture._make(x[..., None] for x in mixture).widened(variance)
        prior = log_prior(log_sigma_e, draws.log_sigma_e) + log_prior(log_dof, draws.log_dof)
        grid.append(rows.log_density(residual).sum(axis=1) + prior)
    fine = RectBivariateSpline(*changes, grid)(_FINE, _FINE)
    mass = np.exp(fine - fine.max()).sum(axis=1)
    return mass / mass.sum()
