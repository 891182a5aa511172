"""Maps, per-source estimates and exact joint draws, for fixed spectrum, amplitude and noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.inference.gaussian.wiener import Mock, WienerFilter, combine
from ppl_faraday.sky.kernel import gather
from ppl_faraday.sky.pixels import pixel_vectors

#: The cells that predict a pixel. Above this nside half as many do, to bound the weights' memory.
_NEAREST, _LARGE_NSIDE = 32, 256


class PixelVariance:
    """The posterior variance of s in every pixel, from draws and a control variate.

    The prediction of a pixel from its nearest cells alone has a known variance. The full
    filter improves on it by the variance of their difference, and only that small part has
    to be estimated from draws.
    """

    def __init__(self, wiener: WienerFilter) -> None:
        cells, npix = wiener.sightlines, wiener.transform.npix
        vectors = pixel_vectors(cells.nside, np.arange(npix))
        self._nearest = cells.nearest(vectors, _NEAREST // (1 + (cells.nside > _LARGE_NSIDE)))
        self._weights, self._local = wiener.kernel.krige(
            vectors, cells.vectors, wiener.noise, self._nearest
        )
        self._sums, self._count = np.zeros((2, npix)), 0

    def terms(self, mock: Mock) -> Floats:
        """One draw's contribution, for `add`."""
        gain = mock.solution.field - gather(self._weights, self._nearest, mock.data)
        return np.array([mock.error, gain]) ** 2

    def add(self, terms: Floats) -> None:
        """Count one draw."""
        self._sums += terms
        self._count += 1

    @property
    def variance(self) -> Floats:
        """The estimate from the draws so far."""
        direct, gain = self._sums / self._count
        return combine(direct, self._local, gain)


@dataclass(frozen=True)
class Extragalactic:
    """The posterior of φ_e.

    Attributes:
        residual: each row's RM less the posterior mean of its Galactic depth.
        priors: the prior variance of each row's φ_e, which is part of `wiener.variance`.
        rows: those that the estimates and draws are of.
    """

    wiener: WienerFilter
    residual: Floats
    priors: Floats
    rows: slice = field(default_factory=lambda: slice(None))

    @property
    def _share(self) -> Floats:
        return np.minimum(self.priors / self.wiener.variance, 1)

    @property
    def prior(self) -> Floats:
        """Each row's prior variance."""
        return self.priors[self.rows]

    @property
    def sharing(self) -> dict[str, Any]:
        """Nothing: every row has its own φ_e, and one prior."""
        return {}

    @property
    def mean(self) -> Floats:
        """Each row's posterior mean."""
        return (self._share * self.residual)[self.rows]

    @property
    def std(self) -> Floats:
        """Each row's posterior standard deviation, which never exceeds the prior's."""
        unexplained = 1 - self.wiener.row_variance / self.wiener.variance
        return np.sqrt(self.priors * (1 - self._share * unexplained))[self.rows]

    def draw(self, seed: int, index: int) -> tuple[Floats, Mock]:
        """Joint draw number `index`: a Galactic sky, then every φ_e given that sky."""
        wiener, rng = self.wiener, Stream.SAMPLES.rng(seed, index)
        mock = wiener.mock(rng)
        galactic = wiener.at_rows(mock.error)
        scatter = np.sqrt(self.priors * (1 - self._share)) * rng.normal(size=len(galactic))
        return (self._share * (self.residual - galactic) + scatter)[self.rows], mock

    def sample(self, seed: int, index: int) -> tuple[Floats, bool]:
        """That draw, and whether its solve converged."""
        draw, mock = self.draw(seed, index)
        return draw, mock.solution.converged
