"""The joint posterior of φ_e under the multiscale model."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.isotropic import gather
from ppl_faraday.kernels.prior_factor import PriorFactor
from ppl_faraday.multiscale.parts.likelihood import at_least
from ppl_faraday.multiscale.results.field import FieldPosterior, mixture_moments
from ppl_faraday.multiscale.results.weights import shared_fractions


class _Simulator(NamedTuple):
    """What simulates the data of some sources and their neighbours, which are called points.

    Attributes:
        factor: that of the foreground.
        stds: of each point's φ_e, noise and stretch; shape (3, points).
        family, correlation: each point's family, and the correlations of its φ_e and its noise
            with the parts that the family shares.
        neighbours, sources: the places of the sources' neighbours, and their own, among the points.
        points: each point's number among the fit's sources.
    """

    factor: PriorFactor
    stds: Floats
    family: Ints
    correlation: Floats
    neighbours: Ints
    sources: Ints
    points: Ints


class _FamilyCovariance:
    """The covariance C = D + U Uᵀ within each family, and none between families.

    It is inverted by Woodbury's identity. Arrays have the shape (sets, sources).

    Args:
        family: each source's family, numbered from 0.
        diagonal, loadings: D, and the columns of U.
    """

    def __init__(self, family: Ints, diagonal: Floats, loadings: tuple[Floats, ...]) -> None:
        self.diagonal, self._members = diagonal, np.flatnonzero(np.bincount(family)[family] > 1)
        self._family = np.unique(family[self._members], return_inverse=True)[1]
        self._loadings = np.stack([x[:, self._members] for x in loadings], axis=-1)
        self._scaled = self._loadings / diagonal[:, self._members, None]
        inner = self._sum(self._scaled[..., None] * self._loadings[..., None, :])
        inner += np.eye(len(loadings))
        self._gain = np.einsum("smi,smij->smj", self._scaled, np.linalg.inv(inner))

    def _sum(self, values: Floats) -> Floats:
        """For each member, its family's sum of `values`, whose second axis is the members."""
        sums = np.zeros((len(values), len(self._members), *values.shape[2:]))
        np.add.at(sums.swapaxes(0, 1), self._family, values.swapaxes(0, 1))
        return sums[:, self._family]

    def family_sum(self, values: Floats) -> Floats:
        """For each source, the sum of `values` over its family."""
        sums = values.copy()
        sums[:, self._members] = self._sum(values[:, self._members])
        return sums

    def solve(self, values: Floats, sets: slice = slice(None)) -> Floats:
        """C⁻¹ values, for all sets of parameters or some."""
        solution = values / self.diagonal[sets]
        projected = self._sum(self._scaled[sets] * values[:, self._members, None])
        solution[:, self._members] -= np.sum(self._gain[sets] * projected, axis=-1)
        return solution

    def inverse_diagonal(self) -> Floats:
        """The diagonal of C⁻¹."""
        inverse = 1 / self.diagonal
        inverse[:, self._members] -= np.sum(self._gain * self._scaled, axis=-1)
        return inverse


class SourcePosterior:
    """The foreground and φ_e of some of a fit's rows. The rows of one source share both.

    A family is a primary and its companions.

    All sources outside a family predict the foreground at its members as N(m_i, s_i). Of s_i, the
    semivariance d_i is a member's own, and the rest is common to the family, with c_i² = s_i − d_i.
    Likewise φ_e has the variance v_i, of which b_i² is shared, and the noise n_i, of which q_i² is.
    So the members' values y have the covariance

        C = diag(d + v − b² + n − q²) + c cᵀ + b bᵀ + q qᵀ.

    A part x with the covariance K, which is φ_g − m or φ_e, then has the posterior

        x | data ~ N(K C⁻¹ (y − m), K − K C⁻¹ K).

    For a lone source that is N(v (y − m) / T, v (1 − v / T)) for φ_e, with T = s + v + n. Both
    parts are averaged over the draws of the parameters.

    Args:
        rows: they must hold whole families.

    Attributes:
        source: each row's place among the distinct sources.
        left_out: m and s of those sources.
        mean, std: of each row's φ_e.
        galactic: the mean and standard deviation of each row's φ_g.
    """

    def __init__(self, field: FieldPosterior, rows: Ints | slice = slice(None)) -> None:
        self._sources, self.source = np.unique(field.rows.source[rows], return_inverse=True)
        self._field, sources = field, self._sources
        self.left_out = field.at_sources(sources)
        self._residuals = field.values(sources) - self.left_out.means
        self._priors, self._noises = field.variances(slice(None), sources)
        self._shared, shared_noise = self._loadings(slice(None), sources)
        common = np.sqrt(self.left_out.variances * self._common_share())
        total = self.left_out.variances + self._priors + self._noises
        family = np.unique(field.rows.primary[sources], return_inverse=True)[1]
        loadings = common, self._shared, shared_noise
        self._covariance = _FamilyCovariance(family, total - sum(x**2 for x in loadings), loadings)
        mean, std = self._component(self._priors, self._shared, 0)
        phi_g, phi_g_std = self._component(self.left_out.variances, common, self.left_out.means)
        of_phi_e, of_phi_g = self._offset_variances(total[0])
        self.mean, self.std = mean[self.source], np.sqrt(std**2 + of_phi_e)[self.source]
        self.galactic = phi_g[self.source], np.sqrt(phi_g_std**2 + of_phi_g)[self.source]

    def _offset_variances(self, total: Floats) -> tuple[Floats, Floats]:
        """What the errors of the offsets and wraps add to the variances of φ_e and of φ_g.

        They make m wrong by a, and y by b. So φ_e is wrong by (b − a) v / T, and φ_g by
        (1 − g) a + g b, where g = s / T. Each source is taken as lone, at the central parameters.
        """
        field, left_out = self._field, self.left_out
        of_mean = left_out.offset_variances.sum(axis=0)
        of_residual = left_out.row_variances.sum(axis=0)
        of_value = sum(x.variance(x.by_source[self._sources]) for x in (field.offsets, field.wraps))
        gain = left_out.variances[0] / total
        of_phi_g = (1 - gain) * of_mean + gain * of_value - gain * (1 - gain) * of_residual
        return (self._priors[0] / total) ** 2 * of_residual, np.maximum(of_phi_g, 0)

    def _loadings(self, sets: Any, sources: Ints) -> Floats:
        """b and q of some sources, for one set of parameters or a slice.

        An outlier shares no more of its noise than a usual row does.
        """
        field, observations = self._field, self._field.observations
        noise = field.parameters.draw(sets).noise
        of_phi_e, of_noise = shared_fractions(field.rows, noise, observations.host_probability)
        of_noise /= np.maximum(observations.noise_factor, 1)
        fractions = np.array([of_phi_e[..., sources], of_noise[..., sources]])
        return np.sqrt(fractions * field.variances(sets, sources))

    def _common_share(self) -> Floats:
        """1 − d / s at the central parameters. A primary's d is the mean of its companions'."""
        rows, size = self._field.rows, len(self._field.rows.primary)
        links, semivariance = rows.companion_links(), np.zeros(size)
        primary = links.first_source
        log_amplitude = np.log(self._field.band_variances(rows.vectors[primary])) / 2
        semivariance[rows.companions] = links.semivariance(log_amplitude)
        count = np.bincount(primary, minlength=size)
        semivariance += np.bincount(primary, semivariance[rows.companions], size) / count.clip(1)
        linked, semivariance = (count[rows.primary] > 0)[self._sources], semivariance[self._sources]
        return linked * (1 - semivariance / at_least(self.left_out.variances[0], semivariance))

    def _times(self, variance: Floats, loading: Floats, values: Floats) -> Floats:
        """K values, for the covariance K with this diagonal and this shared `loading`."""
        shared = loading * self._covariance.family_sum(loading * values)
        return (variance - loading**2) * values + shared

    def _component(
        self, variance: Floats, loading: Floats, prior_mean: Floats | float
    ) -> tuple[Floats, Floats]:
        """Each source's posterior mean and standard deviation of the part with this prior."""
        covariance, own = self._covariance, variance - loading**2
        means = prior_mean + self._times(variance, loading, covariance.solve(self._residuals))
        solved = covariance.solve(loading)
        explained = own**2 * covariance.inverse_diagonal() + 2 * own * loading * solved
        explained += loading**2 * covariance.family_sum(loading * solved)
        return mixture_moments(means[1:], np.maximum(variance - explained, 0)[1:])

    @property
    def sharing(self) -> dict[str, Any]:
        """Each row's host, and its prior's width in each draw of the parameters."""
        widths = np.sqrt(self._priors[1:]).astype(np.float32)
        host = np.unique(self._field.host_of()[self._sources], return_inverse=True)[1]
        return {"source": host[self.source], "prior_stds": widths[:, self.source]}

    @property
    def prior(self) -> Floats:
        """Each row's prior variance of φ_e, averaged over the draws."""
        return self._priors[1:].mean(axis=0)[self.source]

    @cached_property
    def _simulator(self) -> _Simulator:
        field, neighbours = self._field, self.left_out.neighbours
        used, place = field.among(neighbours, self._sources)
        vectors = field.rows.vectors[used]
        factor = PriorFactor.of(vectors, np.log(field.band_variances(vectors)) / 2)
        stds = np.sqrt([*field.variances(0, used), field.observations.extra_variance[used]])
        family = np.unique(field.rows.primary[used], return_inverse=True)[1]
        correlation = self._loadings(0, used) / stds[:2]
        places = place[neighbours], place[self._sources]
        return _Simulator(factor, stds, family, correlation, *places, used)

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
        factor, stds, family, correlation, neighbours, sources, points = self._simulator
        rng = Stream.SAMPLES.rng(seed, index)
        white = rng.normal(size=(4, len(points)))
        shared = rng.normal(size=(2, family.max() + 1))[:, family]
        white[1:3] = np.sqrt(1 - correlation**2) * white[1:3] + correlation * shared
        galactic = factor.times(white[0][:, None])[:, 0]
        data = galactic + np.sum(stds * white[1:], axis=0)
        error = galactic[sources] - gather(self.left_out.weights, neighbours, data)

        number = 1 + index % (len(self._priors) - 1)
        one = slice(number, number + 1)
        phi_e = np.sqrt(self._priors[one]) * white[1, sources]
        error *= np.sqrt(self.left_out.variances[number] / self.left_out.variances[0])
        mock_residual = error + phi_e + np.sqrt(self._noises[one]) * white[2, sources]
        for offsets in self._field.errors:
            if offsets.is_uncertain:
                wrong = (offsets.by_source @ offsets.draw(rng))[points]
                mock_residual += wrong[sources] - gather(self.left_out.weights, neighbours, wrong)
        solved = self._covariance.solve(self._residuals[one] - mock_residual, one)
        phi_e += self._times(self._priors[one], self._shared[one], solved)
        return phi_e[0, self.source], True
