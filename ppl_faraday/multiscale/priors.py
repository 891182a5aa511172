"""The priors of the multiscale model. Every latent site is standard normal."""

from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import softplus

from ppl_faraday._types import Floats
from ppl_faraday.kernels.bands import BANDS
from ppl_faraday.multiscale.amplitude import LATITUDE_KNOTS, LAYER_BANDS, LAYERS, ORDERS, Amplitudes
from ppl_faraday.multiscale.noise import NO_WIDTH, NOISE_ADDED, NOISE_FACTORS, NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters
from ppl_faraday.settings.priors import Priors

# All that follows is in the natural logarithm of an amplitude or a width.

jax.tree_util.register_dataclass(
    MultiscaleProblem, [f.name for f in fields(MultiscaleProblem) if f.name != "model"], ["model"]
)

#: The level of the bands near one degree, in rad/m², and its spread.
LEVEL, LEVEL_SPREAD = np.log(10.0), 2.5

#: The expected step from each band to the next smaller. A structure function θ^α has steps of
#: −α ln 2, so turbulence lies between −0.46 and −1.16. It flattens toward the outer scale.
STEPS = np.array([0, -0.3, -0.6, -0.6, -0.6, -0.6])

#: The spread of each step about the next one, and that of the last. No survey resolves the
#: smallest bands, so they keep close to a power law.
STEP_SPREADS = np.array([0.6, 0.6, 0.3, 0.15, 0.1, 0.5])

#: From this step on the bands must fall, by at least this much. Ones that did not would be white
#: noise, which the model calls φ_e. The limit's edge is rounded over the last number.
FIRST_FALLING, SHALLOWEST, _ROUNDING = 4, -0.2, 0.1

#: That power law goes on for this many more bands, to 0.5″. The last band holds their variance,
#: which would otherwise pass for φ_e.
FURTHER_BANDS = 3

#: The latitude profile common to all bands: its spread, and its scale in asinh(b / 2°).
PROFILE_SPREAD, PROFILE_SCALE = 1.0, 3.0

#: The spread of a template's coefficient.
TEMPLATE_SPREAD = 0.5

#: How much the profile, a template or the sky field may differ between bands, in STEP_SPREADS.
BAND_FREEDOM = 0.3

#: Each sky field's expected strength on one grid, the spread of that, and of each grid about it.
STRENGTH, STRENGTH_SPREADS = np.log([0.2, 0.1]), (0.6, 0.4)

#: The second sky field's loading, which tilts large scales against small.
TILT = np.arange(BANDS) / 2.5 - 1

#: The spread of the value common to all catalogues, and that of each catalogue about it.
WHITE_SPREADS, DOF_SPREADS, LOGIT_SPREADS = (1.5, 1.0), (1.0, 0.5), (1.5, 1.0)

#: floor² / σ_e²: its expected value and its spread. The excess of a catalogue's white scatter
#: over the others' is more likely its floor, so the ratio grows with that excess, squared.
FLOOR_RATIO, FLOOR_RATIO_SPREAD = np.log(0.1), 2.0

#: The expected weights of the noise classes after the first. That one keeps at least half of the
#: rows, or a larger class could pass for it.
OUTLIER_WEIGHTS = np.array([0.05, 0.02, 0.01, 0.005, 0.005, 0.0001])

#: The spreads of the logit of `Law.log_white_share`. They reach from outliers that grow with the
#: error alone to ones that multiply the whole variance, as the paper's do.
WHITE_SHARE_SPREADS = 2.0, 2.0

#: The expected log odds of an extreme φ_e, and the largest. σ_e leaves those sight lines out, so
#: they must be rare: given a tenth of them, it would be the width of a core of the core.
EXTREME, MOST_EXTREME = np.log(0.002), np.log(0.02)

#: The latent sites of the bands' levels.
LEVEL_SITES = ("level_raw", "steps_raw")

#: Those of the laws.
LAW_SITES = tuple(
    f"{shared}{name}_raw"
    for shared in ("common_", "")
    for name in ("white", "floor_ratio", "dof", "extreme", "error_scale", "white_share", "classes")
)

#: Those that multiply other latent sites.
FACTOR_SITES = ("common_strength_raw", "strength_raw", "loading_raw")

_DEFAULT_POOLING_ROWS = Priors().pooling_rows
#: With the paper's noise: the least weight of a class, whose logarithm is taken, and the factor by
#: which the two wild classes, which the paper lacks, are rarer.
_LEAST_WEIGHT, _RARER = 1e-12, 10

#: The first guess adds the errors over this to the RMs' differences, which may be zero. Neighbours
#: are far from independent, so its prior counts for so many of them.
_ERRORS_OVER, _PRIOR_ROWS = 10, 100


def _from_steps(steps: Floats) -> Floats:
    """Levels from steps along the first axis, with the bands either side of 1° averaging zero."""
    levels = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    return levels - levels[2:4].mean(axis=0)


_STEP_ROOT = np.triu(np.ones((BANDS - 1, BANDS - 1))) * STEP_SPREADS
_SHAPES = _from_steps(_STEP_ROOT).T
_GAP = np.sqrt(3) * np.abs(LATITUDE_KNOTS[:, None] - LATITUDE_KNOTS) / PROFILE_SCALE
_PROFILES = PROFILE_SPREAD * np.linalg.cholesky((1 + _GAP) * np.exp(-_GAP))


def _raw(name: str, *shape: int) -> Any:
    if 0 in shape:
        return jnp.zeros(shape)
    return numpyro.sample(f"{name}_raw", dist.Normal().expand(shape).to_event(len(shape)))


def parameter_prior(problem: MultiscaleProblem) -> Parameters:
    """The latent sites of `multiscale_model`, and the parameters that they give."""
    law = _learned_law(problem) if problem.model.noise == "learned" else _papers_law(problem)
    for name in "sigma_e", "dof", "error_scale", "floor":
        numpyro.deterministic(name, jnp.exp(getattr(law, f"log_{name}")[:-1]))
    return Parameters(_amplitudes(problem), law)


def _by_band(name: str, count: int) -> Any:
    """`count` coefficients for each band, mostly common to the bands."""
    return _raw(name, count, 1) + BAND_FREEDOM * _raw(f"{name}_by_band", count, BANDS - 1) @ _SHAPES


def falling(steps: Any) -> Any:
    """Steps between bands, held below `SHALLOWEST`."""
    return SHALLOWEST - _ROUNDING * softplus((SHALLOWEST - steps) / _ROUNDING)


def unlimited(steps: Any) -> Any:
    """The inverse of `falling`. A step near the limit or beyond it gives one at its edge."""
    depth = jnp.maximum((SHALLOWEST - steps) / _ROUNDING, np.log(2))
    return SHALLOWEST - _ROUNDING * (depth + jnp.log(-jnp.expm1(-depth)))


def further_bands(step: Any) -> Any:
    """What the power law beyond the last band adds to that band's log amplitude."""
    return jnp.log(jnp.exp(2 * step * np.arange(FURTHER_BANDS + 1)).sum()) / 2


def log_class_weights(logits: Any) -> Any:
    """The noise classes' log weights, given the outliers' logits about the expected ones."""
    odds = jnp.exp(logits) * OUTLIER_WEIGHTS / (0.5 - OUTLIER_WEIGHTS.sum())
    weights = 0.5 * odds / (1 + odds.sum(axis=1, keepdims=True))
    return jnp.log(jnp.column_stack([1 - weights.sum(axis=1), weights]))


def _amplitudes(problem: MultiscaleProblem) -> Amplitudes:
    steps = STEPS + _STEP_ROOT @ _raw("steps", BANDS - 1)
    steps = jnp.where(np.arange(BANDS - 1) >= FIRST_FALLING, falling(steps), steps)
    level = LEVEL + LEVEL_SPREAD * _raw("level") + _from_steps(np.eye(BANDS - 1)) @ steps
    level = level.at[-1].add(further_bands(steps[-1]))

    profile = _PROFILES @ _by_band("profile", len(LATITUDE_KNOTS))
    templates = len(problem.mean_column) - 1 - len(LATITUDE_KNOTS)
    weights = jnp.concatenate([profile, TEMPLATE_SPREAD * _by_band("template", templates)])
    constant = level - problem.mean_column[1:] @ weights  # the level is the mean over the sources
    return Amplitudes(jnp.vstack([constant, weights]), *_sky_fields(problem))


def _sky_fields(problem: MultiscaleProblem) -> tuple[Any, Any]:
    order = problem.knot_order
    if not len(order):
        return jnp.zeros(LAYER_BANDS.shape), jnp.zeros(0)
    common, own = _pooled("strength", STRENGTH_SPREADS, len(ORDERS), 2)
    strength = numpyro.deterministic("strength", jnp.exp(STRENGTH + common + own))
    loading = 1 + BAND_FREEDOM * _raw("loading", BANDS - 1) @ _SHAPES
    field = problem.knot_layer // (LAYERS // 2)
    knots = strength[order - ORDERS[0], field] * _raw("knots", len(order))
    return jnp.repeat(jnp.stack([loading, TILT]), LAYERS // 2, axis=0) * LAYER_BANDS, knots


def _pooled(name: str, spreads: tuple[float, float], *shape: int) -> tuple[Any, Any]:
    """The part common to all catalogues, and each one's own."""
    return spreads[0] * _raw(f"common_{name}", *shape[1:]), spreads[1] * _raw(name, *shape)


def _tails(problem: MultiscaleProblem, count: int) -> tuple[Any, Any]:
    """The log degrees of freedom of φ_e, and the log odds of an extreme one."""
    dof, extreme = (
        jnp.full(count, np.log(problem.model.priors.student_dof)),
        jnp.full(count, EXTREME),
    )
    if problem.model.extragalactic == "student":
        dof += sum(_pooled("dof", DOF_SPREADS, count))
        extreme += sum(_pooled("extreme", LOGIT_SPREADS, count))
        extreme = MOST_EXTREME - softplus(MOST_EXTREME - extreme)
    return dof, extreme


def _learned_law(problem: MultiscaleProblem) -> NoiseParameters:
    """Data without trusted or repeated rows measure only the white scatter, σ_e² + floor².

    So that and the ratio of its parts are the latent sites, which keeps the posterior simple.
    """
    priors, count = problem.model.priors, len(problem.has_floor)
    common, excess = _pooled("white", WHITE_SPREADS, count)
    log_white = np.log(priors.sigma_e) + common + excess
    ratio = FLOOR_RATIO + np.log(priors.error_floor_spread) + 2 * excess
    ratio += FLOOR_RATIO_SPREAD * _raw("floor_ratio", count)

    scale_spreads = priors.error_scale_spread / 2, priors.error_scale_spread
    logit_spreads = (
        LOGIT_SPREADS[0],
        LOGIT_SPREADS[1] * np.sqrt(_DEFAULT_POOLING_ROWS / priors.pooling_rows),
    )
    logits = sum(_pooled("classes", logit_spreads, count, len(OUTLIER_WEIGHTS)))
    log_dof, log_extreme = _tails(problem, count)
    return NoiseParameters(
        log_sigma_e=log_white - problem.has_floor * softplus(ratio) / 2,
        log_dof=log_dof,
        log_extreme=log_extreme,
        log_error_scale=problem.has_floor * sum(_pooled("error_scale", scale_spreads, count)),
        log_floor=jnp.where(problem.has_floor, log_white - softplus(-ratio) / 2, NO_WIDTH),
        log_white_share=-softplus(-sum(_pooled("white_share", WHITE_SHARE_SPREADS, count))),
        log_weights=log_class_weights(logits),
    )


def _papers_law(problem: MultiscaleProblem) -> NoiseParameters:
    """Errors as quoted, and the paper's prior on η_i binned into the noise classes.

    The first group is the trusted rows. As in the paper they alone measure σ_e, and the others
    are given its value.
    """
    priors, count = problem.model.priors, len(problem.has_floor)
    edges = 2 * NOISE_FACTORS[NOISE_ADDED == 0][:-1]
    weights = priors.eta_weights(edges, priors.eta_r)
    weights = np.append(
        np.maximum(weights, _LEAST_WEIGHT), OUTLIER_WEIGHTS[NOISE_ADDED[1:] > 0] / _RARER
    )
    shift = problem.any_trusted * priors.log_eta_e_std / 2 * _raw("common_white")
    log_dof, log_extreme = _tails(problem, 1)
    held = jnp.full(count, problem.judged.log_sigma_e)
    return NoiseParameters(
        log_sigma_e=held.at[0].set(np.log(priors.sigma_e) + shift),
        log_dof=jnp.broadcast_to(log_dof, count),
        log_extreme=jnp.broadcast_to(log_extreme, count),
        log_error_scale=jnp.zeros(count),
        log_floor=jnp.full(count, NO_WIDTH),
        log_white_share=jnp.zeros(count),
        log_weights=jnp.tile(np.log(weights / weights.sum()), (count, 1)),
    )


def first_guess(problem: MultiscaleProblem) -> dict[str, Floats]:
    """Latent values at which the amplitude follows the sizes of the RMs with latitude.

    The smallest bands and the white scatter can stand in for each other. The fit finds its way
    from too little in the former, so that is where it starts.
    """
    rows, knots = problem.rows, slice(1, 1 + len(LATITUDE_KNOTS))
    rm, error = rows.rm[rows.leader], rows.error[rows.leader]
    change = np.abs(rm - rm[np.maximum(problem.graph.neighbours[:, 0], 0)])
    log_size = np.log(np.hypot(change, error / _ERRORS_OVER))
    design = (problem.features.columns - problem.mean_column)[:, knots] @ _PROFILES
    target = log_size - log_size.mean()
    profile = np.linalg.solve(
        design.T @ design + _PRIOR_ROWS * np.eye(len(_PROFILES)), design.T @ target
    )
    white = np.median(change) / 2 + np.median(error) / _ERRORS_OVER
    spread = WHITE_SPREADS[0] if problem.model.noise == "learned" else np.inf
    return {
        "level_raw": np.asarray((log_size.mean() - LEVEL) / LEVEL_SPREAD),
        "profile_raw": profile[:, None],
        "common_white_raw": np.asarray(np.log(white / problem.model.priors.sigma_e) / spread),
    }
