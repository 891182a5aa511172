"""A sample's RMs less a foreground that was predicted without each source."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats
from ppl_faraday.api.fitting import users_function
from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.columns import ColumnMap
from ppl_faraday.catalog.covariates import redshift_column, redshifts
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.catalog.read import CatalogLike
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT, degrees_in
from ppl_faraday.errors import InputError, warn_each
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.against_fit import named_as_fitted, read_against
from ppl_faraday.fitting.fit import Fit, sources_in_fit
from ppl_faraday.fitting.posterior import (
    BatchMap,
    Expected,
    Posterior,
    in_batches,
    without_own_source,
)
from ppl_faraday.fitting.residual_errors import residuals_with_errors
from ppl_faraday.fitting.tables import make_room
from ppl_faraday.populations.own_sources import own_sources
from ppl_faraday.populations.surroundings import Surroundings, distance_edges
from ppl_faraday.resources import thread_limit


def residuals(
    fit: Fit | PathLike,
    sample: CatalogLike,
    *,
    exclude: str | u.Quantity | None = None,
    redshift: str | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    around: Any = None,
    scale: str | None = None,
    bins: Sequence[float] | str | None = None,
    object_where: str | Sequence[str] = (),
    object_columns: ColumnMap | None = None,
    object_units: Mapping[str, str] | None = None,
    cosmology: Any = "Planck18",
    numpyro_model: Callable[..., Any] | None = None,
) -> Table:
    """The sample's own columns, followed by its residual RMs.

    A map that was fitted to a source has absorbed part of its φ_e. Here every row of the fit
    within the sample's match radius is left out first, so the residual keeps all of it.

    The new columns are that foreground `phi` with its uncertainty `phi_std`, `in_fit`, and::

        rrm = rm − phi − rm_offset − wraps × step.

    `rm_offset` is the zero point of the row's catalogue plus the offset of its tile. `wraps` is the
    most probable whole number of its catalogue's steps, and `wrap_probability` the chance that this
    is not 0. All three are 0 unless a multiscale fit has found otherwise.

    `rrm_err` is the half-width which holds 68% of the error of phi + rm_offset, plus the noise that
    the fit has learned for the row's catalogue. It does not include σ_e. For a row of a catalogue
    that is not in the fit, it is √(phi_std² + rm_err²).

    With a redshift come `rrm_rest` and `rrm_rest_err`, which are (1 + z)² times as large: the
    values for a screen at the source.

    Args:
        fit: a fit of either model, or its folder.
        sample: a `Catalog`, or anything that `read_catalog` takes.
        exclude: also leave out every row within this angle, such as "0.4deg", so that a signal
            which neighbouring sources share survives.
        redshift: the redshift's column, or "none". By default it is one with a usual name, such as
            `z_best`, and possible values. The table's `meta["redshift_column"]` says which.
        executor: where a multiscale fit works out batches of a large sample.
        around: a table of objects. The foreground is then fitted again without the rows that lie
            within the last edge of any of them, as in `stack`. The table gains each row's `object`,
            `distance`, `azimuth` and `bin`.
        scale, bins, object_where, object_columns, object_units, cosmology: as in `stack`. The
            edges are 0 and 1 by default.
        numpyro_model: as in `stack`, for the fit without the rows `around` the objects.
    """
    near = surroundings_of(
        around, scale, bins, object_where, object_columns, object_units, cosmology
    )
    function = users_function(numpyro_model)
    return residual_table(
        fit, sample, exclude, near, redshift, threads, executor, as_written=False, function=function
    )


def surroundings_of(
    around: Any,
    scale: str | None,
    bins: Sequence[float] | str | None,
    object_where: str | Sequence[str],
    object_columns: ColumnMap | None,
    object_units: Mapping[str, str] | None,
    cosmology: Any,
) -> Surroundings | None:
    """The objects that `residuals` is given, if any."""
    if around is None:
        if scale is not None or bins is not None or object_where or object_columns or object_units:
            raise InputError("--scale, --bins and the options of objects need a list: --around.")
        return None
    if scale is None:
        raise InputError("--around needs --scale: arcmin, deg, kpc, Mpc or a column of radii.")
    edges = distance_edges((0, 1) if bins is None else bins)
    reading = object_where, object_columns or {}, object_units or {}
    objects = read_objects(ObjectList(around, scale, *reading, cosmology))
    warn_each(objects.warnings, stacklevel=3)
    return Surroundings(objects, edges)


def residual_table(
    fit: Fit | PathLike,
    sample: CatalogLike,
    exclude: str | u.Quantity | None,
    around: Surroundings | None,
    redshift: str | None,
    threads: int | None,
    executor: Executor | None,
    *,
    as_written: bool,
    function: Callable[..., Any] | None = None,
) -> Table:
    """`residuals`, with the option of `Catalog.input_rows`."""
    radius = 0.0 if exclude is None else np.radians(degrees_in("exclude", exclude, 90))
    fit = fit_and_folder(fit)[0]
    rows = read_against(fit, sample)
    if not len(rows):
        raise InputError("the sample has no rows.")
    table, (redshift, z) = rows.input_rows(as_written=as_written), redshifts_of(rows, redshift)
    table.meta = {**table.meta, "redshift_column": redshift}
    spread = partial(in_batches, executor=executor, threads=threads)
    with thread_limit(threads):
        posterior, places = (
            _around(fit, rows, z, around, function) if around else (fit.posterior, {})
        )
        columns = residual_columns(fit, posterior, rows, radius, spread)
    if z is not None:
        columns["rrm_rest"] = columns["rrm"] * (1 + z) ** 2
        columns["rrm_rest_err"] = columns["rrm_err"] * (1 + z) ** 2
    make_room(table, [*columns, "in_fit", *places])
    for name, values in columns.items():
        table[name] = values if name.startswith("wrap") else values * RM_UNIT
    table["in_fit"] = sources_in_fit(fit, rows)
    for name, values in places.items():
        table[name] = values * u.deg if name == "azimuth" else values
    return table


def residual_columns(
    fit: Fit, posterior: Posterior, rows: Catalog, radius: float = 0, spread: BatchMap = in_batches
) -> dict[str, Floats]:
    """The new columns of `residuals`, without each row's source or any within `radius`.

    Args:
        posterior: the fit's own, or a refitted one.
        radius: in radians.
    """
    rows = named_as_fitted(fit, rows)
    return columns_of(posterior, rows, left_out(fit, posterior, rows, radius, spread))


def left_out(
    fit: Fit, posterior: Posterior, rows: Catalog, radius: float = 0, spread: BatchMap = in_batches
) -> Expected:
    """What is expected of rows from `named_as_fitted`, as in `residual_columns`."""
    radius = max(radius, max(rows.match_radius, fit.same_source) * ARCSEC)
    return without_own_source(posterior, rows, 2 * np.sin(radius / 2), spread)


def columns_of(posterior: Posterior, rows: Catalog, expected: Expected) -> dict[str, Any]:
    """`residual_columns`, given what is `expected` of the rows."""
    rrm, error, wraps, wrap_probability = residuals_with_errors(posterior, rows, expected)
    columns = {"phi": expected.phi, "phi_std": expected.phi_std, "rrm": rrm, "rrm_err": error}
    return columns | {
        "rm_offset": expected.offset,
        "wraps": wraps,
        "wrap_probability": wrap_probability,
    }


def _around(
    fit: Fit,
    rows: Catalog,
    z: Floats | None,
    around: Surroundings,
    function: Callable[..., Any] | None,
) -> tuple[Posterior, dict[str, np.ndarray]]:
    """The foreground without the rows near the objects, and the columns that place each row."""
    from ppl_faraday.multiscale.inference import refit  # only this needs JAX

    known = np.full(len(rows), np.nan) if z is None else z
    vectors = unit_vectors(rows.l, rows.b)
    places = around.places(vectors, known)
    around.require_any_near(places)
    refitted = refit.without(fit, around.near, function, progress=False)
    own = own_sources(around.objects, vectors, known, None)
    warn_each([*own.warnings, *refitted.warnings], stacklevel=4)
    bins = np.where(own.mask, "own source", np.array([*around.names, ""])[around.groups(places)])
    return refitted.posterior, around.columns(places) | {"bin": bins}


def redshifts_of(rows: Catalog, given: str | None) -> tuple[str | None, Floats | None]:
    """The redshifts' column, and its values with NaN for an unusable one; None without any."""
    (name, messages), z = redshift_column(rows, given), None
    if name is not None:
        found = redshifts(rows, name)
        z, messages = found.floats, [*messages, *found.warnings]
        if unusable := np.isnan(z).sum():
            messages.append(
                f"{unusable:,} of {len(z):,} rows have a missing or impossible {name}, so their "
                "rest-frame columns are blank. Their other columns are not affected."
            )
    warn_each(messages, stacklevel=4)
    return name, z
