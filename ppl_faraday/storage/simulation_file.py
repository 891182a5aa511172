"""A simulated catalogue and its truth, as one FITS file."""

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ppl_faraday.catalog.table import survey_columns
from ppl_faraday.files import PathLike, atomic_path
from ppl_faraday.fitting.tables import with_units
from ppl_faraday.simulation.catalogs import Simulation
from ppl_faraday.sphere.pixels import nside_of
from ppl_faraday.storage.fits_tables import table_hdu


def write_simulation(simulation: Simulation, path: PathLike) -> None:
    """HDU 1 is the catalogue with each row's truth, HDU 2 the true maps, HDU 3 the spectrum."""
    catalog = simulation.catalog
    names = ("l", "b", "rm", "rm_err", "catalog", "vip")
    truth: dict[str, np.ndarray] = {"phi_g_true": simulation.phi_g, "phi_e_true": simulation.phi_e}
    columns = {name: np.asarray(getattr(catalog, name)) for name in names}
    labels = {"corrupted": simulation.corrupted, "host_true": simulation.host}
    columns |= survey_columns(catalog)
    added = {"offset_true": simulation.offset, "wraps_true": simulation.wraps}
    truth |= {name: values for name, values in added.items() if values.any()}
    rows = table_hdu(with_units(columns | truth | labels), "catalog")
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
