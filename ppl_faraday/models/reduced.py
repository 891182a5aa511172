"""The data and constants of the hierarchical model on a map of reduced resolution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.models.basis import Basis
from ppl_faraday.models.priors import Priors
from ppl_faraday.sky.spectrum import power_law

#: The share of a SIP row's variance that φ_e takes when η_i leaves too little room for σ_e².
LARGEST_SHARE = 0.9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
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
        return f"<Problem: {len(self.rm)} sources, {len(self.vip)} VIP, l ≤ {self.lmax}>"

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
