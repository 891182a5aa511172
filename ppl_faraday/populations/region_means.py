"""The mean residual RM within some regions, and the covariance of those means."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.hosts import link_sources
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.residual_errors import error_with_noise, residuals_with_errors
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior


class RegionMeans(NamedTuple):
    """All but `covariance` have the shape (regions,).

    Attributes:
        mean, covariance: of the weighted mean residuals.
        foreground_std: the part of each one's error that is the foreground's and the offsets'.
        scatter: the standard deviation of its sources, apart from foreground and noise.
    """

    mean: Floats
    covariance: Floats
    foreground_std: Floats
    scatter: Floats


def region_means(posterior: MultiscalePosterior, rows: Catalog, members: list[Ints]) -> RegionMeans:
    """The means of rows from `named_as_fitted`, which the `posterior` has not seen.

    Row i has the residual r_i, the noise variance n_i, and the foreground's variance v_i. Its host
    has m_i rows in the region, which share one φ_e of the variance s². The weights w add up to 1,
    and go as 1 / (m_i (s² + v_i) + n_i), with a first s² from the residuals' variance. Then

        mean = Σ w_i r_i,    variance = wᵀ C w + Σ w_i² n_i + s² Σ_hosts (Σ w_i)²,

    where C is the covariance of the foreground's errors. Now s² is what the residuals' variance
    leaves after the noise's and the foreground's parts, and at least the fit's σ_e².

    No row is clipped. An object's RMs can be very skewed, and the largest are a part of its mean.

    Args:
        members: the rows of each region.
    """
    expected, host = posterior.expected(rows, None), _hosts(rows)
    residual = residuals_with_errors(posterior, rows, expected).rrm
    noise = error_with_noise(posterior, rows, np.zeros(len(rows))) ** 2
    least, foreground = posterior.variance_e(rows), expected.std**2

    parts = [_weights(residual[x], noise[x], foreground[x], least[x], host[x]) for x in members]
    starts = np.cumsum([0, *map(len, members)])
    weights = sparse.csr_array(
        (np.concatenate(parts), np.concatenate(members), starts), (len(members), len(rows))
    )
    of_foreground = posterior.covariance_of_rows(rows, weights)

    mean = weights @ residual
    by_host = weights @ sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), host)))
    own_share = (by_host**2).sum(axis=1)
    of_noise = ((weights * noise) @ weights.T).toarray()
    explained = weights @ (noise + foreground) - of_noise.diagonal() - of_foreground.diagonal()
    spread = np.array(
        [w @ (residual[x] - m) ** 2 for w, x, m in zip(parts, members, mean, strict=True)]
    )
    left = np.where(own_share < 0.999, (spread - explained) / np.maximum(1 - own_share, 1e-3), 0)
    scatter = np.sqrt(np.maximum(left, weights @ least))

    of_hosts = np.outer(scatter, scatter) * (by_host @ by_host.T).toarray()
    return RegionMeans(
        mean=mean,
        covariance=of_foreground + of_noise + of_hosts,
        foreground_std=np.sqrt(of_foreground.diagonal()),
        scatter=scatter,
    )


def _hosts(rows: Catalog) -> Ints:
    """A number that the rows of one source share, and those of one probable host."""
    best, source = np.unique(leaders(rows), return_inverse=True)
    links = link_sources(rows, best, source)
    return np.where(links.probability > 0.5, links.primary, np.arange(len(best)))[source]


def _weights(
    residual: Floats, noise: Floats, foreground: Floats, least: Floats, host: Ints
) -> Floats:
    """Those of one region's rows."""
    _, host, counts = np.unique(host, return_inverse=True, return_counts=True)
    scatter = max(residual.var() - np.mean(noise + foreground), least.mean())
    weights = 1 / (counts[host] * (scatter + foreground) + noise)
    return weights / weights.sum()


def extent(rows: Catalog) -> tuple[Floats, float]:
    """The unit vector toward the middle of some rows, and the largest angle from it in degrees."""
    vectors = unit_vectors(rows.l, rows.b)
    middle = vectors.mean(axis=0) / np.linalg.norm(vectors.mean(axis=0))
    return middle, float(np.degrees(np.arccos(np.clip(vectors @ middle, -1, 1).min())))
