"""Scale mixtures of Gaussians, which describe heavy tails and outliers.

`xp` is always NumPy or `jax.numpy`. `mixture_loops` has compiled twins of what a fit does most.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, erfinv, logsumexp

#: A log weight that counts as no weight, and keeps derivatives finite.
NEVER = -1e30


class ScaleMixture(NamedTuple):
    """For each row, the distribution p(x) = Σ_c w_c N(x; 0, v_c) over some classes c.

    The first class is the usual one.

    Attributes:
        variance, log_weight: v_c and log w_c, each of shape (classes, rows).
    """

    variance: Any
    log_weight: Any

    @classmethod
    def of_weights(cls, variance: Any, weights: Any) -> "ScaleMixture":
        """The mixture with plain weights, which may be zero, and may be the same for every row."""
        log_weight = np.log(weights, out=np.full_like(weights, NEVER), where=weights > 0)
        return cls(variance, np.broadcast_to(log_weight, variance.shape))

    def of_rows(self, rows: Any) -> "ScaleMixture":
        """The mixtures of some of the rows."""
        return ScaleMixture(self.variance[:, rows], self.log_weight[:, rows])

    def plus(self, noise: "ScaleMixture", xp: Any = np) -> "ScaleMixture":
        """The approximate distribution of x plus independent `noise`, whose classes are (u_d, n_d).

        The exact sum has a class for every pair (c, d). An unusual class of noise hides most of
        the classes of x, and a gradient's cost grows with their number. So beside such noise x
        keeps only its first class:

            p(y) = u_0 Σ_c w_c N(y; 0, v_c + n_0) + Σ_{d > 0} u_d N(y; 0, v_0 + n_d).
        """
        variance = self.variance + noise.variance[0], self.variance[0] + noise.variance[1:]
        log_weight = self.log_weight + noise.log_weight[0], noise.log_weight[1:]
        return ScaleMixture(xp.concatenate(variance), xp.concatenate(log_weight))

    def widened(self, variance: Any) -> "ScaleMixture":
        """The distribution of x plus an independent Gaussian of this `variance`."""
        return ScaleMixture(self.variance + variance, self.log_weight)

    def match_moments(self, value: Any, mean: Any, variance: Any, xp: Any = np) -> tuple[Any, Any]:
        """The Gaussian measurement that would teach as much about a field as `value` does.

        The field φ has the prior N(m, s), and the value is y = φ + x. With r = y − m, give each
        class the share q_c ∝ w_c N(r; 0, v_c + s) / (v_c + s). A Gaussian measurement of variance
        n = Σ q_c v_c moves the field's mean exactly as far as the mixture does. But it leaves too
        small a variance, since the class is not known. So its residual and its total variance
        n + s are both stretched by 1 + ε, which keeps the mean, where

            ε = r² Σ_c q_c (v_c − n)² / (v_c + s) / (n + s)².

        To first order in ε the posterior variance is then the mixture's too, as in expectation
        propagation, but it never exceeds s. A single class is left as it is.

        Args:
            value, mean, variance: y, m and s, each of shape (rows,).

        Returns:
            The measurement's variance n + ε (n + s), and its value y + ε r.
        """
        residual, precision = value - mean, 1 / (self.variance + variance)
        exponent = self.log_weight - 0.5 * precision * residual**2
        largest = xp.ceil(exponent.max(axis=0))  # rounded, so that it has no derivative
        share = xp.exp(exponent - largest) * xp.sqrt(precision) * precision
        total = share.sum(axis=0)
        noise = xp.sum(share * self.variance, axis=0) / total
        spread = xp.sum(share * precision * (self.variance - noise) ** 2, axis=0) / total
        stretch = spread * (residual / (noise + variance)) ** 2
        return noise + stretch * (noise + variance), value + stretch * residual

    def log_density(self, value: Any) -> Any:
        """log p(x) at each row's `value`."""
        terms = self.log_weight - 0.5 * (
            value**2 / self.variance + np.log(2 * np.pi * self.variance)
        )
        return logsumexp(terms, axis=0)

    def draw(self, rng: np.random.Generator) -> Any:
        """A random value for each row."""
        chosen = np.argmax(self.log_weight + rng.gumbel(size=self.variance.shape), axis=0)
        return rng.normal(0, np.sqrt(np.take_along_axis(self.variance, chosen[None], 0)[0]))

    def within(self, value: Any) -> Any:
        """The probability of lying closer to zero than `value`: Σ_c w_c erf(|value| / √(2 v_c))."""
        inside = erf(np.abs(value) / np.sqrt(2 * self.variance))
        return np.sum(np.exp(self.log_weight) * inside, axis=0)

    def half_width(self, probability: float) -> Any:
        """The h for which each row lies within ±h with this probability.

        `within` is concave in h. So Newton's method rises steadily to the answer from that of the
        narrowest class.
        """
        width = np.sqrt(2 * self.variance.min(axis=0)) * erfinv(probability)
        while np.any((shortfall := probability - self.within(width)) > 1e-9):
            width = width + shortfall / (2 * np.exp(self.log_density(width)))
        return width
