"""Empirical Bayes on the reduced map, with dense algebra: the counterpart of NUTS.

The spectrum and η_i follow the paper's updates. σ_e maximises the VIP rows' likelihood, as in
the sampled model, and so lacks the SIP term of the paper's estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack

from ppl_faraday._types import Floats
from ppl_faraday.fitting.dispersion import DispersionLikelihood, effective_prior
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.jobs import progress_bar
from ppl_faraday.oppermann.basis import multipoles
from ppl_faraday.oppermann.reduced import DEFAULT_LMAX, ReducedProblem
from ppl_faraday.oppermann.updates import update_spectrum
from ppl_faraday.sphere.harmonics import modes

#: The iteration ends once no logarithm moves by this much (rms), far below a posterior width.
_TOLERANCE = 0.005
MAX_STEPS = 100
_ROUGH_STEPS = 6  # the estimate only whitens, so its error costs time and no accuracy


@dataclass(frozen=True)
class Gaussian:
    """The exact posterior of the coefficients of s, for a known spectrum and known row variances.

    Attributes:
        mean, covariance: m and D, shapes (coefficients,) and (coefficients, coefficients).
        residual: d − R m, each row's RM less its mean Galactic depth, shape (rows,).
        row_variance: (R D R†)_ii, the variance of that depth.
    """

    mean: Floats
    covariance: Floats
    residual: Floats
    row_variance: Floats


@dataclass(frozen=True)
class PointEstimate:
    """The parameters at which the iteration ended, and the posterior that they define.

    Attributes:
        cl: the spectrum, shape (lmax + 1,).
        variance, extragalactic: each row's variance V about the map, and φ_e's part E of it.
        curve: the likelihood of σ_e, or None without VIP rows.
    """

    cl: Floats
    sigma_e: float
    variance: Floats
    extragalactic: Floats
    gaussian: Gaussian
    curve: DispersionLikelihood | None
    converged: bool

    @property
    def phi_e(self) -> tuple[Floats, Floats]:
        """Each row's posterior mean and standard deviation of φ_e (equations B.7 and B.8).

        With w = E / V, the mean is w (d − R m), and the variance E (1 − w) + w² (R D R†)_ii.
        """
        share = self.extragalactic / self.variance
        variance = self.extragalactic * (1 - share) + share**2 * self.gaussian.row_variance
        return share * self.gaussian.residual, np.sqrt(variance)


def reduced_estimate(
    fit: Fit, problem: ReducedProblem, *, rough: bool = False, progress: bool = False
) -> PointEstimate:
    """Empirical Bayes on the reduced map, started from the fit.

    A `rough` estimate is good enough to precondition NUTS. It stops early on large maps, where
    a step takes seconds.
    """
    steps = _ROUGH_STEPS if rough and problem.lmax > DEFAULT_LMAX else MAX_STEPS
    assert fit.foreground.cl is not None
    cl = np.asarray(fit.foreground.cl[: problem.lmax + 1], float)
    with progress_bar("steps on the reduced map", None, progress) as bar:
        return point_estimate(problem, cl, fit.sigma_e, steps, bar.update)


def point_estimate(
    problem: ReducedProblem,
    cl: Floats,
    sigma_e: float,
    max_steps: int = MAX_STEPS,
    on_step: Callable[[], object] = lambda: None,
) -> PointEstimate:
    """Iterate from a spectrum (from l = 0) and a σ_e until neither they nor the η_i move.

    A step solves the Wiener filter, and then updates σ_e, the η_i (equation B.15, corrected) and
    the spectrum (equation B.12). D is at hand, so its traces are exact. Unlike in the fit, the
    amplitude and the r_i stay fixed, as they do in the sampled model.

    Args:
        on_step: is called after each solve, for a progress bar.
    """
    vip, sip, priors, ell = problem.vip, problem.sip, problem.priors, multipoles(problem.lmax)
    factors, weights = problem.scales
    variance, extragalactic = problem.noise + sigma_e**2, np.full(len(problem.rm), sigma_e**2)
    eta = problem.cutoff if problem.held_eta is None else problem.held_eta
    variance[sip] = eta * problem.sip_unit
    curve, change = None, np.inf
    for step in range(max_steps + 1):
        gaussian = wiener(problem, cl, variance)
        on_step()
        if change < _TOLERANCE or step == max_steps:
            break
        old_cl, old_sigma_e, old_variance = cl, sigma_e, variance.copy()
        if len(vip):
            # As in `WienerFilter.leave_one_out`. The floor keeps the divisor above zero.
            unexplained = np.maximum(1 - gaussian.row_variance[vip] / variance[vip], 1e-9)
            residual = gaussian.residual[vip] / unexplained
            other_variance = gaussian.row_variance[vip] / unexplained + problem.noise[vip]
            curve = DispersionLikelihood(residual, other_variance, priors, (factors, weights))
            sigma_e = float(np.exp(curve.peak(2 * np.log(sigma_e), reach=1) / 2))
            extragalactic[vip] = effective_prior(residual, other_variance, sigma_e, curve.scales)
            variance[vip] = problem.noise[vip] + extragalactic[vip]
        if problem.samples_eta:
            mean_square = (gaussian.residual**2 + gaussian.row_variance)[sip]
            numerator = problem.cutoff * problem.sip_unit + mean_square / 2
            variance[sip] = numerator / (priors.eta_beta - 0.5)
        power = np.bincount(ell, gaussian.mean**2) / cl
        resolved = modes(problem.lmax) - np.bincount(ell, gaussian.covariance.diagonal()) / cl
        cl = update_spectrum(cl, power, resolved, priors)
        ratios = cl / old_cl, sigma_e / old_sigma_e, variance / old_variance
        change = max(np.sqrt(np.mean(np.log(ratio) ** 2)) for ratio in ratios)
    extragalactic[sip] = problem.sip_extragalactic(variance[sip], sigma_e)
    converged = bool(change < _TOLERANCE)
    return PointEstimate(cl, sigma_e, variance, extragalactic, gaussian, curve, converged)


def wiener(problem: ReducedProblem, cl: Floats, variance: Floats) -> Gaussian:
    """The Wiener filter of the reduced map, m = D R† V⁻¹ d (equation B.3). `variance` is V."""
    basis, amplitude = problem.basis, problem.amplitude
    covariance = lapack.dpotri(precision_root(problem, cl, 1 / variance), True, True)[0].T
    covariance += np.triu(covariance, 1).T
    mean = covariance @ basis.adjoint(amplitude * problem.rm / variance)
    residual = problem.rm - amplitude * basis.synthesis(mean)
    return Gaussian(mean, covariance, residual, amplitude**2 * basis.variance(covariance))


def precision_root(problem: ReducedProblem, cl: Floats, weights: Floats) -> Floats:
    """The lower Cholesky factor of the coefficients' precision, S⁻¹ + R† diag(weights) R.

    With the weights 1 / V, shape (rows,), that precision is D⁻¹ (equation B.2).
    """
    precision = problem.basis.normal_matrix(problem.amplitude**2 * weights)
    precision[np.diag_indices_from(precision)] += 1 / cl[multipoles(problem.lmax)]
    return cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
