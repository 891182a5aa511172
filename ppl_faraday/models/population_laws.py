"""Laws for the width of φ_e. Each samples its parameters, and returns every source's σ_e."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ppl_faraday._types import Floats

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
