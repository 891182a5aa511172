"""The foreground's mean: a sum of signed maps, each times a fitted factor."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.sphere.pixels import interpolated


class Means(NamedTuple):
    """RING maps in Galactic coordinates. Their factors are the last entries of the fit's offsets.

    Attributes:
        given: those that the user gave.
        constant: a map of ones if zero points are fitted, and else none. Without it, the zero that
            the catalogues have in common would take up the mean of the quietest part of the sky.
        tabulated: those that stand for the mean of a user's NumPyro function, once it is fitted.
    """

    given: tuple[Floats, ...] = ()
    constant: tuple[Floats, ...] = ()
    tabulated: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, given: tuple[Floats, ...], *, fits_zero_points: bool) -> "Means":
        """Those of a fit that is about to start."""
        return cls(given, (np.ones(12),) if fits_zero_points else ())

    @property
    def maps(self) -> tuple[Floats, ...]:
        """All of them, in the order of their factors."""
        return *self.given, *self.constant, *self.tabulated

    def columns(self, vectors: Floats) -> Floats:
        """Each map at the unit vectors; shape (positions, maps)."""
        values = [interpolated(sky_map, vectors) for sky_map in self.given]
        values += [np.ones(len(vectors)) for _ in self.constant]
        values += [interpolated(sky_map, vectors) for sky_map in self.tabulated]
        return np.reshape(values, (len(values), len(vectors))).T

    def factors(self, offsets: Floats) -> Floats:
        """Their part of `Parameters.offsets`, along its last axis."""
        return offsets[..., offsets.shape[-1] - len(self.maps) :]

    def given_factors(self, offsets: Floats) -> Floats:
        """The `factors` of the `given` maps alone."""
        return self.factors(offsets)[..., : len(self.given)]
