"""The posterior of a fit on a pixel grid, rebuilt from its maps and its table of sources."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.dispersion import GAUSSIAN
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.posterior import BatchMap, SampleForeground, UnresolvedVariance, in_batches
from ppl_faraday.kernels.isotropic import Kernel
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.kernels.neighbours import NeighbourSearch, spread_order
from ppl_faraday.oppermann.sightlines import Sightlines
from ppl_faraday.oppermann.wiener import GridJointPosterior, WienerFilter
from ppl_faraday.resources import thread_map
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.harmonics import field_variance
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors

#: η_i over its cutoff r_i, on a grid that holds its prior.
_ETAS = np.geomspace(0.05, 1e5, 30)

#: The nearest rows and those of each thinning that predict a position, and the positions at once.
_SURROUNDINGS, _AT_ONCE = (64, 6), 1024


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The `Posterior` of the paper's model."""

    kind: ClassVar[str] = "grid"
    population_warnings: ClassVar[tuple[str, ...]] = (
        "this fit is on a pixel grid. It lacks the foreground's structure within a pixel, which "
        "then counts as phi_e, and the correlations between sources, so an offset or a signal that "
        "neighbours share is unreliable. Differences between groups that are mixed on the sky "
        "hold. For the rest, fit again with --model multiscale.",
    )

    foreground: Foreground
    sources: Table
    model: Model
    sigma_e: float

    def _column(self, name: str) -> np.ndarray:
        return np.asarray(self.sources[name])

    def at(self, l: Floats, b: Floats, spread: BatchMap = in_batches) -> tuple[Floats, Floats]:
        """The foreground in the pixels that hold the positions."""
        return self.foreground.at(l, b)

    def left_out(
        self, l: Floats, b: Floats, chord: float, spread: BatchMap = in_batches
    ) -> tuple[Floats, Floats]:
        """The map in the same pixels, less what the rows within `chord` gave it.

        That is their weight in the exact solve, times their covariance with the pixel given all
        other rows. The surroundings are enough for that covariance, and for the variance.
        """
        from scipy.spatial import KDTree

        maps, own_l, own_b = self.foreground, self._column("l"), self._column("b")
        assert maps.cl is not None and maps.profile is not None
        theirs, pixels = pixel_of(maps.nside, own_l, own_b), pixel_of(maps.nside, l, b)
        scale, amplitude = maps.profile[theirs], maps.profile[pixels]
        noise = self._column("variance") / scale**2
        pull = (self._column("rm") - maps.phi[theirs]) / (scale * noise)
        vectors, kernel = unit_vectors(own_l, own_b), Kernel(maps.cl)
        search, points = (
            NeighbourSearch(vectors, spread_order(vectors, noise)),
            pixel_vectors(maps.nside, theirs),
        )
        (given, variance), tree = np.zeros((2, len(pixels))), KDTree(vectors)

        def part(start: int) -> None:
            own = slice(start, start + _AT_ONCE)
            exact, centres = unit_vectors(l[own], b[own]), pixel_vectors(maps.nside, pixels[own])
            around = search.of(exact, *_SURROUNDINGS, chord)
            weights, variance[own] = kernel.krige(centres, points, noise, around)
            for i, inside in enumerate(tree.query_ball_point(exact, chord)):
                if inside:
                    both = kernel.matrix(np.vstack([centres[i], points[around[i]]]), points[inside])
                    given[start + i] = (both[0] - weights[i] @ both[1:]) @ pull[inside]

        thread_map(part, range(0, len(pixels), _AT_ONCE))
        std = np.sqrt(amplitude**2 * variance + maps.subpixel_variance(pixels))
        return maps.phi[pixels] - amplitude * given, std

    def scatter(self, rows: Catalog) -> ScaleMixture:
        """A trusted row's Gaussian, or for any other the prior on η_i."""
        priors, edges = self.model.priors, np.sqrt(_ETAS[1:] * _ETAS[:-1])
        weights = priors.eta_weights(edges)[:, None]
        unit = priors.eta_cutoff(rows.rm_err, self.sigma_e) * priors.sip_unit(rows.rm_err)
        trusted = np.zeros(len(rows), bool) if rows.vip is None else rows.vip
        variance = np.where(trusted, rows.rm_err**2 + self.sigma_e**2, _ETAS[:, None] * unit)
        return ScaleMixture.of_weights(variance, weights)

    def prior(self, new: Catalog) -> Floats:
        """The prior variance of new rows' φ_e."""
        return np.full(len(new), self.sigma_e**2)

    def joined(self, new: Catalog, prior: Floats | None, kept: Mask) -> GridJointPosterior:
        """The φ_e of `new` rows with trusted errors, once they join the fit's `kept` rows."""
        maps, prior = self.foreground, self.prior(new) if prior is None else prior
        assert maps.cl is not None and maps.profile is not None

        def both(name: str, values: Floats) -> Floats:
            return np.concatenate([values, self._column(name)[kept]])

        pixels, rm = pixel_of(maps.nside, both("l", new.l), both("b", new.b)), both("rm", new.rm)
        variance = prior + new.rm_err**2 + maps.subpixel_variance(pixels[: len(new)])
        sightlines = Sightlines(maps.nside, pixels)
        wiener = WienerFilter(sightlines, maps.cl, maps.profile, both("variance", variance))
        residual = wiener.residual(rm, wiener.solve(wiener.merge(rm)))
        priors = both("phi_e_prior_std", np.sqrt(prior)) ** 2
        return GridJointPosterior(wiener, residual, priors, slice(len(new)))

    def around(self, sample: Catalog, chord: float) -> SampleForeground:
        """Each source's foreground as the other rows predict it, taken as independent."""
        mean, std = self.left_out(sample.l, sample.b, chord)
        return SampleForeground(mean, std**2, None, {})

    def reduced(self, lmax: int) -> UnresolvedVariance:
        """The power above `lmax` is unresolved."""
        maps = self.foreground
        assert maps.cl is not None and maps.profile is not None
        pixels = pixel_of(maps.nside, self._column("l"), self._column("b"))
        unresolved = np.asarray(maps.profile[pixels], float) ** 2 * field_variance(maps.cl, lmax)
        return UnresolvedVariance(
            unresolved, maps.subpixel_variance(pixels), GAUSSIAN, np.ones(len(pixels))
        )
