"""The foreground's mean: a sum of signed maps, each times a fitted factor."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.sphere.pixels import interpolated


class Means(NamedTuple):
    """RING maps in Galactic coordinates. Their factors are the last entries of the fit's offsets.

    Attributes:
        given: those that the user gave.
        tabulated: those that stand for the mean of a user's NumPyro function, once it is fitted.
    """

    given: tuple[Floats, ...] = ()
    tabulated: tuple[Floats, ...] = ()

    @property
    def maps(self) -> tuple[Floats, ...]:
        """All of them, in the order of their factors."""
        return *self.given, *self.tabulated

    def columns(self, vectors: Floats) -> Floats:
        """Each map at the unit vectors; shape (positions, maps)."""
        values = [interpolated(sky_map, vectors) for sky_map in self.maps]
        return np.reshape(values, (len(values), len(vectors))).T

    def factors(self, offsets: Floats) -> Floats:
        """Their part of `Parameters.offsets`, along its last axis."""
        return offsets[..., offsets.shape[-1] - len(self.maps) :]
