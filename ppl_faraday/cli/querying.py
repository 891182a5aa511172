"""The command `query`."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_table, save_table
from ppl_faraday.cli.reading import column_option, print_notes, unit_option
from ppl_faraday.jobs import dask_executor

if TYPE_CHECKING:
    from astropy.table import Table


def _number_or_name(_: click.Context, __: click.Parameter, text: str | None) -> float | str | None:
    try:
        return text and float(text)
    except ValueError:
        return text


@click.command()
@options.source
@options.position
@click.option("--rm", type=float, help="An RM measured there: also give its extragalactic part.")
@click.option("--rm-err", type=float, help="That RM's error.")
@click.option("--table", type=options.PATH, metavar="FILE", help="A table of positions.")
@click.option(
    "--rms", type=options.PATH, metavar="FILE", help="A catalogue of RMs that were not in the fit."
)
@click.option(
    "--sigma-e",
    type=float,
    help="The standard deviation of a Gaussian prior on phi_e.  [default: no prior, so that phi_e "
    "is the residual RM]",
)
@click.option(
    "--redshift",
    metavar="Z|COLUMN|none",
    callback=_number_or_name,
    help="Also give phi_e for a screen at this redshift, which is (1 + z)^2 times as large.",
)
@click.option("--samples", type=click.IntRange(0), default=0, help="Add joint draws of phi_e.")
@click.option("-o", "--output", type=options.PATH, metavar="FILE", help="Write a table file.")
@options.full
@options.map_options
@column_option
@unit_option
@options.as_json
@options.seed
@options.threads
@options.scheduler
@options.overwrite
def query(
    source: Path,
    table: Path | None,
    rms: Path | None,
    rm: float | None,
    rm_err: float | None,
    output: Path | None,
    as_json: bool,
    overwrite: bool,
    **settings: Any,
) -> None:
    """The foreground at one position or many, and the extragalactic part of new RMs."""
    import numpy as np
    from astropy.table import Table

    from ppl_faraday.api.result import load_either
    from ppl_faraday.catalog.read import read_catalog, read_positions
    from ppl_faraday.fitting.foreground import check_positions
    from ppl_faraday.resources import thread_limit
    from ppl_faraday.storage.table_files import check_table_file, keeps_text, records

    position = options.pop_position(settings)
    ways = [bool(position), table is not None, rms is not None]
    if sum(ways) != 1 or (position and set(position) not in options.POSITIONS):
        raise click.UsageError("give one of: --l and --b, --ra and --dec, --table, --rms.")
    if (rm is None) != (rm_err is None) or (rm is not None and not position):
        raise click.UsageError("--rm and --rm-err go together, with one position.")
    if rm is None and not rms and (settings["sigma_e"], settings["redshift"]) != (None, None):
        raise click.UsageError("--sigma-e and --redshift go with --rm or --rms.")
    if settings["scheduler"] and not table:
        raise click.UsageError("--scheduler goes with --table.")
    check_table_file(output, overwrite)
    if settings["samples"] and output and output.suffix.lower() == ".csv":
        raise click.UsageError("CSV cannot hold samples: write .fits or .ecsv.")
    mapping = {name: settings.pop(name) for name in ("columns", "units")}
    loaded = load_either(options.fit_in(source, settings.pop("full")), **settings.pop("choices"))
    context = click.get_current_context()
    context.with_resource(thread_limit(settings["threads"]))
    executor = context.with_resource(dask_executor(settings.pop("scheduler")))
    if rms or rm is not None:
        from ppl_faraday.api.new_sources import extragalactic
        from ppl_faraday.fitting.tables import add_own_columns

        measured = rms or Table(position | {"rm": [rm], "rm_err": [rm_err]})
        rows = read_catalog(measured, **mapping)
        if rms:
            print_notes(rows)
        new = extragalactic(loaded, rows, **settings)
        answer = new.sources
        if len(new.samples):
            answer["phi_e_samples"] = new.samples.phi_e.T
        if rms:
            add_own_columns(answer, rows.input_rows(as_written=keeps_text(output)))
        else:
            answer.remove_columns(["catalog", "file", "row", "source_id"])
    elif set(position) == {"l", "b"}:
        check_positions(*np.array([position["l"], position["b"]]))
        answer = _with_foreground(loaded, Table(position), position["l"], position["b"])
    else:
        mapping |= {"tell": partial(click.echo, err=True)} if table else {}
        located = read_positions(table or Table(position), as_written=keeps_text(output), **mapping)
        if position:
            check_positions(*located[1:])
        answer = _with_foreground(loaded, *located, threads=settings["threads"], executor=executor)
    if output:
        save_table(answer, output)
    elif position and as_json:
        click.echo(json.dumps(records(answer)[0]))
    else:
        print_table(answer, as_json=as_json)


def _with_foreground(loaded: Any, table: "Table", l: Any, b: Any, **where: Any) -> "Table":
    """A row without a position, or without a value in the map, gets blanks."""
    import numpy as np
    from astropy.table import Column, MaskedColumn

    from ppl_faraday.catalog.units import RM_UNIT
    from ppl_faraday.fitting.fit import Fit
    from ppl_faraday.fitting.tables import make_room

    make_room(table, ("phi", "phi_std", "in_fit"))
    known, estimates = np.isfinite(l), np.full((2, len(table)), np.nan)
    l, b = np.asarray(l)[known], np.asarray(b)[known]
    estimates[:, known] = loaded.at(l, b, **where if isinstance(loaded, Fit) else {})
    for name, values in zip(("phi", "phi_std"), estimates, strict=True):
        column, blank = Column(values, unit=RM_UNIT), np.isnan(values)
        table[name] = MaskedColumn(column, mask=blank) if blank.any() else column
    if isinstance(loaded, Fit):
        loaded.warn_if_fitted(rows := loaded.source_at(l, b))
        table["in_fit"] = np.zeros(len(table), bool)
        table["in_fit"][known] = rows >= 0
    return table
