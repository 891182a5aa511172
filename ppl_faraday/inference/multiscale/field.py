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
from ppl_faraday.inference.gaussian.neighbours import Surroundings, nearest, spread_order
from ppl_faraday.models.amplitude import AmplitudeBasis, Features
from ppl_faraday.models.sources import Held, Parameters, Rows
from ppl_faraday.sky.kriging import krige, records
from ppl_faraday.sky.pixels import finest_pixel
from ppl_faraday.threads import thread_map

#: How many of the nearest sources a prediction uses, and how many from each thinning.
_USUAL, _WIDE = (32, 4), (64, 12)

#: How many show its change with the parameters.
NEAREST = 16

#: Where the others take away more than this share of the variance that those leave, still more
#: would matter too, and the prediction is made `_WIDE`.
_FAR_GAIN = 0.04

_AT_ONCE = 4096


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
class Field:
    """The sources as neighbours, and the parameters.

    Attributes:
        parameters: the central set, followed by the draws.
    """

    rows: Rows
    held: Held
    basis: AmplitudeBasis
    parameters: Parameters

    @property
    def sets(self) -> range:
        """The numbers of the sets of parameters."""
        return range(len(self.parameters.law.log_sigma_e))

    @cached_property
    def surroundings(self) -> Surroundings:
        """The search for neighbours."""
        scatter = self.held.as_neighbours(self.parameters.draw(0).law, self.rows)[0]
        return Surroundings(self.rows.vectors, spread_order(self.rows.vectors, scatter))

    def variances(self, number: int, sources: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variances of the sources' φ_e and noise, for one set of parameters."""
        return self.held.of(sources).variances(self.parameters.draw(number).law, self._led(sources))

    def _led(self, sources: Ints | slice) -> Rows:
        return self.rows._replace(leader=self.rows.leader[sources])

    def points(self, number: int, sources: Ints, features: Features) -> Floats:
        """The records of some sources, whose `features` are given, for one set of parameters."""
        amplitudes, law = self.parameters.draw(number)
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

    def _solver(
        self, targets: Floats, neighbours: Ints
    ) -> Callable[[int], tuple[Floats, Floats, Ints]]:
        """For a set of parameters, the records of the targets and points, and the local indices."""
        sources, place = self.among(neighbours)
        own, theirs = (self.basis.features(x) for x in (targets, self.rows.vectors[sources]))
        local = place[neighbours]

        def arguments(number: int) -> tuple[Floats, Floats, Ints]:
            log_amplitude = own.log_amplitude(self.parameters.draw(number).amplitudes)
            return records(targets, log_amplitude), self.points(number, sources, theirs), local

        return arguments

    def _predict(self, targets: Floats, exclude: float | None) -> Prediction:
        neighbours = self.surroundings.of(targets, *_USUAL, exclude)
        arguments = self._solver(targets, neighbours)
        whole, found = krige(*arguments(0), solutions=1), []
        count = None if exclude else NEAREST  # beyond a hole, the nearest are not enough
        for number in self.sets:
            own, points, local = arguments(number)
            found.append(krige(own, points, local[:, :count])[:2])
        means, variances = np.swapaxes(found, 0, 1)
        if (wide := (whole.variance < (1 - _FAR_GAIN) * variances[0]) | bool(exclude)).any():
            more = self._solver(targets[wide], self.surroundings.of(targets[wide], *_WIDE, exclude))
            whole.mean[wide], whole.variance[wide], _ = krige(*more(0))
        ratio = whole.variance / variances[0]
        means = whole.mean + (means - means[0]) * np.sqrt(ratio)
        return Prediction(
            means, variances * ratio, neighbours, whole.solutions[:, 0].astype(np.float32)
        )

    def predict(self, targets: Floats, exclude: float | None = None) -> Prediction:
        """The field at unit vectors, without the sources within a chord `exclude` of each."""
        parts = _parts(targets)
        found = thread_map(lambda part: self._predict(targets[part], exclude), parts)
        back = np.argsort(np.concatenate(parts))
        means, variances, neighbours, weights = zip(*found, strict=True)
        return Prediction(
            np.hstack(means)[:, back],
            np.hstack(variances)[:, back],
            np.vstack(neighbours)[back],
            np.vstack(weights)[back],
        )

    def moments(self, targets: Floats, exclude: float | None = None) -> Floats:
        """The mean and standard deviation of `predict`, in little memory; shape (2, targets)."""
        return _in_parts(lambda part: self._predict(part, exclude).moments(), targets, 2)

    def rough_mean(self, targets: Floats) -> Floats:
        """The mean from the nearest sources and the central parameters alone."""

        def part(own: Floats) -> Floats:
            return krige(*self._solver(own, nearest(self.surroundings.tree, own, NEAREST))(0)).mean

        return _in_parts(part, targets, 1)[0]

    def band_variances(self, targets: Floats) -> Floats:
        """Each band's prior variance at the central parameters; shape (targets, bands)."""
        amplitudes = self.parameters.draw(0).amplitudes

        def part(own: Floats) -> Floats:
            return np.exp(2 * self.basis.features(own).log_amplitude(amplitudes)).T

        return _in_parts(part, targets, amplitudes.loading.shape[1]).T


def _parts(targets: Floats) -> list[Ints]:
    """Targets that lie together, and so share their neighbours."""
    order = np.argsort(finest_pixel(targets), kind="stable")
    return [order[start : start + _AT_ONCE] for start in range(0, len(order), _AT_ONCE)]


def _in_parts(function: Callable[[Floats], Any], targets: Floats, width: int) -> Floats:
    found = np.empty((width, len(targets)))

    def fill(part: Ints) -> None:
        found[:, part] = function(targets[part])

    thread_map(fill, _parts(targets) if len(targets) else [])
    return found
