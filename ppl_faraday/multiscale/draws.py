"""The draws of NUTS on the whole multiscale model: labelled for ArviZ, and averaged into a fit."""

import json
import re
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from scipy.special import log_expit, log_softmax, logsumexp

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.files import fingerprint, plain
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.fitting.plan import Plan
from ppl_faraday.fitting.posterior import in_batches
from ppl_faraday.kernels import bands
from ppl_faraday.mcmc.chains import MOST_VALUES, SAMPLE_DIMS, STATISTICS
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.amplitude import Amplitudes
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.noise import OUTLYING, NoiseParameters
from ppl_faraday.multiscale.outcome import Draws, outcome
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.multiscale.problem import Parameters
from ppl_faraday.multiscale.summary import user_function
from ppl_faraday.resources import require_memory

#: The sources whose terms of the likelihood are kept.
FOLLOWED = 1000

#: The multipoles of `log_cl`.
MULTIPOLES = np.array([1, 4, 16, 64, 256])

_Fit = TypeVar("_Fit", bound=Fit)


def check_memory(fit: Fit, chains: int, draws: int, warmup: int, at_once: int) -> None:
    """Refuse a run that cannot fit in memory, when `at_once` of its chains run on this machine."""
    posterior = posterior_of(fit)
    size = sum(values.size for values in posterior.latent_mean.values())
    libraries, curvatures = 1.3e9, 60 * size**2  # bytes
    rows = (7000 + 4000 * at_once) * len(posterior.field.rows.rm)
    kept = (40 * size + 24 * FOLLOWED) * chains * (draws + warmup)
    job = f"sampling {chains} x {draws:,} draws of {size:,} parameters"
    remedy = "Lower --draws, --chains or --threads."
    require_memory(libraries + curvatures + rows + kept, job, remedy)


def posterior_groups(
    data: FitData,
    records: dict[str, np.ndarray],
    parameters: Parameters,
    added: dict[str, Floats],
    *,
    followed: Ints,
    shapes: dict[str, tuple[int, ...]],
    samples_sigma_e: bool,
    attrs: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """The groups of mcmc-full/posterior.nc.

    `posterior` holds only what is worth a plot, so that ArviZ's functions work on it without
    arguments.

    Args:
        records: of the chains, as arrays of shape (chains, draws, ...).
        parameters, added: the parameters and a user's sites in all draws, along one first axis.
        followed: the sources whose terms the chains have kept.
        shapes: of the latent sites, in their order.
    """
    rows, (chains, length) = data.rows, records["energy"].shape
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}

    def labelled(values: Floats, *dims: str) -> tuple[tuple[str, ...], Floats]:
        return (*SAMPLE_DIMS, *dims), values.reshape(chains, length, *values.shape[1:])

    level, shares, amplitude = _amplitudes(data, parameters)
    posterior = {
        "sigma_e": labelled(data.reported(parameters.noise).draws),
        "level": labelled(level, "band"),
        "log_cl": labelled(np.log(shares @ bands.spectra(MULTIPOLES[-1])[:, MULTIPOLES]), "ell"),
    }
    plotted = ["sigma_e"] * samples_sigma_e + ["level"]
    for site, values in added.items():
        name = re.sub(r"[\s/]", "_", site)  # netCDF has no slash, and the list is split at spaces
        posterior[name] = labelled(values, *(f"{name}_dim_{i}" for i in range(values.ndim - 1)))
        plotted += [name] * (f"{site}_standardised" in shapes)
    attrs = attrs | {"plot_variables": " ".join(plotted)}

    latent = {
        "z": ((*SAMPLE_DIMS, "entry"), records["latent"]),
        "log_amplitude": labelled(amplitude, "position"),
    }
    if "numpyro_model_name" in attrs:  # z then means nothing without the user's function
        latent["parameters"] = labelled(parameters.flat(), "parameter")
    kept = spaced(len(followed), MOST_VALUES // len(level))
    by_source, best = (*SAMPLE_DIMS, "source"), {"source": rows.best_row[followed[kept]]}
    statistics = {name: (SAMPLE_DIMS, records[name]) for name in STATISTICS}
    terms, replicates = records["log_likelihood"][..., kept], records["replicate"][..., kept]
    groups = {
        "posterior": xr.Dataset(
            posterior, steps | {"band": bands.SCALES, "ell": MULTIPOLES}, attrs
        ),
        "sample_stats": xr.Dataset(statistics, steps),
        "log_likelihood": xr.Dataset({"rm": (by_source, terms)}, steps | best),
        "observed_data": xr.Dataset({"rm": ("source", rows.rm[best["source"]])}, best),
        "posterior_predictive": xr.Dataset({"rm": (by_source, replicates)}, steps | best),
        "latent": xr.Dataset(latent, steps, {"sites": json.dumps(list(shapes.items()))}),
    }
    if data.model.noise == "learned":
        noise = parameters.noise
        of_hosts = {
            "own_share": noise.log_own_share,
            "noise_correlation": noise.log_noise_correlation,
        }
        of_tails = {"dof": noise.log_dof, "extreme_share": log_expit(noise.log_extreme)}
        logs = {
            "sigma_e": noise.log_sigma_e,
            "error_scale": noise.log_error_scale,
            "floor": noise.log_floor,
            **(of_hosts if len(rows.companions) else {}),
            "outlier_share": logsumexp(noise.log_weights[..., OUTLYING], axis=-1),
            **(of_tails if data.model.extragalactic == "student" else {}),
        }
        by_catalog = {
            name: labelled(np.exp(values[:, data.groups.entries]), "catalog")
            for name, values in logs.items()
        }
        groups["catalogs"] = xr.Dataset(by_catalog, steps | {"catalog": data.groups.names})
    return groups


def _amplitudes(data: FitData, parameters: Parameters) -> list[Floats]:
    """For each draw, the bands' levels and shares, and the whole log amplitude at 100 sources."""
    typical = data.rows.typical_vectors
    features, shown, of_draws = data.basis.features(typical), spaced(len(typical), 100), []
    for number in range(len(parameters.noise.log_sigma_e)):
        log_amplitude = features.log_amplitude(parameters.draw(number).amplitudes)
        variances = np.exp(2 * log_amplitude)
        total, shares = variances.sum(axis=1), bands.shares(variances)
        of_draws.append((log_amplitude.mean(axis=0), shares, np.log(total[shown]) / 2))
    return [np.array(values) for values in zip(*of_draws, strict=True)]


def _parameters(fit: Fit, data: FitData, latent: xr.Dataset) -> tuple[Parameters, Any]:
    """The parameters in all draws of the group `latent`, and its sites' names and shapes."""
    if "parameters" in latent:
        flat = np.concatenate(latent["parameters"].values)
        like = posterior_of(fit).field.parameters
        return like.with_values(flat), json.loads(latent.attrs["sites"])
    from ppl_faraday.multiscale.variational import Variational  # which imports JAX

    solver = Variational(data, seed=0)
    z = np.concatenate(latent["z"].values, dtype=float)
    return solver.constrain(z)[0], solver.latent.shapes.items()


def average(
    fit: _Fit,
    data: FitData,
    groups: Any,
    chains: dict[str, Any],
    *,
    sets: int = 48,
    executor: Executor | None = None,
    progress: bool = False,
) -> _Fit:
    """The fit again, with every estimate averaged over the draws in the posterior's `groups`.

    Args:
        chains: the summary of the chains, whose keys the new fit's summary has too.
        sets: how many draws, spread evenly over the chains, every prediction averages over.
    """
    z = np.concatenate(groups["latent"]["z"].values, dtype=float)
    (every, sites), chosen = _parameters(fit, data, groups["latent"]), spaced(len(z), sets)
    amplitudes, noise = (
        [np.concatenate([x.mean(axis=0, keepdims=True), x[chosen]]) for x in part] for part in every
    )
    noise[-1] = log_softmax(noise[-1], axis=-1)  # the mean log weights do not add up to 1
    parameters = Parameters(Amplitudes(*amplitudes), NoiseParameters(*noise))
    mean = split_sites(sites, z.mean(axis=0))
    draws = Draws(parameters, every.noise, mean, posterior_of(fit).frozen)

    rows = rows_of(fit)
    plan = Plan(rows, fit.summary["split"], fit.model, (), len(fit.samples), chains["seed"])
    store = SampleStore(plan.samples, len(rows), None)
    draw = partial(draw_samples, store=store, seed=plan.seed, executor=executor, progress=progress)
    result = outcome(plan, data, draws, draw, partial(in_batches, executor=executor))
    summary = {
        **fit.summary,
        **chains,
        **result.summary,
        "numpyro_model": _function_summary(groups["posterior"]),
        "eta_e": (result.summary["sigma_e"] / fit.model.priors.sigma_e) ** 2,
        "fingerprint": fingerprint(fit.summary["fingerprint"].encode(), z.tobytes()),
        "converged": not chains["warnings"],
        "warnings": [*chains["warnings"], *result.warnings],
    }
    return replace(
        fit,
        foreground=result.foreground,
        sources=result.sources,
        samples=samples_of(result.joint, store),
        summary=plain(summary),
        multiscale=result.multiscale,
    )


def _function_summary(posterior: xr.Dataset) -> dict[str, Any] | None:
    """A fit's `numpyro_model`, from the chains."""
    if "numpyro_model_name" not in posterior.attrs:
        return None
    description = {key: posterior.attrs[f"numpyro_model_{key}"] for key in ("name", "fingerprint")}
    added = posterior.drop_vars(["sigma_e", "level", "log_cl"]).data_vars
    return user_function(description, {str(k): np.concatenate(x.values) for k, x in added.items()})
