"""The numbers and warnings that only a multiscale fit reports."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import expit

from ppl_faraday._stats import LIMIT, ONE_SIGMA, QUANTILES, WIDE
from ppl_faraday._types import Floats
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.plan import SMALLEST_ERROR, Plan
from ppl_faraday.kernels.bands import SCALES
from ppl_faraday.kernels.mixture import ScaleMixture
from ppl_faraday.multiscale.dispersion import ReportedDispersion, spanning, white_scatter
from ppl_faraday.multiscale.field import FieldPosterior
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.noise import OUTLYING, NoiseParameters
from ppl_faraday.multiscale.problem import Parameters, Rows

#: With this many rows that other rows repeat, a catalogue's floor is told from its σ_e.
_ENOUGH_REPEATS = 30

#: A 95% interval of σ_e whose ends differ by this factor is hardly more than a limit.
_UNMEASURED = 4

#: The grid of `inflation_weights`. Factor f adds (f − 1)(σ_i² + σ_0²) to a row's variance.
INFLATION = 4.0 ** np.arange(8)


def dispersion(
    plan: Plan, rows: Rows, reported: ReportedDispersion, others: Floats
) -> dict[str, Any]:
    """σ_e, or its limit. The paper's noise leaves it at the first guess if no row is trusted.

    Args:
        others: a second set of draws of each log σ_e, which the intervals span too.
    """
    if not (reported.is_limit or rows.trusted.any()):
        return {"sigma_e": float(plan.model.priors.sigma_e)}
    return {
        "sigma_e": reported.value,
        "sigma_e_fitted": True,
        "sigma_e_is_upper_limit": reported.is_limit,
        "sigma_e_catalogs": np.unique(
            plan.catalog.catalog[reported.weights[rows.group] > 0]
        ).tolist(),
        "sigma_e_interval": reported.interval(ONE_SIGMA, others),
        "sigma_e_interval_95": reported.interval(WIDE, others),
        "sigma_e_vip_only": None if reported.is_limit else reported.value,
    }


def bands(data: FitData, parameters: Parameters) -> list[dict[str, float]]:
    """Each band's scale, and its geometric mean amplitude over the sources."""
    sets = range(len(parameters.noise.log_sigma_e))
    levels = np.array([data.watched(parameters.draw(number))["spectrum"] for number in sets])
    return [
        {"scale": float(scale), "amplitude": float(np.exp(log[0])), "log_std": float(log[1:].std())}
        for scale, log in zip(SCALES, levels.T, strict=True)
    ]


def catalogs(
    plan: Plan,
    data: FitData,
    sources: Table,
    central: NoiseParameters,
    draws: NoiseParameters,
    others: Floats,
) -> list[dict[str, Any]]:
    """Each catalogue's entry in the summary, with its φ_e and noise.

    Args:
        others: as in `dispersion`.
    """
    rows, heavy = data.rows, plan.model.extragalactic == "student"
    is_repeated = np.bincount(rows.source)[rows.source] > 1
    ends = np.exp(spanning(ONE_SIGMA, draws.log_sigma_e, others))
    limits, entries = np.quantile(white_scatter(draws), LIMIT, axis=0), []
    all_members = summaries.catalog_members(sources).values()
    for entry, members in zip(summaries.catalog_summary(sources), all_members, strict=True):
        trusted, repeated = np.array([rows.trusted[members].all()]), is_repeated[members].sum()
        error = np.median(rows.error[members], keepdims=True)
        groups = data.groups.of(np.array([entry["catalog"]]), trusted)
        noise, group = central.measurement(groups, error, trusted), groups[0]
        floor = np.exp(central.log_floor[group]).round(10)  # which makes zero of `NO_WIDTH`
        learned = {
            "n_repeated": int(repeated),
            "sigma_e": float(np.exp(central.log_sigma_e[group])),
            "sigma_e_low": float(ends[0, group]),
            "sigma_e_high": float(ends[1, group]),
            "sigma_e_limit": float(limits[group]),
            "sigma_e_measured": bool(entry["n_vip"] or repeated >= _ENOUGH_REPEATS),
            "student_dof": float(np.exp(central.log_dof[group])) if heavy else None,
            "extreme_share": float(expit(central.log_extreme[group])) if heavy else None,
            "error_scale": 1.0 if trusted else float(np.exp(central.log_error_scale[group])),
            "error_floor": 0.0 if trusted else float(floor),
            "outlier_share": float(np.exp(noise.log_weight[OUTLYING]).sum()),
            "inflation_weights": inflation_weights(noise, plan.model.priors.sip_unit(error).item()),
        }
        entries.append(entry | learned)
    return entries


def user_function(description: dict[str, str], added: dict[str, Floats]) -> dict[str, Any]:
    """A user's NumPyro function, and each added site's posterior from its draws along axis 0."""
    sites = {
        name: {
            "mean": draws.mean(axis=0).tolist(),
            "std": draws.std(axis=0).tolist(),
            **{key: np.quantile(draws, q, axis=0).tolist() for key, q in QUANTILES.items()},
        }
        for name, draws in added.items()
    }
    return {**description, "sites": sites}


def warnings(plan: Plan, rows: Rows, summary: dict[str, Any], unresolved: Floats) -> list[str]:
    """What a user has to know of σ_e and the data before trusting the fit.

    Args:
        unresolved: the foreground's uncertainty at each trusted source, given all others.
    """
    n_trusted = len(unresolved)
    if summary["sigma_e_is_upper_limit"]:
        messages = [
            f"no row is trusted, so sigma_e < {summary['sigma_e']:.2f} rad/m² is only an upper "
            "limit (95%): it includes any floor under the quoted errors. If the errors are right, "
            "name their catalogue with --trust."
        ]
    elif n_trusted and (ends := summary["sigma_e_interval_95"])[1] > _UNMEASURED * ends[0]:
        messages = [
            f"the trusted rows hardly measure sigma_e: read it as below {ends[1]:.2f} rad/m²."
        ]
    else:
        messages = summaries.dispersion_warnings(summary, n_trusted, plan.model)
    if n_trusted and (typical := np.median(unresolved)) > summary["sigma_e"]:
        messages.append(
            f"at the trusted sources the foreground is uncertain by {typical:.1f} rad/m², more "
            "than sigma_e. So sigma_e rests on how the Galaxy's spectrum goes on below their "
            "spacing, and may lie well outside its interval."
        )
    if tiny := int(np.sum(plan.catalog.rm_err < SMALLEST_ERROR)):
        messages.append(
            f"{tiny} errors are below {SMALLEST_ERROR:g} rad/m², and were taken as that."
        )
    if len(rows.best_row) >= summaries.FEW_POSITIONS:
        return messages + summaries.coverage_warnings(rows.vectors)
    return [
        *messages,
        f"the sources lie at only {len(rows.best_row)} positions, too few to determine the "
        "foreground's scales. The priors decide much of the map and its uncertainty.",
    ]


def inflation_weights(noise: ScaleMixture, unit: float) -> list[float]:
    """The weights of one row's noise classes, each at the nearest factor of `INFLATION`."""
    variance, weights = noise.variance[:, 0], np.exp(noise.log_weight[:, 0])
    nearest = np.rint(np.log(1 + (variance - variance[0]) / unit) / np.log(INFLATION[1]))
    place = np.minimum(nearest, len(INFLATION) - 1).astype(int)
    return np.bincount(place, weights, len(INFLATION)).tolist()


def sky_amplitude(field: FieldPosterior) -> dict[str, float]:
    """The first sky field's rms over the sources, and its typical multipole.

    That multipole is 2 nside, averaged in its logarithm over the knots' grids, which are weighted
    by the variance that they give.
    """
    knots = field.parameters.amplitudes.knots[1:] * (field.basis.field == 0)
    if not knots.any():
        return {"log_rms": 0.0, "knee_multipole": 0.0}
    features = field.basis.features(field.rows.typical_vectors)
    values = [features.layers(draw).sum(axis=1) for draw in knots]
    reach = np.bincount(features.knot, features.weight**2, knots.shape[1])
    multipole = 2 * 2 ** np.average(field.basis.order, weights=reach * np.mean(knots**2, axis=0))
    return {"log_rms": float(np.std(values, axis=1).mean()), "knee_multipole": float(multipole)}
