"""Where the rows lie: their pixels, and each pixel's neighbours."""

from copy import copy
from functools import cached_property

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.gaussian.neighbours import coarse_to_fine, earlier_neighbours
from ppl_faraday.sky.pixels import nested_index, pixel_vectors
from ppl_faraday.sky.tree import Tree

#: The neighbours of `refined`: the nearest, and some from each of three coarser thinnings.
_NEAR, _FAR = 40, (8, 8, 8)

#: The transforms outweigh the factor from this resolution up, with at most this share occupied.
_COSTLY_NSIDE, _SPARSE = 128, 1 / 3
_USUAL = 32  # neighbours; more save iterations, but a factor costs their cube


class Sightlines:
    """The rows' pixels. Rows that share a pixel are merged, exactly, for every solve.

    Attributes:
        pixels: the occupied pixels, shape (cells,). NESTED order keeps neighbours close in
            memory, and makes everything here independent of the order of the rows.
        cell: each row's index into `pixels`, shape (rows,).
        vectors: unit vectors to the occupied pixels, shape (cells, 3).
    """

    def __init__(self, nside: int, row_pixels: Ints, neighbours: int = _USUAL) -> None:
        self.nside, self.row_pixels, self._neighbours = nside, row_pixels, neighbours
        self._nested, first, self.cell = np.unique(
            nested_index(nside, row_pixels), return_index=True, return_inverse=True
        )
        self.pixels = row_pixels[first]
        self.vectors = pixel_vectors(nside, self.pixels)

    def __len__(self) -> int:
        return len(self.pixels)

    def total(self, row_values: Floats) -> Floats:
        """Sum over the rows of each cell."""
        return np.asarray(np.bincount(self.cell, row_values, len(self)), float)

    def nearest(self, targets: Floats, k: int) -> Ints:
        """The k cells nearest to each target vector, shape (targets, k)."""
        return Tree.of(self.vectors).nearest(targets, min(k, len(self)))

    @cached_property
    def earlier_neighbours(self) -> Ints:
        """Each cell's nearest cells among those before it, coarse to fine; −1 pads."""
        order = coarse_to_fine(self._nested, self.nside)
        return earlier_neighbours(self.vectors, order, self._neighbours)

    def refined(self, noise: Floats) -> "Sightlines":
        """The same, with more and better neighbours for cells of that `noise`, if those pay.

        They halve a solve's iterations, at four times the cost of a factor. That pays for many
        solves, while the transforms are what an iteration costs.
        """
        if self.nside < _COSTLY_NSIDE or len(self) > _SPARSE * 12 * self.nside**2:
            return self
        other, order = copy(self), coarse_to_fine(self._nested, self.nside, noise)
        other.earlier_neighbours = earlier_neighbours(self.vectors, order, _NEAR, far=_FAR)
        return other
