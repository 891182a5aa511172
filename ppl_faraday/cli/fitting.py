"""The commands `fit` and `splits`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_fit, print_table
from ppl_faraday.cli.reading import Reader, catalog_options
from ppl_faraday.jobs import dask_executor


@click.command()
@options.catalogs
@options.output_folder
@options.split
@options.model_options
@click.option("--samples", type=click.IntRange(0), default=100, help="Joint draws of phi_e.")
@click.option(
    "--start", type=options.PATH, metavar="DIR", help="Begin from this earlier fit of the model."
)
@click.option("--no-report", is_flag=True, help="Do not write report.html.")
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
@catalog_options
def fit(
    catalogs: tuple[Path, ...],
    output: Path,
    read: Reader,
    start: Path | None,
    no_report: bool,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
    model: Any,
    samples: int,
    seed: int,
    threads: int | None,
) -> None:
    """Fit the Galactic map and each source's extragalactic part.

    An interrupted fit resumes when the same command is run again.
    """
    from ppl_faraday.results.checkpoint import Checkpoint
    from ppl_faraday.results.folder import check_free
    from ppl_faraday.workflows.fitting import carry_out
    from ppl_faraday.workflows.plan import Plan, read_for
    from ppl_faraday.workflows.result import load

    earlier = None if start is None else load(start)
    plan = Plan.of(read_for(model, partial(read, catalogs)), model, samples, seed, earlier)
    check_free(output, overwrite=overwrite)
    if overwrite:
        Checkpoint(output, plan.identity).discard_if_foreign()
    with dask_executor(scheduler) as executor:
        result = carry_out(plan, threads, output, executor, progress=not quiet)
    result.save(output, overwrite=overwrite, report=not no_report)
    print_fit(result, output)


@click.command()
@options.catalogs
@options.output_folder
@click.option(
    "--split", "names", multiple=True, metavar="NAME", help="Only this split. Can be repeated."
)
@options.model_options
@click.option("--samples", type=click.IntRange(0), default=0, help="Draws of phi_e per split.")
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
@catalog_options
def splits(
    catalogs: tuple[Path, ...],
    output: Path,
    read: Reader,
    names: tuple[str, ...],
    scheduler: str | None,
    quiet: bool,
    **settings: Any,
) -> None:
    """Fit the paper's nine splits, and compare them with its Table 1."""
    from ppl_faraday.workflows.sweep import fit_splits

    catalog = read(catalogs)
    with dask_executor(scheduler) as executor:
        table = fit_splits(
            catalog, output, splits=names, executor=executor, progress=not quiet, **settings
        )
    print_table(table)
    click.echo(f"The figures are in {output / 'splits.html'}")
