"""Which of very many positions coincide with a source, without a tree search for each."""

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import nearest
from ppl_faraday.sky.pixels import pixel_of

#: nside times the radius in arcseconds is at most this, so a pixel is over six radii wide. The
#: finest order keeps the mask of pixels to 13 MB.
_NSIDE_ARCSEC, _FINEST_ORDER = 32_000, 10

#: A source touches the pixels of so many points, this many radii around it.
_AROUND, _REACH = 16, 2.5

#: That circle is drawn in l and b, which fails within so many of its radii from a pole.
_POLAR = 24
_LEAST_COSINE = 1e-9  # at a pole itself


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
