"""An invented table as large as the largest RM catalogue, with RMTable's columns and widths."""

import numpy as np
from astropy.io import fits
from isal import igzip

from ppl_faraday.catalog.frames import ICRS

ROWS, AT_ONCE = 9_300_000, 50_000
TEXT = {
    **{"complex_flag": 1, "complex_test": 80, "telescope": 80, "dataref": 400, "notes": 200},
    **dict.fromkeys(("rm_method", "ionosphere", "pol_bias", "flux_type"), 40),
    **dict.fromkeys(("catalog", "cat_id", "type"), 40),
}
PAIRED = (
    "rm rm_width stokesI spectral_index polint fracpol polangle stokesQ stokesU derot_polangle "
    "stokesV"
)
SINGLE = (
    "pos_err reffreq_I aperture reffreq_pol beam_maj beam_min beam_pa reffreq_beam minfreq maxfreq "
    "channelwidth rmsf_fwhm noise_chan int_time epoch interval leakage beamdist snr_polint"
)
LAYOUT = np.dtype(
    [(name, ">f8") for name in ("ra", "dec", "l", "b")]
    + [(name + ending, ">f4") for name in PAIRED.split() for ending in ("", "_err")]
    + [(name, ">f4") for name in SINGLE.split()]
    + [("Ncomp", ">i4"), ("Nchan", ">i4"), ("goodRM_flag", "?")]
    + [(name, f"S{width}") for name, width in TEXT.items()]
)


def write_large_table(path):
    """About 3.5% of the rows pass the usual cuts, and a tenth of the identifiers repeat."""
    header, rng = fits.BinTableHDU(np.zeros(1, LAYOUT)).header, np.random.default_rng(0)
    header["NAXIS2"], rows = ROWS, np.zeros(AT_ONCE, LAYOUT)
    rows["catalog"], rows["type"], rows["Ncomp"] = "invented-survey", "Unknown", 1
    with igzip.open(path, "wb", compresslevel=1) as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for first in range(0, ROWS, AT_ONCE):
            ra, dec = (
                rng.uniform(0, 360, AT_ONCE),
                np.degrees(np.arcsin(rng.uniform(-1, 0.7, AT_ONCE))),
            )
            rows["ra"], rows["dec"], rows["l"], rows["b"] = ra, dec, *ICRS.to_galactic(ra, dec)
            rows["rm"], rows["rm_err"] = rng.normal(0, 50, AT_ONCE), rng.uniform(1, 9, AT_ONCE)
            rows["polint"], rows["fracpol"] = rng.random((2, AT_ONCE))
            rows["snr_polint"] = rng.exponential(2.5, AT_ONCE)
            rows["goodRM_flag"].view("S1")[:] = np.where(rng.random(AT_ONCE) < 0.9, b"T", b"F")
            number = (10**7 + 0.9 * (first + np.arange(AT_ONCE))).astype(int)
            rows["cat_id"] = np.char.add(b"SURVEY_1237+12A_", number.astype("S8"))
            file.write(rows.tobytes())
        file.write(bytes(-ROWS * LAYOUT.itemsize % 2880))
