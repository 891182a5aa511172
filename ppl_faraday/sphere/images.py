"""The pixels of a flat image of the sky, placed by a FITS world coordinate system (WCS)."""

from dataclasses import dataclass

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from ppl_faraday._types import Floats

#: Zenithal equal-area, so that pixels keep their area in a region of any size.
_PROJECTION = "ZEA"

_CYLINDRICAL = ("CAR", "CEA", "CYP", "MER")
_ALL = slice(None)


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

    def galactic(self, rows: slice = _ALL, columns: slice = _ALL) -> tuple[Floats, Floats]:
        """Galactic degrees of the centres of some pixels; NaN where they are off the sky.

        In a cylindrical projection the longitudes go on round the sphere. wcslib ends them at 180°
        from the reference pixel, so its check of the bounds gives way to one of the latitude.
        """
        x, y = np.meshgrid(range(self.shape[1])[columns], range(self.shape[0])[rows])
        wcs, x, y = self.wcs, x.astype(float), y.astype(float)
        if wcs.wcs.ctype[0][5:8] in _CYLINDRICAL:
            wcs = wcs.deepcopy()
            wcs.wcs.bounds_check(False, False)
            native = wcs.wcs.p2s(np.column_stack([x.ravel(), y.ravel()]), 0)["theta"]
            beyond = ~(np.abs(native.reshape(x.shape)) <= 90)
            x[beyond] = y[beyond] = np.nan
        with np.errstate(invalid="ignore"):
            angles = wcs.pixel_to_world(x, y).galactic.spherical
        return angles.lon.deg, angles.lat.deg
