"""The tables, numbers and warnings that a fit of either model reports about itself."""

from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._stats import WIDE_SIGMAS, robust_width
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.accuracy import row_errors
from ppl_faraday.catalog.table import survey_columns
from ppl_faraday.fitting.dispersion import DispersionLikelihood
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Plan
from ppl_faraday.fitting.posterior import JointPosterior
from ppl_faraday.fitting.tables import with_units
from ppl_faraday.settings.model import Model

FEW_POSITIONS = 200  # fewer leave only a handful for each scale and latitude
_FEW_VIP = 30  # which give σ_e to 13% at best
_INFLUENTIAL_ROWS = 25  # a table that can still be read


def source_table(
    plan: Plan,
    sigma_e: Floats | float,
    extragalactic: JointPosterior,
    *,
    galactic: tuple[Floats, Floats],
    variance: Floats,
    left_out: tuple[Floats, Floats],
    **more: np.ndarray,
) -> Table:
    """The table of sources.fits, with one row for each of the catalogue's.

    Two columns are derived here. `eta` is the row's variance over σ_i² + σ_e² if it is VIP, and
    over σ_i² + σ_0² otherwise, with σ_0 the first guess of σ_e. `normalized_residual` is the
    left-out residual over √(the prediction's variance + σ_i² + σ_e²), which has variance 1 if the
    model and the row's quoted error σ_i are right.

    Args:
        galactic: the mean and standard deviation of each row's Galactic part.
        variance: each row's fitted variance about the foreground, of φ_e and noise together.
        left_out: each RM less its prediction without it, and that prediction's variance.
        more: further columns. Every array has shape (rows,).
    """
    catalog = plan.catalog
    assert catalog.vip is not None
    trusted = catalog.rm_err**2 + sigma_e**2
    columns = {
        **{name: getattr(catalog, name) for name in ("l", "b", "rm", "rm_err", "catalog", "vip")},
        "eta": variance
        / np.where(catalog.vip, trusted, plan.model.priors.sip_unit(catalog.rm_err)),
        "phi_g": galactic[0],
        "phi_g_std": galactic[1],
        "phi_e": extragalactic.mean,
        "phi_e_std": extragalactic.std,
        **{name: getattr(catalog, name) for name in ("file", "row", "source_id")},
        "variance": variance,
        "phi_e_prior_std": np.sqrt(extragalactic.prior),
        "normalized_residual": left_out[0] / np.sqrt(left_out[1] + trusted),
    }
    if catalog.position_errors is not None:
        more["position_error"] = row_errors(catalog)
    return with_units(columns | more | survey_columns(catalog))


def dispersion_summary(
    curve: DispersionLikelihood | None, sigma_e: float, sources: Table, vip: Ints
) -> dict[str, Any]:
    """The intervals of σ_e, its value without the paper's SIP term, and the rows that move it.

    `influence` lists the rows whose likelihoods are steepest, each with the σ_e that results
    without it alone, and without it and all before it.

    Args:
        curve: the likelihood of σ_e, or None if no row is VIP.
        vip: the rows of `sources` that make up the curve.
    """
    flags: dict[str, Any] = {"sigma_e_fitted": curve is not None, "sigma_e_is_upper_limit": False}
    if curve is None:
        empty = dict.fromkeys(("sigma_e_interval", "sigma_e_interval_95", "sigma_e_vip_only"))
        return {**flags, **empty, "influence": []}
    vip_only = curve.untilted().sigma_e_without(np.zeros(0, int), sigma_e)
    curve = curve.centred(sigma_e)
    ranked = curve.most_influential(sigma_e, min(_INFLUENTIAL_ROWS, len(vip) - 1))
    identity = ("catalog", "file", "row", "source_id", "l", "b", "rm", "rm_err")
    influence = [
        {
            "index": int(vip[row]),
            **{name: np.asarray(sources[name])[vip[row]].item() for name in identity},
            "residual": float(curve.residual[row]),
            "sigma_e_without": curve.sigma_e_without(ranked[rank : rank + 1], sigma_e),
            "sigma_e_without_all_so_far": curve.sigma_e_without(ranked[: rank + 1], sigma_e),
        }
        for rank, row in enumerate(ranked)
    ]
    return {
        **flags,
        "sigma_e_interval": list(curve.interval(sigma_e)),
        "sigma_e_interval_95": list(curve.interval(sigma_e, WIDE_SIGMAS)),
        "sigma_e_vip_only": vip_only,
        "influence": influence,
    }


def catalog_members(sources: Table) -> dict[str, Ints]:
    """The rows of each catalogue, in the order of their names."""
    names, group = np.unique(np.asarray(sources["catalog"]), return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return dict(zip(names.tolist(), members, strict=True))


def catalog_summary(sources: Table) -> list[dict[str, Any]]:
    """For each catalogue, its counts, its median η and the robust width of its residuals."""
    vip, eta, residual = (np.asarray(sources[n]) for n in ("vip", "eta", "normalized_residual"))
    return [
        {
            "catalog": name,
            "n_sources": len(rows),
            "n_vip": int(vip[rows].sum()),
            "median_eta": float(np.median(eta[rows])),
            "residual_width": float(robust_width(residual[rows])),
        }
        for name, rows in catalog_members(sources).items()
    ]


def subpixel_variance(foreground: Foreground) -> float:
    """The mean variance within a pixel of s, the foreground over its amplitude."""
    assert foreground.profile is not None
    return float(np.mean(foreground.subpixel_variance() / foreground.profile**2))


def history_summary(names: tuple[str, ...], steps: Floats) -> dict[str, Any]:
    """Every step's size, and the last one's as the drift that remains.

    Args:
        names: the columns of `steps`, which has shape (steps, names).
    """
    history = {name: steps[:, i].tolist() for i, name in enumerate(names)}
    drift = {n.removeprefix("step_"): history[n][-1] for n in names if n.startswith("step_")}
    return {"iterations": len(steps), "drift": drift, "history": history}


def dispersion_warnings(summary: dict[str, Any], n_vip: int, model: Model) -> list[str]:
    """A warning if σ_e rests on no row, on few, or on a few outliers among many."""
    sigma_e = summary["sigma_e"]
    if not n_vip:
        return [
            "no row's error is trusted, so sigma_e was not fitted and stays at its first guess, "
            f"{sigma_e:g} rad/m². Do not quote it. To fit it, name a catalogue whose errors are "
            "right with --trust, or give a split or a `vip` column."
        ]
    if n_vip < _FEW_VIP:
        return [
            f"sigma_e rests on only {n_vip} rows with trusted errors, so it is poorly known. "
            "Quote it with its interval, or trust more rows with --trust."
        ]
    # Even Gaussian residuals lose a tenth of σ_e without their largest one in 50, so σ_e has to
    # change by well over that to be worth a warning.
    few = summary["influence"][: max(1, n_vip // 50)]
    without, (low, high) = few[-1]["sigma_e_without_all_so_far"], summary["sigma_e_interval"]
    if abs(without - sigma_e) <= max(0.17 * sigma_e, high - low):
        return []
    advice = " Try --extragalactic student, which allows for such rows." * (
        model.extragalactic == "gaussian"
    )
    return [
        f"{len(few)} of the {n_vip} trusted rows move sigma_e from {without:.1f} to {sigma_e:.1f} "
        "rad/m². So its value depends on a few large residuals, and on whether you keep them. The "
        f"report and `influence` in the summary list those rows.{advice}"
    ]


def coverage_warnings(vectors: Floats) -> list[str]:
    """A warning if the sources leave over a tenth of the sky's latitudes empty.

    Args:
        vectors: the sources' unit vectors, shape (sources, 3). Bins of z have equal areas.
    """
    covered = np.mean(np.histogram(vectors[:, 2], bins=20, range=(-1, 1))[0] > 0)
    if covered >= 0.9:
        return []
    return [
        f"the sources reach only {covered:.0%} of the sky's latitudes. Elsewhere the "
        "amplitude is a guess: do not use the map or its uncertainty there."
    ]
