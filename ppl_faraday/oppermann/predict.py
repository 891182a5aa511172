"""Predictions from a finished fit of the paper's model: at new positions, and for new sources.

The posterior is rebuilt from the fit's maps and its table of sources, so a saved fit is enough.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._stats import Stream, spaced
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.accuracy import reach_chords
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import MATCH_RADIUS, Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.fitting.dispersion import GAUSSIAN
from ppl_faraday.fitting.fit import counted_rows
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import (
    BatchMap,
    Expected,
    UnresolvedVariance,
    in_batches,
)
from ppl_faraday.kernels.isotropic import Kernel
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.oppermann.error_scale import error_scale
from ppl_faraday.oppermann.sightlines import Sightlines
from ppl_faraday.oppermann.wiener import ROUGH, GridJointPosterior, WienerFilter
from ppl_faraday.resources import thread_map
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.harmonics import field_variance, modes
from ppl_faraday.sphere.pixels import parent_pixel, pixel_of, pixel_vectors

#: η_i over its cutoff r_i, on a grid that holds its prior.
_ETAS = np.geomspace(0.05, 1e5, 30)

_AT_ONCE = 1024  # positions in one batch
_ROWS_FOR_A_SCALE = 3000  # which give a catalogue's error scale to a few per cent


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The `Posterior` of the paper's model."""

    foreground: Foreground
    sources: Table
    model: Model
    sigma_e: float

    def _column(self, name: str) -> np.ndarray:
        """A column of `sources`, for the rows that the fit has counted."""
        return np.asarray(self.sources[name])[counted_rows(self.sources)]

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground in the pixels that hold the positions."""
        return self.foreground.at(l, b)

    def expected(
        self, rows: Catalog, chord: float | None, spread: BatchMap = in_batches
    ) -> Expected:
        """The map at some rows, or with a `chord` that of `left_out`. This model has no offsets."""
        if chord is None:
            return Expected.of_foreground(*np.array(self.at(rows.l, rows.b), float))
        return Expected.of_foreground(*self.left_out(rows.l, rows.b, chord))

    def reporting(self, rows: Catalog) -> Reporting:
        """No steps and no gaps, which this model lacks."""
        return Reporting.plain(len(rows))

    def left_out(self, l: Floats, b: Floats, chord: float) -> tuple[Floats, Floats]:
        """The map in the positions' pixels, as it would be without the rows within `chord` of each.

        In units of s the rows are y = d / p, with the covariance K, and α = K⁻¹ y is each row's
        residual over its noise variance. Leaving out a set I of rows changes the mean at x to

            m(x) − Cov(s(x), y_I | all other rows) α_I.

        That covariance, and the variance of s(x), come from kriging with the nearest other rows and
        a few distant ones.

        Returns:
            The mean and the standard deviation in rad/m², shape (positions,).
        """
        from scipy.spatial import KDTree

        maps, row_l, row_b = self.foreground, self._column("l"), self._column("b")
        assert maps.cl is not None and maps.profile is not None
        row_pixels, pixels = pixel_of(maps.nside, row_l, row_b), pixel_of(maps.nside, l, b)
        row_amplitude, amplitude = maps.profile[row_pixels], maps.profile[pixels]
        noise = self._column("variance") / row_amplitude**2
        alpha = (self._column("rm") - maps.phi[row_pixels]) / (row_amplitude * noise)
        vectors, kernel = unit_vectors(row_l, row_b), Kernel(maps.cl)
        search, tree = NeighbourSearch(vectors, spread_order(vectors, noise)), KDTree(vectors)
        points = pixel_vectors(maps.nside, row_pixels)
        reach = np.full(len(vectors), chord)
        if "position_error" in self.sources.colnames:
            reach = np.maximum(reach, reach_chords(self._column("position_error")))
        contribution, variance = np.zeros((2, len(pixels)))

        def fill_batch(start: int) -> None:
            batch = slice(start, start + _AT_ONCE)
            targets = unit_vectors(l[batch], b[batch])
            centres = pixel_vectors(maps.nside, pixels[batch])
            neighbours = search.of(targets, near=64, far=6, exclude=chord)
            apart = np.linalg.norm(vectors[neighbours] - targets[:, None], axis=2)
            neighbours[(reach[neighbours] > chord) & (apart <= reach[neighbours])] = -1
            weights, variance[batch] = kernel.krige(centres, points, noise, neighbours)
            for i, near in enumerate(tree.query_ball_point(targets, reach.max())):
                inside = [j for j in near if math.dist(vectors[j], targets[i]) <= reach[j]]
                if inside:
                    centre_and_neighbours = np.vstack([centres[i], points[neighbours[i]]])
                    prior = kernel.matrix(centre_and_neighbours, points[inside])
                    contribution[start + i] = (prior[0] - weights[i] @ prior[1:]) @ alpha[inside]

        thread_map(fill_batch, range(0, len(pixels), _AT_ONCE))
        std = np.sqrt(amplitude**2 * variance + maps.subpixel_variance(pixels))
        return maps.phi[pixels] - amplitude * contribution, std

    def _wiener(self) -> WienerFilter:
        """The filter whose mean is the map."""
        maps = self.foreground
        assert maps.cl is not None and maps.profile is not None
        sightlines = Sightlines(
            maps.nside, pixel_of(maps.nside, self._column("l"), self._column("b"))
        )
        return WienerFilter(sightlines, maps.cl, maps.profile, self._column("variance"))

    def draw(self, l: Floats, b: Floats, out: Any, seed: int) -> None:
        """Each draw is the map plus the filter's error on a mock sky, at the fitted parameters."""
        maps, wiener = self.foreground, self._wiener()
        pixels = pixel_of(maps.nside, l, b)
        mean, within = maps.phi[pixels], np.sqrt(maps.subpixel_variance(pixels))

        def fill(index: int) -> None:
            rng = Stream.SKIES.rng(seed, index)
            error = wiener.amplitude * wiener.mock(rng).error
            out[index] = mean + error[pixels] + within * rng.normal(size=len(pixels))

        thread_map(fill, range(len(out)))

    def average(self, nside: int) -> tuple[Floats, Floats]:
        """With A the averaging and P the profile, the covariance is A P D P Aᵀ.

        Each column takes one solve, since D a = S a less the filter's estimate of S a.
        """
        maps = self.foreground
        if nside > maps.nside:
            raise InputError(f"this fit has nside {maps.nside}, and so no averages at {nside}.")
        wiener = self._wiener()
        parents = parent_pixel(maps.nside, np.arange(len(maps.phi)), nside)
        share = (nside / maps.nside) ** 2
        weights = share * wiener.amplitude
        rough_stds = np.sqrt(share * np.bincount(parents, share * maps.phi_std**2))

        def column(pixel: int) -> Floats:
            # In units of the average's own error, so that the tolerance is a relative one.
            prior = wiener.prior_times(weights * (parents == pixel) / rough_stds[pixel])
            error = prior - wiener.solve(prior[wiener.sightlines.pixels], ROUGH).field
            return np.bincount(parents, weights * error) * rough_stds[pixel]

        covariance = np.array(thread_map(column, range(12 * nside**2)))
        return share * np.bincount(parents, maps.phi), (covariance + covariance.T) / 2

    def near_a_host(self, l: Floats, b: Floats) -> Mask:
        """Nowhere, since this model has no hosts."""
        return np.zeros(len(l), bool)

    def noise(self, rows: Catalog) -> Mixture:
        """A Gaussian for each row. An untrusted one's error has its catalogue's `error_scale`."""
        untrusted = np.ones(len(rows), bool) if rows.vip is None else ~rows.vip
        scale = np.ones(len(rows))
        for name in np.unique(rows.catalog[untrusted]):
            scale[untrusted & (rows.catalog == name)] = self._error_scale(name)
        return Mixture((scale * rows.rm_err)[None] ** 2, np.zeros((1, len(rows))))

    def _error_scale(self, catalog: str) -> float:
        """From the left-out residuals of a catalogue's untrusted rows in the fit, or else 1."""
        members = np.flatnonzero((self.sources["catalog"] == catalog) & ~self.sources["vip"])
        if not len(members):
            return 1.0
        members = members[spaced(len(members), _ROWS_FOR_A_SCALE)]
        rows = self.sources[members]
        l, b, rm, error = (np.asarray(rows[name]) for name in ("l", "b", "rm", "rm_err"))
        mean, std = self.left_out(l, b, MATCH_RADIUS * ARCSEC)
        return error_scale(rm - mean, std, error)

    def scatter(self, rows: Catalog) -> Mixture:
        """The distribution of φ_e plus noise for rows that the fit has not seen.

        For a trusted row it is N(0, σ_i² + σ_e²). For any other it is N(0, η_i (σ_i² + σ_0²)),
        mixed over a grid of η_i with the weights of its prior (equation 30).
        """
        priors, edges = self.model.priors, np.sqrt(_ETAS[1:] * _ETAS[:-1])
        weights = priors.eta_weights(edges)[:, None]
        unit = priors.eta_cutoff(rows.rm_err, self.sigma_e) * priors.sip_unit(rows.rm_err)
        trusted = np.zeros(len(rows), bool) if rows.vip is None else rows.vip
        variance = np.where(trusted, rows.rm_err**2 + self.sigma_e**2, _ETAS[:, None] * unit)
        return Mixture.of_weights(variance, weights)

    def differences(
        self, rows: Catalog, first: Ints, second: Ints, rng: np.random.Generator
    ) -> Floats:
        """One simulated RM[first] − RM[second] for each pair of rows, from the fitted prior.

        With the profile p, and the covariance c(θ) = Σ_l (2l + 1) C_l P_l(cos θ) / 4π between the
        centres of the two rows' pixels, the foreground's difference is Gaussian with the variance

            (p₁ − p₂)² c(0) + 2 p₁ p₂ (c(0) − c(θ)).

        It is zero within a pixel. Each row adds an independent draw of its `scatter`, and so do
        the components of one host.
        """
        maps = self.foreground
        assert maps.cl is not None and maps.profile is not None
        one, other = (pixel_of(maps.nside, rows.l[side], rows.b[side]) for side in (first, second))
        cosine = np.sum(pixel_vectors(maps.nside, one) * pixel_vectors(maps.nside, other), axis=1)
        power = maps.cl * modes(len(maps.cl) - 1) / (4 * np.pi)
        cosines, index = np.unique(np.minimum(cosine, 1), return_inverse=True)
        fall = np.maximum(power.sum() - np.polynomial.legendre.legval(cosines, power), 0)[index]
        p1, p2 = (np.asarray(maps.profile[pixels], float) for pixels in (one, other))
        variance = (p1 - p2) ** 2 * power.sum() + 2 * p1 * p2 * fall
        variance += maps.subpixel_variance(one) + maps.subpixel_variance(other)
        noise = [self.scatter(rows[side]).draw(rng) for side in (first, second)]
        return rng.normal(0, np.sqrt(variance)) + noise[0] - noise[1]

    def joined(self, new: Catalog, prior: Floats, kept: Mask) -> GridJointPosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows.

        The Wiener filter is solved again for both sets, with the fit's parameters unchanged.
        """
        maps = self.foreground
        assert maps.cl is not None and maps.profile is not None
        kept = kept[counted_rows(self.sources)]

        def with_kept(name: str, values: Floats) -> Floats:
            return np.concatenate([values, self._column(name)[kept]])

        pixels, rm = (
            pixel_of(maps.nside, with_kept("l", new.l), with_kept("b", new.b)),
            with_kept("rm", new.rm),
        )
        variance = prior + new.rm_err**2 + maps.subpixel_variance(pixels[: len(new)])
        sightlines = Sightlines(maps.nside, pixels)
        wiener = WienerFilter(sightlines, maps.cl, maps.profile, with_kept("variance", variance))
        residual = wiener.residual(rm, wiener.solve(wiener.merge(rm)))
        priors = with_kept("phi_e_prior_std", np.sqrt(prior)) ** 2
        return GridJointPosterior(wiener, residual, priors, slice(len(new)))

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """What a map that ends at `lmax` cannot hold: p² Σ (2l + 1) C_l / 4π over all higher l."""
        maps = self.foreground
        assert maps.cl is not None and maps.profile is not None
        pixels = pixel_of(maps.nside, self._column("l"), self._column("b"))
        unresolved = np.asarray(maps.profile[pixels], float) ** 2 * field_variance(maps.cl, lmax)
        return UnresolvedVariance(
            unresolved, maps.subpixel_variance(pixels), GAUSSIAN, np.ones(len(pixels))
        )
