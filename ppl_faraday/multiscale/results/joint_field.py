"""The foreground at many positions together: joint draws, and the covariance of averages.

The estimate at some positions is W y, for the sources' values y and a sparse matrix W of kriging
weights. If f is the true field, and n the sources' scatter, its error is

    e = f(positions) − W (f(sources) + n).

A draw is the estimate plus e for a simulated f and n, which is Matheron's rule. The covariance of
an average of e follows from that of f, with no draws at all. Both add the errors of the offsets,
and the spread between the sets of parameters.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.neighbours import spread_order
from ppl_faraday.kernels.prior_factor import PriorFactor
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.results.field import FieldPosterior, batches_of
from ppl_faraday.resources import thread_map

#: So many positions, spread over all, are simulated together with the sources. Any others follow
#: in batches, each given its nearest so many of those.
_TOGETHER, _NEAREST = 200_000, 12

_MOST_VALUES = 30_000_000  # of the simulated fields that are held at once
_COLUMNS = 32  # of a covariance that are worked out at once


def _factor(field: FieldPosterior, vectors: Floats, given: int = 0) -> PriorFactor:
    return PriorFactor.of(vectors, np.log(field.band_variances(vectors)) / 2, given)


def _scatter_variance(field: FieldPosterior) -> Floats:
    """That of each source's n."""
    return field.observations.as_neighbours(field.parameters.draw(0).noise, field.rows)[0]


class FieldDraws:
    """Joint draws of the foreground at unit `vectors`, with each set of parameters in turn."""

    def __init__(self, field: FieldPosterior, vectors: Floats) -> None:
        self.field, self.vectors = field.prepared(), vectors
        self.sources = len(field.rows.vectors)
        together = np.sort(spread_order(vectors)[:_TOGETHER])
        self.points = np.vstack([field.rows.vectors, vectors[together]])
        self.factor, self.tree = _factor(field, self.points), Tree.of(self.points)
        self.place = np.full(len(vectors), -1)
        self.place[together] = self.sources + np.arange(len(together))

    def fill(self, out: Any, seed: int) -> None:
        """Write the draws into `out`, of shape (samples, positions), a part at a time."""
        batches = list(enumerate(batches_of(self.vectors)))
        at_once, scatter = max(1, _MOST_VALUES // len(self.points)), _scatter_variance(self.field)
        for first in range(0, len(out), at_once):
            part, rng = out[first : first + at_once], Stream.SKIES.rng(seed, first)
            sky = self.factor.times(rng.standard_normal((len(self.points), len(part)), np.float32))
            noise = rng.standard_normal((self.sources, len(part)), np.float32)
            data = sky[: self.sources] + np.sqrt(scatter, dtype=np.float32)[:, None] * noise
            offset_errors: list[Floats] = [
                x.root @ rng.normal(size=(x.root.shape[1], len(part))) for x in self.field.errors
            ]
            thread_map(
                partial(self._fill_batch, part, sky, data, offset_errors, seed, first), batches
            )

    def _fill_batch(
        self,
        out: Any,
        sky: Floats,
        data: Floats,
        offset_errors: list[Floats],
        seed: int,
        first: int,
        numbered: tuple[int, Ints],
    ) -> None:
        """One batch of positions, for the draws from number `first` on.

        Args:
            sky, data: f at the points, and f + n at the sources.
            offset_errors: the errors of the offsets and of the wraps.
        """
        field, (number, batch) = self.field, numbered
        found = field.predict(self.vectors[batch], matrix=True)
        error = self._truth(sky, batch, Stream.SKIES.rng(seed, first, number)) - found.matrix @ data
        sets = 1 + (first + np.arange(len(out))) % (len(field.sets) - 1)
        draws = found.means[sets] + np.sqrt(found.variances[sets] / found.variances[0]) * error.T
        for design, offsets in zip(
            field.designs(self.vectors[batch], found.matrix), offset_errors, strict=True
        ):
            draws += (design @ offsets).T
        out[:, batch] = draws

    def _truth(self, sky: Floats, batch: Ints, rng: np.random.Generator) -> Floats:
        """f at a batch of positions, given its values at the points."""
        truth, is_new = sky[self.place[batch]], self.place[batch] < 0
        if is_new.any():
            new = self.vectors[batch[is_new]]
            given = np.unique(self.tree.nearest(new, _NEAREST))
            factor = _factor(self.field, np.vstack([self.points[given], new]), len(given))
            white = rng.standard_normal((len(new), sky.shape[1]), np.float32)
            truth[is_new] = factor.times(np.vstack([sky[given], white]))[len(given) :]
        return truth


def averages(
    field: FieldPosterior,
    vectors: Floats,
    weights: sparse.csr_array,
    own_offsets: sparse.csr_array | None = None,
) -> tuple[Floats, Floats]:
    """The mean and the covariance of A φ, for the foreground φ at the unit `vectors`.

    With M = (−A W, A), C the field's covariance at the sources and the positions, and N that of n,
    the error A e has the covariance M C Mᵀ + A W N (A W)ᵀ.

    Args:
        weights: A; shape (averages, positions).
        own_offsets: the matrix that gives the offset of a row at each position. The covariance is
            then that of the average of φ plus those offsets.
    """
    field, by_position = field.prepared(), sparse.csc_array(weights)

    def of_batch(batch: Ints) -> tuple[Any, ...]:
        found, own = field.predict(vectors[batch], matrix=True), by_position[:, batch]
        scale[batch] = np.sqrt(found.variances[1:].mean(axis=0) / found.variances[0])
        designs = [own @ design for design in field.designs(vectors[batch], found.matrix)]
        return own @ found.means[1:].T, (own * scale[batch]) @ found.matrix, *designs

    scale = np.empty(len(vectors))
    parts = zip(*thread_map(of_batch, batches_of(vectors)), strict=True)
    totals: list[Any] = [sum(part) for part in parts]
    means, of_sources, *designs = totals
    if own_offsets is not None:
        designs[0] = designs[0] + weights @ own_offsets
    mean = means.mean(axis=1)
    roots = [design @ x.root for design, x in zip(designs, field.errors, strict=True)]
    root = np.hstack([(means - mean[:, None]) / np.sqrt(means.shape[1]), *roots])
    of_scatter = ((of_sources * _scatter_variance(field)) @ of_sources.T).toarray()

    factor = _factor(field, np.vstack([field.rows.vectors, vectors]))
    difference = sparse.hstack([-of_sources, weights * scale], format="csr")

    def columns(start: int) -> Floats:
        block = difference[start : start + _COLUMNS].T.toarray(order="C")
        return difference @ factor.covariance_times(block)

    of_field = np.hstack(thread_map(columns, range(0, len(mean), _COLUMNS)))
    covariance = of_field + of_scatter + root @ root.T
    return mean, (covariance + covariance.T) / 2
