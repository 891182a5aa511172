"""The mean of a user's NumPyro function, as maps that a fit can save.

The likelihood has that function itself. Predictions have its value at the fit's estimate, plus its
slope along each latent entry that moves it, times that entry's deviation.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sphere.pixels import interpolated, pixel_vectors

if TYPE_CHECKING:  # since it imports JAX
    from ppl_faraday.multiscale.inference.optimiser import Optimiser

#: The grids that are tried, until the interpolated mean is within this share of the rows' scatter.
_NSIDES, _TOLERANCE = (64, 128, 256, 512), 0.1


class TabulatedMean(NamedTuple):
    """A user's mean to first order, as `Means.tabulated` and their factors.

    Attributes:
        factors: 1 for the first map, and each entry's deviation for the others; (draws, maps).
    """

    maps: tuple[Floats, ...]
    factors: Floats
    warnings: list[str]


def tabulate(optimiser: "Optimiser", centre: Floats, draws: Floats) -> TabulatedMean:
    """The mean about the latent vector `centre`, for these `draws` of that vector."""
    latent, rows = optimiser.latent, optimiser.data.rows
    if not latent.has_mean:
        return TabulatedMean((), np.zeros((len(draws), 0)), [])
    exact = optimiser.own_mean(centre, rows.vectors)
    scatter = np.hypot(rows.error[rows.best_row], 1)
    for nside in _NSIDES:
        pixels = pixel_vectors(nside, np.arange(12 * nside**2))
        at_centre = optimiser.own_mean(centre, pixels)
        miss = interpolated(at_centre, rows.vectors) - exact
        if np.mean((miss / scatter) ** 2) < _TOLERANCE**2:
            break
    warnings = [
        f"the mean of numpyro_model has structure below 7′, which the saved maps miss by "
        f"{miss.std():.2g} rad/m² rms. Its parameters are not affected, but predictions are."
    ] * bool(np.mean((miss / scatter) ** 2) >= _TOLERANCE**2)

    entries: Ints = optimiser.mean_slopes(centre)[0]
    deviations, slopes = draws[:, entries] - centre[entries], []
    for entry, std in zip(entries, deviations.std(axis=0) + 1e-6, strict=True):
        step = std * (np.arange(len(centre)) == entry)
        above, below = (optimiser.own_mean(centre + x, pixels) for x in (step, -step))
        slopes.append((above - below) / (2 * std))
    maps = tuple(x.astype(np.float32) for x in (at_centre, *slopes))
    return TabulatedMean(maps, np.column_stack([np.ones(len(draws)), deviations]), warnings)
