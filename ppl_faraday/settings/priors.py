"""The priors, which the empirical-Bayes solver and the NumPyro model share."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse
from scipy.special import gammaincc

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError, check_number

#: The largest share of a catalogue's rows in each unusual class of noise. One that multiplies the
#: error must stay a minority, or it could pass for the usual noise with a smaller error scale.
LARGEST_OUTLIER_SHARES = np.array([0.25, 0.25, 0.3, 0.1])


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
        error_scale_spread: with learned noise, the prior spread of log error scales.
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
    error_scale_spread: float = 0.4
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


@dataclass(frozen=True, kw_only=True)
class MultiscalePriors:
    """The priors that only the multiscale model has. It also uses three fields of `Priors`.

    A spread is the standard deviation of a normal prior, on the natural logarithm of an amplitude,
    a width or some odds. Where there are two, the first is that of the value which the catalogues
    or grids share, and the second that of each one about it. The low-frequency catalogues have
    their own shared values for the parameters of φ_e.

    Attributes:
        level, level_spread: the amplitude of the bands near one degree, in rad/m².
        steps: the expected change of the log amplitude from each band to the next smaller. A
            structure function θ^α has steps of −α ln 2, so turbulence lies between −0.46 and
            −1.16. It flattens toward the outer scale.
        step_spreads: that of each step about the next one, and that of the last. No survey
            resolves the smallest bands, so they keep close to a power law.
        shallowest_step: the last two steps stay below this. Bands that did not fall would be white
            noise, which the model calls φ_e.
        profile_spread, profile_scale, profile_stretch: the latitude profile's spread, and its
            correlation length in asinh(b / 2°) + stretch × b / 90°. Without that last term, the
            amplitude could hardly fall from 30° to the poles, and would take a part of σ_e there.
        template_spread: that of a template's coefficient.
        band_freedom: how much the profile or a template may differ between the bands, in
            units of `step_spreads`.
        strengths, strength_spreads: the standard deviation of a knot in each of the two sky fields.
        tilt: the second sky field acts on band k with the loading tilt × k − 1.
        white_spreads: those of √(σ_e² + floor²), about `Priors.sigma_e`. The shared value is not
            log-normal: with the spread π / 2, it has a half-Cauchy distribution.
        floor_ratio, floor_ratio_spread: floor² / σ_e².
        outlier_weights, outlier_spreads: the expected shares of the four unusual classes of noise,
            which must be below `LARGEST_OUTLIER_SHARES`.
        dof_spreads: those of the excess over 1 of the degrees of freedom of φ_e. Their median is
            `Priors.student_dof`.
        extreme_odds, extreme_spreads, largest_extreme_odds: the odds of an extreme sight line. σ_e
            leaves those out, so they must be rare: given a tenth of the sight lines, σ_e would be
            the width of a core of the core.
        own_odds, own_spreads: the variance of the part of φ_e that is a component's own, over that
            of the part which it shares with the other components of its host.
        correlation_odds, correlation_spread: ρ / (1 − ρ), where ρ is the correlation between the
            noise of two components of one host, in a catalogue that is not trusted.
        zero_point_scatter, tile_scatter, scatter_spread: the standard deviation of the catalogues'
            zero points, and that of one catalogue's tile offsets, in rad/m². Both have that spread.
        polarisation_spreads: those of the polarisation index itself, about zero.
        mean_spread: that of a mean map's factor itself, times the map's rms at the sources; rad/m².
        constant_spread: that of the foreground's constant mean, in rad/m², if zero points are
            fitted. It is about the rms of the foreground at the Galactic poles.
    """

    level: float = 10.0
    level_spread: float = 2.5
    steps: tuple[float, ...] = (0.0, -0.3, -0.6, -0.6, -0.6, -0.6)
    step_spreads: tuple[float, ...] = (0.6, 0.6, 0.3, 0.15, 0.1, 0.5)
    shallowest_step: float = -0.2
    profile_spread: float = 1.5
    profile_scale: float = 3.0
    profile_stretch: float = 4.5
    template_spread: float = 0.5
    band_freedom: float = 0.3
    strengths: tuple[float, ...] = (0.2, 0.1)
    strength_spreads: tuple[float, ...] = (0.6, 0.4)
    tilt: float = 0.4
    white_spreads: tuple[float, ...] = (1.57, 0.25)
    floor_ratio: float = 0.1
    floor_ratio_spread: float = 2.5
    outlier_weights: tuple[float, ...] = (0.03, 0.01, 0.005, 0.0001)
    outlier_spreads: tuple[float, ...] = (1.5, 1.0)
    dof_spreads: tuple[float, ...] = (1.0, 0.3)
    extreme_odds: float = 0.002
    extreme_spreads: tuple[float, ...] = (1.5, 0.7)
    largest_extreme_odds: float = 0.02
    own_odds: float = 0.3
    own_spreads: tuple[float, ...] = (1.5, 0.7)
    correlation_odds: float = 0.05
    correlation_spread: float = 1.5
    zero_point_scatter: float = 1.5
    tile_scatter: float = 1.0
    scatter_spread: float = 1.2
    polarisation_spreads: tuple[float, ...] = (0.3, 0.2)
    mean_spread: float = 300.0
    constant_spread: float = 5.0

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            above = -np.inf if name in ("steps", "shallowest_step") else 0
            if not isinstance(field.default, tuple):
                check_number(name, value, above=above)
                continue
            count = len(field.default)
            if not np.iterable(value) or len(tuple(value)) != count:
                raise InputError(f"{name} must be a list of {count} numbers, not {value!r}.")
            for number in value:
                check_number(f"each of {name}", number, above=above)
            object.__setattr__(self, name, tuple(map(float, value)))
        if any(np.greater_equal(self.outlier_weights, LARGEST_OUTLIER_SHARES)):
            raise InputError(f"outlier_weights must be below {LARGEST_OUTLIER_SHARES.tolist()}.")
