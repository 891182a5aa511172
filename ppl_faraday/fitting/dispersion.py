"""The likelihood of the extragalactic dispersion σ_e, as a function of u = log σ_e²."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.settings.priors import Priors

#: The range in which σ_e is sought, in rad/m².
SIGMA_E_RANGE = (0.01, 10_000.0)
U_RANGE = (2 * np.log(SIGMA_E_RANGE[0]), 2 * np.log(SIGMA_E_RANGE[1]))

#: The factors on σ_e² and their weights, for Gaussian φ_e.
GAUSSIAN = (np.ones(1), np.ones(1))
_PRECISION = 1e-7  # of u, far below any stopping limit

#: The shares of the way to the range's end at which an interval's end is sought. They grow, so
#: that the nearest crossing is found.
_PROBED = np.geomspace(1e-3, 1, 16)

_FARTHEST = 6  # in u: removing rows is followed over a factor of 20 in σ_e


def _root(function: Callable[[float], float], low: float, high: float, **options: float) -> float:
    from scipy.optimize import brentq  # which a query has no time to import

    return float(brentq(function, low, high, **options))


def effective_prior(
    residual: Floats, other: Floats, sigma_e: float, scales: tuple[Floats, Floats]
) -> Floats:
    """For each row, the variance of a Gaussian φ_e with the posterior mean of the mixture `scales`.

    Args:
        residual, other: as in `Curve`.
    """
    variance = scales[0][:, None] * sigma_e**2
    total = other + variance
    log_pull = np.log(scales[1])[:, None] - 0.5 * residual**2 / total - 1.5 * np.log(total)
    pull = np.exp(log_pull - log_pull.max(axis=0))
    return np.sum(pull * variance, axis=0) / pull.sum(axis=0)


@dataclass(frozen=True)
class DispersionLikelihood:
    """The VIP rows' log likelihood, each row against its prediction from the others.

    Its slope is that of the joint likelihood where the predictions were made, so an
    iteration that maximises it stops at the joint maximum.

    Attributes:
        residual: each VIP row's RM less its prediction.
        other: that residual's variance apart from φ_e.
        scales: the distribution of φ_e, as in `GAUSSIAN`.
        tilt: the derivative by σ_e² that other terms add.
    """

    residual: Floats
    other: Floats
    priors: Priors
    scales: tuple[Floats, Floats] = GAUSSIAN
    tilt: float = 0.0

    def _rows(self, u: float) -> tuple[Floats, Floats]:
        """Each row's log likelihood and its slope."""
        factors, weights = self.scales
        extragalactic = factors[:, None] * np.exp(u)
        total = self.other + extragalactic
        squares = self.residual**2 / total
        terms = np.log(weights)[:, None] - 0.5 * (squares + np.log(total))
        values = np.logaddexp.reduce(terms, axis=0)
        slopes = np.exp(terms - values) * 0.5 * (squares - 1) * extragalactic / total
        return values, slopes.sum(axis=0)

    def _cutoff(self, u: float) -> float:
        return self.priors.eta_e_r * self.priors.sigma_e**2 * np.exp(-u)

    def value(self, u: float) -> float:
        """The log density, up to a constant."""
        others = self.tilt * np.exp(u) + (1 - self.priors.eta_e_beta) * u - self._cutoff(u)
        return float(self._rows(u)[0].sum() + others)

    def slope(self, u: float) -> float:
        """Its derivative."""
        others = self.tilt * np.exp(u) + 1 - self.priors.eta_e_beta + self._cutoff(u)
        return float(self._rows(u)[1].sum() + others)

    def peak(self, u: float, reach: float = 2.0) -> float:
        """The maximum uphill of `u`, at most `reach` away."""
        uphill = np.sign(self.slope(u))
        limit = float(np.clip(u + uphill * reach, *U_RANGE))
        if limit == u or np.sign(self.slope(limit)) == uphill:
            return limit
        return _root(self.slope, u, limit, xtol=_PRECISION)

    def untilted(self) -> "DispersionLikelihood":
        """The curve of the VIP rows alone."""
        return replace(self, tilt=0.0)

    def centred(self, sigma_e: float) -> "DispersionLikelihood":
        """The curve tilted to peak at `sigma_e`, which takes up the solver's tolerance."""
        return replace(self, tilt=self.tilt - self.slope(2 * np.log(sigma_e)) / sigma_e**2)

    def interval(self, sigma_e: float, sigmas: float = 1.0) -> tuple[float, float]:
        """Where the log density has fallen by sigmas² / 2; else the end of the range."""
        u = 2 * np.log(sigma_e)
        level = self.value(u) - sigmas**2 / 2
        ends = []
        for limit in U_RANGE:
            path = u + (limit - u) * _PROBED
            end = next((x for x in path if self.value(x) < level), None)
            ends.append(limit if end is None else _root(lambda x: self.value(x) - level, u, end))
        return float(np.exp(ends[0] / 2)), float(np.exp(ends[1] / 2))

    def most_influential(self, sigma_e: float, count: int) -> Ints:
        """The rows that pull hardest on σ_e, hardest first."""
        return np.argsort(-np.abs(self._rows(2 * np.log(sigma_e))[1]), kind="stable")[:count]

    def sigma_e_without(self, rows: Ints, sigma_e: float) -> float:
        """The peak without those rows, the others' predictions staying as they are."""
        keep: Mask = np.ones(len(self.residual), bool)
        keep[rows] = False
        rest = replace(self, residual=self.residual[keep], other=self.other[keep])
        return float(np.exp(rest.peak(2 * np.log(sigma_e), reach=_FARTHEST) / 2))
