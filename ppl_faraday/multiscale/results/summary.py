"""The numbers and warnings that only a multiscale fit reports."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import expit

from ppl_faraday._stats import LIMIT, ONE_SIGMA, QUANTILES, WIDE
from ppl_faraday._types import Floats
from ppl_faraday.catalog.matching import ARCSEC
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.plan import SMALLEST_ERROR, Plan
from ppl_faraday.kernels.bands import SCALES
from ppl_faraday.kernels.mixture import Mixture
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.noise import Measurements, NoiseParameters
from ppl_faraday.multiscale.parts.problem import Parameters
from ppl_faraday.multiscale.parts.rows import Rows
from ppl_faraday.multiscale.results.dispersion import ReportedDispersion, white_scatter
from ppl_faraday.multiscale.results.field import FieldPosterior

#: This many rows that are repeated or have a companion tell a catalogue's floor from its σ_e.
_ENOUGH_REPEATS = 30

#: A 95% interval of σ_e whose ends differ by this factor is hardly more than a limit.
_UNMEASURED = 4

#: The grid of `inflation_weights`. Factor f adds (f − 1)(σ_i² + σ_0²) to a row's variance.
INFLATION = 4.0 ** np.arange(8)


def dispersion(plan: Plan, rows: Rows, reported: ReportedDispersion) -> dict[str, Any]:
    """σ_e, or its limit."""
    return {
        "sigma_e": reported.value,
        "sigma_e_fitted": True,
        "sigma_e_is_upper_limit": reported.is_limit,
        "sigma_e_catalogs": np.unique(
            plan.catalog.catalog[reported.weights[rows.group] > 0]
        ).tolist(),
        "sigma_e_interval": reported.interval(ONE_SIGMA),
        "sigma_e_interval_95": reported.interval(WIDE),
        "sigma_e_vip_only": None if reported.is_limit else reported.value,
    }


def hosts(field: FieldPosterior, reference: NoiseParameters, sigma_e: float) -> dict[str, Any]:
    """How many hosts there are, and the two parts of σ_e, which are None if no host is multiple."""
    host = field.host_of()
    sizes = np.bincount(host)
    parts = _parts(sigma_e, reference.log_own_share[0, 0], measured=sizes.max() > 1)
    with_companion = int(np.sum(sizes[host[field.rows.source]] > 1))
    return {"n_hosts": int(np.count_nonzero(sizes)), "n_with_companion": with_companion, **parts}


def _parts(sigma_e: float, log_own_share: float, *, measured: bool) -> dict[str, float | None]:
    """The widths of the shared part of φ_e and of a component's own. Their squares add to σ_e²."""
    own = np.exp(log_own_share)
    widths = {"sigma_e_shared": np.sqrt(1 - own), "sigma_e_own": np.sqrt(own)}
    return {name: float(sigma_e * width) if measured else None for name, width in widths.items()}


def bands(data: FitData, parameters: Parameters) -> list[dict[str, float]]:
    """Each band's scale, and its geometric mean amplitude over the sources."""
    levels = data.typical.log_amplitudes(parameters.amplitudes).mean(axis=0)
    return [
        {"scale": float(scale), "amplitude": float(np.exp(log[0])), "log_std": float(log[1:].std())}
        for scale, log in zip(SCALES, levels, strict=True)
    ]


def catalogs(
    plan: Plan,
    data: FitData,
    sources: Table,
    central: NoiseParameters,
    draws: NoiseParameters,
) -> list[dict[str, Any]]:
    """Each catalogue's entry in the summary, with its φ_e and noise."""
    rows, heavy = data.rows, plan.model.extragalactic == "student"
    is_repeated = np.bincount(rows.source)[rows.source] > 1
    host = np.unique([sources["host"], rows.source], axis=1)[0]
    has_companion = np.bincount(host)[sources["host"]] > 1
    shares = 0.5 + ONE_SIGMA / 2 * np.array([-1, 0, 1])
    low, median, high = np.exp(np.quantile(draws.log_sigma_e, shares, axis=0))
    # What the catalogues share cannot give one's σ_e to 20%, since each deviates by more than that.
    narrow = np.log(high / low) / 2 < 0.2
    limits, entries = np.quantile(white_scatter(draws), LIMIT, axis=0), []
    all_members = summaries.catalog_members(sources).values()
    for entry, members in zip(summaries.catalog_summary(sources), all_members, strict=True):
        trusted, repeated = np.array([rows.trusted[members].all()]), is_repeated[members].sum()
        error = np.median(rows.error[members], keepdims=True)
        groups = data.groups.of(np.array([entry["catalog"]]), trusted)
        noise, group = central.noise(Measurements(groups, error, trusted)).expanded(), groups[0]
        floor = np.exp(central.log_floor[group]).round(10)  # which makes zero of `NO_WIDTH`
        correlation = float(np.exp(central.log_noise_correlation[group]).round(10))
        multiple = int(has_companion[members].sum())
        told_from_floor = entry["n_vip"] or max(repeated, multiple) >= _ENOUGH_REPEATS
        learned = {
            "n_repeated": int(repeated),
            "sigma_e": (sigma_e := float(median[group])),
            "sigma_e_low": float(low[group]),
            "sigma_e_high": float(high[group]),
            "sigma_e_limit": float(limits[group]),
            "sigma_e_measured": bool(told_from_floor and narrow[group]),
            "low_frequency": bool(group in data.groups.low_frequency),
            "n_with_companion": multiple,
            "link_radius": float(np.median(rows.reach[rows.source[members]]) / ARCSEC),
            **_parts(sigma_e, central.log_own_share[group], measured=multiple > 0),
            "student_dof": float(np.exp(central.log_dof[group])) if heavy else None,
            "extreme_share": float(expit(central.log_extreme[group])) if heavy else None,
            "error_scale": 1.0 if trusted else float(np.exp(central.log_error_scale[group])),
            "error_floor": 0.0 if trusted else float(floor),
            "noise_correlation": correlation if multiple and not trusted else None,
            "outlier_share": float(np.exp(noise.log_weight[1:]).sum()),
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
            f"the trusted rows hardly measure sigma_e: read it as below {ends[1]:.2f} rad/m². To "
            "measure it, trust more rows, or add a dense and precise survey."
        ]
    else:
        messages = summaries.dispersion_warnings(summary, n_trusted, plan.model)
    if n_trusted and (typical := np.median(unresolved)) > summary["sigma_e"]:
        messages.append(
            f"at the trusted sources the foreground is uncertain by {typical:.1f} rad/m², more "
            "than sigma_e. So sigma_e rests on how the Galaxy's spectrum goes on below their "
            "spacing, and may lie well outside its interval. Say so if you quote it. The map is "
            "hardly affected."
        )
    if tiny := int(np.sum(plan.catalog.rm_err < SMALLEST_ERROR)):
        messages.append(
            f"{tiny} errors are below {SMALLEST_ERROR:g} rad/m², and were raised to that. Check "
            "their unit, and whether they stand for missing values."
        )
    if len(rows.best_row) >= summaries.FEW_POSITIONS:
        return messages + summaries.coverage_warnings(rows.vectors)
    return [
        *messages,
        f"the sources lie at only {len(rows.best_row)} positions, too few to determine the "
        "foreground's scales. The priors decide much of the map and its uncertainty. Add the "
        "published catalogues to the fit.",
    ]


def inflation_weights(noise: Mixture, unit: float) -> list[float]:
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
    reach = np.bincount(features.bumps.columns, features.bumps.entries**2, knots.shape[1])
    multipole = 2 * 2 ** np.average(field.basis.order, weights=reach * np.mean(knots**2, axis=0))
    return {"log_rms": float(np.std(values, axis=1).mean()), "knee_multipole": float(multipole)}
