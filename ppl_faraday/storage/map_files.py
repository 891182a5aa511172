"""Writing foreground files, in the layouts of the paper's release and of the 2020 Faraday sky."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from ppl_faraday._types import Floats
from ppl_faraday._version import __version__
from ppl_faraday.errors import check_choice, check_nside, warn_each
from ppl_faraday.files import FORMAT_VERSION, PathLike, atomic_path, new_file
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.sphere.pixels import nside_of, parent_pixel
from ppl_faraday.storage.hdf5 import new_hdf5

UNIT = "rad/m2"
# Name in the file, attribute and unit. Programs read the first six HDUs by index.
LAYOUT = (
    ("angspec", "cl", ""),
    ("profile", "profile", UNIT),
    ("maps/s", "s", ""),
    ("maps/phi", "phi", UNIT),
    ("uncertainty/s", "s_std", ""),
    ("uncertainty/phi", "phi_std", UNIT),
    ("uncertainty/subpixel", "subpixel_std", UNIT),
)
#: The names and resolution of the 2020 release, which its readers assume.
_SKY_2020, NSIDE_2020 = ("faraday_sky_mean", "faraday_sky_std"), 512
FITS_ENDINGS = (".fits", ".fit")
MAP_ENDINGS = (*FITS_ENDINGS, ".hdf5", ".h5")


def _present(foreground: Foreground) -> list[tuple[str, Floats, str]]:
    parts = [(name, getattr(foreground, attribute), unit) for name, attribute, unit in LAYOUT]
    return [part for part in parts if part[1] is not None]


def stamped(primary: fits.PrimaryHDU) -> fits.PrimaryHDU:
    """The HDU, with the versions of the package and the format."""
    primary.header["CREATOR"] = f"ppl_faraday {__version__}"
    primary.header["FMTVERS"] = FORMAT_VERSION, "ppl_faraday format version"
    return primary


def _healpix_cards(nside: int) -> dict[str, str | int]:
    cards: dict[str, str | int] = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "COORDSYS": "G"}
    extent: dict[str, str | int] = {"NSIDE": nside, "FIRSTPIX": 0, "LASTPIX": 12 * nside**2 - 1}
    return cards | extent | {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY"}


def write_fits(foreground: Foreground, path: Path) -> None:
    """Write one HDU per quantity, with the column names of the paper's release."""
    hdus = fits.HDUList([stamped(fits.PrimaryHDU())])
    for name, values, unit in _present(foreground):
        label = "TEMPERATURE" if name == "angspec" else "I_STOKES"
        hdu = fits.BinTableHDU.from_columns([fits.Column(label, "D", unit or None, array=values)])
        hdu.header["EXTNAME"] = name
        if name != "angspec":
            hdu.header.update(_healpix_cards(foreground.nside))
        hdus.append(hdu)
    hdus.writeto(path)


def _write_datasets(path: Path, parts: list[tuple[str, Floats, str]], nside: int) -> None:
    with new_hdf5(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, nside=nside, ordering="RING", coordsys="G")
        for name, values, unit in parts:
            file.create_dataset(name, data=values).attrs["unit"] = unit


def write_hdf5(foreground: Foreground, path: Path) -> None:
    """Write one dataset per quantity."""
    _write_datasets(path, _present(foreground), foreground.nside)


def _resampled(sky_map: Floats, nside: int) -> Floats:
    """Repeat each pixel on a finer grid, or average onto a coarser one."""
    old_nside = nside_of(sky_map)
    if nside >= old_nside:
        return sky_map[parent_pixel(nside, np.arange(12 * nside**2), old_nside)]
    parents = parent_pixel(old_nside, np.arange(len(sky_map)), nside)
    return np.bincount(parents, sky_map) / (old_nside // nside) ** 2


def export_2020(foreground: Foreground, path: PathLike, nside: int, overwrite: bool) -> None:
    """Write the mean and the line-of-sight uncertainty in the layout of the 2020 release."""
    check_nside(nside)
    check_choice("file ending", Path(path).suffix.lower(), MAP_ENDINGS)
    path = new_file(path, overwrite=overwrite)
    phi, std = foreground.phi, foreground.point_std()
    if foreground.stored and nside > foreground.nside:
        phi, std = (layer.ring_map(nside) for layer in foreground.stored)
        std = np.sqrt(std**2 + _resampled(foreground.subpixel_variance(), nside))
    mean, variance = _resampled(phi, nside), _resampled(std**2, nside)
    if nside < foreground.nside:  # what the averaging hides becomes uncertainty
        variance += np.maximum(_resampled(phi**2, nside) - mean**2, 0)
    remarks = [
        f"csromer and other readers of this layout assume nside {NSIDE_2020}, and would look up "
        f"the wrong pixels in this file of nside {nside}."
    ] * (nside != NSIDE_2020)
    if missing := int(np.isnan(mean + variance).sum()):
        remarks.append(
            f"{missing:,} of the {len(mean):,} pixels lack a value, wholly or in part, and are NaN."
        )
    warn_each(remarks, stacklevel=3)
    write_sky(path, mean, np.sqrt(variance))


def write_sky(path: Path, mean: Floats, std: Floats, **more: Floats) -> None:
    """Write two maps in the layout of the 2020 release.

    Args:
        more: `draws`, of shape (draws, pixels), or the pixels' `covariance`. Each is an image HDU
            of that name in FITS, and in HDF5 a dataset whose name begins as the maps' do.
    """
    parts = [(name, values, UNIT) for name, values in zip(_SKY_2020, (mean, std), strict=True)]
    units, nside = {"draws": UNIT, "covariance": "rad2/m4"}, nside_of(mean)
    with atomic_path(path) as partial:
        if path.suffix.lower().startswith(".h"):
            further = [(f"faraday_sky_{name}", x, units[name]) for name, x in more.items()]
            _write_datasets(partial, parts + further, nside)
            return
        columns = [fits.Column(name, "D", unit, array=values) for name, values, unit in parts]
        hdu = fits.BinTableHDU.from_columns(columns)
        hdu.header.update(_healpix_cards(nside))
        fits.HDUList([stamped(fits.PrimaryHDU()), hdu]).writeto(partial)
        for name, values in more.items():
            append_image(
                partial, values, fits.Header({"EXTNAME": name.upper(), "BUNIT": units[name]})
            )


def append_image(path: Path, values: Floats, cards: fits.Header) -> None:
    """Add an image HDU to a FITS file, one plane at a time, so that it need not fit in memory."""
    header = fits.ImageHDU(np.zeros([1] * values.ndim, values.dtype), cards).header
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(values.shape[::-1], 1)})
    with fits.StreamingHDU(str(path), header) as hdu:
        for plane in values:
            hdu.write(np.asarray(plane))
