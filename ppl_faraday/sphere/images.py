"""The pixels of a flat image of the sky, placed by a FITS world coordinate system (WCS)."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ppl_faraday._types import Floats

#: Zenithal equal-area, so that pixels keep their area in a region of any size.
_PROJECTION = "ZEA"


@dataclass(frozen=True, eq=False)
class ImageGrid:
    """Two celestial axes, and the rows and columns of an image on them."""

    wcs: WCS
    shape: tuple[int, int]

    @classmethod
    def about(cls, centre: SkyCoord, shape: tuple[int, int], pixel: float) -> "ImageGrid":
        """A grid of `shape` (rows, columns) around a centre, with pixels `pixel` degrees wide.

        North is up and longitude rises to the left. The axes are Galactic if the centre is, and
        otherwise ICRS.
        """
        galactic, wcs = centre.frame.name == "galactic", WCS(naxis=2)
        angles = (centre if galactic else centre.icrs).spherical
        names = ("GLON", "GLAT") if galactic else ("RA--", "DEC-")
        wcs.wcs.ctype, wcs.wcs.cunit = [f"{name}-{_PROJECTION}" for name in names], ["deg"] * 2
        wcs.wcs.crval, wcs.wcs.cdelt = [angles.lon.deg, angles.lat.deg], [-pixel, pixel]
        wcs.wcs.crpix = [(length + 1) / 2 for length in shape[::-1]]
        wcs.wcs.radesys, wcs.wcs.lonpole = "" if galactic else "ICRS", 180
        wcs.wcs.set()
        return cls(wcs, shape)

    def galactic(self, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Galactic degrees of the pixels' centres in some rows; NaN where they are off the sky."""
        x, y = np.meshgrid(np.arange(self.shape[1]), np.arange(self.shape[0])[rows])
        with np.errstate(invalid="ignore"):
            angles = self.wcs.pixel_to_world(x, y).galactic.spherical
        return angles.lon.deg, angles.lat.deg
