"""The joint posterior of φ_e under the multiscale model."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.bands import NOISE
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.isotropic import gather
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.multiscale.field import FieldPosterior, mixture_moments


class _Simulator(NamedTuple):
    """Vecchia's factor of the foreground's prior, over some sources and their neighbours.

    Attributes:
        order, earlier, weights: each point's turn, and the earlier points that predict it.
        stds: of each point's innovation, φ_e, noise and stretch; shape (4, points).
        neighbours, sources: the places of the sources' neighbours, and their own, among the points.
    """

    order: Ints
    earlier: Ints
    weights: Floats
    stds: Floats
    neighbours: Ints
    sources: Ints


class SourcePosterior:
    """The foreground and φ_e of some of a fit's rows. The rows of one source share both.

    All other sources predict the foreground at a source as N(m, s). Its own value y adds φ_e of
    variance v and noise of variance n. With T = s + v + n,

        φ_e | data ~ N(v (y − m) / T, v (1 − v / T)),
        φ_g | data ~ N(m + s (y − m) / T, s (1 − s / T)),

    and both are averaged over the draws of the parameters.

    Attributes:
        source: each row's place among the distinct sources.
        left_out: m and s of those sources.
        mean, std: of each row's φ_e.
        galactic: the mean and standard deviation of each row's φ_g.
    """

    def __init__(self, field: FieldPosterior, rows: Ints | slice = slice(None)) -> None:
        self._sources, self.source = np.unique(field.rows.source[rows], return_inverse=True)
        self._field = field
        self.left_out = field.predict(field.rows.vectors[self._sources], exclude=0)
        self._residuals = field.observations.value[self._sources] - self.left_out.means
        self._priors, self._noises = field.variances(slice(None), self._sources)
        self.mean, self.std = self._component(self._priors, 0)
        self.galactic = self._component(self.left_out.variances, self.left_out.means)

    def _component(self, variance: Floats, prior_mean: Floats | float) -> tuple[Floats, Floats]:
        """Each row's posterior moments of the component that has this prior."""
        share = variance / (self.left_out.variances + self._priors + self._noises)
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
    def _simulator(self) -> _Simulator:
        field, neighbours = self._field, self.left_out.neighbours
        used, place = field.among(neighbours, self._sources)
        vectors, points = field.rows.vectors[used], field.points(used)
        points[:, NOISE] = 0
        order = spread_order(vectors)
        earlier = earlier_neighbours(vectors, order, 30)
        kriged = krige(points, points, earlier, solutions=1)
        stretch = field.observations.extra_variance[used]
        stds = np.sqrt([kriged.variance, *field.variances(0, used), stretch])
        weights = kriged.solutions[:, 0].copy()
        return _Simulator(order, earlier, weights, stds, place[neighbours], place[self._sources])

    def prepared(self) -> "SourcePosterior":
        """Itself, having done the work that all samples share, as before it is sent elsewhere."""
        _ = self._simulator
        return self

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """Joint draw number `index` of each row's φ_e, by Matheron's rule.

        A mock sky and mock data are drawn from the prior. The draw is the estimate from the real
        data, plus the error that the same estimator makes on the mock. That keeps the correlations
        between sources, and needs no solve. The draws take the sets of parameters in turn.
        """
        order, earlier, weights, stds, neighbours, sources = self._simulator
        white = Stream.SAMPLES.rng(seed, index).normal(size=stds.shape)
        galactic = _add_predictions(order, earlier, weights, stds[0] * white[0])
        data = galactic + np.sum(stds[1:] * white[1:], axis=0)
        error = galactic[sources] - gather(self.left_out.weights, neighbours, data)

        number = 1 + index % (len(self._priors) - 1)
        variance = self.left_out.variances[number]
        prior, noise = self._priors[number], self._noises[number]
        phi_e = np.sqrt(prior) * white[1, sources]
        error *= np.sqrt(variance / self.left_out.variances[0])
        mock_residual = error + phi_e + np.sqrt(noise) * white[2, sources]
        phi_e += prior / (variance + prior + noise) * (self._residuals[number] - mock_residual)
        return phi_e[self.source], True


@compiled(fastmath=True)
def _add_predictions(order: Ints, earlier: Ints, weights: Floats, values: Floats) -> Floats:
    """Add to each point's innovation, in `order`, its prediction from the earlier points."""
    for point in order:
        total = 0.0
        for i in range(earlier.shape[1]):
            total += weights[point, i] * values[np.uint32(max(earlier[point, i], 0))]
        values[point] += total
    return values
