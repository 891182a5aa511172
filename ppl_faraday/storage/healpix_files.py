"""The one reader of HEALPix maps, in FITS and HDF5, with all that a file declares about them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from astropy.io import fits

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.formats.containers import attributes
from ppl_faraday.catalog.frames import GALACTIC, Frame, declared_frame
from ppl_faraday.errors import InputError
from ppl_faraday.files import FORMAT_VERSION, check_version
from ppl_faraday.sphere.grids import Grid, Layer

_UNSEEN = -1.6375e30  # HEALPix's mark of a missing value
_INDEX = re.compile(r"pixels?|i?pix|hpx|healpix|index|indices|n?uniq", re.IGNORECASE)
_LETTERS = {"G": "galactic", "C": "icrs", "Q": "icrs", "E": "ecliptic"}
_FINEST_ORDER = 29  # whose pixel numbers still fit in 64 bits
_SAME = 1e-6  # a marker that has been through single precision is this close


@dataclass(frozen=True)
class Stored:
    """One column or dataset of a file, which is read only when it is asked for.

    Attributes:
        place, name: its HDU's number, from 1, or 0 in HDF5; and its column's name, or its path.
        title: its HDU's name.
        about: its keywords and those of all that encloses it, by lower-case name.
        index: the name and the reader of its pixel numbers, if it has any.
    """

    place: int
    name: str
    title: str
    about: dict[str, Any]
    size: int
    read: Callable[[], Any]
    index: tuple[str, Callable[[], Any]] | None = None

    def __str__(self) -> str:
        return f"{self.place}:{self.name}" if self.place else self.name

    @property
    def unit(self) -> str:
        """Its unit; empty if it has none."""
        unit = str(
            self.about.get("unit") or self.about.get("units") or self.about.get("bunit") or ""
        )
        return "" if unit.strip().lower() in ("unknown", "none", "n/a") else unit.strip()

    @property
    def is_map(self) -> bool:
        """Whether it has the size of a whole map, or says which pixels it holds."""
        part = "nside" in self.about and "firstpix" in self.about
        return bool(self.size and (self.index or part or _nside_of(self.size)))

    @property
    def nested(self) -> bool | None:
        """Its declared order."""
        for key in "ordering", "order", "scheme":
            if (text := str(self.about.get(key, "")).strip().upper()) and not text.isdecimal():
                if not text.startswith(("RING", "NEST", "NUNIQ", "UNIQ")):
                    raise InputError(
                        f"has the unknown ORDERING {text!r}. Set it to RING or NESTED."
                    )
                return not text.startswith("RING")
        flags = [str(self.about[key]).lower() for key in ("nest", "nested") if key in self.about]
        uniq = self.index and "uniq" in self.index[0].lower()
        return flags[0] in ("true", "1", "t") if flags else True if uniq else None

    @property
    def frame_name(self) -> str:
        """What it says of its coordinates; empty if nothing."""
        keys = "coordsys", "coord", "coords", "frame", "coordinates", "radesys"
        return next((str(self.about[key]).strip() for key in keys if self.about.get(key)), "")

    def values(self) -> Floats:
        """Its numbers, with NaN for any that is marked as missing."""
        stored = np.ravel(self.read())
        with np.errstate(all="ignore"):
            values = stored.astype(float)
            for key in "bad_data", "null", "_fillvalue", "blank":
                if isinstance(bad := self.about.get(key), int | float):
                    values[np.isclose(values, bad, rtol=_SAME, atol=0)] = np.nan
            values[~np.isfinite(values) | np.isclose(values, _UNSEEN, rtol=10 * _SAME)] = np.nan
        return values

    def layer(self, nested: bool | None = None) -> Layer:
        """The map. `nested` overrides its order; one that nothing declares is RING."""
        values, nested = self.values(), bool(self.nested if nested is None else nested)
        nside, first = int(self.about.get("nside", 0)), int(self.about.get("firstpix", 0))
        ranges: tuple[Ints, ...] = ()
        if self.index:
            pixels = np.ravel(self.index[1]()).astype(np.int64)
            if len(pixels) != len(values):
                raise InputError("has not one pixel number for each value. Write it again.")
            multiple = "uniq" in (self.index[0] + str(self.about.get("ordering"))).lower()
            nside, ranges = (
                _multi_order(pixels)
                if multiple
                else (nside or _nside_of(len(pixels)), (pixels, pixels + 1))
            )
            nested |= multiple
        elif not nside or len(values) == 12 * nside**2:
            nside = _nside_of(len(values))
        elif self.about.get("lastpix") == first + len(values) - 1:
            ranges = first + np.arange(len(values)), first + 1 + np.arange(len(values))
        else:
            raise InputError(f"has {len(values):,} values, which do not suit its NSIDE of {nside}.")
        if not 0 < nside <= 2**_FINEST_ORDER or (nested and nside.bit_count() != 1):
            raise InputError("has no possible NSIDE for its pixels. Set that key.")
        return Layer(Grid(nside, nested, self._frame(), *_sorted(ranges, nside)), values)

    def _frame(self) -> Frame:
        text = self.frame_name
        if not text:
            return GALACTIC
        long = {"GAL": "G", "CEL": "C", "EQU": "C", "ECL": "E"}.get(text.upper()[:3], text.upper())
        equatorial = _LETTERS.get(long) == "icrs" and declared_frame(self.about | {"coordsys": ""})
        if frame := equatorial or declared_frame({"FRAME": _LETTERS.get(long, text)}):
            return frame
        raise InputError(f"has the unknown frame {text!r}. Set COORDSYS to G, C or E.")


def _nside_of(size: int) -> int:
    """That of a whole map of this size, or 0."""
    nside = round((size / 12) ** 0.5)
    return nside if 12 * nside**2 == size else 0


def _multi_order(uniq: Ints) -> tuple[int, tuple[Ints, Ints]]:
    """The finest nside among NUNIQ numbers, and the range of its pixels that each covers."""
    order = np.searchsorted(4 ** np.arange(1, _FINEST_ORDER + 3), uniq, side="right") - 1
    if order.min() < 0 or order.max() > _FINEST_ORDER:
        raise InputError("has impossible UNIQ numbers. Write it again.")
    pixels, size = uniq - 4 ** (order + 1), 4 ** (order.max() - order)
    return 2 ** int(order.max()), (pixels * size, (pixels + 1) * size)


def _sorted(ranges: tuple[Ints, ...], nside: int) -> tuple[Ints, ...]:
    if not ranges:
        return ()
    rows = np.argsort(ranges[0], kind="stable")
    starts, ends = ranges[0][rows], ranges[1][rows]
    if starts[0] < 0 or ends[-1] > 12 * nside**2 or np.any(starts[1:] < ends[:-1]):
        raise InputError("lists a pixel twice, or one beyond its NSIDE. Write it again.")
    return starts, ends, rows


@contextmanager
def map_file(path: Path, label: str) -> Iterator[list[Stored]]:
    """All that a file stores. A failure in the block is an InputError that names `label`."""
    try:
        if not path.is_file():
            raise InputError("does not exist. Check the path.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            warnings.filterwarnings("error", "File may have been truncated")
            hdf5 = h5py.is_hdf5(path)
            with h5py.File(path) if hdf5 else fits.open(path, memmap=False) as file:
                about = file.attrs if hdf5 else file[0].header
                check_version(
                    about.get("format_version" if hdf5 else "FMTVERS", FORMAT_VERSION), path
                )
                yield list(_in_hdf5(file) if hdf5 else _in_fits(file))
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{label} {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{label} is not a whole HEALPix map in FITS or HDF5 ({cause})."
        ) from error


def _in_fits(hdus: Any) -> Iterator[Stored]:
    for place, hdu in enumerate(hdus):
        about = {key.lower(): h[key] for h in (hdus[0].header, hdu.header) for key in h if key}
        if hdu.is_image and hdu.size and len(hdu.shape) == 1:
            read = partial(getattr, hdu, "data")
            yield Stored(max(place, 1), hdu.name, hdu.name, about, hdu.shape[0], read)
        if not isinstance(hdu, fits.BinTableHDU):
            continue
        columns = [c for c in hdu.columns if c.format.format in "BIJKED"]
        index = next((c.name for c in columns if _INDEX.fullmatch(c.name)), None)
        if str(about.get("indxschm")).upper() == "EXPLICIT" and not index:
            index = columns[0].name

        def reader(name: str, hdu: Any = hdu) -> Callable[[], Any]:
            return lambda: hdu.data[name]

        for column in columns:
            keys = about | {"unit": column.unit, "null": column.null}
            size, pixels = about["naxis2"] * column.format.repeat, index and (index, reader(index))
            if column.name != index:
                yield Stored(
                    place, column.name, hdu.name, keys, size, reader(column.name), pixels or None
                )


def _in_hdf5(file: Any) -> Iterator[Stored]:
    nodes: list[Any] = []
    file.visititems(lambda _, node: nodes.append(node) if isinstance(node, h5py.Dataset) else None)
    for node in nodes:
        fields = node.dtype.names or ()
        siblings = {name: partial(np.asarray, node.fields(name)) for name in fields}
        siblings = siblings or {
            dataset.name.rpartition("/")[2]: partial(np.asarray, dataset)
            for dataset in nodes
            if dataset.size == node.size and dataset.parent.name in (node.parent.name, "/")
        }
        index = next((pair for pair in siblings.items() if _INDEX.fullmatch(pair[0])), None)
        about = attributes(node)
        for key in "nside", "ordering", "coordsys":  # some files store these as datasets
            if getattr(dataset := node.parent.get(key, file.get(key)), "size", 0) == 1:
                value = np.asarray(dataset).item()
                about.setdefault(key, value.decode() if isinstance(value, bytes) else value)
        for name in fields or [node.name.rpartition("/")[2]]:
            if (node.dtype[name] if fields else node.dtype).kind in "iuf" and not _INDEX.fullmatch(
                name
            ):
                path = f"{node.name[1:]}/{name}" if fields else node.name[1:]
                read = siblings[name] if fields else partial(np.asarray, node)
                yield Stored(0, path, "", about, node.size or 0, read, index)
