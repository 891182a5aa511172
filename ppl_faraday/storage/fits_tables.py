"""Tables in FITS files that the package writes: those of a fit, and a simulation with its truth.

FITS has no Unicode, so text is stored as UTF-8 bytes. Every table carries the format's version.
"""

import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ppl_faraday.files import FORMAT_VERSION, PathLike, atomic_path
from ppl_faraday.fitting.tables import with_units
from ppl_faraday.simulation.catalogs import Simulation
from ppl_faraday.sphere.pixels import nside_of


def utf8(text: np.ndarray) -> np.ndarray:
    """Text as UTF-8 bytes."""
    try:
        return np.asarray(text).astype("S")
    except UnicodeEncodeError:
        return np.char.encode(text, "utf-8")


def table_hdu(table: Table, name: str) -> fits.BinTableHDU:
    """The table as an HDU."""
    table = table.copy(copy_data=False)
    for column in table.colnames:
        if table[column].dtype.kind == "U":
            table[column] = utf8(table[column])
    table.meta.update(EXTNAME=name, FMTVERS=FORMAT_VERSION)
    return fits.table_to_hdu(table, character_as_bytes=True)


def write_table(table: Table, path: Path, name: str) -> None:
    """Write a table as HDU 1."""
    fits.HDUList([fits.PrimaryHDU(), table_hdu(table, name)]).writeto(path)


def read_table(path: Path) -> Table:
    """The inverse of `write_table`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        stored = Table.read(path, hdu=1, mask_invalid=False)
    columns = {}
    for name in stored.colnames:
        values = np.asarray(stored[name])
        if values.dtype.kind == "S":
            columns[name] = np.char.decode(values, "utf-8") if len(values) else values.astype(str)
        else:
            columns[name] = values.astype(values.dtype.newbyteorder("="))
    return with_units(columns)


def write_simulation(simulation: Simulation, path: PathLike) -> None:
    """HDU 1 is the catalogue with each row's truth, HDU 2 the true maps, HDU 3 the spectrum."""
    catalog = simulation.catalog
    names = ("l", "b", "rm", "rm_err", "catalog", "vip")
    truth = {"phi_g_true": simulation.phi_g, "phi_e_true": simulation.phi_e}
    columns = {name: np.asarray(getattr(catalog, name)) for name in names}
    rows = table_hdu(with_units(columns | truth | {"corrupted": simulation.corrupted}), "catalog")
    rows.header["SIGMA_E"] = simulation.sigma_e, "true extragalactic dispersion, rad/m2"
    maps = Table({"phi_true": simulation.phi, "amplitude_true": simulation.amplitude})
    for column in maps.itercols():
        column.unit = "rad / m2"
    sky = table_hdu(maps, "truth")
    nside = nside_of(simulation.phi)
    sky.header.update(PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="G", NSIDE=nside)
    spectrum = table_hdu(Table({"cl_true": simulation.cl}), "spectrum")
    with atomic_path(path) as partial:
        fits.HDUList([fits.PrimaryHDU(), rows, sky, spectrum]).writeto(partial)
