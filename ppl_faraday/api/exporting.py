"""The foreground for other programs: a whole HEALPix map, or an image of a region."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import degrees_of
from ppl_faraday.catalog.units import degrees_in
from ppl_faraday.errors import FaradayWarning, InputError, check_choice, check_count, check_nside
from ppl_faraday.files import PathLike, new_file, protecting
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground, check_positions, galactic_degrees
from ppl_faraday.jobs import progress_bar
from ppl_faraday.resources import require_memory, thread_limit
from ppl_faraday.sphere.pixels import pixel_vectors
from ppl_faraday.storage.map_files import (
    FITS_ENDINGS,
    MAP_ENDINGS,
    NSIDE_2020,
    export_2020,
    write_sky,
)

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    from ppl_faraday.sphere.images import ImageGrid

_LARGEST = 180  # degrees; a wider image is better served by the whole map
_USUAL_SIDE = 300  # pixels, which fill a viewer's panel and take seconds
_AT_ONCE = 2**20  # pixels, which bounds the memory of their positions
_PER_PIXEL = 12  # bytes: two images in single precision, and a copy of one as it is written
_PER_POSITION = 150  # bytes that a joint draw needs for each, whatever the number of draws
_ROUNDING = 1e-6  # of a pixel, so that a size of whole pixels gets no more


def export(
    source: Fit | Foreground,
    path: PathLike,
    *,
    nside: int | None = None,
    overwrite: bool = False,
    centre: "SkyCoord | None" = None,
    size: "str | u.Quantity | Sequence[str | u.Quantity] | None" = None,
    pixel: "str | u.Quantity | None" = None,
    like: "PathLike | Header | WCS | None" = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool = False,
    draws: int = 0,
    seed: int = 0,
    average: bool = False,
) -> None:
    """Write the foreground and its uncertainty for other programs.

    By default that is the whole sky, as FITS or HDF5 in the layout of the 2020 Faraday sky release.
    With `centre` and `size`, or with `like`, it is a FITS image of what `query` gives at each
    pixel's centre.

    Args:
        nside: of the whole sky; by default 512.
        centre: of an image, which is Galactic if this is, and otherwise ICRS.
        size: its side, such as "5deg", or its width and height.
        pixel: the side of its pixels; by default 300 of them span the image.
        like: a FITS image or cube, or its header or WCS, whose celestial grid the image takes.
        executor: where a multiscale fit works out batches of an image's pixels.
        progress: show a progress bar on stderr.
        draws, seed: also write so many of `FitResult.draw` at the pixels' centres. The whole sky
            then has the fit's own nside by default, and its maps are for those centres too.
        average: write `FitResult.average` at `nside`, which is then 8 by default.
    """
    if not isinstance(source, Fit | Foreground):
        raise InputError(f"expected a fit or a map, not {type(source).__name__}: load it first.")
    region = any(setting is not None for setting in (centre, size, pixel))
    if sum([nside is not None, region, like is not None]) > 1:
        raise InputError("give only one of: --nside; a centre with --size and --pixel; --like.")
    inputs = source.summary["inputs"] if isinstance(source, Fit) else source.inputs
    check_count("draws", draws)
    check_count("seed", seed)
    if (draws or average) and not isinstance(source, Fit):
        raise InputError(
            "a map holds no correlations. For --draws or --average, give a fit's folder."
        )
    if average and (draws or region or like is not None):
        raise InputError("--average goes with --nside alone.")
    if isinstance(source, Fit) and (average or draws) and not region and like is None:
        check_choice("file ending", Path(path).suffix.lower(), MAP_ENDINGS)
        with protecting(inputs):
            path = new_file(path, overwrite=overwrite)
        if average:
            mean, covariance = (x.value for x in source.average(nside or 8, threads=threads))
            write_sky(path, mean, np.sqrt(covariance.diagonal()), covariance=covariance)
            return
        nside = nside or source.foreground.nside
        check_nside(nside)
        l, b = degrees_of(pixel_vectors(nside, np.arange(12 * nside**2)))
        drawn = _drawn(source, l, b, draws, seed, path, threads)
        write_sky(path, *source.at(l, b, threads=threads, executor=executor), draws=drawn)
        return
    if not region and like is None:
        maps = source.foreground if isinstance(source, Fit) else source
        with protecting(inputs):
            export_2020(maps, path, NSIDE_2020 if nside is None else nside, overwrite)
        return

    from ppl_faraday.storage.image_files import grid_of, write_image

    check_choice("file ending of an image", Path(path).suffix.lower(), FITS_ENDINGS)
    grid = _region(centre, size, pixel) if region else grid_of(like)
    job = "an image of {:,} x {:,} pixels".format(*grid.shape[::-1])
    require_memory(_PER_PIXEL * math.prod(grid.shape), job, "Give a region a larger --pixel.")
    with protecting(inputs, like):
        path = new_file(path, overwrite=overwrite)
    mean, std = image_of(source, grid, progress=progress, threads=threads, executor=executor)
    cube: Any = None
    if isinstance(source, Fit) and draws:
        l, b = np.reshape(grid.galactic(), (2, -1))
        is_on_sky = np.isfinite(l + b)
        stand_in = np.where(is_on_sky, np.arange(len(l)), is_on_sky.argmax())
        cube = _drawn(source, l[stand_in], b[stand_in], draws, seed, path, threads)
        cube[:, ~is_on_sky] = np.nan
        cube = cube.reshape(draws, *grid.shape)
    write_image(grid, mean, std, path, cube)


def _drawn(
    fit: Fit, l: Floats, b: Floats, count: int, seed: int, path: Path, threads: int | None
) -> Floats:
    """Joint draws at some positions, in a nameless file beside the output; (count, positions)."""
    size, free = 4 * count * len(l), shutil.disk_usage(path.parent).free
    if 2 * size > free:
        raise InputError(
            f"{count:,} draws need {2 * size / 1e9:.1f} GB of disk, and {path.parent} has "
            f"{free / 1e9:.1f} GB free. Lower --draws, or choose another folder."
        )
    require_memory(
        1e9 + _PER_POSITION * len(l), f"a draw of {len(l):,} pixels", "Use larger pixels."
    )
    with tempfile.TemporaryFile(dir=path.parent) as file, thread_limit(threads):
        draws = np.memmap(file, np.float32, "w+", shape=(count, len(l)))
        fit.posterior.draw(l, b, draws, seed)
    return draws


def _region(centre: Any, size: Any, pixel: Any) -> "ImageGrid":
    from astropy.coordinates import SkyCoord

    from ppl_faraday.sphere.images import ImageGrid

    if centre is None or size is None:
        raise InputError("an image needs a centre, as --l and --b or --ra and --dec, and --size.")
    check_positions(*galactic_degrees(centre))
    sides = list(size) if np.iterable(size) else [size]
    sides = size.split(",") if isinstance(size, str) else sides
    if not centre.isscalar or len(sides) not in (1, 2):
        raise InputError("an image has one centre, and as its size a side, or a width and height.")
    width, height = (degrees_in("size", side, _LARGEST) for side in (sides[0], sides[-1]))
    step = max(width, height) / _USUAL_SIDE
    step = step if pixel is None else degrees_in("pixel", pixel, _LARGEST)
    if not 0 < step <= min(width, height):
        raise InputError("an image's pixels must be larger than zero, and no larger than its size.")
    rows, columns = (math.ceil(side / step - _ROUNDING) for side in (height, width))
    return ImageGrid.about(SkyCoord(centre), (rows, columns), step)


def image_of(
    source: Fit | Foreground, grid: "ImageGrid", *, progress: bool = False, **where: Any
) -> Floats:
    """The mean and uncertainty, shape (2, rows, columns); NaN off the sky and in a map's holes."""
    images, (rows, columns) = np.full((2, *grid.shape), np.nan, np.float32), grid.shape
    step, missing, off_sky = max(1, _AT_ONCE // columns), 0, 0
    with progress_bar("rows of pixels", rows, progress and rows > step) as bar:
        for part in (slice(first, first + step) for first in range(0, rows, step)):
            l, b = grid.galactic(part)
            on_sky = np.isfinite(l + b)
            if isinstance(source, Fit):
                values = source.at(l[on_sky], b[on_sky], **where)
            else:
                values = source.lookup(l[on_sky], b[on_sky])
            images[:, part][:, on_sky] = values
            missing += int(np.isnan(np.add(*values)).sum())
            off_sky += int(np.sum(~on_sky))
            bar.update(len(l))
    if off_sky:
        message = f"{off_sky:,} of the {rows * columns:,} pixels lie off the sky, and are NaN."
        warnings.warn(message, FaradayWarning, stacklevel=3)
    if missing:
        message = f"the map lacks a value or uncertainty at {missing:,} pixels, which are NaN."
        warnings.warn(message, FaradayWarning, stacklevel=3)
    return images
