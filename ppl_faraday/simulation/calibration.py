"""What a real survey's RMs have: offsets, wraps, a gap, and scatter that follows polarisation."""

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError
from ppl_faraday.settings.surveys import Survey

#: The median of the fractional polarisation, and the spread of its logarithm, about as in NVSS.
_POLARISATION, _POLARISATION_SPREAD = 0.05, 0.7


def polarisation(host: Ints, index: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each row's fractional polarisation, which is its host's, and the factor on its φ_e."""
    ratio = rng.lognormal(0, _POLARISATION_SPREAD, host.max() + 1)[host]
    return (_POLARISATION * ratio).astype(np.float32), ratio**index


def _of_the_largest(catalog: Catalog) -> Mask:
    names, sizes = np.unique(catalog.catalog, return_counts=True)
    return catalog.catalog == names[sizes.argmax()]


def offsets(
    catalog: Catalog, effects: Survey, tile_size: float, rng: np.random.Generator
) -> tuple[Floats, np.ndarray | None]:
    """Each row's zero point plus its tile's offset, and the names of the tiles if there are any.

    The tiles are nearly square, and lie in rings of Galactic latitude.
    """
    offset = float(effects.zero_point or 0) * (catalog.catalog == catalog.catalog[-1])
    if not effects.tile_scatter:
        return offset, None
    ring = np.floor(catalog.b / tile_size)
    in_ring = np.ceil(360 * np.cos(np.radians((ring + 0.5) * tile_size)) / tile_size).clip(1)
    cells = np.column_stack([ring, np.floor(catalog.l / 360 * in_ring)])
    tile = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    is_tiled = _of_the_largest(catalog)
    offset += is_tiled * rng.normal(0, effects.tile_scatter, tile.max() + 1)[tile]
    return offset, np.where(is_tiled, np.char.add("T", tile.astype("U8")), "")


def reported(catalog: Catalog, rm: Floats, effects: Survey) -> tuple[Floats, Ints, Mask]:
    """The measured RMs as they are reported, each one's wraps, and the rows that the gap leaves."""
    is_affected, wraps = _of_the_largest(catalog), np.zeros(len(rm), int)
    if effects.step:
        wraps = -np.round(rm / effects.step).astype(int) * is_affected
        rm = rm + effects.step * wraps
    low, high = effects.gap or (0, 0)
    kept = ~(is_affected & (low < rm) & (rm < high))
    if not kept.any():
        raise InputError("every RM lies within the gap. Narrow it.")
    return rm, wraps, kept
