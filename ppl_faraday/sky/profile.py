"""The paper's latitude profile: a smoothed root mean square, one value per ring."""

from functools import lru_cache

import numpy as np
from scipy.special import i0e

from ppl_faraday._types import Floats, Ints
from ppl_faraday.sky.pixels import rings

#: The smallest amplitude, in rad/m². It keeps a sky without any signal finite.
AMPLITUDE_FLOOR = 1e-3

_ROWS_PER_BAND = 20  # which give an rms to a sixth
_FWHM_SQUARED = 8 * np.log(2)  # of a Gaussian, over its variance

#: The least signal, over the noise variance: the iteration cannot recover from an amplitude of 0.
_KEPT = 0.1

#: In a robust profile no row counts for more than this times its expected size. That size rests on
#: the profile, so there are so many rounds.
_CLIP, _ROUNDS = 2.5, 8


@lru_cache(maxsize=2)
def _smoothing(nside: int, fwhm: float) -> Floats:
    """A Gaussian beam on the sphere, averaged over longitude; shape (rings, rings)."""
    theta = rings(nside).geometry["theta"]
    concentration = _FWHM_SQUARED / np.radians(fwhm) ** 2
    around = i0e(concentration * np.outer(np.sin(theta), np.sin(theta)))
    return np.exp(concentration * (np.cos(theta[:, None] - theta) - 1)) * around


def smoothed_rms(nside: int, mean_square: Floats, fwhm: float) -> Floats:
    """The profile from the ring averages of φ², smoothed by a beam of `fwhm` degrees."""
    weights = _smoothing(nside, fwhm) * rings(nside).size
    return np.maximum(np.sqrt(weights @ mean_square / weights.sum(axis=1)), AMPLITUDE_FLOOR)


def first_profile(
    nside: int, pixels: Ints, rm: Floats, noise: Floats, fwhm: float, *, robust: bool
) -> Floats:
    """The rms of the data by latitude, less the noise variance `noise`.

    The band widens where it would hold few rows, so every ring gets a value. With `robust`, noisy
    rows weigh less, and outliers are clipped.
    """
    grid = rings(nside)
    ring, size = grid.of(pixels), len(grid.size)
    count = np.bincount(ring, minlength=size)
    filled = count > 0
    distance = np.abs(grid.latitude[:, None] - grid.latitude[filled])
    order = np.argsort(distance, axis=1, kind="stable")
    enough = np.cumsum(count[filled][order], axis=1) >= min(_ROWS_PER_BAND, len(rm))
    reach = np.take_along_axis(distance, order, axis=1)[np.arange(size), enough.argmax(axis=1)]
    width = np.maximum(fwhm / np.sqrt(_FWHM_SQUARED), reach)
    weights = np.exp(-0.5 * (distance / width[:, None]) ** 2)

    def band_mean(values: Floats, weight: Floats) -> Floats:
        sums = [weights @ np.bincount(ring, x, size)[filled] for x in (weight * values, weight)]
        return sums[0] / sums[1]

    def signal(squares: Floats, weight: Floats) -> Floats:
        floor = band_mean(noise, weight)
        return np.maximum(band_mean(squares, weight) - floor, _KEPT * floor)

    variance = signal(rm**2, np.ones(len(rm)))
    for _ in range(_ROUNDS if robust else 0):
        expected = variance[ring] + noise
        variance = signal(np.minimum(rm**2, _CLIP**2 * expected), expected**-2.0)
    return np.sqrt(variance)
