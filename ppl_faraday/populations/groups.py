"""The groups of a population's posterior.nc, from the chains' draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ppl_faraday._stats import HIGH, LOW, Stream, spaced
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.covariates import Grouping
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.mcmc.chains import REPLICATES, SAMPLE_DIMS, STATISTICS
from ppl_faraday.populations.laws import GroupLaw
from ppl_faraday.populations.nuts import Described, PopulationTarget, describe, described
from ppl_faraday.resources import thread_map

#: The most values of the log likelihood. Beyond that, it is kept for evenly spaced draws.
MOST_LIKELIHOODS = 50_000_000

_FEWEST_BINNED = 5  # sources; with fewer, a flat prior leaves no useful interval
_INTERVAL = LOW, 0.5, HIGH
_SURE = 1e-9  # a probability is kept this far from 0 and 1, so that its score is finite

#: A bin's factor is sought among these, and then in so many steps wherever its likelihood is over
#: this share of the largest.
_FACTORS, _STEPS, _LIKELY = np.append(0, np.geomspace(0.01, 1000, 36)), 80, 1e-4


class Layout(NamedTuple):
    """The sources in the problem's order; the fields are those of a `Sample`."""

    rows: Catalog
    place: Ints
    groups: Grouping
    control: int
    shown: Grouping
    axis: Floats | None
    in_fit: Mask


def _rms(width: Floats, groups: Grouping) -> Floats:
    return np.sqrt(np.bincount(groups.of_row, width**2) / np.bincount(groups.of_row))


def _parameters(found: Described, layout: Layout) -> dict[str, Floats]:
    widths = _rms(found.width, layout.groups)
    excess = np.delete(widths**2 - widths[layout.control] ** 2, layout.control)
    derived = {"group_sigma_e": widths} | ({"excess_variance": excess} if len(excess) else {})
    return {name: np.array(value) for name, value in found.sites.items()} | derived


def _stacked(draws: list[dict[str, Any]]) -> dict[str, Floats]:
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def parameter_draws(target: PopulationTarget, layout: Layout, z: Floats) -> dict[str, Floats]:
    """The sites and each group's σ_e, at each row of `z`."""
    return _stacked([_parameters(found, layout) for found in described(target, z)])


def _labelled(
    values: dict[str, Floats], first: tuple[str, str], layout: Layout, own: tuple[str, ...]
) -> xr.Dataset:
    """Draws as a dataset, in which the `own` sites have an entry for each group."""
    names, rows = layout.groups.names, layout.rows
    assert rows.vip is not None
    labels = {
        "group": names,
        "compared": [name for index, name in enumerate(names) if index != layout.control],
        "catalog": np.unique(rows.catalog[~rows.vip]),
    }
    dims = dict.fromkeys((*own, "group_sigma_e"), "group")
    dims |= {"excess_variance": "compared", "error_scale": "catalog"}
    variables = {}
    for name, draws in values.items():
        if name == "offset" and name not in own:
            draws = draws[..., 0]
        rest = [dims[name]] if name in dims else [f"{name}_dim_{i}" for i in range(draws.ndim - 2)]
        variables[name] = ((*first, *rest), draws)
    data = xr.Dataset(variables)
    return data.assign_coords(
        {dim: labels.get(str(dim), range(n)) for dim, n in data.sizes.items()}
    )


def _own_sites(target: PopulationTarget) -> tuple[str, ...]:
    return ("sigma_e", "offset") if isinstance(target.problem.law, GroupLaw) else ()


def population_groups(
    target: PopulationTarget,
    layout: Layout,
    draws: dict[str, np.ndarray],
    prior: dict[str, Floats],
    seed: int,
    attrs: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """Everything but the check by latitude. Sources come in input order."""
    rows, back, (chains, length, _) = layout.rows, np.argsort(layout.place), draws["z"].shape
    kept = spaced(length, MOST_LIKELIHOODS // (len(rows) * chains))
    repeats = spaced(length, REPLICATES // chains)
    likelihood = np.empty((chains, len(kept), len(rows)), np.float32)
    replicates = np.empty((chains, len(repeats), len(rows)), np.float32)
    law, sums = (
        np.empty((chains, length, len(layout.shown.names))),
        np.zeros((chains, 4, len(rows))),
    )

    def complete(chain: int) -> dict[str, Floats]:
        rng, parameters = Stream.REPLICATES.rng(seed, chain), []
        for draw, found in enumerate(described(target, draws["z"][chain])):
            parameters.append(_parameters(found, layout))
            law[chain, draw] = _rms(found.width, layout.shown)
            likelihood[chain, kept == draw] = found.log_likelihood[back]
            if draw in repeats:
                mean, whole = found.mean + found.centre, found.scatter.widened(found.variance)
                replicates[chain, repeats == draw] = (mean + whole.draw(rng))[back]
                below = (1 + np.sign(rows.rm - mean) * whole.within(rows.rm - mean)) / 2
                sums[chain] += [found.mean, found.variance, np.abs(found.width), below]
        return _stacked(parameters)

    values, own = _stacked(thread_map(complete, range(chains))), _own_sites(target)
    mean, variance, width, below = sums.sum(axis=0) / (chains * len(repeats))
    columns = {
        **{name: getattr(rows, name) for name in (*ROW_FIELDS, "vip")},
        "in_fit": layout.in_fit,
        "group": np.array(layout.groups.names)[layout.groups.of_row],
        "phi": mean,
        "phi_std": np.sqrt(variance),
        "sigma_e": width,
        "normal_score": ndtri(np.clip(below, _SURE, 1 - _SURE)),
    }
    steps, source = {"chain": range(chains), "draw": range(length)}, {"source": range(len(rows))}
    by_source, dropped = (*SAMPLE_DIMS, "source"), rows.dropped
    groups = {
        "posterior": _labelled(values, SAMPLE_DIMS, layout, own).assign_attrs(attrs),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, draws[name]) for name in STATISTICS}, steps
        ),
        "prior": _labelled({name: x[None] for name, x in prior.items()}, SAMPLE_DIMS, layout, own),
        "log_likelihood": xr.Dataset(
            {"rm": (by_source, likelihood)}, steps | source | {"draw": kept}
        ),
        "observed_data": xr.Dataset({"rm": ("source", rows.rm[back])}, source),
        "posterior_predictive": xr.Dataset(
            {"rm": (by_source, replicates)}, steps | source | {"draw": repeats}
        ),
        "sources": xr.Dataset({name: ("source", x[back]) for name, x in columns.items()}, source),
        "binned": _binned(describe(target, np.median(draws["z"], axis=(0, 1))), layout, law),
    }
    if len(dropped):
        left_out = {name: ("entry", np.asarray(dropped[name])) for name in dropped.colnames}
        groups["left_out"] = xr.Dataset(left_out)
    return groups


def _binned(central: Described, layout: Layout, law: Floats) -> xr.Dataset:
    """The law's σ_e in each bin, and what that bin's sources alone ask for."""
    bins, residual = layout.shown, layout.rows.rm - central.mean - central.centre
    own = central.tails * central.width**2
    rest = np.maximum(central.scatter.variance - own, 0) + central.variance
    members = [bins.of_row == index for index in range(len(bins.names))]
    factors = np.array(
        [
            _factor(
                own[:, rows], rest[:, rows], central.scatter.log_weight[:, rows], residual[rows]
            )
            for rows in members
        ]
    )
    variables: dict[str, Any] = {
        "n": ("bin", np.bincount(bins.of_row)),
        "law": ((*SAMPLE_DIMS, "bin"), law),
        "data": (("bin", "quantile"), factors * _rms(central.width, bins)[:, None]),
    }
    if layout.axis is not None:
        variables["x"] = ("bin", [np.median(layout.axis[rows]) for rows in members])
    return xr.Dataset(variables, {"bin": bins.names, "quantile": list(_INTERVAL)})


def _factor(own: Floats, rest: Floats, log_weight: Floats, residual: Floats) -> Floats:
    """The 68% interval and median of a factor on some sources' widths, under a flat prior."""
    if len(residual) < _FEWEST_BINNED:
        return np.full(len(_INTERVAL), np.nan)

    def likelihood(factors: Floats) -> Floats:
        logs = [
            ScaleMixture(f**2 * own + rest, log_weight).log_density(residual).sum() for f in factors
        ]
        return np.exp(logs - np.max(logs))

    near = np.flatnonzero(likelihood(_FACTORS) > _LIKELY)
    low, high = _FACTORS.take([near[0] - 1, near[-1] + 1], mode="clip")
    edges = np.linspace(low, high, _STEPS + 1)
    below = np.append(0, np.cumsum(likelihood((edges[1:] + edges[:-1]) / 2)))
    return np.interp(_INTERVAL, below / below[-1], edges)


def latitude_group(
    target: PopulationTarget, layout: Layout, bands: Grouping, draws: list[dict[str, Floats]]
) -> xr.Dataset:
    """The draws that each band of |b| gives alone, and how many of each group's sources it has."""
    data = _labelled(_stacked(draws), ("band", "draw"), layout, _own_sites(target))
    counts = np.zeros((len(bands.names), len(layout.groups.names)), int)
    np.add.at(counts, (bands.of_row, layout.groups.of_row), 1)
    return data.assign(group_size=(("band", "group"), counts)).assign_coords(band=bands.names)
