"""The priors of the multiscale model. Their numbers are the fields of `MultiscalePriors`.

Every latent site is standard normal, and the parameters are functions of those sites: the model is
non-centred. Each site declares its `Role`, which is all that the fit knows about it.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import erfc
from scipy.special import logit

from ppl_faraday._types import Floats
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.multiscale.parts.amplitude import LATITUDE_KNOTS, LAYER_BANDS, ORDERS, Amplitudes
from ppl_faraday.multiscale.parts.noise import NO_WIDTH, NoiseParameters
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem
from ppl_faraday.settings.priors import LARGEST_OUTLIER_SHARES, MultiscalePriors

#: So many of the last steps between bands must fall, and their limit is rounded over this range.
_FALLING_STEPS, _ROUNDING = 2, 0.1

#: The most that a step of the fit may change the log of a scale. The data can fix what it
#: multiplies so well that their curvature holds only near the present scale.
_SCALE_STRIDE = 0.4


class Role(IntEnum):
    """What a latent site does. `optimiser.py` says why each kind is treated as it is."""

    AMPLITUDE = 0  #: it sets the bands' amplitudes, or the offsets
    NOISE = 1  #: it sets the distribution of φ_e or of the noise, or a user's function added it
    SCALE = 2  #: it multiplies other latent sites


class Hints(NamedTuple):
    """What a latent site tells the fit, as `infer["hints"]`.

    Attributes:
        one_for_each: "catalog", "kind", "template", "mean", "knot" or "tile", if its first axis
            runs over those.
        stride: the most that a step of the fit may move it, in widths of its prior.
    """

    role: Role
    one_for_each: str | None = None
    stride: float = np.inf


def _normal(name: str, role: Role, *shape: int, **hints: Any) -> Any:
    """A latent site of standard normal numbers, called `name`_raw, with any further `Hints`."""
    if 0 in shape:
        return jnp.zeros(shape)
    prior = dist.Normal().expand(shape).to_event(len(shape))
    value = numpyro.sample(f"{name}_raw", prior, infer={"hints": Hints(role, **hints)})
    return jnp.asarray(value)


def _log_scatter(name: str, median: float, priors: MultiscalePriors, *shape: int) -> Any:
    """The log of some offsets' scale, which is log-normal. A `shape` runs over the groups."""
    stride = _SCALE_STRIDE / priors.scatter_spread
    hints = Hints(Role.SCALE, "catalog" if shape else None, stride)
    prior = dist.Normal().expand(shape).to_event(len(shape))
    raw = numpyro.sample(f"{name}_raw", prior, infer={"hints": hints})
    return np.log(median) + priors.scatter_spread * jnp.asarray(raw)


def _scaled(name: str, log_scale: Any, one_for_each: str) -> Any:
    """Values with these standard deviations. The site passes those on, as `infer["log_scale"]`."""
    if not len(log_scale):
        return log_scale
    infer = {"hints": Hints(Role.AMPLITUDE, one_for_each), "log_scale": log_scale}
    prior = dist.Normal().expand(log_scale.shape).to_event(1)
    return jnp.exp(log_scale) * numpyro.sample(f"{name}_raw", prior, infer=infer)


def _for_each_catalog(name: str, problem: MultiscaleProblem, *shape: int) -> Any:
    """A standard normal number for each group of rows; shape (groups, *shape)."""
    return _normal(name, Role.NOISE, len(problem.kind), *shape, one_for_each="catalog")


def _for_each_kind(name: str, problem: MultiscaleProblem) -> Any:
    """The same, but the groups that see one kind of source share their number."""
    kinds = len(problem.best_of_kind)
    return _normal(f"common_{name}", Role.NOISE, kinds, one_for_each="kind")[problem.kind]


def _pooled(name: str, spreads: tuple[float, ...], problem: MultiscaleProblem) -> Any:
    """A deviation for each group: its kind's plus its own, with those two `spreads`."""
    common = _for_each_kind(name, problem)
    own = _for_each_catalog(name, problem)
    return spreads[0] * common + spreads[1] * own


def sample_noise(problem: MultiscaleProblem) -> tuple[NoiseParameters, dict[str, Any]]:
    """The parameters of φ_e and the noise, and the deterministic sites that they give.

    The sites have an entry for each catalogue in the fit, and none for the groups after those. A
    value that a user substitutes for one of them takes effect.
    """
    noise, sites, catalogs = _noise_parameters(problem), {}, problem.catalogs
    for name, values in noise.by_name(jnp).items():
        value = values[catalogs]
        sites[name] = numpyro.deterministic(name, value)
        if sites[name] is not value:
            noise = noise.with_value(name, values.at[catalogs].set(sites[name]), jnp)
    return noise, sites


def _noise_parameters(problem: MultiscaleProblem) -> NoiseParameters:
    """Each catalogue's own parameters. Those that its rows cannot measure get no site."""
    shared, priors = problem.model.priors, problem.model.multiscale_priors
    log_sigma_e, log_floor = _log_widths(problem)
    log_error_scale = shared.error_scale_spread * _for_each_catalog("error_scale", problem)

    dof_deviation = extreme_deviation = jnp.zeros(len(problem.kind))
    if problem.heavy:
        dof_deviation = _pooled("dof", priors.dof_spreads, problem)
        extreme_deviation = _pooled("extreme", priors.extreme_spreads, problem)
    log_largest = np.log(priors.largest_extreme_odds)
    log_extreme = np.log(priors.extreme_odds) + extreme_deviation

    own_deviation = correlation_deviation = jnp.zeros(len(problem.kind))
    if len(problem.rows.companions):
        own_deviation = _pooled("own_share", priors.own_spreads, problem)
        correlation_deviation = _for_each_catalog("noise_correlation", problem)
    log_odds = np.log(priors.correlation_odds) + priors.correlation_spread * correlation_deviation

    classes = len(priors.outlier_weights)
    outliers = priors.outlier_spreads[0] * _normal("common_classes", Role.NOISE, classes)
    outliers += priors.outlier_spreads[1] * _for_each_catalog("classes", problem, classes)

    index = _calibrated(
        "polarisation_index",
        problem,
        lambda name: _pooled(name, priors.polarisation_spreads, problem),
    )
    tile_scatter = _calibrated("tile_scatter", problem, partial(_tile_scatter, problem))

    return NoiseParameters(
        log_sigma_e=log_sigma_e,
        log_dof=softplus(np.log(shared.student_dof - 1) + dof_deviation),
        log_extreme=log_largest + log_sigmoid(log_extreme - log_largest),
        log_own_share=log_sigmoid(np.log(priors.own_odds) + own_deviation),
        log_error_scale=jnp.where(problem.untrusted, log_error_scale, 0),
        log_floor=jnp.where(problem.untrusted, log_floor, NO_WIDTH),
        log_noise_correlation=jnp.where(problem.untrusted, log_sigmoid(log_odds), NO_WIDTH),
        log_outlier_shares=log_outlier_shares(outliers, priors),
        polarisation_index=index,
        log_tile_scatter=jnp.log(tile_scatter + np.exp(NO_WIDTH)),
    )


def _calibrated(name: str, problem: MultiscaleProblem, sample: Callable[[str], Any]) -> Any:
    """Each group's held value of a parameter, or else `sample(name)`, if any group needs that."""
    held, fitted = problem.calibration.held[name], problem.calibration.fitted[name]
    if not len(fitted):
        return jnp.asarray(held)
    return jnp.where(jnp.isnan(held), sample(name)[problem.calibration.survey], held)


def _tile_scatter(problem: MultiscaleProblem, name: str) -> Any:
    """The standard deviation of each group's tile offsets, which is log-normal."""
    priors = problem.model.multiscale_priors
    return jnp.exp(_log_scatter(name, priors.tile_scatter, priors, len(problem.kind)))


def sample_offsets(
    problem: MultiscaleProblem, noise: NoiseParameters
) -> tuple[Any, dict[str, Any]]:
    """`Parameters.offsets`, and the deterministic site `zero_point`.

    The zero points are normal about zero, with a standard deviation that is log-normal. It shrinks
    if the catalogues agree, and sets the error of the zero that they have in common. A tile's
    offset is normal too, with its catalogue's `tile_scatter`.
    """
    priors, tile_group = problem.model.multiscale_priors, problem.calibration.tile_group

    def zero_points(name: str) -> Any:
        log_scale = _log_scatter(f"{name}_scatter", priors.zero_point_scatter, priors)
        return _scaled(name, jnp.full(len(problem.kind), log_scale), "catalog")

    zero_point = _calibrated("zero_point", problem, zero_points)
    site = numpyro.deterministic("zero_point", zero_point[problem.catalogs])
    of_tiles = _scaled("tile_offset", noise.log_tile_scatter[tile_group], "tile")
    zero_point = zero_point.at[problem.catalogs].set(site)

    return jnp.concatenate([of_tiles, zero_point, _mean_factors(problem)]), {"zero_point": site}


def _mean_factors(problem: MultiscaleProblem) -> Any:
    """The factors of the `Means`, which are normal: those of the user's maps, and the constant."""
    priors = problem.model.multiscale_priors
    constants = min(1, len(problem.calibration.fitted["zero_point"]))
    given = problem.mean_maps[:, : problem.mean_maps.shape[1] - constants]
    raw = _normal("mean_factor", Role.AMPLITUDE, given.shape[1], one_for_each="mean")
    factors = priors.mean_spread / jnp.sqrt(jnp.mean(given**2, axis=0)) * raw
    constant = priors.constant_spread * _normal("constant_mean", Role.AMPLITUDE, constants)
    return jnp.concatenate([factors, constant])


def log_outlier_shares(deviation: Any, priors: MultiscalePriors) -> Any:
    """The log weights of the unusual classes of noise, which lie along the last axis.

    A class has the weight L o / (1 + o), where L is its largest share. Its odds o are
    exp(deviation) times those of its expected weight.
    """
    log_odds = logit(priors.outlier_weights / LARGEST_OUTLIER_SHARES) + deviation
    return np.log(LARGEST_OUTLIER_SHARES) + log_sigmoid(log_odds)


def outlier_deviations(log_shares: Floats, priors: MultiscalePriors) -> Floats:
    """The inverse of `log_outlier_shares`."""
    found, expected = logit([np.exp(log_shares), priors.outlier_weights] / LARGEST_OUTLIER_SHARES)
    return found - expected


def _log_widths(problem: MultiscaleProblem) -> tuple[Any, Any]:
    """log σ_e and the log floor of each group.

    The extragalactic sky is the same for all catalogues of one kind, so their σ_e lie close to a
    common value. A floor is that value times log(1 + R), where R is log-normal. With a log-normal's
    own tail, a floor would compete with the Galactic amplitude for a catalogue's scatter.

    Without trusted or repeated rows, the data measure only the white scatter √(σ_e² + floor²). So
    the prior is on that of the kind's best catalogue, which keeps the posterior simple. It is a
    half-Cauchy distribution. That is flat near zero, so an upper limit is the likelihood's.
    """
    priors, median = problem.model.multiscale_priors, problem.model.priors.sigma_e
    common_spread, own_spread = priors.white_spreads
    common = _for_each_kind("white", problem)
    own = common + own_spread / common_spread * _for_each_catalog("white", problem)
    log_common = np.log(median) + common_spread * _log_half_cauchy(common)
    log_own = np.log(median) + common_spread * _log_half_cauchy(own)

    log_squared_ratio = priors.floor_ratio_spread * _for_each_catalog("floor_ratio", problem)
    log_ratio = (np.log(priors.floor_ratio) + log_squared_ratio) / 2
    log_floor = log_common + jnp.log(softplus(log_ratio))

    log_white_over_sigma_e = problem.untrusted * softplus(2 * (log_floor - log_own)) / 2
    log_shrinkage = log_white_over_sigma_e[problem.best_of_kind][problem.kind]
    return log_own - log_shrinkage, log_floor - log_shrinkage


def _log_half_cauchy(normal: Any) -> Any:
    """The log of the half-Cauchy's quantile at a normal score, over its own spread of π / 2."""

    def log_sine(score: Any) -> Any:
        return jnp.log(jnp.sin(np.pi / 4 * erfc(-score / np.sqrt(2))))

    return (log_sine(normal) - log_sine(-normal)) / (np.pi / 2)


def sample_amplitudes(problem: MultiscaleProblem) -> tuple[Amplitudes, dict[str, Any]]:
    """The parameters of the bands' amplitudes, and the deterministic sites that they give.

        log a_k(x) = level_k + profile_k(b) + Σ_t c_tk template_t(x) + Σ_l loading_lk layer_l(x).

    The profile is a Matérn-3/2 process in latitude. It and the templates are centred on their
    means over the sources, so that they say nothing about the levels. The first sky field scales
    all bands alike, and the second tilts large bands against small.
    """
    priors, latitudes = problem.model.multiscale_priors, len(LATITUDE_KNOTS)
    level = _band_levels(priors)
    profile = profile_root(priors) @ _by_band("profile", priors, latitudes)
    templates = _by_band("template", priors, len(problem.mean_column) - 1 - latitudes, "template")
    weights = jnp.concatenate([profile, priors.template_spread * templates])
    coefficients = jnp.vstack([level - problem.mean_column[1:] @ weights, weights])

    by_field = np.array([np.ones(BANDS), priors.tilt * np.arange(BANDS) - 1])
    loading = LAYER_BANDS * np.repeat(by_field, len(LAYER_BANDS) // 2, axis=0)
    knots, sites = _knots(problem)
    mean_layers = problem.mean_layer_weights @ knots
    sites["level"] = numpyro.deterministic("level", level + mean_layers @ loading)
    return Amplitudes(coefficients, jnp.asarray(loading), knots), sites


def _band_levels(priors: MultiscalePriors) -> Any:
    """Each band's log amplitude before the sky fields act; shape (bands,).

    The steps from band to band are a random walk that starts at the smallest band, so the levels
    are smooth in k.
    """
    raw = _normal("steps", Role.AMPLITUDE, BANDS - 1)
    steps = np.array(priors.steps) + _step_root(priors) @ raw
    steps = steps.at[-_FALLING_STEPS:].set(falling(steps[-_FALLING_STEPS:], priors))
    level = np.log(priors.level) + priors.level_spread * _normal("level", Role.AMPLITUDE)
    level = level + _levels_of_steps(np.eye(BANDS - 1)) @ steps
    return level.at[-1].add(further_bands(steps[-1]))


def _step_root(priors: MultiscalePriors) -> Floats:
    """A square root of the steps' prior covariance."""
    return np.triu(np.ones((BANDS - 1, BANDS - 1))) * priors.step_spreads


def _levels_of_steps(steps: Floats) -> Floats:
    """Levels from steps along the first axis, with the bands either side of 1° averaging zero."""
    levels = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    return levels - levels[2:4].mean(axis=0)


def _by_band(
    name: str, priors: MultiscalePriors, count: int, one_for_each: str | None = None
) -> Any:
    """Coefficients of about unit variance; shape (count, bands).

    The bands share them, but for small differences that are smooth in k.
    """
    common = _normal(name, Role.AMPLITUDE, count, 1, one_for_each=one_for_each)
    raw = _normal(f"{name}_by_band", Role.AMPLITUDE, count, BANDS - 1, one_for_each=one_for_each)
    return common + priors.band_freedom * raw @ _levels_of_steps(_step_root(priors)).T


def profile_root(priors: MultiscalePriors) -> Floats:
    """The Cholesky factor of the profile's prior covariance at its knots."""
    knots = np.sinh(LATITUDE_KNOTS)
    knots = LATITUDE_KNOTS + priors.profile_stretch * knots / knots.max()
    gap = np.sqrt(3) * np.abs(knots[:, None] - knots) / priors.profile_scale
    return priors.profile_spread * np.linalg.cholesky((1 + gap) * np.exp(-gap))


def falling(steps: Any, priors: MultiscalePriors) -> Any:
    """Steps between bands, held below their limit s₀: s₀ − r softplus((s₀ − step) / r)."""
    limit = priors.shallowest_step
    return limit - _ROUNDING * softplus((limit - steps) / _ROUNDING)


def unlimited(steps: Any, priors: MultiscalePriors) -> Any:
    """The inverse of `falling`. A step near the limit or beyond it gives one at its edge."""
    limit = priors.shallowest_step
    depth = jnp.maximum((limit - steps) / _ROUNDING, np.log(2))
    return limit - _ROUNDING * (depth + jnp.log(-jnp.expm1(-depth)))


def further_bands(step: Any) -> Any:
    """What three more bands, down to 0.5″, add to the last one's log amplitude.

    That is ½ log Σ_j exp(2 j step), for j from 0 to 3. Their variance would otherwise pass for φ_e.
    """
    return jnp.log(jnp.exp(2 * step * np.arange(4)).sum()) / 2


def _knots(problem: MultiscaleProblem) -> tuple[Any, dict[str, Any]]:
    """The two sky fields' values at their knots, and the site `strength` if there are any.

    A knot is normal, with the strength of its field on its grid as the standard deviation.
    """
    priors, order = problem.model.multiscale_priors, problem.knot_order
    if not len(order):
        return jnp.zeros(0), {}
    spreads = priors.strength_spreads
    stride = _SCALE_STRIDE / sum(spreads)
    common = spreads[0] * _normal("common_strength", Role.SCALE, 2, stride=stride)
    by_grid = spreads[1] * _normal("strength", Role.SCALE, len(ORDERS), 2, stride=stride)
    strength = jnp.exp(np.log(priors.strengths) + common + by_grid)
    strength = jnp.broadcast_to(numpyro.deterministic("strength", strength), strength.shape)
    log_scale = jnp.log(strength + np.exp(NO_WIDTH))[order - ORDERS[0], problem.knot_field]
    return _scaled("knots", log_scale, "knot"), {"strength": strength}
