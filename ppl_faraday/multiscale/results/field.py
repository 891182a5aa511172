"""The posterior of the Galactic foreground at any position, averaged over draws of the parameters.

Each position is kriged from the sources around it, at the central parameters. How that answer
changes from draw to draw is taken from its nearest sources alone, which costs far less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.kriging import Kriged, krige, krige_draws, records
from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.multiscale.parts.amplitude import AmplitudeBasis, Features
from ppl_faraday.multiscale.parts.problem import Parameters
from ppl_faraday.multiscale.parts.rows import Rows
from ppl_faraday.multiscale.results.weights import PseudoObservations
from ppl_faraday.resources import thread_map
from ppl_faraday.sphere.pixels import finest_pixel

#: How many of the nearest sources a prediction uses, and how many from each thinning of them.
_USUAL, _WIDE = (32, 4), (64, 12)

#: How many of the nearest sources show its change with the parameters.
_NEAREST = 16

#: Where the other sources take away more than this share of the variance that those leave, still
#: more would matter too, and the prediction is made `_WIDE`.
_FAR_GAIN = 0.04

_AT_ONCE = 4096  # positions, which bounds the memory of each thread


class Without(NamedTuple):
    """The sources that a prediction leaves out.

    Attributes:
        chord: those this close to the position go, and with the nearest of them its whole family.
        within_reach: so does any that a source at the position could share a host with.
    """

    chord: float
    within_reach: bool = True


class Prediction(NamedTuple):
    """The foreground at some positions.

    Attributes:
        means, variances: for the central parameters and then each draw; shape (sets, positions).
        neighbours, weights: of the kriging at the central parameters; shape (positions, k).
    """

    means: Floats
    variances: Floats
    neighbours: Ints
    weights: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation over the draws."""
        return mixture_moments(self.means[1:], self.variances[1:])


def mixture_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of an equal mixture along the first axis.

    By the law of total variance, its variance is the mean variance plus the variance of the means.
    """
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldPosterior:
    """All that a prediction needs: the sources as Gaussian measurements, and the parameters.

    Attributes:
        parameters: the central set, followed by the draws.
    """

    rows: Rows
    observations: PseudoObservations
    basis: AmplitudeBasis
    parameters: Parameters

    @property
    def sets(self) -> range:
        """The numbers of the sets of parameters."""
        return range(len(self.parameters.noise.log_sigma_e))

    @cached_property
    def search(self) -> NeighbourSearch:
        """The search for neighbours, whose thinnings keep precise sources first."""
        scatter = self.observations.as_neighbours(self.parameters.draw(0).noise, self.rows)[0]
        return NeighbourSearch(self.rows.vectors, spread_order(self.rows.vectors, scatter))

    def prepared(self) -> "FieldPosterior":
        """Itself, having built its search, as before it is shared between threads or machines."""
        _ = self.search
        return self

    def _rows_of(self, sources: Ints | slice) -> Rows:
        return self.rows._replace(best_row=self.rows.best_row[sources])

    def variances(self, sets: Any, sources: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variances of the sources' φ_e and noise, for one set of parameters or a slice."""
        noise = self.parameters.draw(sets).noise
        return self.observations.of(sources).variances(noise, self._rows_of(sources))

    def points(self, sources: Ints) -> Floats:
        """Some sources as `krige` takes them, at the central parameters."""
        vectors, (amplitudes, noise) = self.rows.vectors[sources], self.parameters.draw(0)
        measured = self.observations.of(sources).as_neighbours(noise, self._rows_of(sources))
        return records(vectors, self.basis.features(vectors).log_amplitude(amplitudes), *measured)

    def among(self, *indices: Ints) -> tuple[Ints, Ints]:
        """The sources that the indices name, and every source's place among them; −1 stays."""
        used = np.zeros(len(self.rows.best_row) + 1, bool)
        for sources in indices:
            used[sources] = True
        place = np.cumsum(used, dtype=np.int32) - 1
        place[-1] = -1
        return np.flatnonzero(used[:-1]), place

    def _targets(self, vectors: Floats, features: Features) -> Floats:
        """Positions as `krige` takes them, at the central parameters."""
        return records(vectors, features.log_amplitude(self.parameters.draw(0).amplitudes))

    def _krige(self, targets: Floats, neighbours: Ints) -> Kriged:
        sources, place = self.among(neighbours)
        return krige(targets, self.points(sources), place[neighbours])

    def _krige_draws(self, vectors: Floats, features: Features, neighbours: Ints) -> Floats:
        """The means and variances in each draw; shape (2, draws, positions)."""
        sources, place = self.among(neighbours)
        amplitudes, noise = self.parameters.draw(slice(1, None))
        at_sources = self.rows.vectors[sources]
        variance, value = self.observations.of(sources).as_neighbours(noise, self._rows_of(sources))
        log_amplitudes = self.basis.features(at_sources).log_amplitudes(amplitudes)
        points = log_amplitudes, variance.T, np.broadcast_to(value, variance.shape).T
        at_targets = features.log_amplitudes(amplitudes)
        return krige_draws(vectors, at_targets, at_sources, points, place[neighbours])

    def host_of(self) -> Ints:
        """For each source, the primary whose host it more likely than not shares, or itself."""
        shares = self.rows.known_host | (self.observations.host_probability > 0.5)
        return np.where(shares, self.rows.primary, np.arange(len(shares)))

    def _neighbours(
        self, vectors: Floats, counts: tuple[int, int], without: Without | None
    ) -> Ints:
        """The sources that predict each position; shape (positions, k), where −1 is none."""
        if without is None:
            return self.search.of(vectors, *counts)
        rows, neighbours = self.rows, self.search.of(vectors, *counts, without.chord)
        if len(rows.companions):
            nearest = self.search.tree.nearest(vectors, 1)[:, 0]
            here = np.linalg.norm(rows.vectors[nearest] - vectors, axis=1) <= without.chord
            neighbours[
                here[:, None] & (rows.primary[neighbours] == rows.primary[nearest, None])
            ] = -1
        if without.within_reach:
            chords = np.linalg.norm(rows.vectors[neighbours] - vectors[:, None], axis=2)
            neighbours[chords <= rows.reach[neighbours]] = -1
        return neighbours

    def _predict(
        self, vectors: Floats, without: Without | None, weights: bool = False
    ) -> Prediction:
        """Krige from many sources at the central parameters, and from few in each draw.

        Let (M, V) be the mean and variance from many sources, and (m_s, v_s) those from few, for
        the set s of parameters. With ρ = V / v_0, set s gets M + √ρ (m_s − m_0) and ρ v_s.
        """
        neighbours, hole = (
            self._neighbours(vectors, _USUAL, without),
            bool(without and without.chord),
        )
        (sources, place), features = self.among(neighbours), self.basis.features(vectors)
        targets, points = self._targets(vectors, features), self.points(sources)
        many = krige(targets, points, place[neighbours], solutions=int(weights))
        near = neighbours if hole else neighbours[:, :_NEAREST]  # beyond a hole, too few
        central = krige(targets, points, place[near])
        drawn = self._krige_draws(vectors, features, near)
        means = np.vstack([central.mean, drawn[0]])
        variances = np.vstack([central.variance, drawn[1]])
        if (wide := (many.variance < (1 - _FAR_GAIN) * variances[0]) | hole).any():
            more = self._neighbours(vectors[wide], _WIDE, without)
            many.mean[wide], many.variance[wide], _ = self._krige(targets[wide], more)
        ratio = many.variance / variances[0]
        means = many.mean + (means - means[0]) * np.sqrt(ratio)
        solutions = many.solutions.reshape(len(vectors), -1)
        return Prediction(means, variances * ratio, neighbours, solutions)

    def predict(self, vectors: Floats, without: Without | None = None) -> Prediction:
        """The foreground at unit vectors, each `without` some sources."""
        shape = len(vectors), NeighbourSearch.width(*_USUAL)
        moments = np.empty((2, len(self.sets), len(vectors)))
        neighbours, weights = np.empty(shape, "i4"), np.empty(shape, "f4")

        def fill(batch: Ints) -> None:
            result = self._predict(vectors[batch], without, weights=True)
            moments[:, :, batch], neighbours[batch], weights[batch] = result[:2], *result[2:]

        thread_map(fill, _batches(vectors))
        return Prediction(moments[0], moments[1], neighbours, weights)

    def moments(self, vectors: Floats, without: Without | None = None) -> Floats:
        """The mean and standard deviation of `predict`, in little memory; shape (2, positions)."""
        return _by_batch(lambda batch: self._predict(batch, without).moments(), vectors, 2)

    def rough_means(self, clusters: Floats) -> Floats:
        """The mean from the nearest sources and the central parameters alone.

        Args:
            clusters: of nearby unit vectors, shape (clusters, members, 3).
        """

        def of_batch(batch: Floats) -> Floats:
            vectors = batch.reshape(-1, 3)
            targets = self._targets(vectors, self.basis.features(vectors))
            kriged = self._krige(targets, self.search.tree.nearest(vectors, _NEAREST))
            return kriged.mean.reshape(len(batch), -1).T

        return _by_batch(of_batch, clusters, clusters.shape[1]).T

    def band_variances(self, vectors: Floats) -> Floats:
        """Each band's prior variance a_k² at the central parameters; shape (positions, bands)."""
        amplitudes = self.parameters.draw(0).amplitudes

        def of_batch(batch: Floats) -> Floats:
            return np.exp(2 * self.basis.features(batch).log_amplitude(amplitudes)).T

        return _by_batch(of_batch, vectors, amplitudes.loading.shape[1]).T


def _batches(vectors: Floats) -> list[Ints]:
    """Positions that lie together, and so share their neighbours."""
    order = np.argsort(finest_pixel(vectors if vectors.ndim == 2 else vectors[:, 0]), kind="stable")
    return [order[start : start + _AT_ONCE] for start in range(0, len(order), _AT_ONCE)]


def _by_batch(function: Callable[[Floats], Any], vectors: Floats, width: int) -> Floats:
    """`function(vectors)`, of shape (width, positions), batch by batch on all threads."""
    result = np.empty((width, len(vectors)))

    def fill(batch: Ints) -> None:
        result[:, batch] = function(vectors[batch])

    thread_map(fill, _batches(vectors) if len(vectors) else [])
    return result
