"""What the empirical-Bayes iteration reads, and what it carries from step to step."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.gaussian.sightlines import Sightlines
from ppl_faraday.sky.pixels import pixel_of

#: σ_e after a step, and the size of that step in each part of the model.
HISTORY = ("sigma_e", "step_spectrum", "step_amplitude", "step_sigma_e", "step_variance")


@dataclass(frozen=True)
class Rows:
    """The data. Arrays have shape (rows,)."""

    rm: Floats
    error: Floats
    vip: Mask
    sightlines: Sightlines

    @classmethod
    def of(cls, catalog: Catalog, nside: int) -> "Rows":
        """The rows of a catalogue whose split has been applied."""
        assert catalog.vip is not None
        sightlines = Sightlines(nside, pixel_of(nside, catalog.l, catalog.b))
        return cls(catalog.rm, catalog.rm_err, catalog.vip, sightlines)


class Earlier(NamedTuple):
    """A fit to start from: its parameters, and each row's mean square about its map."""

    cl: Floats
    profile: Floats
    sigma_e: float
    mean_square: Floats


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        cl: the spectrum of s, from l = 0.
        profile: the amplitude on each ring, in rad/m².
        sigma_e: the extragalactic dispersion.
        variance: each row's variance about the map: noise and φ_e.
        starts: the last solves' weights, which start the next ones.
        history: one row per step, with the columns of `HISTORY`.
    """

    cl: Floats
    profile: Floats
    sigma_e: float
    variance: Floats
    starts: Floats = field(default_factory=lambda: np.zeros(0))
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))
