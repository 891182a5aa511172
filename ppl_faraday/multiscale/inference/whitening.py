"""Coordinates w in which the multiscale model's posterior is nearly a standard normal.

A knot or an offset is its entry of z times a scale. Where the data fix that product, z lies in a
thin, curved valley, which no linear map straightens. So the map is linear in the products y, given
the scales. They are in units of the scales at the mean m, so that there y = z.

Under those scales y is about N(m, Σ). With Σ = R Rᵀ and R upper triangular, R_ii² is the variance
of y_i given all later entries. Its prior variance is 1, so the rows gave it the precision
1 / R_ii² − 1. If its log scale grows by δ_i, that variance is multiplied by

    c_i² = 1 / (1 − R_ii² + R_ii² exp(−2 δ_i)),

which is 1 if the data fix y_i, and exp(2 δ_i) if only the prior does. Its mean grows by the same
factor. So, with products of vectors taken entry by entry,

    s = m_s + R_s w_s,    δ = S (s − m_s),
    y = m + R [(c² − 1) u + c (w + K (s − m_s))],    z = y exp(−δ).

Here s are the scales' own entries, which come last in z, and m_s and w_s are their parts of the
mean and of w. The matrix S holds the derivatives of the log scales by s. `Whitening.of` gives R_s,
u and K. None of this has to be accurate: it decides how quickly a chain mixes, and not what it
samples.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from ppl_faraday._types import Floats


class Whitening(NamedTuple):
    """The map from w to z, in the module's notation. There are n entries of y, and k of s.

    Attributes:
        mean: m and then m_s.
        root, scale_root: R and R_s. The first is large, so it has single precision.
        slopes, coupling: S and K, of shape (n, k).
        white_mean: u, of shape (n,).
    """

    mean: Floats
    root: Floats
    scale_root: Floats
    slopes: Floats
    coupling: Floats
    white_mean: Floats

    @classmethod
    def of(cls, mean: Floats, precision: Floats, slopes: Floats) -> "Whitening":
        """From the mean and the precision of z, and from S.

        The scales are variance components. Let A hold the squares of the entries of I − Σ. With y
        integrated out, their prior and their Fisher information give them the covariance

            R_s R_sᵀ = (I + 2 Sᵀ A S)⁻¹.

        The vector u is R⁻¹ m, with zeros in m for the entries that have no scale. The mean of y has
        the derivatives 2 R Rᵀ diag(m) S by s. The term in u gives a part of those, and K the rest:

            K = 2 (Rᵀ diag(m) − diag(R_ii² u_i)) S.
        """
        size, scales = slopes.shape
        factor = cholesky(precision[:size, :size], check_finite=False)
        root = lapack.dtrtri(factor)[0]

        is_scaled = slopes.any(axis=1)
        explained = np.eye(is_scaled.sum()) - root[is_scaled] @ root[is_scaled].T  # I − Σ
        information = 2 * slopes[is_scaled].T @ explained**2 @ slopes[is_scaled]
        scale_root = np.linalg.inv(np.linalg.cholesky(np.eye(scales) + information)).T

        white_mean = solve_triangular(root, mean[:size] * is_scaled)
        of_own_term = (_prior_share(root.diagonal(), np) * white_mean)[:, None] * slopes
        coupling = 2 * (root.T @ (mean[:size, None] * slopes) - of_own_term)
        root = np.ascontiguousarray(root, np.float32)
        return cls(mean, root, scale_root, slopes, coupling, white_mean)

    def latent(self, white: Any) -> tuple[Any, Any]:
        """z at w, and the log Jacobian, Σ (log c_i − δ_i) but for a constant; in JAX."""
        size = len(self.root)
        scale_move = self.scale_root @ white[size:]
        log_ratio = self.slopes @ scale_move  # δ
        share = _prior_share(self.root.diagonal().astype(float), jnp)
        spread = (1 - share + share * jnp.exp(-2 * log_ratio)) ** -0.5  # c

        innovations = (spread**2 - 1) * self.white_mean
        innovations += spread * (white[:size] + self.coupling @ scale_move)
        products = self.mean[:size] + self.root @ innovations.astype(np.float32)
        z = jnp.append(products * jnp.exp(-log_ratio), self.mean[size:] + scale_move)
        return z, jnp.sum(jnp.log(spread) - log_ratio)


def _prior_share(diagonal: Any, xp: Any) -> Any:
    """R_ii², the prior's share of a precision. A user's prior may be wider than 1."""
    return xp.minimum(diagonal**2, 1)
