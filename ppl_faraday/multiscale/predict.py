"""What a multiscale fit leaves: a `Posterior` at exact positions. It needs no JAX."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import logsumexp

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.posterior import (
    PIVOT,
    BatchMap,
    ConditioningSet,
    SampleForeground,
    UnresolvedVariance,
    in_batches,
)
from ppl_faraday.kernels import bands
from ppl_faraday.kernels.bands import NOISE
from ppl_faraday.kernels.compiling import compiled
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.isotropic import gather
from ppl_faraday.kernels.kriging import krige
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.kernels.neighbours import earlier_neighbours, last_neighbours, spread_order
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.field import FieldPosterior, mixture_moments
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.problem import FrozenPredictions, NoiseGroups, PseudoObservations, Rows
from ppl_faraday.multiscale.weights import Weights, weigh
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.harmonics import modes

#: How many earlier sources each is simulated from.
_EARLIER = 30

#: A source is predicted from its nearest earlier ones, and from some more of its own sample,
#: which carry the errors that the sample shares.
_NEAR, _OWN = 16, 6


class SourcePosterior:
    """The field and φ_e of some of a field's rows. Rows of one source share both.

    Attributes:
        source: each row's place among the distinct sources.
        others: those sources as all others predict them.
    """

    def __init__(self, field: FieldPosterior, rows: Ints | slice = slice(None)) -> None:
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscalePosterior:
    """The field, and how to treat rows that it has not seen.

    Attributes:
        reference: the law of a new source's φ_e, as one group for each set of parameters. Its σ_e
            is the one that the fit reports.
        latent_mean, judged: the mean of the guide, and what the likelihood holds there.
    """

    kind: ClassVar[str] = "multiscale"
    population_warnings: ClassVar[tuple[str, ...]] = ()

    field: FieldPosterior
    groups: NoiseGroups
    reference: NoiseParameters
    latent_mean: Floats
    judged: FrozenPredictions
    model: Model

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape."""
        l, b = np.broadcast_arrays(l, b)
        mean, std = spread(self.field.prepared().moments, unit_vectors(l.ravel(), b.ravel()))
        return mean.reshape(l.shape)[()], std.reshape(l.shape)[()]

    def left_out(
        self, l: Floats, b: Floats, chord: float, spread: BatchMap = in_batches
    ) -> tuple[Floats, Floats]:
        """The same for a list of positions, each without the sources within `chord` of it."""
        mean, std = spread(
            partial(self.field.prepared().moments, exclude=chord), unit_vectors(l, b)
        )
        return mean, std

    def scatter(self, rows: Catalog) -> ScaleMixture:
        """The law of φ_e plus noise, over the draws. A new catalogue gets the pooled one."""
        trusted = np.zeros(len(rows), bool) if rows.vip is None else rows.vip
        group, draws = self.groups.of(rows.catalog, trusted), self.field.sets[1:]
        laws = [self.field.parameters.draw(number).law for number in draws]
        each = [
            law.extragalactic(group, self.heavy).plus(law.noise(group, rows.rm_err, trusted))
            for law in laws
        ]
        variance, log_weight = map(np.vstack, zip(*each, strict=True))
        return ScaleMixture(variance, log_weight - np.log(len(draws)))

    def joined(self, new: Catalog, prior: Floats | None, kept: Mask) -> SourcePosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        A source of the fit stays only if all its rows do.
        """
        old, law = self.field, self.field.parameters.law
        stays = np.bincount(old.rows.source, ~kept) == 0
        reference = self.reference
        if prior is not None:
            reference = reference._replace(log_sigma_e=0 * reference.log_sigma_e)
        law = NoiseParameters(
            *(np.concatenate(pair, axis=1) for pair in zip(law, reference, strict=True))
        )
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
        field = FieldPosterior(rows=both[0], held=both[1], basis=old.basis, parameters=parameters)
        return SourcePosterior(field, slice(len(new)))

    def around(self, sample: Catalog, chord: float) -> SampleForeground:
        """What a population needs, with the fit's sources within `chord` of its own set aside."""
        return surround(self.field, self.groups, sample, chord)

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """The variance above `lmax`, and that which the map's pixels blur, is unresolved."""
        ell, rows = np.arange(lmax + 1), self.field.rows
        # A pixel's window, as a Gaussian with the variance of a square of its area.
        window = np.exp(-ell * (ell + 1) * np.pi / (36 * self.model.nside**2))
        resolved = bands.spectra(lmax) @ (window * modes(lmax)) / (4 * np.pi)
        unresolved = self.field.band_variances(rows.vectors) @ np.maximum(1 - resolved, 0)
        factors = self.field.variances(0)[0] / np.exp(2 * self.reference.log_sigma_e[0])
        return UnresolvedVariance(unresolved[rows.source], 0.0, self.scales(), factors[rows.source])

    def scales(self) -> tuple[Floats, Floats]:
        """The reference law of φ_e: factors on σ_e², and their weights."""
        law = NoiseParameters(*(values[0] for values in self.reference))
        variance, log_weight = law.extragalactic(np.zeros(1, int), self.heavy)
        weights = np.exp(log_weight[:, 0])
        return variance[weights > 0, 0] / law.variance_e(0), weights[weights > 0]


def _appended(
    rows: Rows, held: PseudoObservations, more: Rows, theirs: PseudoObservations, sources: Ints
) -> tuple[Rows, PseudoObservations]:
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
    return joined, PseudoObservations._make(parts)


def surround(
    field: FieldPosterior, groups: NoiseGroups, sample: Catalog, chord: float
) -> SampleForeground:
    """The sample among the fit's sources, less those within `chord` of its own."""
    own, size = unit_vectors(sample.l, sample.b), len(sample)
    closest = own[Tree.of(own).nearest(field.rows.vectors, 1)[:, 0]]
    stays = np.linalg.norm(field.rows.vectors - closest, axis=1) > chord
    vectors = np.vstack([own, field.rows.vectors[stays]])
    neighbours = last_neighbours(vectors, spread_order(own, sample.rm_err), _NEAR, _OWN)
    used = np.union1d(np.arange(size), neighbours[neighbours >= 0])
    neighbours = np.where(neighbours >= 0, np.searchsorted(used, neighbours), -1)
    graph = Graph.of(vectors[used], np.arange(size), neighbours)
    mean, std = field.moments(own, chord)
    around = _neighbourhood(field, graph, np.flatnonzero(stays)[used[size:] - size])
    return SampleForeground(mean, std**2, around, _error_scales(field, groups, stays))


def _neighbourhood(field: FieldPosterior, graph: Graph, sources: Ints) -> ConditioningSet:
    """Each amplitude is the rms over the draws, apart from what the whole sample shares."""
    features, size = field.basis.features(graph.vectors), len(graph.targets)
    logs = features.log_amplitudes(field.parameters.amplitudes).transpose(2, 0, 1)
    levels = logs[:, :size].mean(axis=1)
    local = logs[1:] - (levels[1:] - levels[0])[:, None]
    log_amplitude: Floats = logsumexp(2 * local, axis=0, b=1 / len(local)) / 2
    noise, value = field.held.as_neighbours(field.parameters.draw(0).law, field.rows)
    steps = levels[:, -2] - levels[:, -3]  # the last band also holds all beyond it
    spreads = np.std([levels[1:, PIVOT], steps[1:]], axis=1)
    return ConditioningSet(
        graph, log_amplitude, np.log(noise[sources]), value[sources], steps[0], spreads
    )


def _error_scales(
    field: FieldPosterior, groups: NoiseGroups, stays: Mask
) -> dict[str, tuple[float, float, float]]:
    rows, found = field.rows, {}
    draws = field.parameters.law.log_error_scale[1:]
    for name, entry in zip(groups.names, groups.entries, strict=True):
        if groups.by_catalogue and (own := (rows.group == entry) & ~rows.trusted).any():
            scale = draws[:, entry]
            found[str(name)] = scale.mean(), scale.std(), stays[rows.source[own]].mean()
    return found


def posterior_of(fit: Fit) -> MultiscalePosterior:
    """What a multiscale fit predicts from. Any other fit is refused."""
    if not isinstance(fit.multiscale, MultiscalePosterior):
        raise InputError("this fit is on a pixel grid. Fit again with --model multiscale.")
    return fit.multiscale
