"""Choosing among the maps of a HEALPix file, whoever wrote it.

`healpix_files` lists the maps that a file holds. `read_foreground` finds the Faraday depth and its
uncertainty among them. `read_template` takes the first as a template, a map that guides the
multiscale model's amplitude, and checks that it can serve as one.
"""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.frames import GALACTIC, ICRS, Frame
from ppl_faraday.catalog.matching import degrees_of
from ppl_faraday.catalog.units import RM_UNIT, parse_unit
from ppl_faraday.errors import InputError, check_choice, warn_each
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Template
from ppl_faraday.sphere.grids import Layer
from ppl_faraday.sphere.pixels import pixel_vectors
from ppl_faraday.storage.healpix_files import Stored, map_file
from ppl_faraday.storage.map_files import LAYOUT

# The names of the mean and of its uncertainty in published files, without case or punctuation.
_PUBLISHED = (
    ("mapsphi", "uncertaintyphi"),
    ("faradayskymean", "faradayskystd"),
    ("faradaydepth", "faradayuncertainty"),
)
_UNCERTAIN = re.compile(r"std|err|sigma|unc|rms", re.IGNORECASE)

#: A partial or multi-order map is queried as stored, and has arrays of at most this resolution.
_FINEST_ARRAYS = 1024
_LISTED = 20  # maps in a message, which has to stay short

#: The frames that a HEALPix map can be in.
_FRAMES = GALACTIC, ICRS, Frame("barycentricmeanecliptic")


def read_foreground(
    path: PathLike,
    mean: str | int | None = None,
    std: str | int | None = None,
    ordering: str | None = None,
) -> Foreground:
    """Read a foreground from FITS or HDF5. The arguments are those of `load_foreground`."""
    if ordering is not None:
        check_choice("ordering", ordering := str(ordering).lower(), ("ring", "nested"))
    path, nested, remarks = Path(path), None if ordering is None else ordering == "nested", []
    with map_file(path, str(path)) as stored:
        maps = [entry for entry in stored if entry.is_map]
        if not maps:
            raise InputError(
                "holds no foreground, nor any HEALPix map. Give a map or a fit's folder."
            )
        published = _published(maps)
        first = _chosen(maps, mean, "--mean") or (published or _guessed(maps))[0]
        known = bool(published) and first is published[0]
        elsewhere = std is not None and Path(str(std)).is_file()
        second = None if elsewhere else _chosen(maps, std, "--std")
        if std is None:
            second = published[1] if known else _uncertainty(maps, first)
        if not known and (mean is None or std is None):
            remarks.append(
                f"took {first} as the foreground, and {second or 'nothing'} as its uncertainty. "
                f"--mean and --std choose among {', '.join(map(str, maps[:_LISTED]))}."
            )
        if not known and nested is None and first.nested is None:
            nested = _is_smoother_if_nested(first)
            remarks.append(
                f"it declares no ORDERING, and was read as {'NESTED' if nested else 'RING'}. If "
                "not, pass --ordering."
            )
        layers = [_in_rm_units(entry, nested) for entry in (first, second) if entry]
        more = {
            attribute: entry.values() if attribute == "cl" else entry.layer(nested)
            for name, attribute, _ in LAYOUT
            for entry in stored
            if known and _key(name) in _keys(entry) and not attribute.startswith("phi")
        }
    frame = layers[0].grid.frame
    if not first.frame_name:
        frame, remark = _undeclared_frame(layers[0], published=known)
        remarks += remark
        layers = [_in_frame(layer, frame) for layer in layers]
        more = {k: _in_frame(x, frame) if isinstance(x, Layer) else x for k, x in more.items()}
    if elsewhere:
        with map_file(Path(str(std)), str(std)) as stored:
            if not (maps := [entry for entry in stored if entry.is_map]):
                raise InputError("holds no HEALPix map. Give --std a map of the uncertainty.")
            layer = _in_rm_units(maps[0], nested)
            layers.append(layer if maps[0].frame_name else _in_frame(layer, frame))
    phi, spread = (*layers, Layer(layers[0].grid, np.nan * layers[0].values))[:2]
    if np.any(spread.values < 0):
        raise InputError(f"{path}: the uncertainty has negative values. Choose it with --std.")
    warn_each([f"{path.name}: {remark}" for remark in remarks], stacklevel=3)
    nside, exact = phi.grid.nside, phi.grid.plain and spread.grid.plain
    if not (exact := exact and spread.grid.nside == nside):
        nside = min(1 << (nside - 1).bit_length(), _FINEST_ARRAYS)
    parts = {"phi": phi, "phi_std": spread, **more}
    arrays = {
        name: part.ring_map(nside) if isinstance(part, Layer) else part
        for name, part in parts.items()
    }
    return Foreground(**arrays, stored=None if exact else (phi, spread), inputs=None)


def _is_smoother_if_nested(stored: Stored) -> bool:
    """Whether pixels differ clearly less from those north of them in NESTED order than in RING."""
    ring = stored.layer(nested=False)
    if ring.grid.nside.bit_count() != 1:
        return False
    l, b = degrees_of(pixel_vectors(32, np.arange(12 * 32**2)))
    north = np.minimum(b + 90 / ring.grid.nside, 90)

    def roughness(layer: Layer) -> float:
        steps = np.abs(layer.at(l, north) - layer.at(l, b))
        return float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else np.inf

    return roughness(stored.layer(nested=True)) < 0.7 * roughness(ring)


def _in_frame(layer: Layer, frame: Frame) -> Layer:
    return layer._replace(grid=replace(layer.grid, frame=frame))


def _undeclared_frame(layer: Layer, *, published: bool = False) -> tuple[Frame, list[str]]:
    """The frame of a map that declares none, and what to tell the user about it.

    Faraday depths and their tracers are largest in the Galactic plane. A frame's contrast is the
    median |value| within 5° of that plane, in its weakest quadrant, over the median beyond 20°. The
    frame is the one of the highest contrast, if that is above 2, and else Galactic. A `published`
    layout that proves to be Galactic needs no remark.
    """
    l, b = degrees_of(pixel_vectors(32, np.arange(12 * 32**2)))
    quadrants = [(np.abs(b) < 5) & (l % 360 // 90 == number) for number in range(4)]

    def contrast(frame: Frame) -> float:
        size = np.nan_to_num(np.abs(_in_frame(layer, frame).at(l, b)))
        elsewhere = np.median(size[np.abs(b) > 20])
        return min(np.median(size[part]) for part in quadrants) / elsewhere if elsewhere else 0

    contrasts = [contrast(frame) for frame in _FRAMES]
    best = int(np.argmax(contrasts))
    advice = "To say which it is in, set its COORDSYS to G, C or E."
    if contrasts[best] <= 2:
        return GALACTIC, [f"it declares no frame, and was read as Galactic. {advice}"]
    name = ("Galactic", "equatorial", "ecliptic")[best]
    remark = (
        f"it declares no frame, and was read as {name}, since that puts the Milky Way in place."
    )
    return _FRAMES[best], [] if published and name == "Galactic" else [f"{remark} {advice}"]


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _keys(entry: Stored) -> set[str]:
    """Its column's and HDU's names, or in HDF5 the last one and two parts of its path."""
    parts = entry.name.split("/")
    return {_key(name) for name in (entry.name, parts[-1], "".join(parts[-2:]), entry.title)}


def _published(maps: list[Stored]) -> list[Stored]:
    """The mean and its uncertainty if they have the names of a published file, or else nothing."""
    for names in _PUBLISHED:
        pair = [next((entry for entry in maps if name in _keys(entry)), None) for name in names]
        if pair[0] and pair[1]:
            return [pair[0], pair[1]]
    return []


def _guessed(maps: list[Stored]) -> list[Stored]:
    """The 2012 release has a map in each HDU: the signal, its error, the depth and its error."""
    if [entry.place for entry in maps[:4]] == [1, 2, 3, 4]:
        return maps[2:]
    return [entry for entry in maps if not _UNCERTAIN.search(entry.name + entry.title)] or maps


def _uncertainty(maps: list[Stored], mean: Stored) -> Stored | None:
    """The first later map that is named as an uncertainty, or else the next, if it can be one."""
    place = next(k for k, entry in enumerate(maps) if entry is mean)
    later = maps[place + 1 :]
    named = [entry for entry in later + maps[:place] if _UNCERTAIN.search(entry.name + entry.title)]
    return next((entry for entry in named + later[:1] if not np.any(entry.values() < 0)), None)


def _chosen(maps: list[Stored], wanted: str | int | None, option: str) -> Stored | None:
    """The map of that name, `HDU:name` or number from 1."""
    if wanted is None:
        return None
    text = str(wanted)
    numbered = maps[int(text[:9]) - 1 :][:1] if text.isdecimal() and int(text[:9]) else []
    matches = [entry for entry in maps if str(entry) == text] or [
        entry for entry in maps if _key(text) in _keys(entry)
    ]
    if len(matches := numbered or matches) != 1:
        raise InputError(
            f"has {'several maps' if matches else 'no map'} for {option} {text}. Choose among "
            f"{', '.join(map(str, matches or maps[:_LISTED]))}."
        )
    return matches[0]


def _in_rm_units(entry: Stored, nested: bool | None) -> Layer:
    layer, unit = entry.layer(nested), parse_unit(entry.unit) if entry.unit else RM_UNIT
    if unit is None or not unit.is_equivalent(RM_UNIT):
        raise InputError(
            f"has {entry} in {entry.unit!r}, which is no Faraday depth. "
            "Choose with --mean and --std."
        )
    return layer._replace(values=layer.values * unit.to(RM_UNIT))


#: A finer template is averaged to this resolution, 7′, since the fit's folder keeps a copy.
_FINEST = 512


def read_template(path: PathLike) -> Template:
    """The first map of a HEALPix file, which has to be positive and not constant."""
    with map_file(Path(path), f"the template {path}") as stored:
        values, remarks = _checked([entry for entry in stored if entry.is_map], positive=True)
    warn_each([f"{Path(path).name}: {remark}" for remark in remarks], stacklevel=3)
    return _with_checksum(Path(path).name, values)


def read_mean(source: PathLike | Floats, number: int) -> Template:
    """A signed map: the first of a HEALPix file, or a Galactic one in RING order as an array.

    A file's map is converted to rad/m² if it declares such a unit.
    """
    if not isinstance(source, str | os.PathLike):
        values = np.asarray(source, float)
        nside = round(np.sqrt(values.size / 12))
        if values.shape != (12 * nside**2,) or not nside or not np.isfinite(values).all():
            raise InputError(
                f"mean {number} must be a file, or a whole HEALPix map without blanks."
            )
        return _with_checksum(f"map {number}", values)
    with map_file(Path(source), f"the mean map {source}") as stored:
        maps = [entry for entry in stored if entry.is_map]
        maps = _published(maps) or maps
        values, remarks = _checked(maps, positive=False)
    unit = parse_unit(maps[0].unit) if maps[0].unit else None
    if unit is not None and unit.is_equivalent(RM_UNIT):
        values = values * unit.to(RM_UNIT)
    warn_each([f"{Path(source).name}: {remark}" for remark in remarks], stacklevel=3)
    return _with_checksum(Path(source).name, values)


def _with_checksum(name: str, values: Floats) -> Template:
    return Template(name, hashlib.sha256(values.tobytes()).hexdigest(), values)


def _checked(maps: list[Stored], *, positive: bool) -> tuple[Floats, list[str]]:
    """The first map in RING order, if it is whole, and any remark. A `positive` one must vary."""
    import healpy

    if not maps:
        raise InputError("is not a whole HEALPix map. Give one in FITS or HDF5.")
    if maps[0].nested is None:
        raise InputError("does not say whether its ORDERING is RING or NESTED. Add that key.")
    layer, remarks = maps[0].layer(), list[str]()
    if not maps[0].frame_name:
        frame, remarks = _undeclared_frame(layer)
        layer = _in_frame(layer, frame)
    nside = 1 << (layer.grid.nside - 1).bit_length()
    if not layer.grid.plain:  # finer, so that the new pixels do not blur the old
        nside = min(2 * nside, 2 * _FINEST)
    values = layer.ring_map(nside)
    if missing := np.isnan(values if layer.grid.starts is not None else layer.values).sum():
        raise InputError(f"has no value in {missing:,} pixels. Fill them, as with its median.")
    if positive and (low := np.sum(layer.values <= 0)):
        raise InputError(
            f"is zero or negative in {low:,} pixels, and the model takes its logarithm. Clip it at "
            "a positive floor, such as its noise level."
        )
    if positive and values.max() < values.min() * (1 + 1e-6):  # a smaller range is rounding
        raise InputError("is the same everywhere, so it cannot guide the amplitude. Leave it out.")
    nside = min(1 << (layer.grid.nside - 1).bit_length(), _FINEST)
    return values if healpy.get_nside(values) == nside else healpy.ud_grade(values, nside), remarks
