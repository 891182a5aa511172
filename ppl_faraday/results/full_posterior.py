"""The groups of mcmc-full/posterior.nc, from the chains' draws.

`posterior` holds only what is worth a plot, so that ArviZ's functions work on it without arguments.
"""

from typing import Any

import numpy as np
import xarray as xr

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.inference.sampling.chains import STATISTICS
from ppl_faraday.models.sources import Parameters
from ppl_faraday.results.posterior import DRAWS, MOST_VALUES, REPLICATES
from ppl_faraday.sky import bands

#: The multipoles of `log_cl`.
MULTIPOLES = np.array([1, 4, 16, 64, 256])

_POSITIONS = 100  # at which the amplitude is kept


def full_groups(
    setting: Setting,
    parameters: Parameters,
    draws: dict[str, np.ndarray],
    followed: Ints,
    attrs: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """Label the `draws` (chains, draws, ...), whose `parameters` lie along one first axis.

    Args:
        followed: the sources whose terms the chains have kept.
    """
    rows, (chains, length) = setting.rows, draws["energy"].shape
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}

    def labelled(values: Floats, *dims: str) -> tuple[tuple[str, ...], Floats]:
        return (*DRAWS, *dims), values.reshape(chains, length, *values.shape[1:])

    level, shares, amplitude = _amplitudes(setting, parameters)
    posterior = {
        "sigma_e": labelled(setting.reported(parameters.law).draws),
        "level": labelled(level, "band"),
        "log_cl": labelled(np.log(shares @ bands.spectra(MULTIPOLES[-1])[:, MULTIPOLES]), "ell"),
    }
    attrs = attrs | {"plot_variables": "sigma_e " * setting.samples_sigma_e + "level"}
    kept, repeats = spaced(len(followed), MOST_VALUES // len(level)), spaced(length, REPLICATES)
    by_source, best = (*DRAWS, "source"), {"source": rows.leader[followed[kept]]}
    groups = {
        "posterior": xr.Dataset(
            posterior, steps | {"band": bands.SCALES, "ell": MULTIPOLES}, attrs
        ),
        "sample_stats": xr.Dataset({name: (DRAWS, draws[name]) for name in STATISTICS}, steps),
        "log_likelihood": xr.Dataset(
            {"rm": (by_source, draws["log_likelihood"][..., kept])}, steps | best
        ),
        "observed_data": xr.Dataset({"rm": ("source", rows.rm[best["source"]])}, best),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, draws["replicate"][:, repeats][..., kept])},
            steps | {"draw": repeats} | best,
        ),
        "latent": xr.Dataset(
            {
                "z": ((*DRAWS, "entry"), draws["latent"]),
                "log_amplitude": labelled(amplitude, "position"),
            },
            steps,
        ),
    }
    if setting.model.noise == "learned":
        names = ["sigma_e", "error_scale", "floor"]
        names += ["dof"] * (setting.model.extragalactic == "student")
        logs = {name: getattr(parameters.law, f"log_{name}") for name in names}
        groups["catalogs"] = xr.Dataset(
            {
                name: labelled(np.exp(values[:, setting.groups.entries]), "catalog")
                for name, values in logs.items()
            },
            steps | {"catalog": setting.groups.names},
        )
    return groups


def _amplitudes(setting: Setting, parameters: Parameters) -> list[Floats]:
    """For each draw, the bands' levels and shares, and the whole log amplitude at some sources."""
    typical = setting.rows.typical
    features, shown, found = setting.basis.features(typical), spaced(len(typical), _POSITIONS), []
    for number in range(len(parameters.law.log_sigma_e)):
        log_amplitude = features.log_amplitude(parameters.draw(number).amplitudes)
        variances = np.exp(2 * log_amplitude)
        total, shares = variances.sum(axis=1), bands.shares(variances)
        found.append((log_amplitude.mean(axis=0), shares, np.log(total[shown]) / 2))
    return [np.array(values) for values in zip(*found, strict=True)]
