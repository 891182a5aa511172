"""What the empirical-Bayes iteration reads, and what it carries from step to step."""

from dataclasses import dataclass, field

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.sightlines import Sightlines
from ppl_faraday.sky.pixels import pixel_of

#: σ_e after a step, and the size of that step in each part of the model.
HISTORY = ("sigma_e", "step_spectrum", "step_amplitude", "step_sigma_e", "step_variance")


@dataclass(frozen=True)
class Rows:
    """The data. Arrays have shape (rows,); `group` indexes the catalogue `names`."""

    rm: Floats
    error: Floats
    vip: Mask
    group: Ints
    names: tuple[str, ...]
    sightlines: Sightlines

    @classmethod
    def of(cls, catalog: Catalog, nside: int) -> "Rows":
        """The rows of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        names, group = np.unique(catalog.catalog, return_inverse=True)
        sightlines = Sightlines(nside, pixel_of(nside, catalog.l, catalog.b))
        return cls(catalog.rm, catalog.rm_err, catalog.vip, group, tuple(names), sightlines)


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        cl: the spectrum of s, from l = 0.
        profile: the amplitude on each ring, in rad/m².
        sigma_e: the extragalactic dispersion.
        variance: each row's variance about the map: noise, φ_e and sub-pixel structure.
        sky: the log amplitude on top of the profile, a coarse map; empty if there is none.
        sky_prior: the logs of that field's strength, knee multipole and noise factor.
        subpixel: the variance of s within a pixel.
        error_scale: each catalogue's factor on its quoted errors.
        error_floor: the variance that each catalogue adds to them, in units of σ_0².
        inflation: each catalogue's weights on the inflation grid, shape (catalogues, grid).
        pull, rate: the last change that each row asked of its log variance, and the share
            of it that was granted.
        direction, stride: the last scoring step, and the share of it that was taken.
        starts: the last solves' weights, which start the next ones.
        move: the last change of the parameters, for momentum.
        history: one row per step, with the columns of `HISTORY`.
    """

    cl: Floats
    profile: Floats
    sigma_e: float
    variance: Floats
    sky: Floats = field(default_factory=_empty)
    sky_prior: Floats = field(default_factory=_empty)
    subpixel: float = 0.0
    error_scale: Floats = field(default_factory=_empty)
    error_floor: Floats = field(default_factory=_empty)
    inflation: Floats = field(default_factory=_empty)
    pull: Floats = field(default_factory=_empty)
    rate: Floats = field(default_factory=_empty)
    direction: Floats = field(default_factory=_empty)
    stride: float = 1.0
    starts: Floats = field(default_factory=_empty)
    move: Floats = field(default_factory=_empty)
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))
