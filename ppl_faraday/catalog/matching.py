"""Matching positions on the sky."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

ARCSEC = np.pi / 180 / 3600


def unit_vectors(l: ArrayLike, b: ArrayLike) -> NDArray[np.float64]:
    """Directions of shape (rows, 3) from longitudes and latitudes in degrees."""
    lon, lat = np.radians(np.atleast_1d(l), dtype=float), np.radians(np.atleast_1d(b), dtype=float)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees_of(vectors: NDArray[np.floating]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The inverse of `unit_vectors`, with longitudes from −180 to 180."""
    x, y, z = vectors.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def separation(
    l: ArrayLike, b: ArrayLike, other_l: ArrayLike, other_b: ArrayLike
) -> NDArray[np.float64]:
    """The angle between two lists of positions, row by row, all in degrees."""
    across = np.sin(np.radians(np.subtract(l, other_l)) / 2) ** 2
    across *= np.cos(np.radians(b)) * np.cos(np.radians(other_b))
    across += np.sin(np.radians(np.subtract(b, other_b)) / 2) ** 2
    return 2 * np.degrees(np.arcsin(np.sqrt(np.clip(across, 0, 1))))


def chord_to_arcsec(chord: NDArray[np.float64]) -> NDArray[np.float64]:
    """The angle between unit vectors that are `chord` apart."""
    return 2 * np.arcsin(np.minimum(chord / 2, 1)) / ARCSEC


def nearest(
    l: ArrayLike, b: ArrayLike, other_l: ArrayLike, other_b: ArrayLike
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """For each position, the index of the nearest other one and its separation in arcseconds.

    All angles are in degrees. With no other positions, every index is -1 and every separation
    infinite.
    """
    from scipy.spatial import KDTree

    points, others = unit_vectors(l, b), unit_vectors(other_l, other_b)
    if len(others) == 0:
        return np.full(len(points), -1), np.full(len(points), np.inf)
    chord, index = KDTree(others, balanced_tree=False).query(points)
    return index, chord_to_arcsec(chord)


def crowded(l: NDArray[np.float64], b: NDArray[np.float64], radius: float) -> NDArray[np.bool_]:
    """Which positions have another of the same list within `radius` arcseconds."""
    from scipy.spatial import KDTree

    tree = KDTree(unit_vectors(l, b), balanced_tree=False)
    # Asking in the tree's own order keeps the search in the processor's cache.
    chord, _ = tree.query(tree.data[tree.indices], k=[2], distance_upper_bound=radius * ARCSEC)
    has_neighbour = np.empty(len(l), bool)
    has_neighbour[tree.indices] = np.isfinite(chord[:, 0])
    return has_neighbour
