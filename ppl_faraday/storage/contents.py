"""What a fit's files hold in every format.

A file can open and still lack a part, as after an edit by hand. Each check here raises a ValueError
that names the part, so that no command has to fail on it later.
"""

from numbers import Real
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.settings.model import Model

_SUMMARY_TYPES: dict[str, Any] = {
    "package_version": str,
    "fingerprint": str,
    "n_sources": int,
    "n_vip": int,
    "n_dropped": int,
    "split": str,
    "sigma_e": Real,
    "eta_e": Real,
    "converged": bool,
    "sigma_e_fitted": bool,
    "sigma_e_interval": list | None,
    "sigma_e_interval_95": list | None,
    "sigma_e_vip_only": Real | None,
    "influence": list,
    "iterations": int,
    "drift": dict,
    "history": dict,
    "catalogs": list,
    "settings": dict,
    "inputs": list,
    "notes": list,
    "warnings": list,
}
_MULTISCALE_SUMMARY_TYPES: dict[str, Any] = {
    "match_radius": Real,
    "sigma_e_is_upper_limit": bool,
    "bands": list,
    "templates": list,
}
_FINITE_COLUMNS = ("l", "b", "rm", "rm_err", "phi_g", "phi_g_std", "phi_e", "phi_e_std")
_OTHER_COLUMNS = (
    "catalog",
    "vip",
    "eta",
    "file",
    "row",
    "source_id",
    "variance",
    "phi_e_prior_std",
    "normalized_residual",
)


def check_summary(summary: dict[str, Any]) -> None:
    """Require the entries of any fit's summary.json."""
    _check_entries(summary, _SUMMARY_TYPES)


def check_multiscale_summary(summary: dict[str, Any]) -> None:
    """Require the further entries of a multiscale fit's."""
    _check_entries(summary, _MULTISCALE_SUMMARY_TYPES)
    if summary.get("sigma_e_shared"):
        _check_entries(summary, {"sigma_e_own": Real})


def _check_entries(summary: dict[str, Any], types: dict[str, Any]) -> None:
    for key, kind in types.items():
        if key not in summary or not isinstance(summary[key], kind):
            raise ValueError(f"it has no valid `{key}`")


def check_sources(sources: Table) -> None:
    """Require the columns of sources.fits."""
    for name in *_FINITE_COLUMNS, *_OTHER_COLUMNS:
        if name not in sources.colnames:
            raise ValueError(f"it has no column `{name}`")
    for name in _FINITE_COLUMNS:
        if not np.isfinite(sources[name]).all():
            raise ValueError(f"its column `{name}` has blanks")


def check_maps(foreground: Foreground, model: Model) -> None:
    """Require the maps of foreground.fits, at the fit's resolution."""
    parts = foreground.cl, foreground.profile, foreground.s, foreground.s_std
    if any(part is None for part in parts):
        raise ValueError("it lacks some of a fit's maps")
    if foreground.nside != model.nside:
        raise ValueError(f"its nside is {foreground.nside}, and the fit's is {model.nside}")
