"""The HEALPix maps of a multiscale fit."""

from functools import partial

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.batches import Spread
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.sky import bands
from ppl_faraday.sky.pixels import pixel_vectors
from ppl_faraday.sky.spectrum import with_monopole

_AROUND = 3  # the fewest points that show a gradient in any direction alike


def foreground_maps(field: Field, nside: int, spread: Spread) -> Foreground:
    """The posterior at each pixel's centre, and the paper's factors of it.

    The profile is the rms of all bands together. The spectrum is that of the field over the
    profile, with each band's share as it typically is at the sources.
    """
    centres = pixel_vectors(nside, np.arange(12 * nside**2))
    job = partial(_pixels, field.prepared(), nside)
    phi, std, profile, subpixel_std = spread(job, centres)
    shares = bands.shares(field.band_variances(field.rows.typical))
    return Foreground(
        cl=with_monopole(shares @ bands.spectra(3 * nside - 1)[:, 1:]),
        profile=profile,
        s=phi / profile,
        phi=phi,
        s_std=std / profile,
        phi_std=std,
        subpixel_std=subpixel_std,
    )


def _pixels(field: Field, nside: int, centres: Floats) -> list[Floats]:
    profile = np.sqrt(field.band_variances(centres).sum(axis=1))
    return [*field.moments(centres), profile, _within_pixels(field, centres, nside)]


def _within_pixels(field: Field, centres: Floats, nside: int) -> Floats:
    """The rms change of the posterior mean from a pixel's centre to elsewhere in it."""
    radius = np.sqrt(np.pi / 18) / nside  # the rms distance from the centre of a square
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north, turns = np.cross(centres, east), 2 * np.pi * np.arange(_AROUND) / _AROUND
    aside = np.sin(radius) * np.array([np.cos(t) * east + np.sin(t) * north for t in turns])
    means = field.rough_means(np.stack([centres, *(np.cos(radius) * centres + aside)], axis=1))
    return np.sqrt(np.mean((means[:, 1:] - means[:, :1]) ** 2, axis=1))
