"""The joint posterior of φ_e under the multiscale model.

A draw is the estimate plus the error that the same estimator makes on simulated data. That keeps
the correlations between sources, and needs no solve.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.gaussian.neighbours import earlier_neighbours, spread_order
from ppl_faraday.inference.multiscale.field import Field, mixture_moments
from ppl_faraday.sky.band_covariance import NOISE
from ppl_faraday.sky.compiling import compiled
from ppl_faraday.sky.kernel import gather
from ppl_faraday.sky.kriging import krige

#: How many earlier sources each is simulated from.
_EARLIER = 30


class SourcePosterior:
    """The field and φ_e of some of a field's rows. Rows of one source share both.

    Attributes:
        source: each row's place among the distinct sources.
        others: those sources as all others predict them.
    """

    def __init__(self, field: Field, rows: Ints | slice = slice(None)) -> None:
        self._sources, self.source = np.unique(field.rows.source[rows], return_inverse=True)
        self._field = field
        self.others = field.predict(field.rows.vectors[self._sources], exclude=0)
        self._residuals = field.held.value[self._sources] - self.others.means
        self._priors, self._noises = field.variances(slice(None), self._sources)
        self.mean, self.std = self._part(self._priors, 0)
        self.galactic = self._part(self.others.variances, self.others.means)

    def _part(self, variance: Floats, prior_mean: Floats | float) -> tuple[Floats, Floats]:
        """Each row's moments of the part of its residual that has the prior `variance`."""
        share = variance / (self.others.variances + self._priors + self._noises)
        means, variances = prior_mean + share * self._residuals, variance * (1 - share)
        mean, std = mixture_moments(means[1:], variances[1:])
        return mean[self.source], std[self.source]

    @property
    def sharing(self) -> dict[str, Any]:
        """Each row's source, and its prior's width in each draw of the parameters."""
        widths = np.sqrt(self._priors[1:]).astype(np.float32)
        return {"source": self.source, "prior_stds": widths[:, self.source]}

    @property
    def prior(self) -> Floats:
        """Each row's prior variance of φ_e, averaged over the draws."""
        return self._priors[1:].mean(axis=0)[self.source]

    @cached_property
    def _simulator(self) -> tuple[Ints, Ints, Floats, Floats, Ints, Ints]:
        """The sparse factor of the field's prior, over the sources and their neighbours."""
        field, neighbours = self._field, self.others.neighbours
        sources, place = field.among(neighbours, self._sources)
        vectors = field.rows.vectors[sources]
        points, order = (
            field.points(sources, field.basis.features(vectors)),
            spread_order(vectors),
        )
        points[:, NOISE] = 0
        earlier = earlier_neighbours(vectors, order, _EARLIER)
        found = krige(points, points, earlier, solutions=1)
        stds = np.sqrt([found.variance, *field.variances(0, sources), field.held.extra[sources]])
        return (
            order,
            earlier,
            found.solutions[:, 0].copy(),
            stds,
            place[neighbours],
            place[self._sources],
        )

    def prepared(self) -> "SourcePosterior":
        """Itself, having done the work that all samples share, as before it is sent elsewhere."""
        _ = self._simulator
        return self

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """Joint draw number `index` of each row's φ_e."""
        order, earlier, weights, stds, neighbours, own = self._simulator
        white = Stream.SAMPLES.rng(seed, index).normal(size=stds.shape)
        galactic = _recurse(order, earlier, weights, stds[0] * white[0])
        data = galactic + np.sum(stds[1:] * white[1:], axis=0)
        error = galactic[own] - gather(self.others.weights, neighbours, data)

        number = 1 + index % (len(self._priors) - 1)
        variance, prior, noise = (
            x[number] for x in (self.others.variances, self._priors, self._noises)
        )
        phi_e = np.sqrt(prior) * white[1, own]
        mock = (
            error * np.sqrt(variance / self.others.variances[0])
            + phi_e
            + np.sqrt(noise) * white[2, own]
        )
        phi_e += prior / (variance + prior + noise) * (self._residuals[number] - mock)
        return phi_e[self.source], True


@compiled(fastmath=True)
def _recurse(order: Ints, earlier: Ints, weights: Floats, values: Floats) -> Floats:
    """Add to each point's innovation, in `order`, its prediction from the earlier points."""
    for point in order:
        total = 0.0
        for i in range(earlier.shape[1]):
            total += weights[point, i] * values[np.uint32(max(earlier[point, i], 0))]
        values[point] += total
    return values
