"""What a multiscale fit leaves: a `Posterior` at exact positions. It needs no JAX."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.batches import Spread, in_batches
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.inference.multiscale.joint import SourcePosterior
from ppl_faraday.inference.multiscale.surrounding import surround
from ppl_faraday.inference.multiscale.weights import Weights, weigh
from ppl_faraday.inference.posterior import Reduced
from ppl_faraday.models.noise import Classes, Law
from ppl_faraday.models.settings import Model
from ppl_faraday.models.sources import Groups, Held, Judged, Rows
from ppl_faraday.models.surrounded import Surrounded
from ppl_faraday.sky import bands
from ppl_faraday.sky.spectrum import modes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscalePosterior:
    """The field, and how to treat rows that it has not seen.

    Attributes:
        reference: the law of a new source's φ_e, as one group for each set of parameters. Its σ_e
            is the one that the fit reports.
        latent_mean, judged: the mean of the guide, and what the likelihood holds there.
    """

    field: Field
    groups: Groups
    reference: Law
    latent_mean: Floats
    judged: Judged
    model: Model

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def at(self, l: Floats, b: Floats, spread: Spread = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape."""
        l, b = np.broadcast_arrays(l, b)
        mean, std = spread(self.field.prepared().moments, unit_vectors(l.ravel(), b.ravel()))
        return mean.reshape(l.shape)[()], std.reshape(l.shape)[()]

    def left_out(
        self, l: Floats, b: Floats, chord: float, spread: Spread = in_batches
    ) -> tuple[Floats, Floats]:
        """The same for a list of positions, each without the sources within `chord` of it."""
        mean, std = spread(
            partial(self.field.prepared().moments, exclude=chord), unit_vectors(l, b)
        )
        return mean, std

    def scatter(self, rows: Catalog) -> Classes:
        """The law of φ_e plus noise, over the draws. A new catalogue gets the pooled one."""
        trusted = np.zeros(len(rows), bool) if rows.vip is None else rows.vip
        group, draws = self.groups.of(rows.catalog, trusted), self.field.sets[1:]
        laws = [self.field.parameters.draw(number).law for number in draws]
        each = [
            law.extragalactic(group, self.heavy).plus(law.noise(group, rows.rm_err, trusted))
            for law in laws
        ]
        variance, log_weight = map(np.vstack, zip(*each, strict=True))
        return Classes(variance, log_weight - np.log(len(draws)))

    def joined(self, new: Catalog, prior: Floats | None, kept: Mask) -> SourcePosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        A source of the fit stays only if all its rows do.
        """
        old, law = self.field, self.field.parameters.law
        stays = np.bincount(old.rows.source, ~kept) == 0
        reference = self.reference
        if prior is not None:
            reference = reference._replace(log_sigma_e=0 * reference.log_sigma_e)
        law = Law(*(np.concatenate(pair, axis=1) for pair in zip(law, reference, strict=True)))
        parameters = old.parameters._replace(law=law)
        group = np.full(len(new), law.log_sigma_e.shape[1] - 1)
        rows = Rows.of(replace(new, vip=np.ones(len(new), bool)), group)

        central, weights = parameters.draw(0).law, Weights.plain(rows)
        if prior is not None:
            weights = weights._replace(extragalactic=prior[rows.leader])
        elif self.heavy:
            mean, std = old.moments(
                rows.vectors, None if stays.all() else new.match_radius * ARCSEC
            )
            weights = weigh(rows, central, True, weights, mean, std**2)[0]
        held = weights.hold(rows, central)
        both = _appended(rows, held, old.rows, old.held, np.flatnonzero(stays))
        field = Field(rows=both[0], held=both[1], basis=old.basis, parameters=parameters)
        return SourcePosterior(field, slice(len(new)))

    def around(self, sample: Catalog, chord: float) -> Surrounded:
        """What a population needs, with the fit's sources within `chord` of its own set aside."""
        return surround(self.field, self.groups, sample, chord)

    def reduced(self, lmax: int) -> Reduced:
        """The variance above `lmax`, and that which the map's pixels blur, is unresolved."""
        ell, rows = np.arange(lmax + 1), self.field.rows
        # A pixel's window, as a Gaussian with the variance of a square of its area.
        window = np.exp(-ell * (ell + 1) * np.pi / (36 * self.model.nside**2))
        resolved = bands.spectra(lmax) @ (window * modes(lmax)) / (4 * np.pi)
        unresolved = self.field.band_variances(rows.vectors) @ np.maximum(1 - resolved, 0)
        factors = self.field.variances(0)[0] / np.exp(2 * self.reference.log_sigma_e[0])
        return Reduced(unresolved[rows.source], 0.0, self.scales(), factors[rows.source])

    def scales(self) -> tuple[Floats, Floats]:
        """The reference law of φ_e: factors on σ_e², and their weights."""
        law = Law(*(values[0] for values in self.reference))
        variance, log_weight = law.extragalactic(np.zeros(1, int), self.heavy)
        weights = np.exp(log_weight[:, 0])
        return variance[weights > 0, 0] / law.variance_e(0), weights[weights > 0]


def _appended(rows: Rows, held: Held, more: Rows, theirs: Held, sources: Ints) -> tuple[Rows, Held]:
    """The rows, followed by the best rows of some `sources` of `more`."""
    best, count = more.leader[sources], np.arange(len(sources))
    tail = Rows(
        more.rm[best],
        more.error[best],
        more.trusted[best],
        more.group[best],
        source=len(rows.leader) + count,
        leader=len(rows.rm) + count,
        repeats=np.zeros(0, int),
        vectors=more.vectors[sources],
    )
    parts = [np.append(one, other[sources]) for one, other in zip(held, theirs, strict=True)]
    joined = Rows._make(map(np.concatenate, zip(rows, tail, strict=True)))
    return joined, Held._make(parts)
