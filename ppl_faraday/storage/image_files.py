"""FITS images: the grid of a user's, and the foreground written on a grid."""

import os
import warnings
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.wcs import WCS

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.files import atomic_path
from ppl_faraday.sphere.images import ImageGrid
from ppl_faraday.storage.map_files import UNIT, stamped

_LONGITUDES = ("RA", "GLON")


def grid_of(like: Any) -> ImageGrid:
    """The celestial axes of a header, of a WCS, or of a file's first image or cube that has any."""
    is_file = isinstance(like, str | os.PathLike)
    if not (is_file or isinstance(like, fits.Header | WCS)):
        raise InputError(f"like must be a FITS file, Header or WCS, not {type(like).__name__}.")
    label = str(like) if is_file else "like"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")  # of keywords that it mends
            wcs = _in_file(Path(like)) if is_file else like if isinstance(like, WCS) else _wcs(like)
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = str(error).strip().rpartition("\n")[2]
        raise InputError(
            f"cannot read a grid from {label} ({cause}). Give a FITS image."
        ) from error
    if wcs is None or not wcs.has_celestial:
        raise InputError(f"{label} has no image with sky coordinates. Give one with a WCS.")
    if wcs.wcs.lngtyp.strip() not in _LONGITUDES:
        raise InputError(
            f"{label} is in {wcs.wcs.lngtyp} and {wcs.wcs.lattyp}. Give an equatorial or Galactic "
            "image."
        )
    axes, lengths = sorted([wcs.wcs.lng, wcs.wcs.lat]), dict(enumerate(wcs.pixel_shape or ()))
    columns, rows = (lengths.get(axis, 0) for axis in axes)
    if not (columns and rows):
        raise InputError(f"{label} does not say how many pixels it has. Give a whole header.")
    celestial = wcs if wcs.naxis == 2 else wcs.sub([axis + 1 for axis in axes])
    return ImageGrid(celestial, (rows, columns))


def _wcs(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS:
    """astropy takes SIP's distortions only on two axes, which then are the first."""
    return WCS(header, hdus, naxis=2 if "A_ORDER" in header else None)


def _in_file(path: Path) -> WCS | None:
    with fits.open(path) as hdus:
        images = (hdu.header for hdu in hdus if hdu.is_image and hdu.header["NAXIS"] > 1)
        return next((wcs for image in images if (wcs := _wcs(image, hdus)).has_celestial), None)


def write_image(grid: ImageGrid, mean: Floats, std: Floats, path: Path) -> None:
    """The mean is the primary image, which every viewer opens, and its uncertainty the next."""
    first, *distortions = grid.wcs.to_fits(relax=True)
    hdus = [stamped(fits.PrimaryHDU(mean, first.header)), fits.ImageHDU(std, first.header)]
    meanings = {"MEAN": "Galactic Faraday depth", "UNCERTAINTY": "Faraday depth uncertainty"}
    for hdu, (name, meaning) in zip(hdus, meanings.items(), strict=True):
        hdu.header.update(EXTNAME=name, BUNIT=UNIT, BTYPE=meaning)
    with atomic_path(path) as partial:
        fits.HDUList([*hdus, *distortions]).writeto(partial)
