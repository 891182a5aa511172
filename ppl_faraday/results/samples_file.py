"""samples.hdf5: the joint draws of φ_e, in the layout of the paper's release."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ppl_faraday.results.fit import Fit
from ppl_faraday.results.samples import blocks
from ppl_faraday.results.tables import utf8
from ppl_faraday.results.versions import FORMAT_VERSION

_SOURCE_INFO = {"Gal_lon": "l", "Gal_lat": "b", "observed": "rm", "sigma_observed": "rm_err"}
_OPTIONAL = ("source", "prior_stds")  # of `Samples`
_MAPPED_ABOVE = 100_000_000  # bytes


def write_samples(fit: Fit, path: Path) -> None:
    """Write the draws block by block, with their sources."""
    draws = fit.samples.phi_e
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        stored = file.create_dataset("phi_e", draws.shape, np.float32)
        stored.attrs["unit"] = "rad/m2"
        for block in blocks(draws):
            stored[block] = draws[block]
        for name, column in _SOURCE_INFO.items():
            dataset = file.create_dataset(f"sourceinfo/{name}", data=fit.column(column))
            dataset.attrs["unit"] = "deg" if name.startswith("Gal") else "rad/m2"
        file["sourceinfo/catalog"] = utf8(fit.column("catalog"))
        for name in _OPTIONAL:
            if (values := getattr(fit.samples, name)) is not None:
                file[name] = values


def read_samples(path: Path) -> dict[str, Any]:
    """The stored fields of `Samples`. Large draws are mapped, and not read."""
    with h5py.File(path) as file:
        stored, more = file["phi_e"], {name: file[name][()] for name in _OPTIONAL if name in file}
        offset = stored.id.get_offset()
        if stored.nbytes < _MAPPED_ABOVE or offset is None:
            return {"phi_e": stored[()], **more}
        return {"phi_e": np.memmap(path, stored.dtype, "r", offset, stored.shape), **more}
