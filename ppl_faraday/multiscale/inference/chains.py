"""The draws of MCMC on the whole multiscale model: labelled for ArviZ, and averaged into a fit."""

import json
import re
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ppl_faraday._stats import spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.files import FORMAT_VERSION, fingerprint, plain
from ppl_faraday.fitting.drawing import SampleStore, draw_samples, samples_of
from ppl_faraday.fitting.fit import Fit, rows_of
from ppl_faraday.fitting.plan import Plan
from ppl_faraday.fitting.posterior import in_batches
from ppl_faraday.kernels import bands
from ppl_faraday.mcmc.chains import MOST_VALUES, SAMPLE_DIMS, STATISTICS
from ppl_faraday.mcmc.sites import split_sites
from ppl_faraday.multiscale.inference.own_mean import TabulatedMean
from ppl_faraday.multiscale.parts.amplitude import Amplitudes
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.problem import Parameters
from ppl_faraday.multiscale.results.dispersion import ReportedDispersion
from ppl_faraday.multiscale.results.outcome import Draws, mean_summary, outcome
from ppl_faraday.multiscale.results.posterior import posterior_of
from ppl_faraday.multiscale.results.summary import user_function
from ppl_faraday.resources import require_memory
from ppl_faraday.settings.model import model_to_dict
from ppl_faraday.sphere.pixels import interpolated

#: The sources whose terms of the likelihood are kept.
FOLLOWED = 1000

#: The multipoles of `log_cl`.
MULTIPOLES = np.array([1, 4, 16, 64, 256])

_Fit = TypeVar("_Fit", bound=Fit)


def check_memory(fit: Fit, chains: int, draws: int, warmup: int, at_once: int) -> None:
    """Refuse a run that cannot fit in memory, when `at_once` of its chains run on this machine."""
    posterior = posterior_of(fit)
    size = posterior.field.parameters.flat().shape[1]
    libraries, curvatures = 1.3e9, 60 * size**2  # bytes
    rows = (7000 + 4000 * at_once) * len(posterior.field.rows.rm)
    kept = (52 * size + 24 * FOLLOWED) * chains * (draws + warmup)
    job = f"sampling {chains} x {draws:,} draws of {size:,} parameters"
    remedy = "Lower --draws, --chains or --threads."
    require_memory(libraries + curvatures + rows + kept, job, remedy)


def posterior_groups(
    data: FitData,
    records: dict[str, np.ndarray],
    parameters: Parameters,
    added: dict[str, Floats],
    *,
    own_mean: TabulatedMean,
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
        own_mean: that of a user's function.
        followed: the sources whose terms the chains have kept.
        shapes: of the latent sites, in their order.
    """
    rows, (chains, length) = data.rows, records["energy"].shape
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}

    def labelled(values: Floats, *dims: str) -> tuple[tuple[str, ...], Floats]:
        return (*SAMPLE_DIMS, *dims), values.reshape(chains, length, *values.shape[1:])

    level, shares, amplitude = _amplitudes(data, parameters)
    posterior = {
        "sigma_e": labelled(ReportedDispersion.of(rows, parameters.noise).draws),
        "level": labelled(level, "band"),
        "log_cl": labelled(np.log(shares @ bands.spectra(MULTIPOLES[-1])[:, MULTIPOLES]), "ell"),
    }
    plotted = ["sigma_e"] * samples_sigma_e + ["level"]
    if data.means.given:
        posterior["mean_factor"] = labelled(
            data.means.given_factors(parameters.offsets), "mean_map"
        )
        plotted.append("mean_factor")
    for site, values in added.items():
        name = re.sub(r"[\s/]", "_", site)  # netCDF has no slash, and the list is split at spaces
        posterior[name] = labelled(values, *(f"{name}_dim_{i}" for i in range(values.ndim - 1)))
        plotted += [name] * (f"{site}_standardised" in shapes)
    attrs = attrs | {"plot_variables": " ".join(plotted)}

    latent = {
        "z": ((*SAMPLE_DIMS, "entry"), records["latent"]),
        "log_amplitude": labelled(amplitude, "position"),
    }
    # z means nothing without the priors and the user's function that it was drawn under.
    stored = parameters.amplitudes._asdict() | vars(parameters.noise)
    stored["offsets"] = np.hstack([parameters.offsets, own_mean.factors])
    for name, values in stored.items():
        dims = (f"{name}_dim_{i}" for i in range(values.ndim - 1))
        latent[name] = labelled(values.astype(np.float32), *dims)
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
    groups["catalogs"] = xr.Dataset(
        {
            name: labelled(values[:, data.groups.entries], "catalog")
            for name, values in _catalog_variables(data, parameters).items()
        },
        steps | {"catalog": data.groups.names},
    )
    if own_mean.maps:
        groups["constant_data"] = xr.Dataset(
            {"own_mean": (("map", "pixel"), np.array(own_mean.maps))}
        )
    return groups


def _catalog_variables(data: FitData, parameters: Parameters) -> dict[str, Floats]:
    """The variables in the group `catalogs`; each of shape (draws, groups)."""
    noise = parameters.noise
    variables = noise.by_name() | {"zero_point": parameters.offsets[:, len(data.surveys.tiles) :]}
    for name, fitted in data.problem.calibration.fitted.items():
        if not len(fitted):
            del variables[name]
    variables["outlier_share"] = np.exp(noise.log_outlier_shares).sum(axis=-1)
    extreme_odds = variables.pop("extreme")
    variables["extreme_share"] = extreme_odds / (1 + extreme_odds)
    if not len(data.rows.companions):
        del variables["own_share"], variables["noise_correlation"]
    if data.model.extragalactic != "student":
        del variables["dof"], variables["extreme_share"]
    return variables


def _amplitudes(data: FitData, parameters: Parameters) -> list[Floats]:
    """For each draw, the bands' levels and shares, and the whole log amplitude at 100 sources."""
    typical = data.rows.typical_vectors
    features, shown, of_draws = data.typical, spaced(len(typical), 100), []
    for number in range(len(parameters.noise.log_sigma_e)):
        log_amplitude = features.log_amplitude(parameters.draw(number).amplitudes)
        variances = np.exp(2 * log_amplitude)
        total, shares = variances.sum(axis=1), bands.shares(variances)
        of_draws.append((log_amplitude.mean(axis=0), shares, np.log(total[shown]) / 2))
    return [np.array(values) for values in zip(*of_draws, strict=True)]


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
    stored = {
        str(name): np.concatenate(draws.values, dtype=float)
        for name, draws in groups["latent"].data_vars.items()
    }
    z, chosen = stored.pop("z"), spaced(groups["posterior"]["sigma_e"].size, sets)
    del stored["log_amplitude"]
    amplitudes = Amplitudes._make(map(stored.pop, Amplitudes._fields))
    offsets = stored.pop("offsets")
    tabulated = (
        tuple(groups["constant_data"]["own_mean"].values) if "constant_data" in groups else ()
    )
    noise = NoiseParameters(**stored)

    def mean_and_chosen(values: Floats) -> Floats:
        return np.concatenate([values.mean(axis=0, keepdims=True), values[chosen]])

    parameters = Parameters(
        Amplitudes._make(map(mean_and_chosen, amplitudes)),
        noise.map(mean_and_chosen),
        mean_and_chosen(offsets[:, : offsets.shape[1] - len(tabulated)]),
    )
    own_mean = interpolated(tabulated[0], data.rows.vectors) if tabulated else None
    draws = Draws(
        parameters=parameters,
        noise=noise,
        offsets=offsets,
        tabulated=tabulated,
        added={},
        latent_mean=split_sites(json.loads(groups["latent"].attrs["sites"]), z.mean(axis=0)),
        frozen=data.first_predictions(parameters.draw(0)._replace(own_mean=own_mean)),
    )

    rows = rows_of(fit)
    plan = Plan(rows, fit.summary["split"], data.model, (), len(fit.samples), chains["seed"])
    store = SampleStore(plan.samples, len(rows), None)
    draw = partial(draw_samples, store=store, seed=plan.seed, executor=executor, progress=progress)
    result = outcome(plan, data, draws, draw, partial(in_batches, executor=executor))
    summary = {
        **fit.summary,
        **chains,
        **result.summary,
        "means": mean_summary(fit.summary.get("means", []), data, draws),
        "numpyro_model": _function_summary(groups["posterior"]),
        "format_version": FORMAT_VERSION,
        "settings": fit.summary["settings"] | {"model": model_to_dict(data.model)},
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
