"""Maps that guide the multiscale model's amplitude."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike
from ppl_faraday.results.healpix_files import Stored, map_file

#: A finer map is averaged to this resolution, 7′, since the fit's folder keeps a copy.
_FINEST = 512
_FLAT = 1e-6  # a smaller relative range is rounding


class Template(NamedTuple):
    """A positive map in Galactic coordinates and RING order, and a checksum of its values."""

    name: str
    sha256: str
    values: Floats


def read_template(path: PathLike) -> Template:
    """The first map of a HEALPix file."""
    with map_file(Path(path), f"the template {path}") as stored:
        values = _checked([own for own in stored if own.is_map])
    return Template(Path(path).name, hashlib.sha256(values.tobytes()).hexdigest(), values)


def _checked(maps: list[Stored]) -> Floats:
    import healpy

    if not maps:
        raise InputError("is not a whole HEALPix map. Give one in FITS or HDF5.")
    if maps[0].nested is None:
        raise InputError("does not say whether its ORDERING is RING or NESTED. Add that key.")
    layer = maps[0].layer()
    nside = 1 << (layer.grid.nside - 1).bit_length()
    if not layer.grid.plain:  # finer, so that the new pixels do not blur the old
        nside = min(2 * nside, 2 * _FINEST)
    values = layer.ring_map(nside)
    if missing := np.isnan(values if layer.grid.starts is not None else layer.values).sum():
        raise InputError(f"has no value in {missing:,} pixels. Fill them, as with its median.")
    if low := np.sum(layer.values <= 0):
        raise InputError(
            f"is zero or negative in {low:,} pixels, and the model takes its logarithm. Clip it at "
            "a positive floor, such as its noise level."
        )
    if values.max() < values.min() * (1 + _FLAT):
        raise InputError("is the same everywhere, so it cannot guide the amplitude. Leave it out.")
    nside = min(1 << (layer.grid.nside - 1).bit_length(), _FINEST)
    return values if healpy.get_nside(values) == nside else healpy.ud_grade(values, nside)
