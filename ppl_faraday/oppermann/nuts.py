"""The collapsed model on a reduced map as a `Target` of NUTS, in coordinates that whiten it.

The coordinates change the sampler's speed, never its target.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density
from scipy.linalg import block_diag, lapack

from ppl_faraday._types import Floats
from ppl_faraday.oppermann.basis import spectrum_index
from ppl_faraday.oppermann.model import collapsed_model
from ppl_faraday.oppermann.reduced import ReducedProblem, spectrum_prior
from ppl_faraday.oppermann.reduced_bayes import PointEstimate, precision_root

_GRID = 31  # points of each grid on which the peak of log η_e is sought


class Whitening(NamedTuple):
    """A Gaussian approximation of the posterior.

    Attributes:
        mean, root: the coefficients' mean, and a square root of their covariance. The root
            is large and needs no accuracy, so it has single precision.
        prior_share: each coefficient's posterior variance over its prior variance.
        hyper_mean, hyper_root: the same for log C_l followed by log η_e. The root has one
            column for each direction that is sampled.
    """

    mean: Floats
    root: Floats
    prior_share: Floats
    hyper_mean: Floats
    hyper_root: Floats

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.mean) + self.hyper_root.shape[1]

    def parameters(self, z: Any, xp: Any = np) -> tuple[dict[str, Any], Any]:
        """The model's sites at the coordinates `z`, and the log Jacobian up to a constant.

        The last coordinates give the shift δ = hyper_root z of log C_l and log η_e from
        `hyper_mean`, and the first ones the coefficients. With a their `prior_share`,

            s = g mean + √g (root z),    g = 1 / (1 − a + a exp(−δ_l)),

        and the log Jacobian is ½ Σ log g. A lone Wiener-filtered mode's mean and variance would
        both change by that factor g. So the map is centred where the data decide (a near 0) and
        non-centred where the prior does (a near 1), which avoids a funnel in either case.

        `xp` is NumPy or JAX's.
        """
        count, share = len(self.mean), self.prior_share
        shift = self.hyper_root @ z[count:]
        gain = 1 / (1 - share + share * xp.exp(-shift[spectrum_index(len(shift) - 1)]))
        s = gain * self.mean + xp.sqrt(gain) * (self.root @ z[:count].astype(np.float32))
        hyper = self.hyper_mean + shift
        return {"s": s, "log_cl": hyper[:-1], "log_eta_e": hyper[-1]}, xp.sum(xp.log(gain)) / 2


def whiten(problem: ReducedProblem, point: PointEstimate) -> Whitening:
    """The Gaussian approximation of the posterior about the empirical-Bayes estimate.

    The coefficients have the covariance D, with each SIP row weighted by the curvature of its
    Student's t. The precision of log C_l is the prior's plus the Fisher information

        F_ll′ = ½ Σ_m Σ_m′ (A_lm,l′m′)²,    A = I − S^−½ D S^−½.

    log η_e is taken as independent of both.
    """
    priors, index, weights = problem.priors, spectrum_index(problem.lmax), 1 / point.variance
    if problem.samples_eta:  # the curvature of Student's t, where it is positive
        square = point.gaussian.residual[problem.sip] ** 2 * weights[problem.sip]
        weights[problem.sip] *= np.maximum(1 - square / (priors.eta_beta - 0.5), 0)
    root = lapack.dtrtri(precision_root(problem, point.cl, weights), True, overwrite_c=True)[0].T

    std = np.sqrt(point.cl[1:][index])[:, None]
    whitened_covariance = (root / std) @ (root / std).T
    prior_share = np.minimum(whitened_covariance.diagonal(), 1)
    whitened_covariance[np.diag_indices_from(whitened_covariance)] -= 1
    firsts = np.searchsorted(index, np.arange(problem.lmax))
    fisher = (
        np.add.reduceat(np.add.reduceat(whitened_covariance**2, firsts, axis=0), firsts, axis=1) / 2
    )
    fisher += spectrum_prior(priors, problem.lmax)[1] + np.diag(priors.cl_q / point.cl[1:])
    spectrum_root = np.linalg.cholesky(np.linalg.inv(fisher))

    log_eta_e, dispersion_root = _dispersion(problem, point)
    return Whitening(
        point.gaussian.mean,
        np.ascontiguousarray(root, np.float32),
        prior_share,
        np.append(np.log(point.cl[1:]), log_eta_e),
        block_diag(spectrum_root, dispersion_root),
    )


def _dispersion(problem: ReducedProblem, point: PointEstimate) -> tuple[float, Floats]:
    """The peak of log η_e under its proper prior, and its width on the steeper side.

    The grid first spans at least five widths of the prior to each side, and shrinks about the peak
    until six points lie within two standard deviations.

    Returns:
        The peak, and the width as a matrix of shape (1, 1), or (1, 0) if σ_e is not sampled.
    """
    if point.curve is None:
        return 0.0, np.zeros((1, 0))
    curve, priors = point.curve, problem.priors
    log_first_guess = 2 * np.log(priors.sigma_e)
    centre, reach = (
        0.0,
        max(5 * priors.log_eta_e_std, abs(2 * np.log(point.sigma_e) - log_first_guess)),
    )
    while True:
        grid = centre + reach * np.linspace(-1, 1, _GRID)
        log_posterior = np.array([curve.value(log_first_guess + x) for x in grid])
        log_posterior -= (grid / priors.log_eta_e_std) ** 2 / 2
        centre, near = grid[log_posterior.argmax()], grid[log_posterior > log_posterior.max() - 2]
        if len(near) >= 6:  # a Gaussian falls by 2 at two standard deviations
            width = min(near[-1] - centre, centre - near[0]) + reach / (_GRID - 1)
            return float(centre), np.array([[width / 2]])
        reach /= 3


class ReducedTarget(NamedTuple):
    """The posterior of `collapsed_model` in the whitened coordinates."""

    problem: ReducedProblem
    whitening: Whitening

    @property
    def adapts_metric(self) -> bool:
        """No: the whitening has already scaled every coordinate."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position. Its spectrum and σ_e are overdispersed, as R-hat assumes."""
        z = rng.normal(size=self.whitening.size)
        z[len(self.whitening.mean) :] *= 1.5
        return z

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        sites, log_jacobian = self.whitening.parameters(z, jnp)
        return -log_density(collapsed_model, (self.problem,), {}, sites)[0] - log_jacobian

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The model's sites, and the log Jacobian."""
        sites, log_jacobian = self.whitening.parameters(z, jnp)
        return sites | {"s": sites["s"].astype(np.float32)}, log_jacobian
