"""The datasets of a population's posterior.nc, from the chains' draws.

ArviZ calls each dataset of that file a group. Beside its usual ones, such as `posterior` and
`log_likelihood`, there are `sources`, `binned`, `left_out`, `latitude`, and `plain` or `adjusted`.
Elsewhere in this module a group is a set of sources whose σ_e is reported.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ppl_faraday._stats import HIGH, LOW, Stream, spaced
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.grouping import Grouping
from ppl_faraday.catalog.table import ROW_FIELDS, Catalog
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.kernels.reporting import Reported, Reporting
from ppl_faraday.mcmc.chains import REPLICATES, SAMPLE_DIMS, STATISTICS
from ppl_faraday.multiscale.parts.likelihood import Row, alone
from ppl_faraday.populations.laws import GroupLaw
from ppl_faraday.populations.model import PopulationLikelihood
from ppl_faraday.populations.posterior import (
    Described,
    PopulationTarget,
    described,
    sites_and_widths,
)
from ppl_faraday.populations.sample import Sample
from ppl_faraday.resources import thread_map

#: The most values of the log likelihood, and of the replicated RMs: 400 MB of each. ArviZ needs
#: them for every draw. So beyond that, they are kept for evenly spaced sources.
MOST_LIKELIHOODS = 100_000_000

_INTERVAL = LOW, 0.5, HIGH  # the quantiles of a 68% interval, with the median between


def _rms(width: Floats, groups: Grouping) -> Floats:
    """The root mean square of the sources' widths within each group; shape (groups,)."""
    return np.sqrt(np.bincount(groups.of_row, width**2) / np.bincount(groups.of_row))


def _parameters(sites: dict[str, Floats], width: Floats, sample: Sample) -> dict[str, Floats]:
    """One draw's sites, and two quantities derived from them.

    `group_sigma_e` is the rms σ_g of the widths in each group, and `excess_variance` is
    σ_g² − σ_control² for each group but the control.
    """
    widths = _rms(width, sample.groups)
    excess = np.delete(widths**2 - widths[sample.control] ** 2, sample.control)
    derived = {"group_sigma_e": widths} | ({"excess_variance": excess} if len(excess) else {})
    return {name: np.array(value) for name, value in sites.items()} | derived


def _stacked(draws: list[dict[str, Any]]) -> dict[str, Floats]:
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def parameter_draws(target: PopulationTarget, sample: Sample, z: Floats) -> dict[str, Floats]:
    """`_parameters` at each row of the sampler's coordinates `z`, stacked on a first axis."""
    return _stacked([_parameters(*draw, sample) for draw in sites_and_widths(target, z)])


def _labelled(
    values: dict[str, Floats], first: tuple[str, str], sample: Sample, by_group: tuple[str, ...]
) -> xr.Dataset:
    """Draws as a dataset whose two leading dimensions are named by `first`.

    The sites in `by_group` have an entry for each group.
    """
    names, rows = sample.groups.names, sample.rows
    assert rows.vip is not None
    labels = {
        "group": names,
        "compared": [name for index, name in enumerate(names) if index != sample.control],
        "catalog": np.unique(rows.catalog[~rows.vip]),
        "column": list(sample.adjustment.pivots),
    }
    dims = dict.fromkeys((*by_group, "group_sigma_e"), "group")
    dims |= {"excess_variance": "compared", "error_scale": "catalog", "adjust_index": "column"}
    if sample.objects is not None:
        dims |= {"offset": "compared", "coherent_share": "compared"}
    variables = {}
    for name, draws in values.items():
        if name == "offset" and name not in dims:
            draws = draws[..., 0]
        rest = [dims[name]] if name in dims else [f"{name}_dim_{i}" for i in range(draws.ndim - 2)]
        variables[name] = ((*first, *rest), draws)
    data = xr.Dataset(variables)
    return data.assign_coords(
        {dim: labels.get(str(dim), range(n)) for dim, n in data.sizes.items()}
    )


def _sites_by_group(target: PopulationTarget) -> tuple[str, ...]:
    return ("sigma_e", "offset") if isinstance(target.problem.law, GroupLaw) else ()


def posterior_draws(target: PopulationTarget, sample: Sample, z: Floats) -> xr.Dataset:
    """The group `posterior`, from the sampler's coordinates of shape (chains, draws, entries)."""
    values = _stacked(thread_map(partial(parameter_draws, target, sample), z))
    return _labelled(values, SAMPLE_DIMS, sample, _sites_by_group(target))


def population_groups(
    target: PopulationTarget,
    sample: Sample,
    draws: dict[str, np.ndarray],
    prior: dict[str, Floats],
    seed: int,
    attrs: dict[str, Any],
) -> dict[str, xr.Dataset]:
    """Every dataset but `latitude`. Sources come in input order.

    `sources` holds means over a hundred evenly spaced draws. Its `normal_score` is
    Φ⁻¹(p), where p is the mean predictive probability of an RM below the observed one, and Φ is the
    standard normal distribution function. If the model holds, the scores are about standard normal.

    Args:
        draws: the sampler's coordinates `z`, shape (chains, draws, coordinates), and statistics.
        prior: `parameter_draws` from the prior.
        attrs: the attributes of `posterior`.
    """
    rows, back = sample.rows, np.argsort(sample.place)
    chains, length, _ = draws["z"].shape
    kept = spaced(len(rows), MOST_LIKELIHOODS // (chains * length))
    averaged = spaced(length, REPLICATES // chains)
    likelihood, replicates = np.empty((2, chains, length, len(kept)), np.float32)
    binned_width = np.empty((chains, length, len(sample.shown.names)))
    sums = np.zeros((chains, 4, len(rows)))

    def complete(chain: int) -> None:
        rng = Stream.REPLICATES.rng(seed, chain)
        for draw, state in enumerate(described(target, draws["z"][chain])):
            binned_width[chain, draw] = _rms(state.parameters.width, sample.shown)
            likelihood[chain, draw] = state.log_likelihood[back[kept]]
            drawn = state.rows.quantile_draw(*rng.random((2, len(rows))))
            replicates[chain, draw] = drawn[back[kept]]
            if draw in averaged:
                below = state.rows.below(rows.rm)
                sums[chain] += [*state.foreground, np.sqrt(state.parameters.variance), below]

    thread_map(complete, range(chains))
    mean, variance, width, below = sums.sum(axis=0) / (chains * len(averaged))
    central = next(described(target, np.median(draws["z"], axis=(0, 1))[None]))
    columns = {
        **{name: getattr(rows, name) for name in (*ROW_FIELDS, "vip")},
        "group": np.array(sample.groups.names)[sample.groups.of_row],
        "phi": mean + target.problem.mean,
        "phi_std": np.sqrt(variance),
        "sigma_e": width,
        "normal_score": ndtri(np.clip(below, 1e-9, 1 - 1e-9)),  # clipped, so that it is finite
    }
    steps = {"chain": range(chains), "draw": range(length)}
    source = {"source": _numbers(rows)[back]}
    inputs: dict[str, Any] = {"source": source["source"][kept]}
    inputs |= {name: ("source", columns[name][back[kept]]) for name in ("file", "row")}
    by_source, dropped = (*SAMPLE_DIMS, "source"), rows.dropped
    statistics = {name: (SAMPLE_DIMS, draws[name]) for name in STATISTICS if name in draws}
    from_prior = {name: values[None] for name, values in prior.items()}
    groups = {
        "posterior": posterior_draws(target, sample, draws["z"]).assign_attrs(attrs),
        "sample_stats": xr.Dataset(statistics, steps),
        "prior": _labelled(from_prior, SAMPLE_DIMS, sample, _sites_by_group(target)),
        "log_likelihood": xr.Dataset({"rm": (by_source, likelihood)}, steps | inputs),
        "observed_data": xr.Dataset({"rm": ("source", rows.rm[back[kept]])}, inputs),
        "posterior_predictive": xr.Dataset({"rm": (by_source, replicates)}, steps | inputs),
        "sources": xr.Dataset({name: ("source", x[back]) for name, x in columns.items()}, source),
        "binned": _binned(target, central, sample, binned_width),
    }
    if len(dropped):
        left_out = {name: ("entry", np.asarray(dropped[name])) for name in dropped.colnames}
        groups["left_out"] = xr.Dataset(left_out)
    return groups


def _numbers(rows: Catalog) -> Ints:
    """Each row's number in the input, counted from 0 and on through the files in their order."""
    names, file = np.unique(rows.file, return_inverse=True)
    sizes = {entry["name"]: entry["rows"] for entry in rows.inputs}
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    numbers = np.array([firsts.get(name, 0) for name in names])[file] + rows.row
    # A catalogue that was built by hand may not tell its rows apart.
    return numbers if len(np.unique(numbers)) == len(numbers) else np.arange(len(numbers))


def _binned(
    target: PopulationTarget, central: Described, sample: Sample, binned_width: Floats
) -> xr.Dataset:
    """A check of the law's shape: its σ_e in each bin, beside what that bin's sources alone give.

    `law` holds the former for every draw. `data` is the 68% interval and median of the latter: the
    bin's rms width at the `central` parameters, times the factor that `_factor` infers.
    """
    bins = sample.shown
    members = [np.flatnonzero(bins.of_row == index) for index in range(len(bins.names))]
    likelihood = PopulationLikelihood(target.problem, central.parameters, NumPyBackend)
    predicted, reporting = central.predicted(target.problem), target.problem.reporting["best"]
    factors = np.array(
        [
            _factor(
                Row(predicted.at(rows), likelihood.scatter(rows)),
                reporting.of_rows(rows),
                sample.rows.rm[rows],
            )
            for rows in members
        ]
    )
    variables: dict[str, Any] = {
        "n": ("bin", np.bincount(bins.of_row)),
        "law": ((*SAMPLE_DIMS, "bin"), binned_width),
        "data": (("bin", "quantile"), factors * _rms(central.parameters.width, bins)[:, None]),
    }
    if sample.axis is not None:
        variables["x"] = ("bin", [np.median(sample.axis[rows]) for rows in members])
    return xr.Dataset(variables, {"bin": bins.names, "quantile": list(_INTERVAL)})


def _factor(row: Row, reporting: Reporting, rm: Floats) -> Floats:
    """The quantiles `_INTERVAL` of a factor f on some sources' widths, with all else held fixed.

    Its prior is flat on f ≥ 0.
    """
    if len(rm) < 5:  # with fewer sources, a flat prior leaves no useful interval
        return np.full(len(_INTERVAL), np.nan)

    def log_likelihood(factor: float) -> float:
        scatter = row.scatter._replace(extragalactic=row.scatter.extragalactic.scaled(factor**2))
        return Reported(alone(Row(row.foreground, scatter)), reporting).log_density(rm).sum()

    def likelihood(factors: Floats) -> Floats:
        logs = np.array([log_likelihood(factor) for factor in factors])
        return np.exp(logs - logs.max())

    # A coarse grid finds where the likelihood matters, and a fine one integrates it there.
    coarse = np.append(0, np.geomspace(0.01, 1000, 36))
    near = np.flatnonzero(likelihood(coarse) > 1e-4)
    low, high = coarse.take([near[0] - 1, near[-1] + 1], mode="clip")
    edges = np.linspace(low, high, 81)
    below = np.append(0, np.cumsum(likelihood((edges[1:] + edges[:-1]) / 2)))
    return np.interp(_INTERVAL, below / below[-1], edges)


def latitude_group(
    target: PopulationTarget, sample: Sample, bands: Grouping, draws: list[dict[str, Floats]]
) -> xr.Dataset:
    """The draws that each band of |b| gives alone, and how many of each group's sources it has."""
    data = _labelled(_stacked(draws), ("band", "draw"), sample, _sites_by_group(target))
    counts = np.zeros((len(bands.names), len(sample.groups.names)), int)
    np.add.at(counts, (bands.of_row, sample.groups.of_row), 1)
    return data.assign(group_size=(("band", "group"), counts)).assign_coords(band=bands.names)
