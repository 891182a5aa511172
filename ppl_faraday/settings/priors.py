"""The priors, which the empirical-Bayes solver and the NumPyro model share."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammaincc

from ppl_faraday._types import Floats
from ppl_faraday.errors import check_number


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior parameters and first guesses. The defaults are the paper's, where it has one.

    Attributes:
        sigma_e: the first guess σ_0 of the extragalactic dispersion, in rad/m².
        cl_amplitude, cl_slope: the first spectrum, C_l = amplitude × l^slope.
        cl_alpha, cl_q: P(C_l) ∝ C_l^−α exp(−q / C_l).
        cl_smoothness: σ_sm², the variance of the spectral slope's change per e-folding in l.
        eta_beta, eta_r: P(η_i) ∝ η_i^−β exp(−r_i / η_i); `eta_r` is the least r_i.
        eta_e_beta, eta_e_r: the same for η_e.
        profile_fwhm: the smoothing of the paper's profile update, in degrees.
        student_dof: the degrees of freedom about which those of `extragalactic="student"` are
            expected to lie.
        pooling_rows: with learned noise, about how many rows it takes for a catalogue's outlier
            weights to leave the pooled ones.
        error_scale_spread: with learned noise, the prior spread of log error scales.
        error_floor_spread: with learned noise, a factor on the expected variance that a
            catalogue adds to all its errors.
        log_eta_e_std, log_cl_std, cl_slope_std: NUTS only. Widths of the broad normal priors
            on log η_e, and on the level and slope of log C_l, that make the posterior proper.
    """

    sigma_e: float = 6.6
    cl_amplitude: float = 1.53
    cl_slope: float = -2.17
    cl_alpha: float = 1.0
    cl_q: float = 0.0
    cl_smoothness: float = 10.0
    eta_beta: float = 2.0
    eta_r: float = 1.5
    eta_e_beta: float = 1.0
    eta_e_r: float = 0.0
    profile_fwhm: float = 4.0
    student_dof: float = 4.0
    pooling_rows: float = 30.0
    error_scale_spread: float = 0.4
    error_floor_spread: float = 1.0
    log_eta_e_std: float = 3.0
    log_cl_std: float = 5.0
    cl_slope_std: float = 3.0

    def __post_init__(self) -> None:
        least = {"cl_slope": -10, "cl_alpha": 0, "cl_q": 0, "eta_e_beta": 0, "eta_e_r": 0}
        for name, value in vars(self).items():
            if name in least:
                check_number(name, value, at_least=least[name])
            else:
                check_number(name, value, above=1 if name in ("eta_beta", "student_dof") else 0)

    def sip_unit(self, rm_err: Floats) -> Floats:
        """σ_i² + σ_0², the variance that η_i multiplies."""
        return rm_err**2 + self.sigma_e**2

    def eta_cutoff(self, rm_err: Floats, sigma_e: float) -> Floats:
        """r_i, which keeps a row's noise from falling below its quoted error."""
        return self.eta_r * np.maximum(1, (rm_err**2 + sigma_e**2) / self.sip_unit(rm_err))

    def eta_weights(self, edges: Floats, cutoff: float = 1.0) -> Floats:
        """The prior probability of η_i below, between and above the `edges`, given its r_i."""
        return np.diff([0, *gammaincc(self.eta_beta - 1, cutoff / edges), 1])

    def curvature(self, lmax: int) -> sparse.csr_array:
        """The matrix B, shape (lmax − 2, lmax), of the smoothness prior.

        The prior's log density is −½ |B log C|² for the spectrum from l = 1, so T = BᵀB.
        """
        gap = np.diff(np.log(np.arange(1, lmax + 1)))
        left, right = 1 / gap[:-1], 1 / gap[1:]
        weight = 1 / np.sqrt(self.cl_smoothness * (gap[:-1] + gap[1:]) / 2)
        bands = [weight * left, -weight * (left + right), weight * right]
        return sparse.diags_array(bands, offsets=[0, 1, 2], shape=(lmax - 2, lmax)).tocsr()
