"""HEALPix pixels and their rings, and matching positions to sources through them.

Pixels are numbered in RING order unless a function says otherwise, and positions are Galactic.
"""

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


def interpolated(sky_map: Floats, vectors: Floats) -> Floats:
    """A RING map at unit vectors, linear between the four nearest pixels' centres."""
    import healpy

    return healpy.get_interp_val(sky_map, *healpy.vec2ang(vectors))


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
    """The 4 nside − 1 rings of pixels of equal latitude, from north to south.

    Attributes:
        geometry: the rings as ducc0's transforms take them; "theta" is the colatitude in radians.
        size, start: each ring's number of pixels, and its first pixel.
        latitude: in degrees.
    """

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


def match(l: Floats, b: Floats, source_l: Floats, source_b: Floats, radius: float) -> Ints:
    """For each position (l, b), the index of the nearest source within `radius` arcseconds, or −1.

    Most positions have no such source, so two cheap cuts come before the search. A source is kept
    only if some position has nearly its latitude, and a position only if its pixel is touched by a
    small circle around such a source.

    Args:
        l, b: Galactic degrees of any shape, which the result has too.
        source_l, source_b: Galactic degrees, shape (sources,).
    """
    shape, l, b = np.shape(l), np.ravel(l), np.ravel(b)
    reach = 2.5 * radius / 3600  # the circle's radius, in degrees
    ends = np.searchsorted(np.sort(b), source_b + np.c_[[-reach, reach]])
    rows = np.flatnonzero(ends[0] < ends[1])
    source_l, source_b = source_l[rows], source_b[rows]

    # A pixel is over six radii wide, and the finest order keeps the mask of pixels to 13 MB.
    nside = 2 ** int(np.clip(np.log2(32_000 / radius), 0, 10))
    touched = np.zeros(12 * nside**2, bool)
    stretch = 1 / np.maximum(np.cos(np.radians(source_b)), 1e-9)  # finite at a pole itself
    for angle in np.arange(16) * 2 * np.pi / 16:
        moved_b = np.clip(source_b + reach * np.sin(angle), -90, 90)
        touched[pixel_of(nside, source_l + reach * np.cos(angle) * stretch, moved_b)] = True
    # The circle is drawn in l and b, which fails close to a pole, so positions there are all kept.
    near = np.flatnonzero(touched[pixel_of(nside, l, b)] | (np.abs(b) > 90 - 24 * reach))

    matches = np.full(len(l), -1)
    if len(near) and len(rows):
        index, separation = nearest(l[near], b[near], source_l, source_b)
        matches[near] = np.where(separation <= radius, rows[index], -1)
    return matches.reshape(shape)
