"""ArviZ's containers, diagnostics and plots, behind one interface for its versions 0.23 and 1.x.

The rest of the package holds a posterior as `Groups`: xarray Datasets under ArviZ's names for them.
"""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr
from matplotlib.figure import Figure


def _import_arviz() -> Any:
    """Import ArviZ quietly, even if the user's cache cannot be written.

    0.23 announces 1.0 once a day, and fails if it cannot note the date in that cache.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:
            with TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
                return import_module("arviz")


az = _import_arviz()
LEGACY = az.__version__.startswith("0.")

Groups = Mapping[str, xr.Dataset]


def container(groups: Groups) -> Any:
    """What ArviZ's functions take: an InferenceData in 0.23, and a DataTree in 1.x."""
    named: dict[str, Any] = dict(groups)
    return az.InferenceData(**named) if LEGACY else xr.DataTree.from_dict(named)


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    """The inverse of `container`. Anything else has no groups."""
    if isinstance(data, xr.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()}
    return dict(data.items()) if LEGACY and isinstance(data, az.InferenceData) else {}


def _several_chains(draws: xr.DataArray) -> np.ndarray:
    """The draws, with a lone chain cut in two: ArviZ needs chains to compare."""
    values = draws.to_numpy().astype(float)
    if len(values) > 1:
        return values
    return np.array(np.split(values[0, : values.shape[1] // 2 * 2], 2))


def convergence(draws: xr.DataArray, *, tail: bool = True) -> dict[str, np.ndarray]:
    """The rank-normalised R-hat, and the bulk and `tail` ESS, of every entry of a variable.

    Args:
        draws: shape (chains, draws, ...).

    Returns:
        "rhat", "ess_bulk" and "ess_tail", each flattened to shape (entries,).
    """
    values = _several_chains(draws)
    values = values.reshape(*values.shape[:2], -1)
    data = container({"posterior": xr.Dataset({"x": (("chain", "draw", "entry"), values)})})
    quantiles: dict[str, Any] = {} if LEGACY else {"prob": (0.05, 0.95)}  # those of 0.23
    with np.errstate(invalid="ignore", divide="ignore"):
        results = {"rhat": az.rhat(data), "ess_bulk": az.ess(data, method="bulk")}
        if tail:
            results["ess_tail"] = az.ess(data, method="tail", **quantiles)
    return {name: np.asarray(result["x"]) for name, result in results.items()}


def bfmi(stats: xr.Dataset) -> np.ndarray:
    """Each chain's Bayesian fraction of missing information."""
    result: Any = az.bfmi(container({"sample_stats": stats}))
    return np.asarray(result if LEGACY else result["energy"])


@contextmanager
def _outside_pyplot() -> Iterator[None]:
    """Close the figures that ArviZ opens through pyplot, which would keep them for ever."""
    import matplotlib.pyplot as plt

    before = set(plt.get_fignums())
    try:
        yield
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def _plot(name: str, groups: Groups, size: tuple[float, float], **options: Any) -> Figure:
    """The figure of ArviZ's plotting function `name`, with a `size` in inches."""
    with _outside_pyplot():
        if LEGACY:
            axes = getattr(az, name)(container(groups), figsize=size, **options)
            figure = np.ravel(axes)[0].figure
            figure.set_layout_engine("constrained")
            return figure
        layout = {"figsize": size, "layout": "constrained"}
        plots = getattr(az, name)(
            container(groups), backend="matplotlib", figure_kwargs=layout, **options
        )
        return plots.viz["figure"].item()


def plot_rank(posterior: xr.Dataset) -> Figure:
    """Rank plots of scalar variables: histograms in 0.23, and ECDF differences in 1.x."""
    chains = {name: (("chain", "draw"), _several_chains(x)) for name, x in posterior.items()}
    count, (number, length) = len(chains), next(iter(chains.values()))[1].shape
    posterior = xr.Dataset(chains, {"chain": np.arange(number), "draw": np.arange(length)})
    options = {"grid": (1, count)} if LEGACY else {"col_wrap": count}
    return _plot("plot_rank", {"posterior": posterior}, (12, 3.4), **options)


def plot_energy(stats: xr.Dataset) -> Figure:
    """The marginal energy against the energy transitions."""
    options = {"textsize": 10} if LEGACY else {}
    return _plot("plot_energy", {"sample_stats": stats}, (6 if LEGACY else 8, 3.8), **options)


def plot_predictive(observed: xr.Dataset, replicated: xr.Dataset) -> Figure:
    """Each variable's distribution in the data and in replicates."""
    groups = {"observed_data": observed, "posterior_predictive": replicated}
    # More curves than this would hide the data.
    count = min(50, replicated.sizes["chain"] * replicated.sizes["draw"])
    if LEGACY:
        options = {"num_pp_samples": count, "random_seed": 0, "mean": False, "textsize": 10}
        return _plot("plot_ppc", groups, (12, 3.8), **options)
    return _plot("plot_ppc_dist", groups, (12, 3.8), num_samples=count, kind="kde")
