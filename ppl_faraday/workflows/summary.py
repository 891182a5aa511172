"""The numbers and warnings that a fit reports about itself."""

from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.inference.dispersion import SIGMA_E_RANGE, Curve
from ppl_faraday.inference.mixture import INFLATION, OUTLYING
from ppl_faraday.inference.state import HISTORY, Rows, State
from ppl_faraday.models.settings import Model

_INFLUENTIAL_ROWS = 25
_FEW_CELLS = 200
_FEW_VIP = 30


def dispersion_summary(curve: Curve | None, sigma_e: float, sources: Table) -> dict[str, Any]:
    """The interval of σ_e, its value without the SIP term, and the rows that move it."""
    if curve is None:
        empty = dict.fromkeys(("sigma_e_interval", "sigma_e_interval_95", "sigma_e_vip_only"))
        return {"sigma_e_fitted": False, **empty, "influence": []}
    vip_only = curve.untilted().sigma_e_without(np.zeros(0, int), sigma_e)
    curve = curve.centred(sigma_e)
    vip = np.flatnonzero(sources["vip"])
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
        "sigma_e_fitted": True,
        "sigma_e_interval": list(curve.interval(sigma_e)),
        "sigma_e_interval_95": list(curve.interval(sigma_e, 1.96)),
        "sigma_e_vip_only": vip_only,
        "influence": influence,
    }


def catalog_summary(rows: Rows, state: State, sources: Table, model: Model) -> list[dict[str, Any]]:
    """One entry per catalogue."""
    entries, residual = [], np.abs(np.asarray(sources["normalized_residual"]))
    for group, name in enumerate(rows.names):
        own = rows.group == group
        entry: dict[str, Any] = {
            "catalog": str(name),
            "n_sources": int(own.sum()),
            "n_vip": int(rows.vip[own].sum()),
            "median_eta": float(np.median(np.asarray(sources["eta"])[own])),
            "residual_width": float(1.4826 * np.median(residual[own])),
        }
        if model.noise == "learned":
            trusted = bool(rows.vip[own].all())
            weights = np.asarray(INFLATION == 1, float) if trusted else state.inflation[group]
            floor = model.priors.sigma_e * np.sqrt(state.error_floor[group])
            entry["error_scale"] = 1.0 if trusted else float(state.error_scale[group])
            entry["error_floor"] = float(floor)
            entry["outlier_share"] = float(weights[OUTLYING].sum())
            entry["inflation_weights"] = weights.tolist()
        entries.append(entry)
    return entries


def structure_summary(state: State) -> dict[str, Any]:
    """What the learned and sky models found about the Galactic amplitude."""
    sky = None
    if len(state.sky_prior):
        strength, knee, _ = np.exp(state.sky_prior).tolist()
        sky = {"log_rms": strength, "knee_multipole": knee}
    return {"subpixel_variance": float(state.subpixel), "sky_amplitude": sky}


def history_summary(state: State) -> dict[str, Any]:
    """Every step's size, and the last one's as the drift that remains."""
    history = {name: state.history[:, i].tolist() for i, name in enumerate(HISTORY)}
    drift = {name.removeprefix("step_"): history[name][-1] for name in HISTORY[1:]}
    return {"iterations": len(state.history), "drift": drift, "history": history}


def fit_warnings(summary: dict[str, Any], rows: Rows, model: Model, solved: bool) -> list[str]:
    """What a user has to know before trusting the fit."""
    found, sigma_e, n_vip = [], summary["sigma_e"], summary["n_vip"]
    if not solved:
        found.append(
            "a linear solve did not converge, so the maps are approximate. Look for errors "
            "that are far too small."
        )
    elif not summary["converged"]:
        found.append(
            f"the fit stopped at its step limit of {model.stopping.max_steps} without converging "
            f"(last step in log C_l: {summary['drift']['spectrum']:.3f} rms). Raise --max-steps."
        )
    if not n_vip:
        found.append(
            f"no row is VIP, so sigma_e was not fitted and stays at its first guess, {sigma_e:g} "
            "rad/m². Give a `vip` column or a split to fit it."
        )
    elif not 10 * SIGMA_E_RANGE[0] < sigma_e < SIGMA_E_RANGE[1] / 10:
        found.append(
            f"sigma_e ran to {sigma_e:.3g} rad/m², the end of its range: the VIP rows do not "
            "determine it. Check their errors, or trust more rows."
        )
    elif n_vip < _FEW_VIP:
        found.append(f"sigma_e rests on only {n_vip} VIP rows. Read it with its interval.")
    elif few := summary["influence"][: max(1, n_vip // 50)]:
        without = few[-1]["sigma_e_without_all_so_far"]
        low, high = summary["sigma_e_interval"]
        # Dropping the 2% largest of Gaussian residuals already lowers sigma_e by a tenth.
        if abs(without - sigma_e) > max(0.17 * sigma_e, high - low):
            found.append(
                f"{len(few)} of the {n_vip} VIP rows move sigma_e from {without:.1f} to "
                f"{sigma_e:.1f} rad/m²: see the influence table, and try --extragalactic student."
            )
    if n_vip and not 0.8 < sigma_e / summary["sigma_e_vip_only"] < 1.25:
        found.append(
            f"the VIP rows alone give sigma_e = {summary['sigma_e_vip_only']:.1f} rad/m². The "
            f"paper's term for the SIP rows makes it {sigma_e:.1f}, so neither that value nor its "
            "interval is reliable. Choose VIP rows at high latitude, or use --noise learned."
        )
    if len(rows.sightlines) < _FEW_CELLS:
        found.append(
            f"the sources lie in only {len(rows.sightlines)} pixels, too few to determine the "
            "spectrum and profile. The map's uncertainty leaves that out, and is too small."
        )
    elif (covered := _latitude_coverage(rows)) < 0.9:
        found.append(
            f"the sources reach only {covered:.0%} of the sky's latitudes. Elsewhere the "
            "amplitude is a guess: do not use the map or its uncertainty there."
        )
    if not rows.rm.any():
        found.append("every RM is zero, so the map is zero. Check the `rm` column.")
    return found


def _latitude_coverage(rows: Rows) -> float:
    counts = np.histogram(rows.sightlines.vectors[:, 2], bins=20, range=(-1, 1))[0]
    return float(np.mean(counts > 0))
