"""Residual RMs: each RM less the foreground predicted without its source."""

import warnings
from concurrent.futures import Executor
from functools import partial

import astropy.units as u
import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats
from ppl_faraday.catalog.covariates import REDSHIFTS, first_of, redshifts
from ppl_faraday.catalog.matching import ARCSEC
from ppl_faraday.catalog.read import CatalogLike, read_catalog
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT, degrees_in
from ppl_faraday.errors import FaradayWarning, InputError
from ppl_faraday.files import PathLike
from ppl_faraday.inference.batches import in_batches
from ppl_faraday.results.fit import Fit
from ppl_faraday.results.tables import make_room
from ppl_faraday.threads import thread_limit
from ppl_faraday.workflows.result import fit_and_folder


def residuals(
    fit: Fit | PathLike,
    sample: CatalogLike,
    *,
    exclude: str | u.Quantity | None = None,
    redshift: str | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Table:
    """The sample's own columns, followed by its residual RMs.

    A map that was fitted to a source has absorbed part of its φ_e. Here every row of the fit
    within the sample's match radius is left out first, so the residual keeps all of it.

    The new columns are the foreground `phi` and `phi_std`; the residual `rrm` and its error
    `rrm_err`, which holds `phi_std` and the RM's error but not σ_e; and `in_fit`. With a redshift
    come `rrm_rest` and `rrm_rest_err`, which are (1 + z)² times as large.

    Args:
        fit: a fit of either model, or its folder.
        sample: a `Catalog`, or anything that `read_catalog` takes.
        exclude: also leave out every row within this angle, such as "0.4deg", so that a signal
            which neighbouring sources share survives.
        redshift: the redshift's column. By default one with a usual name, such as `z_best`.
        executor: where a multiscale fit works out batches of a large sample.
    """
    return residual_table(fit, sample, exclude, redshift, threads, executor, as_written=False)


def residual_table(
    fit: Fit | PathLike,
    sample: CatalogLike,
    exclude: str | u.Quantity | None,
    redshift: str | None,
    threads: int | None,
    executor: Executor | None,
    *,
    as_written: bool,
) -> Table:
    """`residuals`, with the option of `Catalog.input_rows`."""
    radius = 0.0 if exclude is None else np.radians(degrees_in("exclude", exclude, 90))
    fit, rows = fit_and_folder(fit)[0], read_catalog(sample)
    if not len(rows):
        raise InputError("the sample has no rows.")
    table, z = rows.input_rows(as_written=as_written), _redshift(rows, redshift)
    radius = max(radius, max(rows.match_radius, fit.same_source) * ARCSEC)
    spread = partial(in_batches, executor=executor, threads=threads)
    with thread_limit(threads):
        phi, std = fit.posterior.left_out(rows.l, rows.b, 2 * np.sin(radius / 2), spread)
    found = {
        "phi": phi,
        "phi_std": std,
        "rrm": rows.rm - phi,
        "rrm_err": np.hypot(std, rows.rm_err),
    }
    if z is not None:
        found |= {
            "rrm_rest": found["rrm"] * (1 + z) ** 2,
            "rrm_rest_err": found["rrm_err"] * (1 + z) ** 2,
        }
    make_room(table, [*found, "in_fit"])
    for name, values in found.items():
        table[name] = values * RM_UNIT
    table["in_fit"] = fit.source_at(rows.l, rows.b) >= 0
    return table


def _redshift(rows: Catalog, name: str | None) -> Floats | None:
    """Each row's redshift, NaN where it has no usable one; None without such a column."""
    if (name := name or first_of(rows, REDSHIFTS)) is None:
        return None
    z = redshifts(rows, name)
    if (unusable := np.isnan(z)).any():
        warnings.warn(
            f"{unusable.sum()} of {len(z)} rows have a missing or impossible {name}, and so no "
            "rest-frame values.",
            FaradayWarning,
            stacklevel=3,
        )
    return z
