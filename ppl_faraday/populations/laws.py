"""Laws for the width σ_e of the extragalactic RMs in a population.

A law is a piece of a NumPyro model. It takes the sample's columns, samples its parameters from
their priors, and returns σ_e in rad/m² for every source. The built-in laws come first. `UserLaw`
wraps a user's function, and finds out which columns and rows that can use.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from ppl_faraday._types import Floats, Mask
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.errors import InputError

Columns = Mapping[str, Any]
WidthLaw = Callable[[Columns], Any]

#: The scale of the half-Cauchy prior of a width, in rad/m². It is flat near zero, so an upper
#: limit is the likelihood's, and its tail reaches the widths of FRBs.
WIDTH_SCALE = 10.0

#: The prior spread of a power's index.
INDEX_SPREAD = 2.0

#: DEFROST's units of luminosity, in W/Hz, and of distance, in Mpc.
LUMINOSITY, DISTANCE = 1e27, 5000.0

#: The priors of its indices: a about 0, and γ about −4, where every Mpc adds the same variance.
LUMINOSITY_SPREAD, GAMMA, GAMMA_SPREAD = 1.0, -4.0, 3.0

#: The priors of the β model are log-normal. These are the medians and the log spreads of the core
#: radius, as a share of a stack's last edge, and of β.
CORE, BETA = (0.1, 1.0), (2 / 3, 0.4)

#: The sites beside the law's, which a user's law cannot name.
OWN_SITES = (
    "rm",
    "offset",
    "zero_point",
    "adjust_index",
    "foreground_level",
    "foreground_slope",
    "student_dof",
    "own_share",
    "error_scale",
    "outlier_logits",
    "outlier_share",
)


def _width(name: str) -> Any:
    """Sample a width from the half-Cauchy prior."""
    return numpyro.sample(name, dist.HalfCauchy(WIDTH_SCALE))


class GroupWidths(dist.Distribution):
    """The prior of several groups' widths: one is half-Cauchy, and it is not known which.

    The foreground's smallest scales add one uncertain variance to every group. A prior that is flat
    in a width favours a small variance, so one such prior for each group would pull them all down,
    the more the more groups there are. So the other widths are flat in their variance, out to the
    same scale s. With the half-Cauchy density h(σ) = 2 s / (π (s² + σ²)),

        p(σ_1, …, σ_n) = (1 / n) Σ_j h(σ_j) Π_{g≠j} f(σ_g),    f(σ) = s σ / (s² + σ²)^(3/2).
    """

    support = dist.constraints.independent(dist.constraints.positive, 1)

    def __init__(self, count: int) -> None:
        super().__init__(event_shape=(count,))

    def log_prob(self, value: Any) -> Any:
        """log p, for widths along a last axis."""
        log_h = dist.HalfCauchy(WIDTH_SCALE).log_prob(value)
        log_f = jnp.log(WIDTH_SCALE * value) - 1.5 * jnp.log(WIDTH_SCALE**2 + value**2)
        return log_f.sum(axis=-1) + jax.nn.logsumexp(log_h - log_f, -1, 1 / self.event_shape[0])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        """Draw the widths, through the inverses of their distribution functions."""
        for_share, for_choice = jax.random.uniform(key, (2, *sample_shape, *self.event_shape))
        is_chosen = for_choice == for_choice.max(axis=-1, keepdims=True)
        of_h = jnp.tan(np.pi / 2 * for_share)
        of_f = jnp.sqrt((1 - for_share) ** -2 - 1)
        return WIDTH_SCALE * jnp.where(is_chosen, of_h, of_f)


@dataclass(frozen=True)
class GroupLaw:
    """A free σ_e for each of `count` groups. The column `group` numbers each source's, from 0."""

    count: int

    def __call__(self, columns: Columns) -> Any:
        return numpyro.sample("sigma_e", GroupWidths(self.count))[columns["group"]]


def power_law(columns: Columns) -> Any:
    """σ_e = σ_0 x^index, where the column `log_x` holds the logarithm of each source's x."""
    index = numpyro.sample("index", dist.Normal(0, INDEX_SPREAD))
    return _width("sigma_0") * jnp.exp(index * columns["log_x"])


def beta_law(columns: Columns) -> Any:
    """The scatter behind gas of the β model, in a tangled field (Felten 1996), over a control's:

        σ_e² = σ_control² + σ_centre² (1 + z)^−4 (1 + r² / r_core²)^(1/2 − 3β).

    The column `distance` holds r, `last_edge` the largest r of a bin, and `dilution` the factor
    (1 + z)^−4 of each source's object. That factor is zero for the control.
    """
    core = dist.LogNormal(jnp.log(CORE[0] * columns["last_edge"]), CORE[1])
    ratio = columns["distance"] / numpyro.sample("core_radius", core)
    beta = numpyro.sample("beta", dist.LogNormal(np.log(BETA[0]), BETA[1]))
    profile = columns["dilution"] * (1 + ratio**2) ** (0.5 - 3 * beta)
    return jnp.sqrt(_width("sigma_control") ** 2 + _width("sigma_centre") ** 2 * profile)


def defrost_law(columns: Columns) -> Any:
    """The law in the code of DEFROST (arXiv:2605.13605): a source's own part, and its path's.

        σ_e² = σ_int² (L/L_0)^a (1 + z)^−4 + σ_env² ∫₀^z (1 + z′)^(4 + γ) dχ / D_0

    L is the luminosity, z the redshift and χ the comoving distance; L_0 and D_0 are `LUMINOSITY`
    and `DISTANCE`. The site of a is `luminosity_index`, and without luminosities that factor is
    left out. `columns` comes from `defrost_columns`.
    """
    intrinsic = _width("sigma_int") ** 2 * columns["dilution"]
    if "log_luminosity" in columns:
        index = numpyro.sample("luminosity_index", dist.Normal(0, LUMINOSITY_SPREAD))
        intrinsic *= jnp.exp(index * columns["log_luminosity"])
    gamma = numpyro.sample("gamma", dist.Normal(GAMMA, GAMMA_SPREAD))
    path = jnp.sum(columns["path"] * jnp.exp((4 + gamma) * columns["log_stretch"]), axis=0)
    return jnp.sqrt(intrinsic + _width("sigma_env") ** 2 * path)


def defrost_columns(z: Floats, luminosity: Floats | None, cosmology: Any) -> dict[str, Floats]:
    """The parts of `defrost_law` that do not depend on its parameters.

    In u = log(1 + z′) the comoving distance has dχ = e^u c du / H(z′). So Gauss–Legendre quadrature
    over u, with nodes u_j and weights w_j between 0 and log(1 + z), gives

        ∫ (1 + z′)^(4 + γ) dχ / D_0 ≈ Σ_j path_j exp((4 + γ) u_j),
        path_j = w_j exp(u_j) c / (H_j D_0).

    Args:
        z, luminosity: shape (sources,); the luminosities are in W/Hz.
        cosmology: one of astropy's.

    Returns:
        `log_stretch` (u) and `path`, of shape (nodes, sources); and `dilution`, (1 + z)^−4, and
        `log_luminosity`, log(L/L_0), of shape (sources,).
    """
    nodes, weights = np.polynomial.legendre.leggauss(12)  # the integrand is smooth
    log_stretch = np.outer(nodes + 1, np.log1p(z) / 2)
    slope = cosmology.hubble_distance.to_value("Mpc") * cosmology.inv_efunc(np.expm1(log_stretch))
    path = np.outer(weights, np.log1p(z) / 2) * np.exp(log_stretch) * slope / DISTANCE
    columns = {"dilution": (1 + z) ** -4, "log_stretch": log_stretch, "path": path}
    if luminosity is not None:
        columns["log_luminosity"] = np.log(luminosity / LUMINOSITY)
    return columns


def uncorrected_luminosity(flux: Floats, z: Floats, cosmology: Any) -> Floats:
    """DEFROST's luminosity in W/Hz: 4π D_L² times the flux density in Jy, with no K-correction."""
    return 4 * np.pi * cosmology.luminosity_distance(z).to_value("m") ** 2 * flux * 1e-26


class SampleColumns(Mapping[str, np.ndarray]):
    """A sample's columns as NumPy arrays, for a user's law. `used` keeps those that it read."""

    def __init__(self, rows: Catalog) -> None:
        self.rows, self.used = rows, dict[str, np.ma.MaskedArray]()

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.used:
            self.used[name] = covariates.column(self.rows, name).values
        values = self.used[name]
        if values.dtype.kind == "f":
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values.data, values.dtype.newbyteorder("="))

    def __contains__(self, name: object) -> bool:
        return covariates.has_column(self.rows, name)

    def __iter__(self) -> Iterator[str]:
        return iter(covariates.column_names(self.rows))

    def __len__(self) -> int:
        return len(covariates.column_names(self.rows))


@dataclass(frozen=True, eq=False)
class UserLaw:
    """A user's law with its columns bound as constants, so that it can use NumPy and text."""

    function: Callable[[Columns], Any]
    columns: SampleColumns

    def __call__(self, _: Columns) -> Any:
        return self.function(self.columns)

    def tried(self, seed: int) -> np.ndarray:
        """Each row's width and mean at one draw from the prior; shape (2, rows)."""
        with np.errstate(all="ignore"), handlers.trace() as trace, handlers.seed(rng_seed=seed):
            returned = self({})
        if taken := trace.keys() & {*OWN_SITES, "group_sigma_e", "excess_variance"}:
            raise InputError(f"the law names a site {min(taken)!r}, which is taken. Rename it.")
        size, parts = (
            len(self.columns.rows),
            returned if isinstance(returned, tuple) else (returned, 0),
        )
        try:
            width, mean = (np.broadcast_to(np.asarray(x) + 0.0, size) for x in parts)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the law must return sigma_e, or the pair (sigma_e, mean): each one number, or "
                f"one for each of the {size} rows."
            ) from error
        return np.array([width, mean])

    def impossible(self) -> Mask:
        """The rows that never get a usable width or mean, as with the root of a negative number.

        A row counts if its values are not finite in one of eight draws from the prior, and each of
        the others also fails or gives a width of zero. Such a row is taken to fail always.
        """
        trials = np.array([self.tried(seed) for seed in range(8)])
        broken = ~np.isfinite(trials).all(axis=1)
        return broken.any(axis=0) & np.all(broken | (trials[:, 0] == 0), axis=0)
