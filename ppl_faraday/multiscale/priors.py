"""The priors of the multiscale model. Their numbers are the fields of `MultiscalePriors`.

Every latent site is standard normal, and the parameters are functions of those sites: the model is
non-centred. Each site declares its `Role`, which is all that the fit knows about it.
"""

from enum import Flag, auto
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import softplus

from ppl_faraday._types import Floats
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.multiscale.amplitude import LATITUDE_KNOTS, LAYER_BANDS, LAYERS, ORDERS, Amplitudes
from ppl_faraday.multiscale.noise import NO_WIDTH, NOISE_ADDED, NOISE_FACTORS, NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem
from ppl_faraday.settings.priors import MultiscalePriors


class Role(Flag):
    """What a latent site does. `guide.py` says why each kind is treated as it is."""

    LEVEL = auto()  #: the level of all bands together
    STEPS = auto()  #: the steps from each band to the next
    PATTERN = auto()  #: how the amplitudes vary over the sky
    WHITE = auto()  #: each catalogue's deviation from the common scatter
    OUTLIERS = auto()  #: the weights of the unusual classes of noise, along the last axis
    NOISE = auto()  #: any other parameter of φ_e or the noise
    ADDED = auto()  #: a site that a user's function adds
    SCALE = auto()  #: it multiplies other latent sites

    AMPLITUDE = LEVEL | STEPS | PATTERN
    AT_MODE = WHITE | OUTLIERS | NOISE | ADDED


class Hints(NamedTuple):
    """What a latent site tells the fit, as `infer["hints"]`.

    Attributes:
        one_for_each: "catalog", "template" or "knot", if that is what its first axis runs over.
    """

    role: Role
    one_for_each: str | None = None


def _normal(name: str, role: Role, *shape: int, one_for_each: str | None = None) -> Any:
    """A latent site of standard normal numbers."""
    if 0 in shape:
        return jnp.zeros(shape)
    prior = dist.Normal().expand(shape).to_event(len(shape))
    return numpyro.sample(f"{name}_raw", prior, infer={"hints": Hints(role, one_for_each)})


def _pooled(
    name: str, spreads: tuple[float, ...], catalogs: int, *shape: int, role: Role = Role.NOISE
) -> Any:
    """A deviation for each catalogue: one that all share, plus its own, of those two `spreads`."""
    common = _normal(f"common_{name}", role, *shape)
    each = _normal(name, role, catalogs, *shape, one_for_each="catalog")
    return spreads[0] * common + spreads[1] * each


def _by_kind(name: str, spread: float, problem: MultiscaleProblem) -> Any:
    """How far the low-frequency catalogues lie from the others together; shape (groups,)."""
    offsets = jnp.zeros(len(problem.has_floor))
    if not len(problem.low_frequency):
        return offsets
    difference = spread * _normal(f"low_frequency_{name}", Role.NOISE)
    return offsets.at[problem.low_frequency].set(difference)


def sample_amplitudes(problem: MultiscaleProblem) -> tuple[Amplitudes, dict[str, Any]]:
    """The parameters of the bands' amplitudes, and the deterministic sites that they give.

        log a_k(x) = level_k + profile_k(b) + Σ_t c_tk template_t(x) + Σ_l loading_lk layer_l(x).

    The profile is a Matérn-3/2 process in latitude. It and the templates are centred on their
    means over the sources, so that they say nothing about the levels.
    """
    priors, knots = problem.model.multiscale_priors, len(LATITUDE_KNOTS)
    level = _band_levels(priors)
    profile = _profile_root(priors) @ _by_band("profile", priors, knots)
    templates = _by_band("template", priors, len(problem.mean_column) - 1 - knots, "template")
    weights = jnp.concatenate([profile, priors.template_spread * templates])
    coefficients = jnp.vstack([level - problem.mean_column[1:] @ weights, weights])
    loading, knot_values, sites = _sky_fields(problem)
    mean_layers = problem.mean_layer_weights @ knot_values
    sites["level"] = numpyro.deterministic("level", level + mean_layers @ loading)
    return Amplitudes(coefficients, loading, knot_values), sites


def _band_levels(priors: MultiscalePriors) -> Any:
    """Each band's log amplitude before the sky fields act; shape (bands,).

    The steps from band to band are a random walk that starts at the smallest band, so the levels
    are smooth in k.
    """
    steps = np.array(priors.steps) + _step_root(priors) @ _normal("steps", Role.STEPS, BANDS - 1)
    falls = np.arange(BANDS - 1) >= priors.first_falling_step
    steps = jnp.where(falls, falling(steps, priors), steps)
    level = np.log(priors.level) + priors.level_spread * _normal("level", Role.LEVEL)
    level = level + _levels_of_steps(np.eye(BANDS - 1)) @ steps
    return level.at[-1].add(further_bands(steps[-1], priors))


def _step_root(priors: MultiscalePriors) -> Floats:
    """A square root of the steps' prior covariance."""
    return np.triu(np.ones((BANDS - 1, BANDS - 1))) * priors.step_spreads


def _levels_of_steps(steps: Floats) -> Floats:
    """Levels from steps along the first axis, with the bands either side of 1° averaging zero."""
    levels = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    return levels - levels[2:4].mean(axis=0)


def _band_differences(raw: Any, priors: MultiscalePriors) -> Any:
    """Small differences between the bands, smooth in k, from `raw` of shape (..., bands − 1)."""
    return priors.band_freedom * raw @ _levels_of_steps(_step_root(priors)).T


def _by_band(
    name: str, priors: MultiscalePriors, count: int, one_for_each: str | None = None
) -> Any:
    """Coefficients of about unit variance that the bands mostly share; shape (count, bands)."""
    common = _normal(name, Role.PATTERN, count, 1, one_for_each=one_for_each)
    raw = _normal(f"{name}_by_band", Role.PATTERN, count, BANDS - 1, one_for_each=one_for_each)
    return common + _band_differences(raw, priors)


def _profile_root(priors: MultiscalePriors) -> Floats:
    """The Cholesky factor of the profile's prior covariance at its knots."""
    knots = np.sinh(LATITUDE_KNOTS)
    knots = LATITUDE_KNOTS + priors.profile_stretch * knots / knots.max()
    gap = np.sqrt(3) * np.abs(knots[:, None] - knots) / priors.profile_scale
    return priors.profile_spread * np.linalg.cholesky((1 + gap) * np.exp(-gap))


def falling(steps: Any, priors: MultiscalePriors) -> Any:
    """Steps between bands, held below their limit s₀: s₀ − r softplus((s₀ − step) / r)."""
    limit, rounding = priors.shallowest_step, priors.step_rounding
    return limit - rounding * softplus((limit - steps) / rounding)


def unlimited(steps: Any, priors: MultiscalePriors) -> Any:
    """The inverse of `falling`. A step near the limit or beyond it gives one at its edge."""
    limit, rounding = priors.shallowest_step, priors.step_rounding
    depth = jnp.maximum((limit - steps) / rounding, np.log(2))
    return limit - rounding * (depth + jnp.log(-jnp.expm1(-depth)))


def further_bands(step: Any, priors: MultiscalePriors) -> Any:
    """What the power law beyond the last band adds to its log amplitude: ½ log Σ_j e^(2 j step)."""
    return jnp.log(jnp.exp(2 * step * np.arange(priors.further_bands + 1)).sum()) / 2


def _sky_fields(problem: MultiscaleProblem) -> tuple[Any, Any, dict[str, Any]]:
    """The two sky fields' loadings and knots, and the site `strength` if there are knots.

    A knot is normal, with the strength of its field on its grid as the standard deviation. The
    first field scales all bands about alike, and the second tilts large bands against small.
    """
    priors, order = problem.model.multiscale_priors, problem.knot_order
    if not len(order):
        return jnp.zeros(LAYER_BANDS.shape), jnp.zeros(0), {}
    common = priors.strength_spreads[0] * _normal("common_strength", Role.SCALE, 2)
    by_grid = priors.strength_spreads[1] * _normal("strength", Role.SCALE, len(ORDERS), 2)
    strength = jnp.exp(np.log(priors.strengths) + common + by_grid)
    strength = jnp.broadcast_to(numpyro.deterministic("strength", strength), strength.shape)
    scaling = 1 + _band_differences(_normal("loading", Role.SCALE, BANDS - 1), priors)
    tilting = priors.tilt * np.arange(BANDS) - 1
    loading = jnp.repeat(jnp.stack([scaling, tilting]), LAYERS // 2, axis=0) * LAYER_BANDS
    raw = _normal("knots", Role.PATTERN, len(order), one_for_each="knot")
    knots = strength[order - ORDERS[0], problem.knot_layer // (LAYERS // 2)] * raw
    return loading, knots, {"strength": strength}


def sample_noise(problem: MultiscaleProblem) -> tuple[NoiseParameters, dict[str, Any]]:
    """The parameters of φ_e and the noise, and the deterministic sites that they give.

    The sites leave out the last group, which stands for a catalogue that is not in the fit. A value
    that a user substitutes for one of them takes effect.
    """
    learned = problem.model.noise == "learned"
    noise, sites = _learned_noise(problem) if learned else _papers_noise(problem), {}
    for name in "sigma_e", "dof", "own_share", "noise_correlation", "error_scale", "floor":
        logs = jnp.asarray(getattr(noise, f"log_{name}"))
        sites[name] = numpyro.deterministic(name, value := jnp.exp(logs[:-1]))
        if sites[name] is not value:
            substituted = jnp.maximum(jnp.log(jnp.asarray(sites[name], float)), NO_WIDTH)
            noise = noise._replace(**{f"log_{name}": logs.at[:-1].set(substituted)})
    return noise, sites


def _tails(problem: MultiscaleProblem, count: int) -> tuple[Any, Any]:
    """The log degrees of freedom of φ_e, and the log odds of an extreme one; shape (count,)."""
    priors = problem.model.multiscale_priors
    log_dof = jnp.full(count, np.log(problem.model.priors.student_dof - priors.least_dof))
    log_extreme = jnp.full(count, np.log(priors.extreme_odds))
    if problem.heavy:
        log_dof += _pooled("dof", priors.dof_spreads, count)
        log_dof += _by_kind("dof", priors.dof_spreads[0], problem)[:count]
        log_extreme += _pooled("extreme", priors.extreme_spreads, count)
        log_extreme += _by_kind("extreme", priors.extreme_spreads[0], problem)[:count]
        limit = np.log(priors.largest_extreme_odds)
        log_extreme = limit - softplus(limit - log_extreme)
    return jnp.log(priors.least_dof + jnp.exp(log_dof)), log_extreme


def _log_own_share(problem: MultiscaleProblem, count: int) -> Any:
    """The log share of φ_e's variance that is a component's own. Only companions measure it."""
    priors = problem.model.multiscale_priors
    log_odds = jnp.full(count, np.log(priors.own_odds))
    if len(problem.rows.companions):
        log_odds += _pooled("own_share", priors.own_spreads, count)
        log_odds += _by_kind("own_share", priors.own_spreads[0], problem)[:count]
    return -softplus(-log_odds)


def _log_noise_correlation(problem: MultiscaleProblem) -> Any:
    """The log correlation of the noise of a host's components, which is each survey's own."""
    priors, count = problem.model.multiscale_priors, len(problem.has_floor)
    log_odds = jnp.full(count, np.log(priors.correlation_odds))
    if len(problem.rows.companions):
        raw = _normal("noise_correlation", Role.NOISE, count, one_for_each="catalog")
        log_odds += priors.correlation_spread * raw
    return jnp.where(problem.has_floor, -softplus(-log_odds), NO_WIDTH)


def log_class_weights(logits: Any, priors: MultiscalePriors) -> Any:
    """The log weights of the classes of noise; shape (groups, classes).

    The unusual classes get w_c = ½ o_c / (1 + Σ o), with odds o_c that are the expected ones times
    exp(logits). So the usual class keeps at least half of the rows, or a wider one could pass for
    it.
    """
    expected = np.array(priors.outlier_weights)
    odds = jnp.exp(logits) * expected / (0.5 - expected.sum())
    weights = 0.5 * odds / (1 + odds.sum(axis=1, keepdims=True))
    return jnp.log(jnp.column_stack([1 - weights.sum(axis=1), weights]))


def _with_light_tail(log_ratio: Any, knee: float) -> Any:
    """log r′², where r′ = knee log(1 + r / knee), from log r² for r = floor / σ_e.

    A small floor stays log-normal, while one beyond the knee is about normal. A floor that could
    grow tenfold at little cost would compete with the Galactic amplitude for a catalogue's scatter,
    and the posterior would have two modes.
    """
    return 2 * jnp.log(knee * softplus(log_ratio / 2 - np.log(knee)))


def _learned_noise(problem: MultiscaleProblem) -> NoiseParameters:
    """Each catalogue's own parameters, partially pooled.

    The extragalactic sky is the same for all catalogues of one kind, so their σ_e lie close to a
    common value. Each has its own floor, through the ratio ρ = floor² / σ_e², unless all its rows
    are trusted.

    Data without trusted or repeated rows measure only the white scatter w² = σ_e² (1 + ρ). So the
    common latent site is not σ_e but the w of the kind's best catalogue, which keeps the posterior
    simple:

        log σ_e = log w_common − ½ log(1 + ρ_best) + the catalogue's own deviation.
    """
    shared, priors = problem.model.priors, problem.model.multiscale_priors
    has_floor, count = problem.has_floor, len(problem.has_floor)
    common = priors.white_spreads[0] * _normal("common_white", Role.NOISE)
    excess = priors.white_spreads[1] * _normal("white", Role.WHITE, count, one_for_each="catalog")
    log_white = np.log(shared.sigma_e) + common + excess
    log_white += _by_kind("white", priors.white_spreads[0], problem)
    if parts := len(problem.separate):
        own = priors.white_spreads[0] * _normal("separate_white", Role.NOISE, parts)
        log_white = log_white.at[problem.separate].add(own)
    log_ratio = np.log(priors.floor_ratio * shared.error_floor_spread)
    raw = _normal("floor_ratio", Role.NOISE, count, one_for_each="catalog")
    log_ratio = _with_light_tail(log_ratio + priors.floor_ratio_spread * raw, priors.floor_knee)
    log_ratio += priors.floor_growth * excess

    log_gain = has_floor * softplus(log_ratio) / 2
    log_sigma_e = log_white - (
        log_gain[problem.reference] if priors.pool == "sigma_e" else log_gain
    )

    # The setting `outlier_spreads` is that for `pooling_rows` = 30.
    own_spread = priors.outlier_spreads[1] * np.sqrt(30 / shared.pooling_rows)
    spreads = priors.outlier_spreads[0], own_spread
    logits = _pooled("classes", spreads, count, len(priors.outlier_weights), role=Role.OUTLIERS)
    log_dof, log_extreme = _tails(problem, count)
    spreads = priors.common_error_scale * shared.error_scale_spread, shared.error_scale_spread
    return NoiseParameters(
        log_sigma_e=log_sigma_e,
        log_dof=log_dof,
        log_extreme=log_extreme,
        log_error_scale=has_floor * _pooled("error_scale", spreads, count),
        log_floor=jnp.where(has_floor, log_sigma_e + log_ratio / 2, NO_WIDTH),
        log_white_share=-softplus(-_pooled("white_share", priors.white_share_spreads, count)),
        log_own_share=_log_own_share(problem, count),
        log_noise_correlation=_log_noise_correlation(problem),
        log_weights=log_class_weights(logits, priors),
    )


def _papers_noise(problem: MultiscaleProblem) -> NoiseParameters:
    """Errors as quoted, and the paper's prior on η_i binned into the classes of noise.

    The first group is the trusted rows. As in the paper they alone measure σ_e, and the others
    are given its value.
    """
    shared, priors = problem.model.priors, problem.model.multiscale_priors
    edges = 2 * NOISE_FACTORS[NOISE_ADDED == 0][:-1]
    weights = np.maximum(shared.eta_weights(edges, shared.eta_r), 1e-12)  # whose log is taken
    wild = priors.paper_wild_factor * np.array(priors.outlier_weights)[NOISE_ADDED[1:] > 0]
    weights, count = np.append(weights, wild), len(problem.has_floor)
    shift = problem.any_trusted * shared.log_eta_e_std / 2 * _normal("common_white", Role.NOISE)
    log_dof, log_extreme = _tails(problem, 1)
    frozen = jnp.full(count, problem.frozen.log_sigma_e)
    return NoiseParameters(
        log_sigma_e=frozen.at[0].set(np.log(shared.sigma_e) + shift),
        log_dof=jnp.broadcast_to(log_dof, count),
        log_extreme=jnp.broadcast_to(log_extreme, count),
        log_error_scale=jnp.zeros(count),
        log_floor=jnp.full(count, NO_WIDTH),
        log_white_share=jnp.zeros(count),
        log_own_share=jnp.broadcast_to(_log_own_share(problem, 1), count),
        log_noise_correlation=jnp.full(count, NO_WIDTH),
        log_weights=jnp.tile(np.log(weights / weights.sum()), (count, 1)),
    )


def first_guess(problem: MultiscaleProblem) -> dict[str, Floats]:
    """Values of some latent sites, at which the amplitude follows the RMs' sizes with latitude.

    The size at a source is its difference from its nearest earlier neighbour, and the profile is a
    ridge regression of the log sizes. The smallest bands and the white scatter can stand in for
    each other. The fit finds its way from too little in the former, so that is where it starts.
    """
    priors, rows = problem.model.multiscale_priors, problem.rows
    rm, least = rows.rm[rows.best_row], rows.error[rows.best_row] / 10  # a difference may be zero
    difference = np.abs(rm - rm[np.maximum(problem.graph.neighbours[:, 0], 0)])
    log_size = np.log(np.hypot(difference, least))
    centred = (problem.features.columns - problem.mean_column)[:, 1 : 1 + len(LATITUDE_KNOTS)]
    design = centred @ _profile_root(priors)
    penalty = 100 * np.eye(len(LATITUDE_KNOTS))  # in rows, which are far from independent
    profile = np.linalg.solve(design.T @ design + penalty, design.T @ (log_size - log_size.mean()))
    white = np.median(difference) / 2 + np.median(least)
    spread = priors.white_spreads[0] if problem.model.noise == "learned" else np.inf
    guess = {
        "level_raw": (log_size.mean() - np.log(priors.level)) / priors.level_spread,
        "profile_raw": profile[:, None],
        "common_white_raw": np.log(white / problem.model.priors.sigma_e) / spread,
    }
    # The fit moves by under one width of a prior at a time, so it cannot start far outside one.
    return {name: np.clip(value, -5, 5) for name, value in guess.items()}
