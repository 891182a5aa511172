"""FITS images: the grid of a user's, and the foreground written on a grid."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ppl_faraday._types import Floats
from ppl_faraday.catalog.frames import ICRS, declared_frame
from ppl_faraday.errors import InputError, warn_each
from ppl_faraday.files import atomic_path
from ppl_faraday.sphere.images import ImageGrid
from ppl_faraday.storage.map_files import UNIT, append_image, stamped

_LONGITUDES = ("RA", "GLON")
_CELESTIAL = re.compile(r"(?:RA|DEC|.LON|.LAT|..LN|..LT)(?:-.*)?")
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E")

#: A keyword of one axis, or of two. PV and PS have an axis and then the number of a parameter.
_OF_AXES = re.compile(
    r"(?P<root>CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER)(?P<axis>\d+)|"
    r"(?P<matrix>PC|CD)(?:(?P<i>\d+)_(?P<j>\d+)|0(?P<old_i>\d\d?)0(?P<old_j>\d\d?))|"
    r"(?P<list>PV|PS)(?P<of>\d+)_(?P<number>\d+)"
)
#: The other keywords that place pixels on the sky: the frame, the poles, and distortions.
_OF_THE_GRID = re.compile(
    r"RADEC?SYS|EQUINOX|EPOCH|L(?:ON|AT)POLE|LONGPOLE|PROJP\d|(?:DATE|MJD)-OBS|"
    r"[AB]P?_(?:ORDER|DMAX|\d+_\d+)|(?:C[PQ]DIS|C[PQ]ERR|D2IM\w*?|D[PQ])\d(?:\..*)?|WAT\d_\d+"
)


def grid_of(like: Any) -> ImageGrid:
    """The celestial axes of a header, of a WCS, or of a file's first image or cube that has any.

    Whatever had to be repaired or assumed gets a warning.
    """
    is_file = isinstance(like, str | os.PathLike)
    if not (is_file or isinstance(like, fits.Header | WCS)):
        raise InputError(f"like must be a FITS file, Header or WCS, not {type(like).__name__}.")
    label, repairs = str(like) if is_file else "like", list[str]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if isinstance(like, WCS):
                grid = _grid(like)
            elif is_file:
                with fits.open(like) as hdus:
                    headers = (hdu.header for hdu in hdus if hdu.is_image)
                    grid = _first_grid(headers, hdus, repairs)
            else:
                grid = _first_grid(iter([like]), None, repairs)
            grid.galactic(slice(1), slice(1))  # which finds a frame that astropy does not know
    except InputError as error:
        raise InputError(f"{label} {error}") from error.__cause__
    except Exception as error:  # astropy and wcslib raise many kinds
        cause = str(error).strip().rpartition("\n")[2][:200]
        raise InputError(
            f"cannot read a grid from {label} ({cause}). Give a FITS image."
        ) from error
    theirs = (" ".join(str(warning.message).split()) for warning in caught)
    repairs += [f"astropy says: {text}" for text in theirs if not text.startswith("'datfix'")]
    warn_each([f"{label}: {text}" for text in dict.fromkeys(repairs)], stacklevel=3)
    return grid


def _first_grid(
    headers: Iterator[fits.Header], hdus: fits.HDUList | None, repairs: list[str]
) -> ImageGrid:
    for header in headers:
        if "PLTRAH" in header:  # a photographic plate's solution, which wcslib translates whole
            return _grid(WCS(header, hdus))
        kinds = {int(key[5:]): header[key] for key in header["CTYPE*"] if key[5:].isdecimal()}
        axes = sorted(n for n, kind in kinds.items() if _CELESTIAL.fullmatch(str(kind).upper()))
        if len(axes) == 2 and header.get("NAXIS", 2) > 1:
            plane = _celestial_plane(header, axes, repairs)
            _standard_frame(plane, repairs)
            return _grid(WCS(plane, hdus))
    raise InputError("has no image with sky coordinates. Give one with a WCS.")


def _celestial_plane(header: fits.Header, axes: list[int], repairs: list[str]) -> fits.Header:
    """A header of the two celestial axes alone, so that no fault in another axis can matter."""
    plane, number = fits.Header(), {axis: place + 1 for place, axis in enumerate(axes)}
    for card in header.cards:
        if _OF_THE_GRID.fullmatch(card.keyword):
            plane.append(fits.Card.fromstring(card.image))
        elif (parts := _OF_AXES.fullmatch(card.keyword)) and header[card.keyword] is not None:
            own = [
                int(parts[name])
                for name in ("axis", "i", "old_i", "j", "old_j", "of")
                if parts[name]
            ]
            if all(axis in number for axis in own):
                root = parts["root"] or parts["matrix"] or parts["list"]
                indices = [*(str(number[axis]) for axis in own), *filter(None, [parts["number"]])]
                plane[root + "_".join(indices)] = _value(card, root, repairs)
    plane["NAXIS"] = 2
    for axis, new in number.items():
        plane[f"NAXIS{new}"] = header.get(f"NAXIS{axis}", 0)
        steps = f"CDELT{new}", *(f"{root}{new}_{j}" for root in ("CD", "PC") for j in (1, 2))
        for keys in (f"CRVAL{new}",), (f"CRPIX{new}",), steps:
            if not any(key in plane for key in keys):
                repairs.append(f"it has no {keys[0][:5]}{axis}, so the FITS default was taken.")
    return plane


def _value(card: fits.Card, root: str, repairs: list[str]) -> Any:
    """A keyword's value. wcslib would pass over a number that is written as text."""
    if root == "CTYPE":
        return str(card.value).upper()
    if root in ("CUNIT", "CNAME", "PS") or type(card.value) in (int, float):
        return card.value
    try:
        value = float(str(card.value))
    except ValueError:
        raise InputError(f"has {card.keyword} = {card.value!r}. Make it a number.") from None
    repairs.append(f"took {card.keyword} = {card.value!r} as the number {value:g}.")
    return value


def _standard_frame(plane: fits.Header, repairs: list[str]) -> None:
    """Rewrite an equatorial frame that is not spelled as the FITS standard has it."""
    keys = "RADESYS", "RADECSYS", "EQUINOX", "EPOCH"
    given = {key: plane.pop(key) for key in keys if key in plane}
    given = {key: value for key, value in given.items() if value not in (None, "")}
    if not any(plane[f"CTYPE{axis}"].startswith("RA") for axis in (1, 2)):
        return
    system = given.get("RADESYS", given.get("RADECSYS"))
    equinox = given.get("EQUINOX", given.get("EPOCH"))
    if system in (None, *_SYSTEMS) and type(equinox) in (type(None), int, float):
        standard = {"RADESYS": system, "EQUINOX": equinox}
        plane.update({key: value for key, value in standard.items() if value is not None})
        return
    said = ", ".join(f"{key} = {value!r}" for key, value in given.items())
    frames = [
        declared_frame({key: x}) for key, x in (("RADESYS", system), ("EQUINOX", equinox)) if x
    ]
    frame = declared_frame({"RADESYS": system or "", "EQUINOX": equinox or ""})
    if None in frames or frame is None or frame.system not in ("icrs", "fk5", "fk4", "fk4noeterms"):
        raise InputError(
            f"has {said}, which is no frame that we know. Write RADESYS = 'FK5' or the like."
        )
    is_fk5 = frame == ICRS and "ICR" not in said.upper()  # a catalogue's J2000 counts as ICRS
    plane.update({"RADESYS": "FK5", "EQUINOX": 2000.0} if is_fk5 else frame.keywords())
    repairs.append(f"took {said} as {plane['RADESYS']} {plane.get('EQUINOX', '')}".strip() + ".")


def _grid(wcs: WCS) -> ImageGrid:
    if not wcs.has_celestial:
        raise InputError("has no image with sky coordinates. Give one with a WCS.")
    if wcs.wcs.lngtyp.strip() not in _LONGITUDES:
        raise InputError(
            f"is in {wcs.wcs.lngtyp} and {wcs.wcs.lattyp}. Give an equatorial or Galactic image."
        )
    axes, lengths = sorted([wcs.wcs.lng, wcs.wcs.lat]), dict(enumerate(wcs.pixel_shape or ()))
    columns, rows = (lengths.get(axis, 0) for axis in axes)
    if not all(isinstance(length, int | np.integer) and length > 0 for length in (columns, rows)):
        raise InputError("does not say how many pixels it has. Give a whole header.")
    return ImageGrid(wcs if wcs.naxis == 2 else wcs.sub([x + 1 for x in axes]), (rows, columns))


def write_image(
    grid: ImageGrid, mean: Floats, std: Floats, path: Path, draws: Floats | None = None
) -> None:
    """The mean is the primary image, which every viewer opens, and its uncertainty the next.

    Any `draws` come last, as a cube of shape (draws, rows, columns).
    """
    first, *distortions = grid.wcs.to_fits(relax=True)
    hdus = [stamped(fits.PrimaryHDU(mean, first.header)), fits.ImageHDU(std, first.header)]
    meanings = {"MEAN": "Galactic Faraday depth", "UNCERTAINTY": "Faraday depth uncertainty"}
    for hdu, (name, meaning) in zip(hdus, meanings.items(), strict=True):
        hdu.header.update(EXTNAME=name, BUNIT=UNIT, BTYPE=meaning)
    with atomic_path(path) as partial:
        fits.HDUList([*hdus, *distortions]).writeto(partial)
        if draws is not None:
            cards = hdus[1].header.copy(strip=True)
            cards.update(EXTNAME="DRAWS", BTYPE=meanings["MEAN"], WCSAXES=3, CTYPE3="DRAW")
            append_image(partial, draws, cards)
