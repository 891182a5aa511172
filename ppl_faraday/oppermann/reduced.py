"""The data and constants of the hierarchical model on a map of reduced resolution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import InputError, check_count
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.resources import require_memory
from ppl_faraday.settings.priors import Priors
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import pixel_of

#: The share of a SIP row's variance that φ_e takes when η_i leaves too little room for σ_e².
LARGEST_SHARE = 0.9

DEFAULT_LMAX = 31  # about a thousand coefficients, which NUTS samples in minutes
#: Bytes: for the libraries; for each entry of the dense matrices; each drawn value; and each row.
_BASE, _PER_ENTRY, _PER_VALUE, _PER_ROW = 1e9, 56, 32, 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedProblem:
    """Everything that the NumPyro models take as given.

    Attributes:
        rm, amplitude: each row's RM, and what multiplies s there, in rad/m².
        noise: each row's squared error plus the Galactic variance that the map cannot hold.
        vip, sip: the indices of the trusted rows and of the others.
        cutoff: r_i of the SIP rows.
        held_eta: η_i of the SIP rows where it is held fixed, or None where it is sampled.
        scales: the VIP rows' φ_e is a mixture of Gaussians. These are the components'
            factors on σ_e² and their weights, shape (2, components).
        sip_scale: each SIP row's fixed factor on σ_e².
        basis: the spherical harmonics at the rows.
    """

    rm: Floats
    amplitude: Floats
    noise: Floats
    vip: Ints
    sip: Ints
    cutoff: Floats
    held_eta: Floats | None
    scales: Floats
    sip_scale: Floats
    basis: Basis
    priors: Priors

    def __repr__(self) -> str:
        return f"<ReducedProblem: {len(self.rm)} sources, {len(self.vip)} VIP, l ≤ {self.lmax}>"

    @property
    def lmax(self) -> int:
        """The band limit of s."""
        return self.basis.lmax

    @property
    def samples_eta(self) -> bool:
        """Whether any η_i is unknown."""
        return self.held_eta is None and len(self.sip) > 0

    @property
    def sip_unit(self) -> Floats:
        """The variance that η_i multiplies."""
        return self.noise[self.sip] + self.priors.sigma_e**2

    def sip_extragalactic(self, variance: Any, sigma_e: Any, xp: Any = np) -> Any:
        """The part of the SIP rows' `variance` that belongs to φ_e. `xp` is NumPy or JAX's.

        It is σ_e², unless a low η_i leaves no room for that: the paper's pure noise variance
        would then be negative.
        """
        wanted = self.sip_scale * sigma_e**2
        trusted_share = wanted / (wanted + self.noise[self.sip])
        return xp.minimum(wanted, variance * xp.maximum(trusted_share, LARGEST_SHARE))


def spectrum_prior(priors: Priors, lmax: int) -> tuple[Floats, Floats]:
    """The mean and precision matrix of the normal prior on log C_l, from l = 1.

    The paper's smoothness prior is flat along power laws. Broad normal priors on the mean level
    and the least-squares slope, about the first guess, make it proper.
    """
    log_ell = np.log(np.arange(1, lmax + 1))
    log_ell -= log_ell.mean()
    level = np.full(lmax, 1 / (lmax * priors.log_cl_std))
    slope = log_ell / (log_ell @ log_ell * priors.cl_slope_std)
    root = np.vstack([priors.curvature(lmax).toarray(), level, slope])
    return np.log(power_law(lmax, priors.cl_amplitude, priors.cl_slope)[1:]), root.T @ root


def band_limit(fit: Fit, lmax: int | None) -> int:
    """The band limit to use, once it is known to suit the fit."""
    most = fit.model.lmax
    if lmax is None:
        return min(DEFAULT_LMAX, most)
    check_count("lmax", lmax, at_least=3)
    if lmax > most:
        raise InputError(
            f"lmax {lmax} is beyond the fit's map, which ends at l = {most}. Lower --lmax, or fit "
            "again with a larger --nside."
        )
    return int(lmax)


def check_memory(fit: Fit, lmax: int, draws: int) -> None:
    """Refuse a band limit, or a total number of draws, that cannot fit in memory."""
    size = (lmax + 1) ** 2
    needed = _BASE + _PER_ENTRY * size**2 + _PER_VALUE * size * draws + _PER_ROW * len(fit.sources)
    job = f"sampling {draws:,} draws at lmax {lmax}"
    require_memory(needed, job, "Lower --lmax (memory grows as its fourth power) or --draws.")


def reduced_problem(fit: Fit, *, lmax: int | None = None) -> ReducedProblem:
    """The whole catalogue of a fit on a map with l ≤ `lmax`, by default 31.

    The fit supplies the amplitude, r_i, and the Galactic variance at higher l and within pixels,
    which is added to every row's squared error.
    """
    lmax, model, foreground = band_limit(fit, lmax), fit.model, fit.foreground
    assert foreground.cl is not None and foreground.profile is not None
    pixels = pixel_of(model.nside, fit.column("l"), fit.column("b"))
    trusted, priors = fit.column("vip"), model.priors
    vip, sip = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    if not len(vip):  # σ_e is then held, and the fit knows it best
        priors = replace(priors, sigma_e=fit.sigma_e)
    amplitude, given = np.asarray(foreground.profile[pixels], float), fit.posterior.reduced(lmax)
    noise, held_eta = fit.column("rm_err") ** 2 + given.unresolved + given.subpixel, None
    if model.noise == "learned":
        held_eta = ((fit.column("variance") + given.unresolved) / (noise + priors.sigma_e**2))[sip]
    return ReducedProblem(
        rm=fit.column("rm").astype(float),
        amplitude=amplitude,
        noise=noise,
        vip=vip,
        sip=sip,
        cutoff=priors.eta_cutoff(np.sqrt(noise[sip]), fit.sigma_e),
        held_eta=held_eta,
        scales=np.array(given.scales),
        sip_scale=given.factors[sip],
        basis=Basis.at(model.nside, pixels, lmax),
        priors=priors,
    )
