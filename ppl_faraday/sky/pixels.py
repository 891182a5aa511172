"""HEALPix pixels in RING order, in Galactic coordinates."""

from functools import lru_cache

import numpy as np
from ducc0.healpix import Healpix_Base
from numpy.typing import ArrayLike

from ppl_faraday._types import Floats, Ints
from ppl_faraday.threads import thread_count

#: A resolution, 0.2″, at which sources have pixels of their own.
FINEST_NSIDE = 2**20
#: The edges of bands of |b|, narrower toward the plane, where the foreground changes fastest.
LATITUDE_EDGES = (0, 5, 15, 30, 60, 90)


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
