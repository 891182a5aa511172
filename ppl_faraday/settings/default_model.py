"""Which model is fitted when the user names none: the paper's, if the catalogue covers the sky.

The paper's model takes its spectrum, and its profile in latitude, from averages over the whole
sphere. In simulations of one field, of a dozen fields and of a strip of the plane, its 68%
intervals held the truth at 12% to 45% of the positions. On a hemisphere it did not converge.
"""

from dataclasses import dataclass, replace

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import degrees_of, nearest
from ppl_faraday.settings.model import NAMED_MODELS, Model
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors

#: A catalogue covers the sky if this share of it lies within so many degrees of a source. That
#: share is 63% for a hemisphere, and 91% for the NVSS.
_LEAST_COVERED, _REACH = 0.7, 15


@dataclass(frozen=True, kw_only=True)
class DefaultModel(Model):
    """Settings that hold for either model, until `choose_model` has seen the catalogue."""


def covered_share(l: Floats, b: Floats) -> float:
    """The share of the sky within `_REACH` of any of the positions, in Galactic degrees."""
    occupied = np.unique(pixel_of(64, l, b))  # pixels of 1° stand in for millions of rows
    sky = degrees_of(pixel_vectors(16, np.arange(12 * 16**2)))
    arcseconds = nearest(*sky, *degrees_of(pixel_vectors(64, occupied)))[1]
    return float(np.mean(arcseconds <= 3600 * _REACH))


def choose_model(settings: DefaultModel, l: Floats, b: Floats) -> tuple[Model, list[str]]:
    """The model for sources at these positions, and the reason if it is not the paper's."""
    paper = Model(**vars(settings))
    covered = covered_share(l, b)
    if covered >= _LEAST_COVERED:
        return paper, []
    reason = (
        f"fitting the multiscale model, since only {covered:.0%} of the sky lies within {_REACH}° "
        f"of a source. The paper's model needs {_LEAST_COVERED:.0%}: on less, its errors and its "
        "sigma_e are wrong. To choose yourself, give --model."
    )
    named = NAMED_MODELS["multiscale"]
    parts = {name: getattr(named, name) for name in ("noise", "amplitude", "extragalactic")}
    return replace(paper, **parts), [reason]
