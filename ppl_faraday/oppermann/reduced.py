"""The data and constants of the hierarchical model on a map of reduced resolution.

A full map has too many coefficients for NUTS. So the field is cut off at a low multipole, and the
Galactic variance above that is taken from a finished fit and counted as noise. Without that step it
would be mistaken for extragalactic scatter.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.errors import InputError, check_count
from ppl_faraday.fitting.fit import Fit, counted_rows, with_counted_rows
from ppl_faraday.oppermann.basis import Basis
from ppl_faraday.resources import require_memory
from ppl_faraday.settings.priors import Priors
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import pixel_of

#: The share of a SIP row's variance that φ_e takes when η_i leaves too little room for σ_e².
LARGEST_SHARE = 0.9

DEFAULT_LMAX = 31  # about a thousand coefficients, which NUTS samples in minutes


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
        rows: each row's place in the `sources` of the fit, if there is a fit.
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
    rows: Ints | None = None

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
        """The variance that η_i multiplies, noise + σ_0², for each SIP row."""
        return self.noise[self.sip] + self.priors.sigma_e**2

    def sip_extragalactic(self, variance: Any, sigma_e: Any, xp: Any = np) -> Any:
        """The part of the SIP rows' total `variance` V that belongs to φ_e; shape (SIP rows,).

        The paper gives it σ_e², and leaves V − σ_e² to the noise (equation 37). A low η_i would
        make that negative, so with E = sip_scale × σ_e² it is

            min(E, V × max(E / (E + noise), LARGEST_SHARE)).

        `xp` is NumPy or JAX's.
        """
        nominal = self.sip_scale * sigma_e**2
        trusted_share = nominal / (nominal + self.noise[self.sip])
        return xp.minimum(nominal, variance * xp.maximum(trusted_share, LARGEST_SHARE))


def reduced_problem(fit: Fit, *, lmax: int | None = None) -> ReducedProblem:
    """The rows that a fit has counted, on a map with l ≤ `lmax`, by default 31.

    The fit supplies the amplitude, r_i, and the Galactic variance at higher l and within pixels,
    which is added to every row's squared error.
    """
    rows = np.flatnonzero(counted_rows(fit.sources))
    fit = with_counted_rows(fit)
    lmax, model, foreground = band_limit(fit, lmax), fit.model, fit.foreground
    assert foreground.cl is not None and foreground.profile is not None
    pixels = pixel_of(model.nside, fit.column("l"), fit.column("b"))
    trusted, priors = fit.column("vip"), model.priors
    vip, sip = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    if not len(vip):  # σ_e is then held, and the fit knows it best
        priors = replace(priors, sigma_e=fit.sigma_e)
    amplitude, from_fit = np.asarray(foreground.profile[pixels], float), fit.posterior.reduced(lmax)
    noise, held_eta = fit.column("rm_err") ** 2 + from_fit.unresolved + from_fit.subpixel, None
    if model.noise == "learned":
        held_eta = ((fit.column("variance") + from_fit.unresolved) / (noise + priors.sigma_e**2))[
            sip
        ]
    return ReducedProblem(
        rm=fit.column("rm").astype(float),
        amplitude=amplitude,
        noise=noise,
        vip=vip,
        sip=sip,
        cutoff=priors.eta_cutoff(np.sqrt(noise[sip]), fit.sigma_e),
        held_eta=held_eta,
        scales=np.array(from_fit.scales),
        sip_scale=from_fit.factors[sip],
        basis=Basis.at(model.nside, pixels, lmax),
        priors=priors,
        rows=rows,
    )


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
    # Bytes for the libraries, the dense matrices, the drawn coefficients and the rows.
    needed = 1e9 + 56 * size**2 + 32 * size * draws + 1000 * len(fit.sources)
    job = f"sampling {draws:,} draws at lmax {lmax}"
    require_memory(needed, job, "Lower --lmax (memory grows as its fourth power) or --draws.")


def spectrum_prior(priors: Priors, lmax: int) -> tuple[Floats, Floats]:
    """The normal prior on log C_l, from l = 1.

    The paper's smoothness prior, with the precision T of equation 25, is flat along power laws.
    Broad normal priors on the mean level of log C_l and on its least-squares slope against log l,
    both about the first guess, make it proper.

    Returns:
        The mean, shape (lmax,), and the precision matrix, shape (lmax, lmax).
    """
    log_ell = np.log(np.arange(1, lmax + 1))
    log_ell -= log_ell.mean()
    level = np.full(lmax, 1 / (lmax * priors.log_cl_std))
    slope = log_ell / (log_ell @ log_ell * priors.cl_slope_std)
    root = np.vstack([priors.curvature(lmax).toarray(), level, slope])
    return np.log(power_law(lmax, priors.cl_amplitude, priors.cl_slope)[1:]), root.T @ root
