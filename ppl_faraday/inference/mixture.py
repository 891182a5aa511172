"""Rows whose variance is one of several values: inflated errors, and heavy-tailed φ_e.

Each row is judged by its leave-one-out residual, which its own variance does not affect.
"""

import numpy as np

from ppl_faraday._types import Floats, Ints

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
    def score(self) -> Floats:
        """The log likelihood's derivative by a variance added to the row.

        The information on that variance is at most `square_precision / 2`.
        """
        return 0.5 * (self.residual**2 * self.square_precision - self.precision)


def update_inflation(weights: Floats, likelihood: Floats, group: Ints, pooling: float) -> Floats:
    """Expectation-maximisation of each catalogue's weights on the inflation grid.

    Args:
        weights: shape (catalogues, K).
        likelihood, group: the SIP rows' likelihoods, shape (K, rows), and their catalogues.
        pooling: how many rows' worth of the pooled weights each catalogue starts from.
    """
    sizes = np.bincount(group, minlength=len(weights))
    blocks = np.split(likelihood.T[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])
    for _ in range(30):
        pairs = zip(weights, blocks, strict=True)
        counts = np.array([w * ((1 / (block @ w)) @ block) for w, block in pairs])
        pooled = counts.sum(axis=0) + pooling * FIRST_INFLATION
        weights = (counts + pooling * pooled / pooled.sum()) / (sizes + pooling)[:, None]
    return weights
