"""The scatter of RMs against distance from clusters, groups or galaxies."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from ppl_faraday.api.fitting import users_function
from ppl_faraday.api.population_run import PopulationRun
from ppl_faraday.api.residuals import residual_columns
from ppl_faraday.api.result import fit_and_folder
from ppl_faraday.catalog.columns import ColumnMap
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.catalog.read import CatalogLike
from ppl_faraday.errors import check_count, warn_each
from ppl_faraday.files import PathLike
from ppl_faraday.fitting.against_fit import named_as_fitted, read_against
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.residual_errors import residuals_with_errors
from ppl_faraday.fitting.tables import with_units
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.multiscale.inference import refit
from ppl_faraday.ownership import STACK_SOURCES
from ppl_faraday.populations.problem import population_problem
from ppl_faraday.populations.stack import choose_stack
from ppl_faraday.populations.stack_groups import null_group, stack_groups
from ppl_faraday.populations.surroundings import Surroundings, angle_range, distance_edges
from ppl_faraday.resources import thread_limit
from ppl_faraday.storage.table_files import write_table_file

#: The columns of sources.csv.
_COLUMNS = "file row source_id l b rm rm_err rrm rrm_err group object object_row distance azimuth"


def stack(
    fit: Fit | PathLike,
    sample: CatalogLike,
    around: Any,
    *,
    scale: str,
    bins: Sequence[float] | str,
    law: str = "groups",
    azimuth: Sequence[float] | str | None = None,
    inclination: Sequence[float] | str | None = None,
    object_where: str | Sequence[str] = (),
    object_columns: ColumnMap | None = None,
    object_units: Mapping[str, str] | None = None,
    extragalactic: str = "student",
    redshift: str | None = None,
    cosmology: Any = "Planck18",
    trust: Sequence[str] = (),
    turns: int = 300,
    chains: int = 4,
    draws: int | None = None,
    max_time: Any = None,
    warmup: int = 100,
    target_accept: float = 0.8,
    seed: int = 0,
    threads: int | None = None,
    executor: Executor | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    own_radius: Any = None,
    numpyro_model: Callable[..., Any] | None = None,
    adjust: str | Sequence[str] = (),
) -> Any:
    """Sample the scatter and the mean of φ_e in bins of distance from some objects.

    It is a `population` whose groups are the bins in order, and then the control, which is every
    source beyond the last edge. The foreground is first fitted again without the rows near the
    objects, so that it cannot absorb their signal. Returns ArviZ's container, of which
    `population_summary` gives the headline numbers. The arguments that are not listed here are
    those of `population`.

    Args:
        around: the objects, as a path or a table with positions.
        scale: what distances are measured in. It is "arcsec", "arcmin" or "deg"; "kpc" or "Mpc" at
            each object's redshift; or a column of radii, which are angles or lengths. Each source
            goes to its nearest object on that scale.
        bins: the edges, on that scale.
        law: "groups" gives each bin its own σ_e, and "beta" fits the smooth profile of the β model.
        azimuth: the range of angles from an object's major axis that is kept, in degrees. The minor
            axis is at 90.
        inclination: likewise that of the objects' inclinations, where 90 is edge-on.
        object_where: conditions that the objects must meet, such as "z < 0.1".
        object_columns: the objects' column for a role: `l`, `b`, `ra`, `dec`, `name`, `redshift`,
            `position_angle`, `inclination`, `major_axis` or `minor_axis`.
        object_units: the unit of `radius`, or of one of their angles.
        redshift: the sources' column, if it lacks a usual name, or "none". A source that lies in
            front of an object does not count for it.
        turns: how often the null test turns the objects in Galactic longitude; 0 for no test.
        own_radius: an angle, such as "30arcsec", within which a source counts as an object's own
            and is left out, unless its redshift puts it behind. By default that is as far as the
            objects' centres have twice as many sources as chance gives. "0arcsec" keeps them all.
        output: a folder for posterior.nc, summary.json, report.html and sources.csv.
    """
    check_count("turns", turns)
    goal = Goal.of(chains, draws, max_time)
    tuning = Tuning(warmup=warmup, target_accept=target_accept, seed=seed)
    options = SamplerOptions(goal, tuning, executor, overwrite, progress)
    run = PopulationRun(extragalactic, options, output)
    edges = distance_edges(bins)
    ranges = angle_range("--azimuth", azimuth), angle_range("--inclination", inclination)
    asked = ObjectList(
        source=around,
        scale=scale,
        where=object_where,
        columns=object_columns or {},
        units=object_units or {},
        cosmology=cosmology,
        needs=("position_angle",) * bool(ranges[0]) + ("inclination",) * bool(ranges[1]),
    )
    with run.claimed([sample, around], STACK_SOURCES), thread_limit(threads):
        fit = fit_and_folder(fit)[0]
        rows = read_against(fit, sample, trust)
        surroundings = Surroundings(read_objects(asked), edges, *ranges)
        chosen, places, z = choose_stack(
            rows, surroundings, law=law, redshift=redshift, own_radius=own_radius, adjust=adjust
        )
        run.admit(chosen)
        refitted = refit.without(fit, surroundings.near, users_function(numpyro_model), progress)
        run.notes += warn_each(refitted.warnings, stacklevel=2)
        problem = population_problem(fit, chosen, offset=True, heavy=run.heavy, refitted=refitted)
        groups = run.sample(fit, chosen, problem, refitted=True, latitudes=False)

        rows = named_as_fitted(fit, chosen.rows)
        residual, error, _, _ = residuals_with_errors(refitted.posterior, rows, problem.expected)
        del problem, refitted  # which are half of the memory
        groups |= stack_groups(groups, chosen, surroundings, places, residual, error, seed)
        if turns:
            plain = residual_columns(fit, fit.posterior, rows)
            groups["null"] = null_group(
                chosen, surroundings, z, plain["rrm"], plain["rrm_err"], turns
            )
        summary = run.summary(groups)
        if run.folder:
            from ppl_faraday.report.stack_page import stack_page

            page = stack_page(groups, summary, fit)
            write_table_file(_source_table(groups["sources"]), run.folder / STACK_SOURCES)
            run.save(groups, summary, page)

    from ppl_faraday.mcmc.arviz_compat import container

    return container(groups)


def _source_table(sources: xr.Dataset) -> Any:
    """Each source's object and place, with blanks where it has none."""
    columns = {name: sources[name].values for name in _COLUMNS.split()}
    table = with_units(columns)
    for name in "distance", "azimuth":
        table[name] = np.ma.masked_invalid(columns[name])
    table["object_row"] = np.ma.masked_less(columns["object_row"], 0)
    return table
