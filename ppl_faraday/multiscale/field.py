"""The posterior of the Galactic field at any position, averaged over draws of the parameters.

Each position is kriged from its surroundings at the central parameters. How that answer changes
from draw to draw is taken from its nearest sources alone, which costs far less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.kriging import Kriged, krige, krige_draws, records
from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.multiscale.amplitude import AmplitudeBasis, Features
from ppl_faraday.multiscale.problem import Parameters, PseudoObservations, Rows
from ppl_faraday.resources import thread_map
from ppl_faraday.sphere.pixels import finest_pixel

#: How many of the nearest sources a prediction uses, and how many from each thinning.
_USUAL, _WIDE = (32, 4), (64, 12)

#: How many show its change with the parameters.
NEAREST = 16

#: Where the others take away more than this share of the variance that those leave, still more
#: would matter too, and the prediction is made `_WIDE`.
_FAR_GAIN = 0.04

_AT_ONCE = 4096  # positions, which bounds the memory of each thread

#: The sets of parameters after the central one.
DRAWS = slice(1, None)


class Prediction(NamedTuple):
    """The field at some positions.

    Attributes:
        means, variances: for the central parameters and then each draw; shape (sets, positions).
        neighbours, weights: of the central prediction; shape (positions, k).
    """

    means: Floats
    variances: Floats
    neighbours: Ints
    weights: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation over the draws."""
        return mixture_moments(self.means[1:], self.variances[1:])


def mixture_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of an equal mixture along the first axis."""
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldPosterior:
    """The sources as neighbours, and the parameters.

    Attributes:
        parameters: the central set, followed by the draws.
    """

    rows: Rows
    held: PseudoObservations
    basis: AmplitudeBasis
    parameters: Parameters

    @property
    def sets(self) -> range:
        """The numbers of the sets of parameters."""
        return range(len(self.parameters.law.log_sigma_e))

    @cached_property
    def surroundings(self) -> NeighbourSearch:
        """The search for neighbours."""
        scatter = self.held.as_neighbours(self.parameters.draw(0).law, self.rows)[0]
        return NeighbourSearch(self.rows.vectors, spread_order(self.rows.vectors, scatter))

    def prepared(self) -> "FieldPosterior":
        """Itself, having built its search, as before it is shared between threads or machines."""
        _ = self.surroundings
        return self

    def variances(self, sets: Any, sources: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variances of the sources' φ_e and noise, for one set of parameters or a slice."""
        return self.held.of(sources).variances(self.parameters.draw(sets).law, self._led(sources))

    def _led(self, sources: Ints | slice) -> Rows:
        return self.rows._replace(leader=self.rows.leader[sources])

    def points(self, sources: Ints, features: Features) -> Floats:
        """The records of some sources, whose `features` are given, at the central parameters."""
        amplitudes, law = self.parameters.draw(0)
        data = self.held.of(sources).as_neighbours(law, self._led(sources))
        return records(self.rows.vectors[sources], features.log_amplitude(amplitudes), *data)

    def among(self, *indices: Ints) -> tuple[Ints, Ints]:
        """The sources that the indices name, and every source's place among them; −1 stays."""
        used = np.zeros(len(self.rows.leader) + 1, bool)
        for own in indices:
            used[own] = True
        place = np.cumsum(used, dtype=np.int32) - 1
        place[-1] = -1
        return np.flatnonzero(used[:-1]), place

    def _records(self, targets: Floats, features: Features) -> Floats:
        return records(targets, features.log_amplitude(self.parameters.draw(0).amplitudes))

    def _kriged(self, own: Floats, neighbours: Ints) -> Kriged:
        """The targets with the records `own`, at the central parameters."""
        sources, place = self.among(neighbours)
        points = self.points(sources, self.basis.features(self.rows.vectors[sources]))
        return krige(own, points, place[neighbours])

    def _drawn(self, targets: Floats, features: Features, neighbours: Ints) -> Floats:
        """The means and variances in each draw; shape (2, draws, targets)."""
        (sources, place), (amplitudes, law) = self.among(neighbours), self.parameters.draw(DRAWS)
        vectors = self.rows.vectors[sources]
        noise, value = self.held.of(sources).as_neighbours(law, self._led(sources))
        theirs = self.basis.features(vectors).log_amplitudes(amplitudes)
        points = theirs, noise.T, np.broadcast_to(value, noise.shape).T
        own = features.log_amplitudes(amplitudes)
        return krige_draws(targets, own, vectors, points, place[neighbours])

    def _predict(self, targets: Floats, exclude: float | None, weights: bool = False) -> Prediction:
        neighbours = self.surroundings.of(targets, *_USUAL, exclude)
        (sources, place), features = self.among(neighbours), self.basis.features(targets)
        own = self._records(targets, features)
        points = self.points(sources, self.basis.features(self.rows.vectors[sources]))
        whole = krige(own, points, place[neighbours], solutions=int(weights))
        near = neighbours if exclude else neighbours[:, :NEAREST]  # beyond a hole, too few
        central, drawn = krige(own, points, place[near]), self._drawn(targets, features, near)
        means, variances = (
            np.vstack([central.mean, drawn[0]]),
            np.vstack([central.variance, drawn[1]]),
        )
        if (wide := (whole.variance < (1 - _FAR_GAIN) * variances[0]) | bool(exclude)).any():
            more = self.surroundings.of(targets[wide], *_WIDE, exclude)
            whole.mean[wide], whole.variance[wide], _ = self._kriged(own[wide], more)
        ratio = whole.variance / variances[0]
        means = whole.mean + (means - means[0]) * np.sqrt(ratio)
        return Prediction(
            means, variances * ratio, neighbours, whole.solutions.reshape(len(targets), -1)
        )

    def predict(self, targets: Floats, exclude: float | None = None) -> Prediction:
        """The field at unit vectors, without the sources within a chord `exclude` of each."""
        shape = len(targets), NeighbourSearch.width(*_USUAL)
        moments = np.empty((2, len(self.sets), len(targets)))
        found = Prediction(moments[0], moments[1], np.empty(shape, "i4"), np.empty(shape, "f4"))

        def fill(part: Ints) -> None:
            own = self._predict(targets[part], exclude, weights=True)
            moments[:, :, part], found.neighbours[part], found.weights[part] = own[:2], *own[2:]

        thread_map(fill, _parts(targets))
        return found

    def moments(self, targets: Floats, exclude: float | None = None) -> Floats:
        """The mean and standard deviation of `predict`, in little memory; shape (2, targets)."""
        return _in_parts(lambda part: self._predict(part, exclude).moments(), targets, 2)

    def rough_means(self, targets: Floats) -> Floats:
        """The mean from the nearest sources and the central parameters alone.

        Args:
            targets: clusters of unit vectors, shape (clusters, members, 3).
        """

        def part(clusters: Floats) -> Floats:
            own = clusters.reshape(-1, 3)
            nearest = self.surroundings.tree.nearest(own, NEAREST)
            found = self._kriged(self._records(own, self.basis.features(own)), nearest)
            return found.mean.reshape(len(clusters), -1).T

        return _in_parts(part, targets, targets.shape[1]).T

    def band_variances(self, targets: Floats) -> Floats:
        """Each band's prior variance at the central parameters; shape (targets, bands)."""
        amplitudes = self.parameters.draw(0).amplitudes

        def part(own: Floats) -> Floats:
            return np.exp(2 * self.basis.features(own).log_amplitude(amplitudes)).T

        return _in_parts(part, targets, amplitudes.loading.shape[1]).T


def _parts(targets: Floats) -> list[Ints]:
    """Targets that lie together, and so share their neighbours."""
    order = np.argsort(finest_pixel(targets if targets.ndim == 2 else targets[:, 0]), kind="stable")
    return [order[start : start + _AT_ONCE] for start in range(0, len(order), _AT_ONCE)]


def _in_parts(function: Callable[[Floats], Any], targets: Floats, width: int) -> Floats:
    found = np.empty((width, len(targets)))

    def fill(part: Ints) -> None:
        found[:, part] = function(targets[part])

    thread_map(fill, _parts(targets) if len(targets) else [])
    return found
