"""The HEALPix maps of a multiscale fit."""

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.results.foreground import Foreground
from ppl_faraday.sky import bands
from ppl_faraday.sky.pixels import pixel_vectors
from ppl_faraday.sky.spectrum import with_monopole

_AROUND = 3  # the fewest points that show a gradient in any direction alike


def foreground_maps(field: Field, nside: int) -> Foreground:
    """The posterior at each pixel's centre, and the paper's factors of it.

    The profile is the rms of all bands together. The spectrum is that of the field over the
    profile, with each band's share as it typically is at the sources.
    """
    centres = pixel_vectors(nside, np.arange(12 * nside**2))
    phi, std = field.moments(centres)
    profile = np.sqrt(field.band_variances(centres).sum(axis=1))
    variances = field.band_variances(field.rows.typical)
    shares = np.mean(variances / variances.sum(axis=1, keepdims=True), axis=0)
    return Foreground(
        cl=with_monopole(shares @ bands.spectra(3 * nside - 1)[:, 1:]),
        profile=profile,
        s=phi / profile,
        phi=phi,
        s_std=std / profile,
        phi_std=std,
        subpixel_std=_within_pixels(field, centres, nside),
    )


def _within_pixels(field: Field, centres: Floats, nside: int) -> Floats:
    """The rms change of the posterior mean from a pixel's centre to elsewhere in it."""
    radius = np.sqrt(np.pi / 18) / nside  # the rms distance from the centre of a square
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north, squares = np.cross(centres, east), np.zeros(len(centres))
    middle = field.rough_mean(centres)
    for turn in 2 * np.pi * np.arange(_AROUND) / _AROUND:
        aside = np.cos(turn) * east + np.sin(turn) * north
        squares += (
            field.rough_mean(np.cos(radius) * centres + np.sin(radius) * aside) - middle
        ) ** 2
    return np.sqrt(squares / _AROUND)
