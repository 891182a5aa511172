"""The pixels of a HEALPix map as a file stores them: in any order and frame, whole or in part.

Looking a position up in the stored pixels avoids the error of first resampling the map.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.frames import GALACTIC, Frame
from ppl_faraday.catalog.matching import degrees_of, unit_vectors
from ppl_faraday.sphere.pixels import nested_index, pixel_of, pixel_vectors

_AT_ONCE = 2**20  # pixels


@dataclass(frozen=True, eq=False)
class Grid:
    """Which row of a stored map lies at which position.

    Attributes:
        nside: that of the finest pixels.
        nested: whether the pixels are numbered in NESTED order, and not in RING order.
        frame: the coordinates that the pixels are laid out in.
        starts, ends, rows: None for a whole map. Otherwise row `rows[k]` covers the pixels from
            `starts[k]` up to but excluding `ends[k]`, and those ranges are sorted.
    """

    nside: int
    nested: bool = False
    frame: Frame = GALACTIC
    starts: Ints | None = None
    ends: Ints | None = None
    rows: Ints | None = None

    @property
    def plain(self) -> bool:
        """Whether it is whole and Galactic, so that a RING map of its own nside loses nothing."""
        return self.frame == GALACTIC and self.starts is None and self.nside.bit_count() == 1

    def angles(self, l: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Convert Galactic l and b to longitude and latitude in the grid's frame, in degrees."""
        if self.frame == GALACTIC:
            return l, b
        axes = unit_vectors(*self.frame.to_galactic(np.array([0.0, 90, 0]), np.array([0.0, 0, 90])))
        return degrees_of(unit_vectors(l, b) @ axes.T)

    def row_at(self, l: Floats, b: Floats) -> Ints:
        """The row at each position in Galactic degrees, or −1 where the map has none."""
        l, b = np.broadcast_arrays(l, b)
        pixels = pixel_of(self.nside, *self.angles(l.ravel(), b.ravel()))
        if self.nested and l.size:
            pixels = nested_index(self.nside, pixels)
        if self.starts is not None and self.ends is not None and self.rows is not None:
            place = np.searchsorted(self.starts, pixels, side="right") - 1
            pixels = np.where((place >= 0) & (pixels < self.ends[place]), self.rows[place], -1)
        return pixels.reshape(l.shape)


class Layer(NamedTuple):
    """One quantity on a grid, with NaN where it has no value."""

    grid: Grid
    values: Floats

    def at(self, l: Floats, b: Floats) -> Any:
        """The value of the pixel at each position in Galactic degrees."""
        rows = self.grid.row_at(l, b)
        return np.where(rows >= 0, self.values[rows], np.nan)[()]

    def ring_map(self, nside: int) -> Floats:
        """The values at the centres of a whole Galactic RING map."""
        grid = self.grid
        if grid.plain and grid.nside == nside:
            everywhere = np.arange(12 * nside**2)
            return self.values[nested_index(nside, everywhere)] if grid.nested else self.values
        sky_map = np.empty(12 * nside**2)
        for start in range(0, len(sky_map), _AT_ONCE):
            pixels = np.arange(start, min(start + _AT_ONCE, len(sky_map)))
            sky_map[pixels] = self.at(*degrees_of(pixel_vectors(nside, pixels)))
        return sky_map
