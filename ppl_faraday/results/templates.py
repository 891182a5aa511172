"""Maps that guide the multiscale model's amplitude."""

import hashlib
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.files import PathLike

#: A finer map is averaged to this resolution, 7′, since the fit's folder keeps a copy.
_FINEST = 512

_FRAMES = {"G": "G", "C": "C", "Q": "C", "EQUATORIAL": "C", "ICRS": "C", "FK5": "C", "E": "E"}


class Template(NamedTuple):
    """A positive map in Galactic coordinates and RING order, and a checksum of its values."""

    name: str
    sha256: str
    values: Floats


def read_template(path: PathLike) -> Template:
    """The first column of a HEALPix FITS file."""
    try:
        values = _read(Path(path))
    except InputError as error:
        raise InputError(f"the template {path} {error}") from error
    return Template(Path(path).name, hashlib.sha256(values.tobytes()).hexdigest(), values)


def _read(path: Path) -> Floats:
    import healpy

    if not path.is_file():
        raise InputError("does not exist. Give a HEALPix FITS file.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values, cards = healpy.read_map(path, dtype=float, h=True)
    except (OSError, ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
        raise InputError(f"is not a whole HEALPix map in FITS ({error}).") from error
    header = dict(cards)
    if not str(header.get("ORDERING", "")).upper().startswith(("RING", "NEST")):
        raise InputError("does not say whether its ORDERING is RING or NESTED. Add that key.")
    if missing := np.sum(~np.isfinite(values) | healpy.mask_bad(values)):
        raise InputError(f"has no value in {missing:,} pixels. Fill them, as with its median.")
    if low := np.sum(values <= 0):
        raise InputError(
            f"is zero or negative in {low:,} pixels, and the model takes its logarithm. Clip it at "
            "a positive floor, such as its noise level."
        )
    if values.max() < values.min() * (1 + 1e-6):
        raise InputError("is the same everywhere, so it cannot guide the amplitude. Leave it out.")
    declared = str(header.get("COORDSYS", "G")).strip().upper() or "G"
    if (frame := _FRAMES.get(declared, _FRAMES.get(declared[0]))) is None:
        raise InputError(f"has the unknown frame {declared!r}. Set COORDSYS to G, C or E.")
    if healpy.get_nside(values) > _FINEST:
        values = healpy.ud_grade(values, _FINEST)
    return values if frame == "G" else healpy.Rotator(coord=[frame, "G"]).rotate_map_pixel(values)
