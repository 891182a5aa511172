"""HEALPix pixels in RING order and Galactic coordinates, and matching positions through them."""

from functools import lru_cache

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.resources import thread_count

#: A resolution, 0.2″, at which sources have pixels of their own.
FINEST_NSIDE = 2**20
#: The edges of bands of |b|, narrower toward the plane, where the foreground changes fastest.
LATITUDE_EDGES = (0, 5, 15, 30, 60, 90)

#: nside times the radius in arcseconds is at most this, so a pixel is over six radii wide. The
#: finest order keeps the mask of pixels to 13 MB.
_NSIDE_ARCSEC, _FINEST_ORDER = 32_000, 10

#: A source touches the pixels of so many points, this many radii around it.
_AROUND, _REACH = 16, 2.5

#: That circle is drawn in l and b, which fails within so many of its radii from a pole.
_POLAR = 24
_LEAST_COSINE = 1e-9  # at a pole itself


def nside_of(sky_map: np.ndarray) -> int:
    """The resolution of a full-sky map."""
    return round((len(sky_map) / 12) ** 0.5)


def pixel_of(nside: int, l: ArrayLike, b: ArrayLike) -> Ints:
    """The pixels that hold the positions (l, b), in degrees, of any shape."""
    l, b = np.broadcast_arrays(np.asarray(l, float), np.asarray(b, float))
    angles = np.stack([np.pi / 2 - np.radians(b.ravel()), np.radians(l.ravel())], axis=-1)
    if not l.size:
        return np.zeros(l.shape, np.int64)
    return Healpix_Base(nside, "RING").ang2pix(angles, thread_count()).reshape(l.shape)


def pixel_vectors(nside: int, pixels: Ints) -> Floats:
    """Unit vectors to the pixel centres, shape (pixels, 3)."""
    return Healpix_Base(nside, "RING").pix2vec(np.asarray(pixels, np.int64), thread_count())


def nested_index(nside: int, pixels: Ints) -> Ints:
    """The NESTED numbers of RING pixels."""
    return Healpix_Base(nside, "RING").ring2nest(np.asarray(pixels, np.int64))


def adjacent_pixels(nside: int, pixels: Ints) -> Ints:
    """The eight pixels around each, shape (pixels, 8); −1 where there are only seven."""
    return Healpix_Base(nside, "RING").neighbors(np.asarray(pixels, np.int64))


def finest_pixel(vectors: Floats) -> Ints:
    """The NESTED pixels of unit vectors at `FINEST_NSIDE`. Their order keeps neighbours close."""
    return Healpix_Base(FINEST_NSIDE, "NEST").vec2pix(vectors, thread_count())


def parent_pixel(nside: int, pixels: Ints, coarse: int) -> Ints:
    """The pixels at the resolution `coarse` that contain the given ones."""
    nested = nested_index(nside, pixels) // (nside // coarse) ** 2
    return Healpix_Base(coarse, "RING").nest2ring(nested)


class Rings:
    """The rings of equal latitude, from north to south."""

    def __init__(self, nside: int) -> None:
        self.geometry = Healpix_Base(nside, "RING").sht_info()
        self.size = self.geometry["nphi"].astype(np.int64)
        self.start = self.geometry["ringstart"].astype(np.int64)
        self.latitude = 90 - np.degrees(self.geometry["theta"])

    def of(self, pixels: Ints) -> Ints:
        """The ring of each pixel."""
        return np.searchsorted(self.start, pixels, side="right") - 1

    def mean(self, sky_map: Floats) -> Floats:
        """Average a map over each ring."""
        return np.add.reduceat(sky_map, self.start) / self.size

    def to_map(self, values: Floats) -> Floats:
        """Spread one value per ring into a map."""
        return np.repeat(values, self.size)


@lru_cache(maxsize=8)
def rings(nside: int) -> Rings:
    """The rings at a resolution."""
    return Rings(nside)


def match(l: Floats, b: Floats, own_l: Floats, own_b: Floats, radius: float) -> Ints:
    """For each position, the nearest of the `own` ones within `radius` arcseconds, or −1.

    Only sources at the latitude of a position are worth a search, and only positions in a fine
    pixel that such a source touches.
    """
    shape, l, b, step = np.shape(l), np.ravel(l), np.ravel(b), _REACH * radius / 3600
    ends = np.searchsorted(np.sort(b), own_b + np.c_[[-step, step]])
    rows = np.flatnonzero(ends[0] < ends[1])
    own_l, own_b = own_l[rows], own_b[rows]
    nside = 2 ** int(np.clip(np.log2(_NSIDE_ARCSEC / radius), 0, _FINEST_ORDER))
    touched = np.zeros(12 * nside**2, bool)
    stretch = 1 / np.maximum(np.cos(np.radians(own_b)), _LEAST_COSINE)
    for angle in np.arange(_AROUND) * 2 * np.pi / _AROUND:
        moved_b = np.clip(own_b + step * np.sin(angle), -90, 90)
        touched[pixel_of(nside, own_l + step * np.cos(angle) * stretch, moved_b)] = True
    near = np.flatnonzero(touched[pixel_of(nside, l, b)] | (np.abs(b) > 90 - _POLAR * step))
    found = np.full(len(l), -1)
    if len(near) and len(rows):
        index, separation = nearest(l[near], b[near], own_l, own_b)
        found[near] = np.where(separation <= radius, rows[index], -1)
    return found.reshape(shape)
