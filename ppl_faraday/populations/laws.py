"""Laws for the width of φ_e. Each samples its parameters, and returns every source's σ_e."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog.covariates import column_names, possible
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError

Columns = Mapping[str, Any]
WidthLaw = Callable[[Columns], Any]

#: The scale of the half-Cauchy prior of every width, in rad/m². It is flat near zero, so an upper
#: limit is the likelihood's, and its tail reaches the widths of FRBs.
WIDTH_SCALE = 10.0

#: The prior spread of a power's index.
INDEX_SPREAD = 2.0

#: DEFROST's units of luminosity, in W/Hz, and of distance, in Mpc.
LUMINOSITY, DISTANCE = 1e27, 5000.0

#: The priors of its indices: a about 0, and γ about −4, where every Mpc adds the same variance.
LUMINOSITY_SPREAD, GAMMA, GAMMA_SPREAD = 1.0, -4.0, 3.0

_PATH_NODES = 12  # of a smooth integrand

_TRIALS = 8  # draws from the prior; a row that fails in all of them always will

#: The sites beside the law's, which a user's law cannot name.
OWN_SITES = (
    "rm",
    "offset",
    "foreground_level",
    "foreground_slope",
    "student_dof",
    "error_scale",
    "outlier_logits",
    "outlier_share",
)


def _width(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.HalfCauchy(WIDTH_SCALE).expand(shape))


@dataclass(frozen=True)
class GroupLaw:
    """A width for each of `count` groups."""

    count: int

    def __call__(self, columns: Columns) -> Any:
        return _width("sigma_e", self.count)[columns["group"]]


def power_law(columns: Columns) -> Any:
    """σ_e = σ_0 x^index."""
    index = numpyro.sample("index", dist.Normal(0, INDEX_SPREAD))
    return _width("sigma_0") * jnp.exp(index * columns["log_x"])


def defrost_law(columns: Columns) -> Any:
    """σ_e² = σ_int² (L/L_0)^a (1 + z)^−4 + σ_env² ∫ (1 + z′)^(4 + γ) dχ / D_0."""
    intrinsic = _width("sigma_int") ** 2 * columns["dilution"]
    if "log_luminosity" in columns:
        index = numpyro.sample("luminosity_index", dist.Normal(0, LUMINOSITY_SPREAD))
        intrinsic *= jnp.exp(index * columns["log_luminosity"])
    gamma = numpyro.sample("gamma", dist.Normal(GAMMA, GAMMA_SPREAD))
    path = jnp.sum(columns["path"] * jnp.exp((4 + gamma) * columns["log_stretch"]), axis=0)
    return jnp.sqrt(intrinsic + _width("sigma_env") ** 2 * path)


def defrost_columns(z: Floats, luminosity: Floats | None, cosmology: Any) -> dict[str, Floats]:
    """What `defrost_law` takes. The integral is Gauss–Legendre's in log(1 + z′)."""
    nodes, weights = np.polynomial.legendre.leggauss(_PATH_NODES)
    log_stretch = np.outer(nodes + 1, np.log1p(z) / 2)
    slope = cosmology.hubble_distance.to_value("Mpc") * cosmology.inv_efunc(np.expm1(log_stretch))
    path = np.outer(weights, np.log1p(z) / 2) * np.exp(log_stretch) * slope / DISTANCE
    columns = {"dilution": (1 + z) ** -4, "log_stretch": log_stretch, "path": path}
    if luminosity is not None:
        columns["log_luminosity"] = np.log(luminosity / LUMINOSITY)
    return columns


class SampleColumns(Mapping[str, np.ndarray]):
    """The columns as NumPy arrays. It remembers those that were asked for."""

    def __init__(self, rows: Catalog) -> None:
        self.rows, self.used = rows, dict[str, np.ma.MaskedArray]()

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.used:
            self.used[name] = possible(self.rows, name)
        values = self.used[name]
        if values.dtype.kind == "f":
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values.data, values.dtype.newbyteorder("="))

    def __contains__(self, name: object) -> bool:
        return str(name).lower() in column_names(self.rows)

    def __iter__(self) -> Iterator[str]:
        return iter(column_names(self.rows).values())

    def __len__(self) -> int:
        return len(column_names(self.rows))


@dataclass(frozen=True, eq=False)
class UserLaw:
    """The function with its columns bound, so that it can use NumPy and text on them."""

    function: Callable[[Columns], Any]
    columns: SampleColumns

    def __call__(self, _: Columns) -> Any:
        return self.function(self.columns)

    def tried(self, seed: int) -> np.ndarray:
        """Each row's width and mean at one draw from the prior; shape (2, rows)."""
        with np.errstate(all="ignore"), handlers.trace() as trace, handlers.seed(rng_seed=seed):
            found = self({})
        if taken := trace.keys() & {*OWN_SITES, "group_sigma_e", "excess_variance"}:
            raise InputError(f"the law names a site {min(taken)!r}, which is taken. Rename it.")
        size, parts = len(self.columns.rows), found if isinstance(found, tuple) else (found, 0)
        try:
            width, mean = (np.broadcast_to(np.asarray(x) + 0.0, size) for x in parts)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the law must return sigma_e, or the pair (sigma_e, mean): each one number, or "
                f"one for each of the {size} rows."
            ) from error
        return np.array([width, mean])

    def impossible(self) -> Mask:
        """Rows that never get a usable width or mean, as with the root of a negative number."""
        trials = np.array([self.tried(seed) for seed in range(_TRIALS)])
        broken = ~np.isfinite(trials).all(axis=1)
        return broken.any(axis=0) & np.all(broken | (trials[:, 0] == 0), axis=0)
