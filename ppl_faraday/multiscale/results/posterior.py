"""What a multiscale fit leaves: a `Posterior` at exact positions. It needs no JAX."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.hosts import Links, physical_probability
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import MATCH_RADIUS, Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.fitting.posterior import (
    BatchMap,
    Expected,
    UnresolvedVariance,
    in_batches,
    own_chords,
    without_own_source,
)
from ppl_faraday.kernels import bands
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.kernels.neighbours import last_neighbours, spread_order
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.noise import Measurements, NoiseParameters
from ppl_faraday.multiscale.parts.problem import Moments, MultiscaleProblem
from ppl_faraday.multiscale.parts.rows import NoiseGroups, Rows
from ppl_faraday.multiscale.parts.surveys import Conditions, Surveys, design_of
from ppl_faraday.multiscale.results.conditioning import SampleForeground, conditioning_set
from ppl_faraday.multiscale.results.field import FieldPosterior, Without
from ppl_faraday.multiscale.results.joint import SourcePosterior
from ppl_faraday.multiscale.results.joint_field import FieldDraws, averages
from ppl_faraday.multiscale.results.weights import PseudoObservations, Weights
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.harmonics import modes
from ppl_faraday.sphere.pixels import parent_pixel, pixel_vectors

#: A source of a population is predicted from its nearest earlier ones, and from some more of its
#: own sample, which carry the errors that the sample shares.
_NEAR, _FROM_THE_SAMPLE = 16, 6

#: An average over a coarse pixel is one over the centres of the pixels of this nside.
AVERAGED_NSIDE = 128


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultiscalePosterior:
    """The foreground, and how to treat rows that the fit has not seen.

    Attributes:
        reference: the distribution of a new source's φ_e, as one group for each set of parameters.
            Its σ_e is the one that the fit reports.
        latent_mean: the posterior mean of each latent site, from which new work starts. It is
            empty if an earlier release's model was fitted.
        frozen: what the likelihood holds fixed there.
    """

    field: FieldPosterior
    groups: NoiseGroups
    surveys: Surveys
    reference: NoiseParameters
    latent_mean: dict[str, Floats]
    frozen: Moments
    model: Model

    @property
    def is_current(self) -> bool:
        """Whether today's model was fitted, so that new work can go on from it."""
        return bool(self.latent_mean)

    @property
    def heavy(self) -> bool:
        """Whether φ_e has heavy tails."""
        return self.model.extragalactic == "student"

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground's mean and standard deviation, at Galactic degrees of any shape."""
        l, b = np.broadcast_arrays(l, b)
        mean, std = spread(self.field.prepared().moments, unit_vectors(l.ravel(), b.ravel()))
        return mean.reshape(l.shape)[()], std.reshape(l.shape)[()]

    def expected(
        self, rows: Catalog, chord: float | None, spread: BatchMap = in_batches
    ) -> Expected:
        """The foreground and the offset at some rows, without the sources within `chord` of each.

        With a `chord`, any source that could share a host with a row is left out too.
        """
        zero_point, tile = self.surveys.offset_places(rows)
        targets = np.column_stack([unit_vectors(rows.l, rows.b), zero_point, tile])
        without = None if chord is None else Without(chord)
        return Expected(*spread(partial(self.field.prepared().expected, without=without), targets))

    def conditions(self, rows: Catalog) -> Conditions:
        """Those of any rows."""
        return self.surveys.conditions(rows, self.model.surveys if self.is_current else None)

    def reporting(self, rows: Catalog) -> Reporting:
        """The rows' steps and gaps."""
        return self.conditions(rows).reporting()

    def draw(self, l: Floats, b: Floats, out: Any, seed: int) -> None:
        """Fill `out`, of shape (samples, positions), with joint draws of the foreground."""
        FieldDraws(self.field, unit_vectors(l, b)).fill(out, seed)

    def average(self, nside: int) -> tuple[Floats, Floats]:
        """The mean and covariance of the foreground's averages over the RING pixels."""
        fine = np.arange(12 * AVERAGED_NSIDE**2)
        entries = np.full(len(fine), (nside / AVERAGED_NSIDE) ** 2)
        weights = sparse.csr_array((entries, (parent_pixel(AVERAGED_NSIDE, fine, nside), fine)))
        return averages(self.field, pixel_vectors(AVERAGED_NSIDE, fine), weights)

    def covariance_of_rows(self, rows: Catalog, weights: sparse.csr_array) -> Floats:
        """That of some averages of the rows' `Expected.rm`, with weights of shape (n, rows).

        A catalogue that is not in the fit has an unknown zero point, like the fit's own.
        """
        field, places = self.field, np.column_stack(self.surveys.offset_places(rows))
        size = field.parameters.offsets.shape[1]
        places[places[:, 0] < 0, 0] = size - len(field.means.maps) - 1
        return averages(field, unit_vectors(rows.l, rows.b), weights, design_of(places, size))[1]

    def variance_e(self, rows: Catalog) -> Floats:
        """Each row's σ_e², at its catalogue's central parameters."""
        return self.field.parameters.draw(0).noise.variance_e(self._measurements(rows))

    def near_a_host(self, l: Floats, b: Floats) -> Mask:
        """Where a position lies within the reach of the fit's nearest source."""
        rows, positions = self.field.rows, unit_vectors(l, b)
        nearest = self.field.search.tree.nearest(positions, 1)[:, 0]
        return np.linalg.norm(rows.vectors[nearest] - positions, axis=1) < rows.reach[nearest]

    def noise(self, rows: Catalog) -> Mixture:
        """The distribution of each row's noise, at its catalogue's central parameters."""
        as_quoted = ~np.isin(rows.catalog, self.groups.names)
        if rows.vip is not None:
            as_quoted |= rows.vip
        measurements = self._measurements(replace(rows, vip=as_quoted))
        return self.field.parameters.draw(0).noise.noise(measurements).expanded()

    def scatter(self, rows: Catalog) -> Mixture:
        """The distribution of each row's φ_e plus noise, as an equal mixture over the draws.

        A catalogue that was not in the fit gets the parameters that the catalogues share.
        """
        measurements, sets = self._measurements(rows), self.field.sets[1:]
        mixtures = [self._scatter(measurements, number) for number in sets]
        return Mixture.either(mixtures, np.full(len(mixtures), -np.log(len(mixtures))))

    def _scatter(self, rows: Measurements, number: int) -> Mixture:
        """The same for one set of parameters."""
        return self.field.parameters.draw(number).noise.scatter(rows, self.heavy).total().expanded()

    def _measurements(self, rows: Catalog) -> Measurements:
        trusted = np.zeros(len(rows), bool) if rows.vip is None else rows.vip
        conditions = self.surveys.conditions(rows)
        return Measurements(
            group=self.groups.of(rows.catalog, trusted),
            error=rows.rm_err,
            trusted=trusted,
            log_polarisation=conditions.log_polarisation,
            in_small_tile=conditions.in_small_tile,
        )

    def joined(self, new: Catalog, prior: Floats, kept: Mask) -> SourcePosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        A source of the fit stays only if all its rows do, and if it cannot share a host with a new
        row. The new rows, whose offsets have been subtracted, form one more group, in which σ_e is
        1, so that a source's factor on σ_e² is its prior variance.

        Args:
            prior: the variance of a Gaussian prior on each new φ_e.
        """
        old = self.field
        stays = np.bincount(old.rows.source, ~kept) == 0
        stays &= ~self._could_share_a_host(unit_vectors(new.l, new.b), 0)
        reference = replace(self.reference, log_sigma_e=np.zeros_like(self.reference.log_sigma_e))
        noise = old.parameters.noise.map(lambda *both: np.concatenate(both, axis=1), reference)
        parameters = old.parameters._replace(noise=noise)
        group = np.full(len(new), noise.log_sigma_e.shape[1] - 1)
        trusted, plain = replace(new, vip=np.ones(len(new), bool)), Conditions.plain(len(new))
        rows = Rows.of(trusted, group, plain, leaders(trusted), link=False)

        central = parameters.draw(0).noise
        weights = Weights.plain(rows)._replace(extragalactic_factor=prior[rows.best_row])
        design = self.surveys.conditions(new).design(parameters.offsets.shape[1])
        of_new, staying = weights.averaging(rows, central) @ design, np.flatnonzero(stays)
        no_wraps = sparse.csr_array((len(rows.best_row), len(old.wraps.root)))
        weights = weights._replace(correction=old.mean_at(unit_vectors(new.l, new.b)))
        rows, observations = _appended(rows, weights.observations(rows, central), old, staying)
        field = replace(
            old,
            rows=rows,
            observations=observations,
            parameters=parameters,
            offsets=old.offsets.after(of_new, staying),
            wraps=old.wraps.after(no_wraps, staying),
        )
        return SourcePosterior(field, slice(len(new)))

    def _could_share_a_host(self, positions: Floats, chord: float) -> Mask:
        """The fit's sources within reach of any of the positions, or in a family within `chord`."""
        rows = self.field.rows
        closest = positions[Tree.of(positions).nearest(rows.vectors, 1)[:, 0]]
        apart = np.linalg.norm(rows.vectors - closest, axis=1)
        return (apart < rows.reach) | np.isin(rows.primary, rows.primary[apart <= chord])

    def differences(
        self, rows: Catalog, first: Ints, second: Ints, rng: np.random.Generator
    ) -> Floats:
        """A simulated RM[first] − RM[second] for each pair of rows, at the central parameters.

        Band k adds the variance a₁² + a₂² − 2 a₁ a₂ ρ_k(θ) to it. A pair shares a host with the
        probability that the rows' own pair counts give, and then differs only by its own parts.
        """
        used, ends = np.unique([first, second], return_inverse=True)
        ends, vectors = ends.reshape(2, -1), unit_vectors(rows.l[used], rows.b[used])
        one, other = np.sqrt(self.field.band_variances(vectors))[ends]
        chord = np.linalg.norm(vectors[ends[0]] - vectors[ends[1]], axis=1)
        galactic = np.sum(one**2 + other**2 - 2 * one * other * bands.correlations(chord), axis=1)

        noise = self.field.parameters.draw(0).noise
        pair = self._measurements(rows[first]), self._measurements(rows[second])
        scatters = [noise.scatter(measurements, self.heavy).expanded() for measurements in pair]
        related = rng.random(len(first)) < physical_probability(rows, first, second)
        # The components of one host have one class of φ_e, so their own parts differ as one draw.
        one_phi_e, other_phi_e = (scatter.extragalactic.draw(rng) for scatter in scatters)
        own_parts = np.sqrt(2 * scatters[0].own_share) * one_phi_e
        extragalactic = np.where(related, own_parts, one_phi_e - other_phi_e)

        shared = np.minimum(scatters[0].shared_noise, scatters[1].shared_noise)
        shared *= related & (pair[0].group == pair[1].group)
        one_error, other_error = (x.noise.widened(-shared).draw(rng) for x in scatters)
        offset = self.surveys.conditions(rows[used]).offset(self.field.parameters.offsets[0])
        return (
            np.subtract(*(self.field.mean_at(vectors) + offset)[ends])
            + rng.normal(0, np.sqrt(np.maximum(galactic, 0)))
            + extragalactic
            + one_error
            - other_error
        )

    def around(
        self,
        sample: Catalog,
        chord: Floats | float,
        links: Links,
        parts: np.ndarray,
        has_users_priors: bool = False,
    ) -> SampleForeground:
        """What a population needs, with the fit's sources within its `own_chords` set aside.

        The sample is placed last in Vecchia's order, so that only its own terms of the likelihood
        depend on its parameters. Its companions come last of all, and predict no other source.

        Args:
            parts: the name of each row's group: its catalogue, or a part that a refit set apart.
            has_users_priors: whether the fit ran a user's function. Only its posterior then knows
                those priors, so a population keeps that whole, as if no source were set aside.
        """
        field, positions, size = self.field, unit_vectors(sample.l, sample.b), len(sample)
        chords, stays = own_chords(sample, chord), np.ones(len(field.rows.vectors), bool)
        for value in np.unique(chords):
            stays &= ~self._could_share_a_host(positions[chords == value], value)
        vectors = np.vstack([positions, field.rows.vectors[stays]])
        primaries, companions = (
            np.flatnonzero(links.probability == 0),
            np.flatnonzero(links.probability),
        )
        order = primaries[spread_order(positions[primaries], sample.rm_err[primaries])]
        order = np.append(order, companions)
        neighbours = last_neighbours(vectors, order, _NEAR, _FROM_THE_SAMPLE, len(primaries))
        used = np.union1d(np.arange(size), neighbours[neighbours >= 0])
        neighbours = np.where(neighbours >= 0, np.searchsorted(used, neighbours), -1)
        graph = Graph.of(vectors[used], np.arange(size), neighbours)
        expected, mean = without_own_source(self, sample, chord), field.mean_at(positions)
        measurements = self._measurements(sample)
        measurements = measurements._replace(group=self.groups.of(parts, measurements.trusted))
        nearest = field.rows.vectors[field.search.tree.nearest(positions, 1)[:, 0]]
        in_fit = np.linalg.norm(nearest - positions, axis=1) <= chords
        counts_as_outside = stays | has_users_priors
        conditioning = conditioning_set(
            field,
            graph,
            np.flatnonzero(stays)[used[size:] - size],
            rm=self.reporting(sample).unwrapped(sample.rm - expected.offset, expected.phi) - mean,
            scatter=self._scatter(measurements, 0),
            left_out=(expected.phi - mean, expected.std**2),
            weight_in_fit=in_fit * (1 - links.probability),  # a second lobe adds next to nothing
            share_outside=counts_as_outside.mean(),
        )
        return SampleForeground(expected, mean, conditioning, self._error_scales(counts_as_outside))

    def _error_scales(self, stays: Mask) -> dict[str, tuple[float, float, float]]:
        """`SampleForeground.error_scales`, given which of the fit's sources stay."""
        rows, draws = self.field.rows, self.field.parameters.noise.log_error_scale[1:]
        scales = {}
        for name, group in zip(self.groups.names, self.groups.entries, strict=True):
            untrusted = (rows.group == group) & ~rows.trusted
            if untrusted.any():
                share = stays[rows.source[untrusted]].mean()
                scales[str(name)] = draws[:, group].mean(), draws[:, group].std(), share
        return scales

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """The variance above `lmax`, and that which the map's pixels blur, is unresolved.

        Band k keeps the share Σ_l (2l + 1) C_kl W_l / 4π of its variance. The pixel window W_l is
        that of a Gaussian with the variance of a square of the pixel's area.
        """
        ell, rows = np.arange(lmax + 1), self.field.rows
        window = np.exp(-ell * (ell + 1) * np.pi / (36 * self.model.nside**2))
        resolved = bands.spectra(lmax) @ (window * modes(lmax)) / (4 * np.pi)
        unresolved = self.field.band_variances(rows.vectors) @ np.maximum(1 - resolved, 0)
        factors = self.field.variances(0)[0] / np.exp(2 * self.reference.log_sigma_e[0])
        return UnresolvedVariance(unresolved[rows.source], 0.0, self.scales(), factors[rows.source])

    def scales(self) -> tuple[Floats, Floats]:
        """The reference distribution of φ_e as a scale mixture: factors on σ_e², and weights."""
        central = self.reference.map(lambda values: values[0])
        row = Measurements(group=np.zeros(1, int), error=1.0, trusted=True)
        variance, log_weight, _ = central.extragalactic(row, self.heavy).expanded()
        weights = np.exp(log_weight[:, 0])
        return variance[weights > 0, 0] / central.variance_e(row), weights[weights > 0]


def posterior_of(fit: Fit) -> MultiscalePosterior:
    """What a multiscale fit predicts from. Any other fit is refused."""
    if not isinstance(fit.multiscale, MultiscalePosterior):
        raise InputError("this fit is on a pixel grid. Fit again with --model multiscale.")
    return fit.multiscale


def multiscale_problem(fit: Fit) -> MultiscaleProblem:
    """The argument of `multiscale_model`, for the rows and the settings of a multiscale fit."""
    return replace(current_data(fit).problem, frozen=posterior_of(fit).frozen)


def is_current(fit: Fit) -> bool:
    """Whether it is a fit of today's multiscale model."""
    return bool(fit.multiscale) and posterior_of(fit).is_current


def refit_warnings(fit: Fit) -> list[str]:
    """What a user is told when new work has fitted the `current_data`."""
    if is_current(fit):
        return []
    kind = "of an earlier release" if fit.multiscale else "on a pixel grid"
    return [
        f"this fit is {kind}, so its rows were fitted again with today's multiscale model, which "
        "tells the foreground's small scales from phi_e. The fit's own results are unchanged."
    ]


def current_data(fit: Fit) -> FitData:
    """The rows of any fit under today's multiscale model."""
    if is_current(fit):
        posterior = posterior_of(fit)
        rows, basis = posterior.field.rows, posterior.field.basis
        return FitData(
            rows,
            basis,
            posterior.groups,
            posterior.surveys,
            posterior.field.means._replace(tabulated=()),
            fit.model,
        )
    catalog = replace(rows_of(fit), match_radius=fit.summary.get("match_radius", MATCH_RADIUS))
    if not fit.multiscale:
        model = replace(fit.model, noise="learned", amplitude="sky", extragalactic="student")
        return FitData.of(catalog, model, ())
    posterior = posterior_of(fit)
    data = FitData.of(catalog, replace(fit.model, noise="learned"), ())
    groups = replace(data.groups, low_frequency=posterior.groups.low_frequency)
    return data.replace(basis=posterior.field.basis, groups=groups)


def _appended(
    rows: Rows, observations: PseudoObservations, field: FieldPosterior, sources: Ints
) -> tuple[Rows, PseudoObservations]:
    """Some rows and their observations, followed by the best rows of some of a field's sources."""
    best, count = field.rows.best_row[sources], np.arange(len(sources))
    tail = Rows(
        rm=field.rows.rm[best],
        error=field.rows.error[best],
        trusted=field.rows.trusted[best],
        group=field.rows.group[best],
        source=len(rows.best_row) + count,
        conditions=field.rows.conditions.of_rows(best),
        best_row=len(rows.rm) + count,
        repeats=np.zeros(0, int),
        vectors=field.rows.vectors[sources],
        **Rows.unlinked(len(sources)),
    )._replace(primary=len(rows.best_row) + count)
    theirs = field.observations.of(sources)._replace(host_probability=np.zeros(len(sources)))
    return _end_to_end(rows, tail), _end_to_end(observations, theirs)


def _end_to_end(first: Any, second: Any) -> Any:
    """Two arrays joined, or two named tuples of arrays, field by field."""
    if isinstance(first, np.ndarray):
        return np.concatenate([first, second])
    return first._make(map(_end_to_end, first, second))
