"""The maps of the Galactic foreground and its uncertainty, and looking positions up in them.

A look-up gives the values of the pixel that holds the position, without interpolation.
"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np

from ppl_faraday._cards import card
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.sphere.grids import Layer
from ppl_faraday.sphere.pixels import nside_of, pixel_of

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord


class Estimate(NamedTuple):
    """The Galactic Faraday depth and its uncertainty, shaped like the positions asked for."""

    phi: u.Quantity
    phi_std: u.Quantity


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Foreground:
    """Maps in Galactic coordinates and RING order. Those that a file lacks are None.

    A pixel without a value is NaN.

    Attributes:
        phi, phi_std: the posterior mean and standard deviation of each pixel, in rad/m².
        subpixel_std: what to add to that, in quadrature, for a position anywhere in the pixel.
        profile: the amplitude that turns s into φ, in rad/m².
        s, s_std: the dimensionless field and its uncertainty.
        cl: the spectrum of s, from l = 0.
        stored: φ and its uncertainty as a file has them, if that is in another frame or in part.
            Queries use these, and the maps are their values at the pixel centres. Not public.
        inputs: the files that the maps were read from, which no output may replace. Not public.
    """

    phi: Floats
    phi_std: Floats
    subpixel_std: Floats | None = None
    profile: Floats | None = None
    s: Floats | None = None
    s_std: Floats | None = None
    cl: Floats | None = None
    stored: tuple[Layer, Layer] | None = None
    inputs: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        return f"<Foreground: nside {self.nside}>"

    def _repr_html_(self) -> str:
        known = np.isfinite(self.phi)
        facts = {"Maps": f"nside {self.nside}, RING, Galactic; {known.mean():.0%} of the sky"}
        if known.any():
            facts["Range"] = f"{np.nanmin(self.phi):.0f} to {np.nanmax(self.phi):.0f} rad/m²"
        if np.isfinite(self.phi_std).any():
            facts["Median uncertainty"] = f"{np.nanmedian(self.phi_std):.3g} rad/m²"
        return card("Galactic foreground", facts)

    @property
    def nside(self) -> int:
        """The maps' resolution."""
        return nside_of(self.phi)

    def subpixel_variance(self, pixels: Any = slice(None)) -> Floats:
        """`subpixel_std` squared, or zero without one."""
        if self.subpixel_std is None:
            return np.zeros_like(self.phi_std[pixels])
        return self.subpixel_std[pixels] ** 2

    def point_std(self, pixels: Any = slice(None)) -> Floats:
        """The uncertainty along one line of sight, √(phi_std² + subpixel_std²), in some pixels."""
        if self.subpixel_std is None:
            return self.phi_std[pixels]
        return np.hypot(self.phi_std[pixels], self.subpixel_std[pixels])

    def at(self, l: Floats, b: Floats) -> tuple[Floats, Floats]:
        """`query` for Galactic degrees, without units."""
        check_positions(l, b)
        phi, std = self.lookup(l, b)
        for gaps, what in (np.isnan(phi), "value"), (np.isnan(std) & ~np.isnan(phi), "uncertainty"):
            if missing := int(gaps.sum()):
                message = f"the map has no {what} at {missing:,} of {np.size(phi):,} positions."
                warnings.warn(message, FaradayWarning, stacklevel=3)
        return phi, std

    def lookup(self, l: Floats, b: Floats) -> tuple[Floats, Floats]:
        """`at`, without its check or its warnings. Not public."""
        pixels = pixel_of(self.nside, l, b)
        if self.stored:
            phi, std = (layer.at(l, b) for layer in self.stored)
            if self.subpixel_std is not None:
                std = np.hypot(std, self.subpixel_std[pixels])
        else:
            phi, std = self.phi[pixels], self.point_std(pixels)
        return phi, np.where(np.isnan(phi), np.nan, std)[()]

    def cells(self, l: Floats, b: Floats) -> Ints:
        """A number for the pixel of each position, as the map is stored."""
        return self.stored[0].grid.row_at(l, b) if self.stored else pixel_of(self.nside, l, b)

    def query(self, coords: "SkyCoord") -> Estimate:
        """The foreground in the pixels that hold `coords`, which may have any frame and shape."""
        phi, std = self.at(*galactic_degrees(coords))
        return Estimate(phi * RM_UNIT, std * RM_UNIT)


def galactic_degrees(coords: "SkyCoord") -> tuple[Floats, Floats]:
    """Galactic l and b of coordinates in any frame."""
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

    if not isinstance(coords, SkyCoord | BaseCoordinateFrame):
        raise InputError(f"positions must be an astropy SkyCoord, not {type(coords).__name__}.")
    galactic = SkyCoord(coords, copy=False).galactic.spherical
    return galactic.lon.deg, galactic.lat.deg


def check_positions(l: Floats, b: Floats) -> None:
    """Require Galactic degrees on the sky."""
    l, b = np.broadcast_arrays(l, b)
    bad = ~(np.isfinite(l) & (np.abs(b) <= 90))
    if bad.any():
        first = np.flatnonzero(bad)[0]
        raise InputError(
            f"l = {np.ravel(l)[first]}, b = {np.ravel(b)[first]} is not on the sky. "
            "Give finite degrees, with b from -90 to 90."
        )
