"""The posterior of the Galactic foreground at any position, averaged over draws of the parameters.

Each position is kriged from the sources around it, at the central parameters. How that answer
changes from draw to draw is taken from its nearest sources alone, which costs far less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.kriging import Kriged, krige, krige_draws, records
from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.multiscale.parts.amplitude import AmplitudeBasis, Features
from ppl_faraday.multiscale.parts.means import Means
from ppl_faraday.multiscale.parts.problem import Parameters
from ppl_faraday.multiscale.parts.rows import Rows
from ppl_faraday.multiscale.parts.surveys import design_of, last_columns
from ppl_faraday.multiscale.results.offsets import Offsets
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
        offset_variances: what the errors of the offsets, and then those of the wraps, add to the
            variance of the foreground; shape (2, positions).
        row_variances: the same for the foreground plus the offset and wraps of a row there.
        matrix: if asked for, the weights of all the sources that were used; (positions, sources).
    """

    means: Floats
    variances: Floats
    neighbours: Ints
    weights: Floats
    offset_variances: Floats
    row_variances: Floats
    matrix: Any = None

    def kriging_moments(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation over the draws, were the offsets and wraps known."""
        return mixture_moments(self.means[1:], self.variances[1:])

    def moments(self) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation."""
        mean, std = self.kriging_moments()
        return mean, np.sqrt(std**2 + self.offset_variances.sum(axis=0))


def mixture_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of an equal mixture along the first axis.

    By the law of total variance, its variance is the mean variance plus the variance of the means.
    """
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FieldPosterior:
    """All that a prediction needs: the sources as Gaussian measurements, and the parameters.

    Attributes:
        parameters: the central set, followed by the draws. Of the offsets, only the former count.
        offsets, wraps: the errors of those offsets, and of the doubtful rows' step × wraps.
    """

    rows: Rows
    observations: PseudoObservations
    basis: AmplitudeBasis
    parameters: Parameters
    means: Means
    offsets: Offsets
    wraps: Offsets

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
        _ = self.search, self.errors
        return self

    def mean_at(self, vectors: Floats) -> Floats:
        """The foreground's mean at unit vectors, to which the bands add."""
        return self.means.columns(vectors) @ self.means.factors(self.parameters.offsets[0])

    def values(self, sources: Ints) -> Floats:
        """Those with which some sources measure the whole foreground, its mean included."""
        return self.observations.value[sources] + self.mean_at(self.rows.vectors[sources])

    def _mean_design(self, vectors: Floats) -> sparse.csr_array:
        """The matrix F that gives `mean_at` from the offsets."""
        return last_columns(self.means.columns(vectors), self.parameters.offsets.shape[1])

    @cached_property
    def errors(self) -> tuple[Offsets, Offsets]:
        """`offsets` and `wraps`, as they act on the values from which the bands are kriged."""
        by_source = self.offsets.by_source + self._mean_design(self.rows.vectors)
        return self.offsets._replace(by_source=by_source), self.wraps

    def designs(self, vectors: Floats, weights: sparse.csr_array) -> list[sparse.csr_array]:
        """The matrices that take each of those errors δ to the foreground's, (F − W D) δ.

        Args:
            weights: the matrix W that kriges the foreground at the `vectors`.
        """
        of_offsets, of_wraps = (weights @ offsets.by_source for offsets in self.errors)
        return [self._mean_design(vectors) - of_offsets, -of_wraps]

    def _rows_of(self, sources: Ints | slice) -> Rows:
        return self.rows._replace(best_row=self.rows.best_row[sources])

    def variances(self, sets: Any, sources: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variances of the sources' φ_e and noise, for one set of parameters or a slice."""
        noise = self.parameters.draw(sets).noise
        return self.observations.of(sources).variances(noise, self._rows_of(sources))

    def points(self, sources: Ints) -> Floats:
        """Some sources as `krige` takes them, at the central parameters."""
        vectors = self.rows.vectors[sources]
        amplitudes, noise, *_ = self.parameters.draw(0)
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

    def _krige(self, targets: Floats, neighbours: Ints, solutions: int = 0) -> Kriged:
        sources, place = self.among(neighbours)
        return krige(targets, self.points(sources), place[neighbours], solutions)

    def _as_matrix(self, neighbours: Ints, kriged: Kriged) -> sparse.csr_array:
        """The kriging weights, with a column for each of the fit's sources."""
        weights = np.where(neighbours >= 0, kriged.solutions[:, 0], 0).ravel()
        starts = np.arange(0, neighbours.size + 1, neighbours.shape[1])
        shape = len(neighbours), len(self.rows.best_row)
        return sparse.csr_array((weights, np.maximum(neighbours, 0).ravel(), starts), shape)

    def _krige_draws(self, vectors: Floats, features: Features, neighbours: Ints) -> Floats:
        """The means and variances in each draw; shape (2, draws, positions)."""
        sources, place = self.among(neighbours)
        amplitudes, noise, *_ = self.parameters.draw(slice(1, None))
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

    def predict(
        self,
        vectors: Floats,
        without: Without | None = None,
        own: Sequence[sparse.csr_array | None] = (None, None),
        *,
        weights: bool = False,
        matrix: bool = False,
    ) -> Prediction:
        """Krige from many sources at the central parameters, and from few in each draw.

        Let (M, V) be the mean and variance from many sources, and (m_s, v_s) those from few, for
        the set s of parameters. With ρ = V / v_0, set s gets M + √ρ (m_s − m_0) and ρ v_s.

        Args:
            own: the matrices that give the offset, and the wraps, of a row at each position.
            weights, matrix: whether the caller needs those.
        """
        neighbours = self._neighbours(vectors, _USUAL, without)
        hole = bool(without and without.chord)
        matrix = matrix or self.offsets.is_uncertain or self.wraps.is_uncertain
        (sources, place), features = self.among(neighbours), self.basis.features(vectors)
        targets, points = self._targets(vectors, features), self.points(sources)
        many = krige(targets, points, place[neighbours], solutions=int(weights or matrix))
        near = neighbours if hole else neighbours[:, :_NEAREST]  # beyond a hole, too few
        central = krige(targets, points, place[near])
        drawn = self._krige_draws(vectors, features, near)
        means = np.vstack([central.mean, drawn[0]])
        variances = np.vstack([central.variance, drawn[1]])

        is_wide = (many.variance < (1 - _FAR_GAIN) * variances[0]) | hole
        parts = [self._as_matrix(neighbours[~is_wide], many.of(~is_wide))] if matrix else []
        if is_wide.any():
            more = self._neighbours(vectors[is_wide], _WIDE, without)
            wide = self._krige(targets[is_wide], more, solutions=int(matrix))
            many.mean[is_wide], many.variance[is_wide] = wide.mean, wide.variance
            parts += [self._as_matrix(more, wide)] if matrix else []
        ratio = many.variance / variances[0]
        means = self.mean_at(vectors) + many.mean + (means - means[0]) * np.sqrt(ratio)

        added, whole = np.zeros((2, 2, len(vectors))), None
        if matrix:
            whole = sparse.vstack(parts, format="csr")[
                np.argsort(np.argsort(is_wide, kind="stable"))
            ]
            for kind, design in enumerate(self.designs(vectors, whole)):
                added[:, kind] = self.errors[kind].variance(design)
                if own[kind] is not None:
                    added[1, kind] = self.errors[kind].variance(own[kind] + design)
        solutions = many.solutions.reshape(len(vectors), -1)
        return Prediction(
            means, variances * ratio, neighbours, solutions, added[0], added[1], whole
        )

    def at_sources(self, sources: Ints) -> Prediction:
        """The foreground at some of the fit's sources, each without its family."""
        vectors, without = self.rows.vectors[sources], Without(0, within_reach=False)
        shape = len(vectors), NeighbourSearch.width(*_USUAL)
        means, variances = np.empty((2, len(self.sets), len(vectors)))
        neighbours, weights = np.empty(shape, "i4"), np.empty(shape, "f4")
        added = np.empty((2, 2, len(vectors)))

        def fill(batch: Ints) -> None:
            own = [offsets.by_source[sources[batch]] for offsets in (self.offsets, self.wraps)]
            found = self.predict(vectors[batch], without, own, weights=True)
            means[:, batch], variances[:, batch] = found.means, found.variances
            neighbours[batch], weights[batch] = found.neighbours, found.weights
            added[..., batch] = found.offset_variances, found.row_variances

        thread_map(fill, batches_of(vectors))
        return Prediction(means, variances, neighbours, weights, *added)

    def moments(self, vectors: Floats) -> Floats:
        """The foreground's mean and standard deviation at unit vectors; shape (2, positions)."""
        return _by_batch(lambda batch: self.predict(batch).moments(), vectors, 2)

    def expected(self, targets: Floats, without: Without | None = None) -> Floats:
        """The first five fields of `Expected`, for some rows; shape (5, rows).

        Args:
            targets: each row's unit vector, and then its `Conditions.zero_point` and `tile`.
        """
        return _by_batch(partial(self._expected, without), targets, 5)

    def _expected(self, without: Without | None, targets: Floats) -> list[Floats]:
        vectors, places = np.ascontiguousarray(targets[:, :3]), targets[:, 3:].astype(int)
        own = design_of(places, self.parameters.offsets.shape[1])
        found = self.predict(vectors, without, (own, None))
        offset, (of_offsets, of_wraps) = own @ self.parameters.offsets[0], found.row_variances
        if without and self.offsets.is_uncertain:
            leverage, residual = self._leverage(vectors, places, without.chord, found)
            offset -= residual * leverage / (1 - leverage)
            of_offsets = of_offsets / (1 - leverage)
        return [*found.moments(), offset, found.kriging_moments()[1] ** 2, of_offsets + of_wraps]

    def _leverage(
        self, vectors: Floats, places: Ints, chord: float, found: Prediction
    ) -> tuple[Floats, Floats]:
        """How far the fit's source at each row has drawn that row's offset toward itself.

        As in any regression, a residual r of variance T has the leverage h = Var(offset) / T.
        Without that source the offset would be smaller by r h / (1 − h), and its variance larger by
        1 / (1 − h).

        Returns:
            h and r. The former is 0 where no source within `chord` has the row's offsets.
        """
        rows, source = self.rows, self.search.tree.nearest(vectors, 1)[:, 0]
        theirs = rows.conditions.of_rows(rows.best_row[source])
        is_same = np.linalg.norm(rows.vectors[source] - vectors, axis=1) <= chord
        is_same &= (theirs.zero_point == places[:, 0]) & (theirs.tile == places[:, 1])
        total = found.variances[0] + np.add(*self.variances(0, source))
        leverage = np.minimum(is_same * found.row_variances[0] / total, 0.8)
        return leverage, self.values(source) - found.means[0]

    def rough_means(self, clusters: Floats) -> Floats:
        """The mean from the nearest sources and the central parameters alone.

        Args:
            clusters: of nearby unit vectors, shape (clusters, members, 3).
        """

        def of_batch(batch: Floats) -> Floats:
            vectors = batch.reshape(-1, 3)
            targets = self._targets(vectors, self.basis.features(vectors))
            kriged = self._krige(targets, self.search.tree.nearest(vectors, _NEAREST))
            return (self.mean_at(vectors) + kriged.mean).reshape(len(batch), -1).T

        return _by_batch(of_batch, clusters, clusters.shape[1]).T

    def band_variances(self, vectors: Floats) -> Floats:
        """Each band's prior variance a_k² at the central parameters; shape (positions, bands)."""
        amplitudes = self.parameters.draw(0).amplitudes

        def of_batch(batch: Floats) -> Floats:
            return np.exp(2 * self.basis.features(batch).log_amplitude(amplitudes)).T

        return _by_batch(of_batch, vectors, amplitudes.loading.shape[1]).T


def batches_of(vectors: Floats) -> list[Ints]:
    """Positions that lie together, and so share their neighbours."""
    order = np.argsort(
        finest_pixel(vectors[:, :3] if vectors.ndim == 2 else vectors[:, 0]), kind="stable"
    )
    return [order[start : start + _AT_ONCE] for start in range(0, len(order), _AT_ONCE)]


def _by_batch(function: Callable[[Floats], Any], vectors: Floats, width: int) -> Floats:
    """`function(vectors)`, of shape (width, positions), batch by batch on all threads."""
    result = np.empty((width, len(vectors)))

    def fill(batch: Ints) -> None:
        result[:, batch] = function(vectors[batch])

    thread_map(fill, batches_of(vectors) if len(vectors) else [])
    return result
