"""multiscale.hdf5: all that a multiscale fit needs to predict at any position."""

import json
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ppl_faraday.files import FORMAT_VERSION, check_version
from ppl_faraday.kernels.backend import SparseRows
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.parts.amplitude import AmplitudeBasis, Amplitudes
from ppl_faraday.multiscale.parts.means import Means
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.problem import Moments, Parameters
from ppl_faraday.multiscale.parts.rows import NoiseGroups, Rows
from ppl_faraday.multiscale.parts.surveys import Conditions, Surveys
from ppl_faraday.multiscale.results.field import FieldPosterior
from ppl_faraday.multiscale.results.offsets import Offsets
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior
from ppl_faraday.multiscale.results.weights import PseudoObservations
from ppl_faraday.settings.model import Model
from ppl_faraday.storage.fits_tables import utf8
from ppl_faraday.storage.hdf5 import new_hdf5
from ppl_faraday.storage.legacy import datasets_lacking, earlier_groups, earlier_noise

#: For each group of the file, its datasets and the attribute that each holds. The keys are the
#: format, and must stay as they are when the code's names change. The groups `law` and `reference`
#: have the fields of `NoiseParameters`, and `surveys` those of `Surveys`.
_DATASETS = {
    "rows": {
        "rm": "rm",
        "error": "error",
        "trusted": "trusted",
        "group": "group",
        "source": "source",
        "leader": "best_row",
        "repeats": "repeats",
        "vectors": "vectors",
        "primary": "primary",
        "host_prior": "host_prior",
        "known_host": "known_host",
        "reach": "reach",
        "companions": "companions",
    },
    "held": {
        "value": "value",
        "extragalactic": "extragalactic_factor",
        "noise": "noise_factor",
        "whole": "total_factor",
        "shift": "shift",
        "extra": "extra_variance",
        "host_probability": "host_probability",
    },
    "judged": {"mean": "mean", "variance": "variance"},
    "amplitudes": {"coefficients": "coefficients", "loading": "loading", "knots": "knots"},
    "catalogs": {"entries": "entries", "low_frequency": "low_frequency"},
    "conditions": {name: name for name in Conditions._fields},
    "knots": {"order": "order", "pixel": "pixel", "field": "field"},
}

_TEXTS = "names", "tiles"  # among the fields of `Surveys`
_MAPS = "templates", "means", "constant_mean", "own_mean"  # groups of numbered maps


def write_multiscale(posterior: MultiscalePosterior, path: Path) -> None:
    """Write each part as a group of datasets."""
    field, groups, latent = posterior.field, posterior.groups, posterior.latent_mean
    parts = {
        "rows": field.rows,
        "held": field.observations,
        "judged": posterior.frozen,
        "amplitudes": field.parameters.amplitudes,
        "knots": field.basis,
        "catalogs": groups,
        "conditions": field.rows.conditions,
    }
    with new_hdf5(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for group, part in parts.items():
            datasets = {name: getattr(part, key) for name, key in _DATASETS[group].items()}
            file.create_group(group).update(datasets)
        file.create_group("law").update(vars(field.parameters.noise))
        file.create_group("reference").update(vars(posterior.reference))
        for group, maps in zip(_MAPS, (field.basis.templates, *field.means), strict=True):
            file.create_group(group).update({str(index): x for index, x in enumerate(maps)})
        file["catalogs/names"] = utf8(groups.names)
        file.create_group("surveys").update(
            {name: utf8(x) if name in _TEXTS else x for name, x in vars(posterior.surveys).items()}
        )
        file["offsets/values"] = field.parameters.offsets
        for name, (root, matrix) in ("offsets", field.offsets), ("wraps", field.wraps):
            parts = {"entries": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}
            file.require_group(name).update(parts | {"root": root})
        file["guide/mean"] = np.hstack([[], *map(np.ravel, latent.values())])
        file["guide/sites"] = json.dumps([(name, np.shape(x)) for name, x in latent.items()])


def read_multiscale(path: Path, model: Model) -> MultiscalePosterior:
    """The inverse of `write_multiscale`, for this format or an earlier one."""
    with h5py.File(path) as file:
        version = file.attrs["format_version"]
        check_version(version, path)
        implied = datasets_lacking(version, file)

        def stored(group: str) -> dict[str, Any]:
            datasets = implied.get(group, {}) | dict(file.get(group, {}))
            return {name: np.asarray(dataset) for name, dataset in datasets.items()}

        def read(group: str) -> dict[str, Any]:
            datasets = stored(group)
            return {key: datasets[name] for name, key in _DATASETS[group].items()}

        templates, *means = (
            tuple(maps[str(index)] for index in range(len(maps))) for maps in map(stored, _MAPS)
        )
        amplitudes, noise = Amplitudes(**read("amplitudes")), _read_noise(file["law"])
        field = FieldPosterior(
            rows=Rows(**read("rows"), conditions=Conditions(**read("conditions"))),
            observations=PseudoObservations(**read("held")),
            basis=AmplitudeBasis(**read("knots"), templates=templates),
            parameters=Parameters(amplitudes, noise, stored("offsets")["values"]),
            means=Means(*means),
            offsets=_offsets(stored("offsets")),
            wraps=_offsets(stored("wraps")),
        )
        names = np.char.decode(file["catalogs/names"][()], "utf-8")
        surveys = stored("surveys")
        surveys |= {name: np.char.decode(surveys[name], "utf-8") for name in _TEXTS}
        sites = json.loads(file["guide/sites"][()]) if version >= 4 else []
        return MultiscalePosterior(
            field=field,
            groups=earlier_groups(NoiseGroups(names, **read("catalogs")), model),
            surveys=Surveys(**surveys),
            reference=_read_noise(file["reference"]),
            latent_mean=split_sites(sites, file["guide/mean"][()]),
            frozen=Moments(**read("judged")),
            model=model,
        )


def _offsets(datasets: dict[str, Any]) -> Offsets:
    matrix = SparseRows(datasets["entries"], datasets["columns"], datasets["starts"])
    return Offsets(datasets["root"], matrix.as_scipy(len(datasets["root"])))


def _read_noise(group: h5py.Group) -> NoiseParameters:
    """The stored fields, and the default of any that was not stored yet."""
    shape = group["log_sigma_e"].shape
    optional = [field for field in fields(NoiseParameters) if field.default is not MISSING]
    values = {field.name: np.full(shape, field.default) for field in optional}
    values |= {name: dataset[()] for name, dataset in group.items()}
    return earlier_noise(values) or NoiseParameters(**values)
