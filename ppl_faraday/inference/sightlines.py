"""Where the rows lie: their pixels, and each pixel's neighbours."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.pixels import nested_index, pixel_vectors
from ppl_faraday.threads import thread_count

_QUERY_BLOCK = 200_000


class Sightlines:
    """The rows' pixels. Rows that share a pixel are merged, exactly, for every solve.

    Attributes:
        pixels: the occupied pixels, shape (cells,). NESTED order keeps neighbours close in
            memory, and makes everything here independent of the order of the rows.
        cell: each row's index into `pixels`, shape (rows,).
        vectors: unit vectors to the occupied pixels, shape (cells, 3).
    """

    def __init__(self, nside: int, row_pixels: Ints, neighbours: int = 32) -> None:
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
        tree, k = cKDTree(self.vectors), min(k, len(self))
        found = np.empty((len(targets), k), np.int32)
        for start in range(0, len(targets), _QUERY_BLOCK):
            block = slice(start, start + _QUERY_BLOCK)
            found[block] = tree.query(targets[block], k, workers=thread_count())[1].reshape(-1, k)
        return found

    @cached_property
    def earlier_neighbours(self) -> Ints:
        """Each cell's nearest cells among those before it, coarse to fine; −1 pads."""
        order = self._coarse_to_fine()
        vectors = self.vectors[order]
        neighbours = np.full((len(self), self._neighbours), -1, np.int32)
        start = 1
        while start < len(self):
            # A tree of slightly more than the earlier cells serves a whole block.
            stop = min(len(self), start + min(start // 5 + 1, _QUERY_BLOCK))
            k = min(stop, self._neighbours * 3 // 2)
            tree = cKDTree(vectors[:stop], balanced_tree=False)
            workers = thread_count() if stop - start > 500 else 1
            found = tree.query(vectors[start:stop], k, workers=workers)[1]
            later = found >= np.arange(start, stop)[:, None]
            keep = np.argsort(later, axis=1, kind="stable")[:, : self._neighbours]
            chosen = np.take_along_axis(np.where(later, -1, order[found]), keep, axis=1)
            neighbours[order[start:stop], : chosen.shape[1]] = chosen
            start = stop
        return neighbours

    def _coarse_to_fine(self) -> Ints:
        """An order in which every prefix is spread evenly over the occupied sky."""
        shuffled = np.random.default_rng(0).permutation(len(self))
        level = np.zeros(len(self), np.int8)
        for bits in range(1, 2 * self.nside.bit_length() - 1):
            level[np.unique(self._nested[shuffled] >> bits, return_index=True)[1]] = bits
        return shuffled[np.argsort(-level, kind="stable")]
