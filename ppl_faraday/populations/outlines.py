"""Areas of the sky that are drawn, and not listed: DS9 regions, and multi-order coverage maps."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.matching import degrees_of
from ppl_faraday.errors import InputError


@dataclass(frozen=True, eq=False)
class Outlines:
    """Some areas, which may overlap.

    Attributes:
        tests: for each, the function that tells which of some SkyCoord lie within it.
    """

    names: list[str]
    tests: list[Callable[[Any], Mask]]

    def holding(self, vectors: Floats) -> Mask:
        """Which of the Galactic unit vectors each area holds; shape (areas, positions)."""
        from astropy.coordinates import CartesianRepresentation, SkyCoord

        galactic = SkyCoord(CartesianRepresentation(vectors.T), frame="galactic").icrs
        coords = SkyCoord(galactic.spherical.lon, galactic.spherical.lat)
        return np.array([test(coords) for test in self.tests])

    def near(self, vectors: Floats) -> Mask:
        """Which positions lie within any of them."""
        return np.asarray(self.holding(vectors).any(axis=0))


def read_outlines(source: Any) -> Outlines | None:
    """Those of a DS9 or MOC file, or of the objects of `regions` or `mocpy`; None for all else."""
    library = type(source).__module__.partition(".")[0]
    if library == "regions":
        return _of_regions(list(source) if np.iterable(source) else [source], "the regions")
    if library == "mocpy":
        return Outlines(["MOC"], [source.contains_skycoords])
    if not isinstance(source, str | os.PathLike) or not Path(source).is_file():
        return None
    path = Path(source)
    try:
        if path.suffix.lower() in (".reg", ".ds9"):
            from regions import Regions

            return _of_regions(list(Regions.read(path, format="ds9")), path.name)
        if _is_moc(path):
            from mocpy import MOC

            return Outlines([path.stem], [MOC.from_fits(path).contains_skycoords])
    except (ValueError, OSError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} cannot be read as DS9 regions or a MOC: {error}") from error
    return None


def _is_moc(path: Path) -> bool:
    from astropy.io import fits

    if path.suffix.lower() not in (".fits", ".fit", ".moc"):
        return False
    with fits.open(path) as hdus:
        return any(key.startswith("MOC") for hdu in hdus[1:2] for key in hdu.header)


def _of_regions(regions: list[Any], label: str) -> Outlines:
    """An area for each region, less all those that are marked as excluded."""
    from regions import SkyRegion

    for number, region in enumerate(regions, 1):
        kind = type(region).__name__
        if not isinstance(region, SkyRegion):
            raise InputError(
                f"region {number} of {label} is in pixels. Save it in sky coordinates."
            )
        if kind.startswith(("Point", "Line", "Text")):
            raise InputError(
                f"region {number} of {label} is a {kind}, which has no area. Remove it."
            )
    numbered = list(enumerate(regions, 1))
    holes = [region for _, region in numbered if not region.meta.get("include", True)]
    areas = [(number, region) for number, region in numbered if region.meta.get("include", True)]
    if not areas:
        raise InputError(f"{label} holds no region of the sky that is included.")
    names = [str(region.meta.get("text") or f"region {number}") for number, region in areas]
    return Outlines(names, [partial(_within_less, region, holes) for _, region in areas])


def _within_less(region: Any, holes: list[Any], coords: Any) -> Mask:
    inside = _within(region, coords)
    for hole in holes:
        inside &= ~_within(hole, coords)
    return inside


def _within(region: Any, coords: Any) -> Mask:
    """Whether each position lies in the shape, on a map that keeps distances from its centre."""
    from astropy.wcs import WCS

    anchor = (region.vertices if hasattr(region, "vertices") else region.center).icrs.reshape(-1)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---ARC", "DEC--ARC"], [-0.01, 0.01]
    wcs.wcs.crval = degrees_of(anchor.cartesian.xyz.value.mean(axis=1))
    return np.asarray(region.copy(meta={}).contains(coords, wcs))  # whether excluded or not
