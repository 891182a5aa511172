"""Rows whose variance is one of several values: inflated errors, and heavy-tailed φ_e.

Each row is judged by its leave-one-out residual, which its own variance does not affect.
"""

from dataclasses import dataclass

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.models.priors import Priors

#: The grid of factors. Factor f adds (f − 1)(σ_i² + σ_0²) to a SIP row's variance.
INFLATION = 4.0 ** np.arange(8)

#: Which factors count as outliers: those that make the error at least four times as large.
OUTLYING = INFLATION >= 16

#: The weights that the pooled distribution starts from.
FIRST_INFLATION = np.array([0.87, 0.06, 0.03, 0.02, 0.01, 0.005, 0.003, 0.002])


class Mixture:
    """Each row's posterior over its possible variances.

    Args:
        residual, predicted: the leave-one-out residual and its prediction's variance, (rows,).
        extragalactic, scale_weights: the possible variances of φ_e and their weights, (J,).
        noise, noise_weights: the possible remaining variances and their weights, (K, rows).
    """

    def __init__(
        self,
        residual: Floats,
        predicted: Floats,
        extragalactic: Floats,
        scale_weights: Floats,
        noise: Floats,
        noise_weights: Floats,
    ) -> None:
        self.residual, self.predicted = residual, predicted
        self._extragalactic = extragalactic[:, None, None]
        self._inverse = 1 / (predicted + noise + self._extragalactic)
        exponent = -0.5 * residual**2 * self._inverse
        exponent = np.where(noise_weights > 0, exponent, -np.inf)
        density = np.exp(exponent - exponent.max(axis=(0, 1))) * np.sqrt(self._inverse)
        density *= scale_weights[:, None, None]
        self.likelihood = density.sum(axis=0)
        density *= noise_weights
        self._posterior = density / density.sum(axis=(0, 1))
        self.precision = self._mean(self._inverse)
        self.square_precision = self._mean(self._inverse**2)

    def _mean(self, values: Floats) -> Floats:
        return np.einsum("jkn,jkn->n", self._posterior, values)

    @property
    def probabilities(self) -> Floats:
        """The posterior over the noise grid, shape (K, rows)."""
        return self._posterior.sum(axis=0)

    @property
    def variance(self) -> Floats:
        """The one variance with which a Gaussian row pulls on the map as the mixture does."""
        return 1 / self.precision - self.predicted

    @property
    def extragalactic(self) -> Floats:
        """The one prior variance of φ_e that gives the mixture's posterior mean."""
        return self._mean(self._extragalactic * self._inverse) / self.precision

    @property
    def doubt(self) -> Floats:
        """By how much that Gaussian row overstates the log likelihood's curvature."""
        return self.residual**2 * (self.square_precision - self.precision**2)

    @property
    def score(self) -> Floats:
        """The log likelihood's derivative by a variance added to the row.

        The information on that variance is at most `square_precision / 2`.
        """
        return 0.5 * (self.residual**2 * self.square_precision - self.precision)


@dataclass(frozen=True)
class Catalogues:
    """The SIP rows' catalogues, whose noise is learned one by one, and pooled."""

    group: Ints
    count: int
    priors: Priors

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.group, values, self.count), float)

    def update_inflation(self, weights: Floats, likelihood: Floats) -> Floats:
        """Expectation-maximisation of the weights (catalogues, K) given `likelihood` (K, rows)."""
        order = np.argsort(self.group, kind="stable")
        sizes = np.bincount(self.group, minlength=self.count)
        blocks = np.split(likelihood.T[order], np.cumsum(sizes)[:-1])
        pooling = self.priors.pooling_rows
        for _ in range(30):
            counts = np.array(
                [w * ((1 / (block @ w)) @ block) for w, block in zip(weights, blocks, strict=True)]
            )
            pooled = counts.sum(axis=0) + pooling * FIRST_INFLATION
            weights = (counts + pooling * pooled / pooled.sum()) / (sizes + pooling)[:, None]
        return weights

    def update_error_scale(
        self, scale: Floats, error: Floats, score: Floats, information: Floats
    ) -> Floats:
        """A Newton step on each log error scale, under a normal prior about their mean."""
        log_scale = np.log(scale)
        lever = 2 * (scale[self.group] * error) ** 2
        precision = self.priors.error_scale_spread**-2
        present = np.bincount(self.group, minlength=self.count) > 0
        centre = log_scale[present].sum() / (present.sum() + 1)
        gradient = self._sum(lever * score) - precision * (log_scale - centre)
        step = gradient / (self._sum(lever**2 * information) + precision)
        return scale * np.exp(np.clip(step, -0.4, 0.4) * present)
