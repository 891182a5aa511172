"""Where a fit's sources crowd together, so that a map of the whole sky shows only a dot."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.matching import degrees_of, separation, unit_vectors
from ppl_faraday.sky.pixels import adjacent_pixels, pixel_of, pixel_vectors

#: A pixel of this nside is dense with so many distinct positions: 6 per square degree, which the
#: one of a wide survey seldom reaches by chance. A field joins such pixels, and has so many in all.
_NSIDE, _DENSE, _FEWEST = 64, 5, 50

#: Positions within a pixel of this nside, about 1′, count once.
_SAME = 4096

#: In degrees. Of a wider field only the part about its densest pixel is shown, or its sources
#: would hide the map. A catalogue within the second radius is a field whatever its density.
_WIDEST, _LONE = 8.0, 25.0
_RIM = 0.02  # degrees beyond the last source, so that even one position has a field


class DenseField(NamedTuple):
    """A circle on the sky, in Galactic degrees."""

    l: float
    b: float
    radius: float

    def holds(self, l: Floats, b: Floats) -> Ints:
        """The positions within it."""
        return np.flatnonzero(separation(l, b, self.l, self.b) <= self.radius)


def _around(l: Floats, b: Floats) -> DenseField:
    centre = degrees_of(unit_vectors(l, b).mean(axis=0))
    radius = float(separation(l, b, *centre).max()) + _RIM
    return DenseField(float(centre[0]) % 360, float(centre[1]), radius)


def dense_fields(l: Floats, b: Floats, most: int) -> list[DenseField]:
    """At most so many fields, those with the most sources first."""
    if (whole := _around(l, b)).radius <= _LONE:
        return [whole]
    distinct = np.unique(pixel_of(_SAME, l, b), return_index=True)[1]
    l, b = l[distinct], b[distinct]
    pixels = pixel_of(_NSIDE, l, b)
    counts = np.bincount(pixels, minlength=12 * _NSIDE**2)
    dense = np.flatnonzero(counts >= _DENSE)
    if not len(dense):
        return []
    beside = adjacent_pixels(_NSIDE, dense)
    joined = np.isin(beside, dense)
    links = np.nonzero(joined)[0], np.searchsorted(dense, beside[joined])
    label = connected_components(coo_array((joined[joined], links), (len(dense),) * 2))[1]
    sizes, found = np.bincount(label, counts[dense]), list[DenseField]()
    for index in np.argsort(-sizes, kind="stable")[: np.sum(sizes >= _FEWEST)]:
        own = dense[label == index]
        inside = np.isin(pixels, own)
        if (field := _around(l[inside], b[inside])).radius > _WIDEST:
            centre = _around(*degrees_of(pixel_vectors(_NSIDE, own[[counts[own].argmax()]])))
            field = centre._replace(radius=_WIDEST)
        if all(separation(*field[:2], *other[:2]) > other.radius for other in found):
            found.append(field)
        if len(found) == most:
            break
    return found
