"""multiscale.hdf5: all that a multiscale fit needs to predict at any position."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ppl_faraday.files import FORMAT_VERSION, check_version
from ppl_faraday.multiscale.amplitude import AmplitudeBasis, Amplitudes
from ppl_faraday.multiscale.field import FieldPosterior
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.predict import MultiscalePosterior
from ppl_faraday.multiscale.problem import (
    FrozenPredictions,
    NoiseGroups,
    Parameters,
    PseudoObservations,
    Rows,
)
from ppl_faraday.settings.model import Model
from ppl_faraday.storage.fits_tables import utf8

MULTISCALE = "multiscale.hdf5"
_KNOTS = ("order", "pixel", "field")


def write_multiscale(posterior: MultiscalePosterior, path: Path) -> None:
    """Write each part as a group of datasets, named as its fields."""
    field, groups = posterior.field, posterior.groups
    parts = {
        "rows": field.rows._asdict(),
        "held": field.held._asdict(),
        "judged": posterior.judged._asdict(),
        "amplitudes": field.parameters.amplitudes._asdict(),
        "law": field.parameters.law._asdict(),
        "reference": posterior.reference._asdict(),
        "knots": {name: getattr(field.basis, name) for name in _KNOTS},
        "templates": {str(index): values for index, values in enumerate(field.basis.templates)},
        "catalogs": {"names": utf8(groups.names), "entries": groups.entries},
        "guide": {"mean": posterior.latent_mean},
    }
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, datasets in parts.items():
            file.create_group(name).update(datasets)


def read_multiscale(path: Path, model: Model) -> MultiscalePosterior:
    """The inverse of `write_multiscale`."""
    with h5py.File(path) as file:
        check_version(file.attrs["format_version"], path)

        def read(group: str, kind: Any) -> Any:
            return kind._make(np.asarray(file[group][name]) for name in kind._fields)

        templates = tuple(file["templates"][str(i)][()] for i in range(len(file["templates"])))
        order, pixel, layer = (file["knots"][name][()] for name in _KNOTS)
        field = FieldPosterior(
            rows=read("rows", Rows),
            held=read("held", PseudoObservations),
            basis=AmplitudeBasis(order, pixel, layer, templates),
            parameters=Parameters(read("amplitudes", Amplitudes), read("law", NoiseParameters)),
        )
        names = np.char.decode(file["catalogs/names"][()], "utf-8")
        return MultiscalePosterior(
            field=field,
            groups=NoiseGroups(names, file["catalogs/entries"][()], model.noise == "learned"),
            reference=read("reference", NoiseParameters),
            latent_mean=file["guide/mean"][()],
            judged=read("judged", FrozenPredictions),
            model=model,
        )
