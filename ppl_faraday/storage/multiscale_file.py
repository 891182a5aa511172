"""multiscale.hdf5: all that a multiscale fit needs to predict at any position."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ppl_faraday.files import FORMAT_VERSION, check_version
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.amplitude import AmplitudeBasis, Amplitudes
from ppl_faraday.multiscale.field import FieldPosterior
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.predict import MultiscalePosterior
from ppl_faraday.multiscale.problem import FrozenPredictions, NoiseGroups, Parameters, Rows
from ppl_faraday.multiscale.weights import PseudoObservations
from ppl_faraday.settings.model import Model
from ppl_faraday.storage.fits_tables import utf8
from ppl_faraday.storage.hdf5 import new_hdf5
from ppl_faraday.storage.legacy import format_2_datasets, format_2_sites

_NOISE = {
    "log_sigma_e": "log_sigma_e",
    "log_dof": "log_dof",
    "log_extreme": "log_extreme",
    "log_error_scale": "log_error_scale",
    "log_floor": "log_floor",
    "log_white_share": "log_white_share",
    "log_own_share": "log_own_share",
    "log_noise_correlation": "log_noise_correlation",
    "log_weights": "log_weights",
}

#: For each group of the file, its datasets and the attribute that each holds. The keys are the
#: format, and must stay as they are when the code's names change.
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
    "judged": {"mean": "mean", "variance": "variance", "log_sigma_e": "log_sigma_e"},
    "amplitudes": {"coefficients": "coefficients", "loading": "loading", "knots": "knots"},
    "law": _NOISE,
    "reference": _NOISE,
    "catalogs": {"entries": "entries", "low_frequency": "low_frequency"},
    "knots": {"order": "order", "pixel": "pixel", "field": "field"},
}


def write_multiscale(posterior: MultiscalePosterior, path: Path) -> None:
    """Write each part as a group of datasets."""
    field, groups, latent = posterior.field, posterior.groups, posterior.latent_mean
    parts = {
        "rows": field.rows,
        "held": field.observations,
        "judged": posterior.frozen,
        "amplitudes": field.parameters.amplitudes,
        "law": field.parameters.noise,
        "reference": posterior.reference,
        "knots": field.basis,
        "catalogs": groups,
    }
    with new_hdf5(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for group, part in parts.items():
            datasets = {name: getattr(part, key) for name, key in _DATASETS[group].items()}
            file.create_group(group).update(datasets)
        templates = {str(index): values for index, values in enumerate(field.basis.templates)}
        file.create_group("templates").update(templates)
        file["catalogs/names"] = utf8(groups.names)
        file["guide/mean"] = np.concatenate([np.ravel(values) for values in latent.values()])
        file["guide/sites"] = json.dumps([(name, np.shape(x)) for name, x in latent.items()])


def read_multiscale(path: Path, model: Model) -> MultiscalePosterior:
    """The inverse of `write_multiscale`, for this format or an earlier one."""
    with h5py.File(path) as file:
        check_version(file.attrs["format_version"], path)

        version = file.attrs["format_version"]
        sources, sets = len(file["rows/vectors"]), file["law/log_sigma_e"].shape
        implied = format_2_datasets(sources, *sets) if version == 2 else {}

        def read(group: str) -> dict[str, Any]:
            datasets = implied.get(group, {}) | dict(file[group])
            return {key: np.asarray(datasets[name]) for name, key in _DATASETS[group].items()}

        templates = tuple(file["templates"][str(i)][()] for i in range(len(file["templates"])))
        field = FieldPosterior(
            rows=Rows(**read("rows")),
            observations=PseudoObservations(**read("held")),
            basis=AmplitudeBasis(**read("knots"), templates=templates),
            parameters=Parameters(Amplitudes(**read("amplitudes")), NoiseParameters(**read("law"))),
        )
        names = np.char.decode(file["catalogs/names"][()], "utf-8")
        groups = NoiseGroups(names, by_catalogue=model.noise == "learned", **read("catalogs"))
        if version == 2:
            sites = format_2_sites(model, groups.count, len(templates), len(field.basis.order))
        else:
            sites = json.loads(file["guide/sites"][()])
        return MultiscalePosterior(
            field=field,
            groups=groups,
            reference=NoiseParameters(**read("reference")),
            latent_mean=split_sites(sites, file["guide/mean"][()]),
            frozen=FrozenPredictions(**read("judged")),
            model=model,
        )
