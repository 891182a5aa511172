"""One pair of maps in every layout that the package reads, and positions to look up in them."""

import h5py
import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

NSIDE, NAMES = 4, ["faraday_sky_mean", "faraday_sky_std"]
RNG = np.random.default_rng(0)
MAPS = RNG.uniform(1, 99, (2, 192))
NESTED = hp.reorder(MAPS, r2n=True)
SKY = SkyCoord(RNG.uniform(0, 360, 300), RNG.uniform(-90, 90, 300), unit="deg", frame="galactic")
PIXELS = hp.ang2pix(NSIDE, SKY.l.deg, SKY.b.deg, lonlat=True)


def tables(path, *hdus, primary=()):
    found = [fits.PrimaryHDU()]
    found[0].header.update(primary)
    for columns, cards in hdus:
        found.append(fits.table_to_hdu(Table(columns)))
        found[-1].header.update(cards)
    fits.HDUList(found).writeto(path)


def hdf5(path, datasets, **attributes):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(attributes)


def named(maps):
    return dict(zip(NAMES, maps, strict=True))


def multi_order(path):
    """The first pixel is split into its four children, and the rows are shuffled."""
    uniq = np.append(4 * NSIDE**2 + np.arange(1, 192), 16 * NSIDE**2 + np.arange(4))
    order = RNG.permutation(195)
    values = NESTED[:, np.append(np.arange(1, 192), [0] * 4)]
    tables(path, ({"UNIQ": uniq[order], **named(values[:, order])}, {"ORDERING": "NUNIQ"}))


RING = {"ORDERING": "RING"}
WRITERS = {
    "nested": lambda p: hp.write_map(p, NESTED, nest=True, column_names=NAMES),
    "plain healpy": lambda p: hp.write_map(p, MAPS),
    "explicit": lambda p: hp.write_map(p, NESTED, nest=True, partial=True, column_names=NAMES),
    "units": lambda p: hp.write_map(p, MAPS / 1e4, column_names=NAMES, column_units="rad/cm2"),
    "multi-order": multi_order,
    "2012": lambda p: tables(p, *(({"T": m}, RING) for m in (*MAPS / 7, *MAPS))),
    "2022": lambda p: tables(p, (named(MAPS), {}), primary={"NSIDE": NSIDE}),
    "order in the primary": lambda p: tables(p, (named(NESTED), {}), primary={"ORDERING": "NEST"}),
    "2020 hdf5": lambda p: hdf5(p, {"faraday sky/mean": MAPS[0], "faraday sky/std": MAPS[1]}),
    "nested hdf5": lambda p: hdf5(p, named(NESTED), Ordering=np.bytes_("NESTED")),
    "indexed hdf5": lambda p: hdf5(
        p, {"pixel": np.arange(192)[::-1], **named(MAPS[:, ::-1])}, nside=NSIDE, nest=False
    ),
}
