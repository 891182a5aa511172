"""The likelihood of the extragalactic dispersion σ_e, as a function of u = log σ_e².

Only trusted (VIP) rows measure σ_e, since for the others a wider φ_e cannot be told from larger
errors. The curve gives the estimate, its interval, and the rows on which it rests most.
"""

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

#: The shares of the way to the range's end at which an interval's end is sought. They grow, so
#: that the nearest crossing is found.
_PROBED = np.geomspace(1e-3, 1, 16)


@dataclass(frozen=True)
class DispersionLikelihood:
    """The VIP rows' log likelihood of σ_e, each row against its prediction from the others.

    With x_i the residual and v_i its other variance, the curve in u = log σ_e² is

        Σ_i log Σ_k w_k N(x_i; 0, v_i + f_k σ_e²) + tilt σ_e² + (1 − β_e) u − r_e σ_0² / σ_e².

    The last two terms are the prior on η_e = σ_e² / σ_0² (Oppermann et al. 2015, equation 30),
    which is flat by default. The slope is that of the joint likelihood at the σ_e with which the
    predictions were made, so an iteration that maximises the curve stops at the joint maximum.

    Attributes:
        residual: each VIP row's RM less its prediction, shape (rows,).
        other: that residual's variance apart from φ_e: the noise's plus the prediction's.
        scales: φ_e as a mixture of Gaussians: the factors f_k on σ_e², and their weights w_k.
        tilt: the derivative by σ_e² that other terms add, such as the paper's for the SIP rows.
    """

    residual: Floats
    other: Floats
    priors: Priors
    scales: tuple[Floats, Floats] = GAUSSIAN
    tilt: float = 0.0

    def _row_terms(self, u: float) -> tuple[Floats, Floats]:
        """Each row's log likelihood, and its derivative by u; both have shape (rows,).

        A component with the variance E for φ_e and T in total has the derivative
        (x² / T − 1) E / (2 T). A row's is the mean of those under the components' posterior.
        """
        factors, weights = self.scales
        extragalactic = factors[:, None] * np.exp(u)
        total = self.other + extragalactic
        squares = self.residual**2 / total
        terms = np.log(weights)[:, None] - 0.5 * (squares + np.log(total))
        values = np.logaddexp.reduce(terms, axis=0)
        slopes = np.exp(terms - values) * 0.5 * (squares - 1) * extragalactic / total
        return values, slopes.sum(axis=0)

    def _cutoff(self, u: float) -> float:
        """r_e / η_e, the exponent of the prior."""
        return self.priors.eta_e_r * self.priors.sigma_e**2 * np.exp(-u)

    def value(self, u: float) -> float:
        """The log density, up to a constant."""
        others = self.tilt * np.exp(u) + (1 - self.priors.eta_e_beta) * u - self._cutoff(u)
        return float(self._row_terms(u)[0].sum() + others)

    def slope(self, u: float) -> float:
        """The derivative of `value` by u."""
        others = self.tilt * np.exp(u) + 1 - self.priors.eta_e_beta + self._cutoff(u)
        return float(self._row_terms(u)[1].sum() + others)

    def peak(self, u: float, reach: float = 2.0) -> float:
        """The u of the maximum that lies uphill of `u`, at most `reach` away."""
        uphill = np.sign(self.slope(u))
        limit = float(np.clip(u + uphill * reach, *U_RANGE))
        if limit == u or np.sign(self.slope(limit)) == uphill:
            return limit
        return _root(self.slope, u, limit, xtol=1e-7)  # far below any stopping limit

    def untilted(self) -> "DispersionLikelihood":
        """The curve of the VIP rows alone."""
        return replace(self, tilt=0.0)

    def centred(self, sigma_e: float) -> "DispersionLikelihood":
        """The curve tilted to peak at `sigma_e`, which takes up the solver's tolerance."""
        return replace(self, tilt=self.tilt - self.slope(2 * np.log(sigma_e)) / sigma_e**2)

    def interval(self, sigma_e: float, sigmas: float = 1.0) -> tuple[float, float]:
        """The likelihood-ratio interval of σ_e about its peak `sigma_e`.

        Each end is where the log density has fallen by sigmas² / 2, or else the end of the range.
        """
        u = 2 * np.log(sigma_e)
        level = self.value(u) - sigmas**2 / 2
        ends = []
        for limit in U_RANGE:
            path = u + (limit - u) * _PROBED
            end = next((x for x in path if self.value(x) < level), None)
            ends.append(limit if end is None else _root(lambda x: self.value(x) - level, u, end))
        return float(np.exp(ends[0] / 2)), float(np.exp(ends[1] / 2))

    def most_influential(self, sigma_e: float, count: int) -> Ints:
        """The `count` rows whose log likelihoods are steepest at `sigma_e`, steepest first."""
        return np.argsort(-np.abs(self._row_terms(2 * np.log(sigma_e))[1]), kind="stable")[:count]

    def sigma_e_without(self, rows: Ints, sigma_e: float) -> float:
        """The σ_e at the peak without those rows, the others' predictions staying as they are."""
        keep: Mask = np.ones(len(self.residual), bool)
        keep[rows] = False
        rest = replace(self, residual=self.residual[keep], other=self.other[keep])
        # A reach of 6 in u follows σ_e over a factor of 20.
        return float(np.exp(rest.peak(2 * np.log(sigma_e), reach=6) / 2))


def effective_prior(
    residual: Floats, other: Floats, sigma_e: float, scales: tuple[Floats, Floats]
) -> Floats:
    """For each row, the variance of the Gaussian prior on φ_e that stands in for a mixture.

    Under either prior φ_e has the same posterior mean. With the components' weights w_k, variances
    E_k = f_k σ_e² and totals T_k = other + E_k, that variance is

        Σ_k a_k E_k / Σ_k a_k,    a_k = w_k T_k^(−3/2) exp(−residual² / (2 T_k)).

    Args:
        residual, other, scales: as in `DispersionLikelihood`. The result has shape (rows,).
    """
    variance = scales[0][:, None] * sigma_e**2
    total = other + variance
    log_weight = np.log(scales[1])[:, None] - 0.5 * residual**2 / total - 1.5 * np.log(total)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    return np.sum(weight * variance, axis=0) / weight.sum(axis=0)


def _root(function: Callable[[float], float], low: float, high: float, **options: float) -> float:
    """The zero of a function that changes sign between two points, by Brent's method."""
    from scipy.optimize import brentq  # which a query has no time to import

    return float(brentq(function, low, high, **options))
