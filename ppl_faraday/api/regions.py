"""The mean RM of objects, and a fit without the rows behind them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from ppl_faraday._types import Floats, Ints
from ppl_faraday.api.fitting import carry_out, users_function
from ppl_faraday.api.residuals import residual_columns, surroundings_of
from ppl_faraday.api.result import FitResult, fit_and_folder
from ppl_faraday.catalog import covariates
from ppl_faraday.catalog.columns import ColumnMap
from ppl_faraday.catalog.matching import chord_to_arcsec, degrees_of, separation, unit_vectors
from ppl_faraday.catalog.read import CatalogLike
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.units import RM_UNIT
from ppl_faraday.errors import InputError, warn_each
from ppl_faraday.files import PathLike, atomic_path, new_file, protecting
from ppl_faraday.fitting.against_fit import named_as_fitted, read_against
from ppl_faraday.fitting.fit import Fit, function_of, rows_of
from ppl_faraday.fitting.plan import Plan, Template
from ppl_faraday.multiscale.inference import refit
from ppl_faraday.multiscale.inference.engine import MultiscaleEngine
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior, is_current, refit_warnings
from ppl_faraday.populations.outlines import Outlines, read_outlines
from ppl_faraday.populations.region_means import RegionMeans, extent, region_means
from ppl_faraday.populations.surroundings import Surroundings
from ppl_faraday.resources import thread_limit
from ppl_faraday.storage.lock import locked
from ppl_faraday.storage.table_files import write_table_file

TABLE, COVARIANCE, FIGURE = "regions.ecsv", "covariance.txt", "regions.png"

#: The most regions with sources, whose covariance is dense, and the most objects in the picture.
_MOST_REGIONS, _MOST_PANELS = 5000, 24

#: A region gets a warning if no source is left within its own radius of it, nor so many degrees.
_FAR = 3.0

Areas = Surroundings | Outlines


def regions(
    fit: Fit | PathLike,
    sample: CatalogLike,
    around: Any,
    *,
    scale: str | None = None,
    bins: Sequence[float] | str | None = None,
    object_where: str | Sequence[str] = (),
    object_columns: ColumnMap | None = None,
    object_units: Mapping[str, str] | None = None,
    cosmology: Any = "Planck18",
    redshift: str | None = None,
    trust: Sequence[str] = (),
    numpyro_model: Callable[..., Any] | None = None,
    threads: int | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Table:
    """The mean residual RM of each object, from a foreground that is fitted without its rows.

    Returns a table with a row for each `object` and `bin`. `mean_rrm` is the weighted mean of its
    `n` residuals. `mean_rrm_err` holds the foreground's error, which they share, their noise, and
    their own `scatter`. `foreground_err` is the first of those alone. A row without sources is
    masked, and `meta["covariance"]` is the covariance between the others, in their order.

    The arguments that are not listed here are those of `stack`.

    Args:
        around: a table of objects, a DS9 region file or a MOC file, or an object of the libraries
            `regions` or `mocpy`.
        scale, bins: for a table, as in `stack`. The edges are 0 and 1 by default.
        output: a folder for regions.ecsv, covariance.txt and regions.png.
    """
    areas = _areas(around, scale, bins, object_where, object_columns, object_units, cosmology)
    with protecting(sample, around), nullcontext() if output is None else locked(output) as folder:
        for name in (TABLE, COVARIANCE, FIGURE) if folder else ():
            new_file(Path(str(folder)) / name, overwrite=overwrite)
        fit = fit_and_folder(fit)[0]
        rows = named_as_fitted(fit, read_against(fit, sample, trust))
        table, members = _membership(areas, rows, redshift)
        filled = [part for part in members if len(part)]
        used = np.unique(np.concatenate(filled))
        with thread_limit(threads):
            refitted = refit.without(fit, areas.near, users_function(numpyro_model), progress)
            posterior, messages = refitted.posterior, refitted.warnings
            found = region_means(posterior, rows[used], [np.searchsorted(used, x) for x in filled])
            _add_results(table, found)
            warn_each([*messages, *_warnings(table, posterior, rows, members)], stacklevel=2)
            if folder:
                _write(table, folder, _panels(table, fit, posterior, rows, members))
    return table


def without(
    fit: Fit | PathLike,
    around: Any,
    *,
    scale: str | None = None,
    bins: Sequence[float] | str | None = None,
    object_where: str | Sequence[str] = (),
    object_columns: ColumnMap | None = None,
    object_units: Mapping[str, str] | None = None,
    cosmology: Any = "Planck18",
    numpyro_model: Callable[..., Any] | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> FitResult:
    """The fit again, without the rows behind some objects, as a multiscale fit that can be saved.

    Given it, `regions`, `stack` and `residuals` do not fit again for those objects. The arguments
    are those of `regions`.
    """
    areas = _areas(around, scale, bins, object_where, object_columns, object_units, cosmology)
    fit = fit_and_folder(fit)[0]
    data, kept = refit.outside(fit, areas.near)
    rows = replace(rows_of(fit), dropped=fit.dropped, inputs=tuple(fit.summary["inputs"]))
    rows = rows.without(~kept, "behind an object")
    rows = replace(rows, warnings=tuple(warn_each(refit_warnings(fit), stacklevel=2)))

    def named(key: str) -> tuple[Template, ...]:
        return tuple(
            Template(x["name"], x["sha256"], np.zeros(0)) for x in fit.summary.get(key, [])
        )

    plan = Plan(
        catalog=rows,
        split=fit.summary["split"],
        model=data.model,
        templates=named("templates")[: len(data.basis.templates)],
        means=named("means"),
        samples=len(fit.samples),
        seed=fit.summary["settings"]["seed"],
        start=fit if is_current(fit) else None,
        numpyro_model=function_of(fit, users_function(numpyro_model), "numpyro_model=..."),
    )
    return carry_out(plan, threads, progress=progress, engine=MultiscaleEngine(plan, data))


def _areas(around: Any, scale: str | None, bins: Any, *options: Any) -> Areas:
    outlines = read_outlines(around)
    if outlines is None:
        areas = surroundings_of(around, scale, bins, *options)
        if areas is None:
            raise InputError("name the objects with --around.")
        return areas
    if scale is not None or bins is not None or any(options[:-1]):
        raise InputError(
            "--scale, --bins and --object-… are for a table, and not for drawn regions."
        )
    return outlines


def _membership(areas: Areas, rows: Catalog, redshift: str | None) -> tuple[Table, list[Ints]]:
    """A table that names each region, and the rows of each."""
    vectors = unit_vectors(rows.l, rows.b)
    members: list[Ints]
    if isinstance(areas, Outlines):
        table = Table({"object": areas.names, "bin": ["inside"] * len(areas.names)})
        members = [np.flatnonzero(inside) for inside in areas.holding(vectors)]
    else:
        name, doubts = covariates.redshift_column(rows, redshift)
        warn_each(doubts, stacklevel=3)
        z = covariates.redshifts(rows, name).floats if name else np.full(len(rows), np.nan)
        places, bins = areas.places(vectors, z), areas.names[:-1]
        areas.require_any_near(places)
        group = areas.groups(places)
        inside = np.flatnonzero((group >= 0) & (group < len(bins)))
        region = places.object[inside] * len(bins) + group[inside]
        sizes = np.bincount(region, minlength=len(areas.objects) * len(bins))
        members = np.split(inside[np.argsort(region, kind="stable")], np.cumsum(sizes)[:-1])
        names = np.repeat(areas.objects.name, len(bins))
        table = Table({"object": names, "bin": np.tile(bins, len(areas.objects))})
    table["n"] = [len(part) for part in members]
    filled = np.count_nonzero(table["n"])
    if not filled:
        raise InputError(
            "no source of the sample lies in any region. Check that both cover one sky."
        )
    if filled > _MOST_REGIONS:
        raise InputError(
            f"{filled:,} regions have sources, and the limit is {_MOST_REGIONS:,}. Choose fewer "
            "with --object-where, or measure them together with `stack`."
        )
    return table, members


def _add_results(table: Table, found: RegionMeans) -> None:
    is_filled = np.asarray(table["n"] > 0)
    columns: dict[str, Floats] = {
        "mean_rrm": found.mean,
        "mean_rrm_err": np.sqrt(found.covariance.diagonal()),
        "foreground_err": found.foreground_std,
        "scatter": found.scatter,
    }
    for name, values in columns.items():
        table[name] = MaskedColumn(np.full(len(table), np.nan), mask=~is_filled, unit=RM_UNIT)
        table[name][is_filled] = values
    table.meta["covariance"] = found.covariance


def _warnings(
    table: Table, posterior: MultiscalePosterior, rows: Catalog, members: list[Ints]
) -> list[str]:
    """Those about empty regions and isolated ones."""
    field, is_isolated = posterior.field, np.zeros(len(table), bool)
    for number in np.flatnonzero(table["n"]):
        own = rows[members[number]]
        vectors = unit_vectors(own.l, own.b)
        chords = np.linalg.norm(
            field.rows.vectors[field.search.tree.nearest(vectors, 1)[:, 0]] - vectors, axis=1
        )
        is_isolated[number] = chord_to_arcsec(chords.min()) / 3600 > max(extent(own)[1], _FAR)

    def listed(chosen: np.ndarray) -> str:
        names = [f"{row['object']} ({row['bin']})" for row in table[chosen]]
        return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)

    cases = {
        "the sample has no source in {}, so there is no mean.": table["n"] == 0,
        "no source of the fit is left near {}, so the foreground there is extrapolated. Add a wide "
        "survey to the fit.": is_isolated,
    }
    return [text.format(listed(chosen)) for text, chosen in cases.items() if chosen.any()]


def _panels(
    table: Table, fit: Fit, posterior: MultiscalePosterior, rows: Catalog, members: list[Ints]
) -> list[Any]:
    """Those of the objects with the most sources."""
    from ppl_faraday.report.region_figures import Panel

    bins, panels = len(set(table["bin"])), []
    sizes = np.asarray(table["n"]).reshape(-1, bins).sum(axis=1)
    for number in np.sort(
        np.argsort(-sizes, kind="stable")[: min(_MOST_PANELS, np.count_nonzero(sizes))]
    ):
        own = slice(bins * number, bins * (number + 1))
        inside = np.concatenate(members[own])
        middle, radius = extent(rows[inside])
        (l, b), radius = degrees_of(middle), min(1.4 * radius + 0.1, 90)
        shown = np.flatnonzero(separation(rows.l, rows.b, l, b) <= 1.5 * radius)
        shown = np.union1d(shown, inside)
        residual = residual_columns(fit, posterior, rows[shown])["rrm"]
        means = [f"{x['mean_rrm']:.1f} ± {x['mean_rrm_err']:.1f}" for x in table[own] if x["n"]]
        name, caption = (
            table["object"][own][0],
            "mean " + ", ".join(means[:3]) + ", …" * (len(means) > 3),
        )
        dots = rows.l[shown], rows.b[shown], residual, np.isin(shown, inside)
        panels.append(Panel(name, caption, (float(l), float(b)), radius, *dots))
    return panels


def _write(table: Table, folder: Path, panels: list[Any]) -> None:
    from ppl_faraday.report.region_figures import region_panels

    with atomic_path(folder / FIGURE) as partial:
        region_panels(panels).savefig(partial, dpi=110)
    with atomic_path(folder / COVARIANCE) as partial:
        header = f"The covariance in rad^2/m^4 between the rows of {TABLE} that have sources."
        np.savetxt(partial, table.meta["covariance"], "%.8g", header=header)
    plain = table.copy()
    plain.meta = {}
    write_table_file(plain, folder / TABLE)
