"""What a fit assumes, and when it stops."""

import os
from dataclasses import dataclass, field

from ppl_faraday._checks import check_choice, check_count, check_nside, check_number
from ppl_faraday.catalog.rules import ErrorScale, Split
from ppl_faraday.catalog.splits import NAMED_SPLITS
from ppl_faraday.errors import InputError
from ppl_faraday.models.priors import Priors


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """The iteration stops at the first step that changes everything by less than this.

    Attributes:
        spectrum, amplitude, sigma_e: the paper's model. Limits on the rms change of
            log C_l over l, the rms change of the log amplitude over rows, and |Δ log σ_e|.
        shift, learned: the multiscale model. Each of its parts must move by less than `shift`
            posterior standard deviations (rms), or by less than `learned` in its logarithm.
        max_steps: the fit ends here regardless, and says that it did not converge.
    """

    spectrum: float = 0.02
    amplitude: float = 0.01
    sigma_e: float = 0.005
    learned: float = 0.003
    shift: float = 0.3
    max_steps: int = 100

    def __post_init__(self) -> None:
        for name in ("spectrum", "amplitude", "sigma_e", "learned", "shift"):
            check_number(name, getattr(self, name), at_least=0)
        check_count("max_steps", self.max_steps, at_least=1)


@dataclass(frozen=True, kw_only=True)
class Model:
    """Everything that defines a fit, apart from its data and seed.

    Attributes:
        nside: the maps' resolution. The paper's field holds l ≤ 3 nside − 1.
        noise: "paper" or "learned".
        amplitude: "latitude" or "sky".
        extragalactic: "gaussian" or "student".
        split: which rows are trusted: a name, a `Split`, or None for the default rule.
        error_scales: factors on the errors of chosen rows.
        trust: catalogues whose errors are right, by name, bibcode or file name. They add to a
            split that is given, and replace the default rule.
        templates: HEALPix FITS files that may guide the amplitude.
        dispersion: how the paper's model finds σ_e. "vip" maximises the VIP rows' likelihood given
            all other rows. "paper" maximises the paper's own density, which is biased low.

    With the first choice of `noise`, `amplitude` and `extragalactic` it is the paper's model. Any
    other combination is multiscale.
    """

    nside: int = 128
    noise: str = "paper"
    amplitude: str = "latitude"
    extragalactic: str = "gaussian"
    split: str | Split | None = None
    error_scales: tuple[ErrorScale, ...] = ()
    priors: Priors = field(default_factory=Priors)
    stopping: Stopping = field(default_factory=Stopping)
    trust: tuple[str, ...] = ()
    templates: tuple[str, ...] = ()
    dispersion: str = "vip"

    def __post_init__(self) -> None:
        check_nside(self.nside)
        check_choice("noise model", self.noise, ("paper", "learned"))
        check_choice("amplitude model", self.amplitude, ("latitude", "sky"))
        check_choice("extragalactic model", self.extragalactic, ("gaussian", "student"))
        check_choice("dispersion estimator", self.dispersion, ("vip", "paper"))
        if not isinstance(self.split, Split | None):
            check_choice("split", self.split, NAMED_SPLITS)
        for name in "trust", "templates":
            given = getattr(self, name)
            given = given if isinstance(given, list | tuple) else (given,)
            if not all(isinstance(text, str | os.PathLike) for text in given):
                raise InputError(f"{name} must be a name or a list of names, not {given!r}.")
            object.__setattr__(self, name, tuple(map(os.fspath, given)))

    @property
    def multiscale(self) -> bool:
        """Whether it is any model but the paper's."""
        return (self.noise, self.amplitude, self.extragalactic) != ("paper", "latitude", "gaussian")

    @property
    def lmax(self) -> int:
        """The field's band limit."""
        return 3 * self.nside - 1


NAMED_MODELS = {
    "paper": Model(),
    "multiscale": Model(noise="learned", amplitude="sky", extragalactic="student"),
}
