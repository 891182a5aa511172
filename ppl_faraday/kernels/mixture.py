"""Scale mixtures."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, logsumexp

#: A log weight that counts as no weight, and keeps derivatives finite.
NEVER = -1e30


class ScaleMixture(NamedTuple):
    """For each row a mixture of zero-mean Gaussians; shape (classes, rows), the usual one first."""

    variance: Any
    log_weight: Any

    @classmethod
    def of_weights(cls, variance: Any, weights: Any) -> "ScaleMixture":
        """From plain weights, which may be zero, and may be the same for every row."""
        log_weight = np.log(weights, out=np.full_like(weights, NEVER), where=weights > 0)
        return cls(variance, np.broadcast_to(log_weight, variance.shape))

    def plus(self, noise: "ScaleMixture", xp: Any = np) -> "ScaleMixture":
        """The law with `noise` added. Beside an unusual class of noise, only the first remains.

        That class hides most of the others, and their number is what a gradient costs.
        """
        variance = self.variance + noise.variance[0], self.variance[0] + noise.variance[1:]
        log_weight = self.log_weight + noise.log_weight[0], noise.log_weight[1:]
        return ScaleMixture(xp.concatenate(variance), xp.concatenate(log_weight))

    def widened(self, variance: Any) -> "ScaleMixture":
        """The law with a Gaussian of `variance` added."""
        return ScaleMixture(self.variance + variance, self.log_weight)

    def as_neighbour(self, value: Any, mean: Any, variance: Any, xp: Any = np) -> tuple[Any, Any]:
        """The variance and value of a Gaussian measurement that would teach what `value` does.

        Given the field's `mean` and `variance` beforehand, it moves that mean exactly as far as
        the mixture does. To first order it leaves the same variance too, but never more than
        there was. For a single class nothing changes.
        """
        residual, precision = value - mean, 1 / (self.variance + variance)
        exponent = self.log_weight - 0.5 * precision * residual**2
        largest = xp.ceil(exponent.max(axis=0))  # rounded, so that it has no derivative
        share = xp.exp(exponent - largest) * xp.sqrt(precision) * precision
        total = share.sum(axis=0)
        noise = xp.sum(share * self.variance, axis=0) / total
        # The mean precision less that of the mean variance, in a form in which nothing cancels.
        spread = xp.sum(share * precision * (self.variance - noise) ** 2, axis=0) / total
        doubt = spread * (residual / (noise + variance)) ** 2
        return noise + doubt * (noise + variance), value + doubt * residual

    def log_density(self, value: Any) -> Any:
        """The log density of each row's `value`."""
        terms = self.log_weight - 0.5 * (
            value**2 / self.variance + np.log(2 * np.pi * self.variance)
        )
        return logsumexp(terms, axis=0)

    def draw(self, rng: np.random.Generator) -> Any:
        """A value for each row."""
        chosen = np.argmax(self.log_weight + rng.gumbel(size=self.variance.shape), axis=0)
        return rng.normal(0, np.sqrt(np.take_along_axis(self.variance, chosen[None], 0)[0]))

    def within(self, value: Any) -> Any:
        """The probability of lying closer to zero than `value`."""
        inside = erf(np.abs(value) / np.sqrt(2 * self.variance))
        return np.sum(np.exp(self.log_weight) * inside, axis=0)
