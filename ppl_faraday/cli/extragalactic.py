"""The commands `residuals`, `pairs` and `population`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_budget, print_chains, print_table, save_table
from ppl_faraday.cli.reading import Reader, catalog_options
from ppl_faraday.files import read_json
from ppl_faraday.jobs import dask_executor

_samples = click.argument(
    "samples", metavar="SAMPLE...", nargs=-1, required=True, type=options.PATH
)
_redshift = click.option(
    "--redshift", metavar="COLUMN", help="[default: redshift, z_best, zbest, z_spec or z]"
)


@click.command()
@options.folder
@_samples
@options.output("FILE", "The table file to write.")
@click.option(
    "--exclude", metavar="ANGLE", help="Also leave out every row this close, as in 0.4deg."
)
@_redshift
@options.full
@options.threads
@options.scheduler
@options.overwrite
@catalog_options
def residuals(
    folder: Path,
    samples: tuple[Path, ...],
    output: Path,
    read: Reader,
    full: bool,
    scheduler: str | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Subtract from each RM the foreground of the fit in DIR, predicted without that source."""
    from ppl_faraday.api.residuals import residual_table
    from ppl_faraday.storage.table_files import check_table_file, keeps_text

    check_table_file(output, overwrite)
    fit, sample = options.fit_in(folder, full), read(samples)
    with dask_executor(scheduler) as executor:
        settings |= {"executor": executor, "as_written": keeps_text(output)}
        save_table(residual_table(fit, sample, **settings), output)


@click.command()
@_samples
@options.output("OUT", "The folder to write.")
@click.option("--fit", type=options.PATH, metavar="DIR", help="Overlay what this fit predicts.")
@click.option(
    "--bins",
    metavar="E1,E2,...",
    help="The edges, in arcminutes or with units, as in 0,30arcsec,5,2deg.  [default: 0 to 2deg]",
)
@options.seed
@options.threads
@options.overwrite
@catalog_options
def pairs(samples: tuple[Path, ...], output: Path, read: Reader, **settings: Any) -> None:
    """Count pairs of sources by separation, and measure how much their RMs differ."""
    from ppl_faraday.api.pairs import pairs
    from ppl_faraday.populations.pairs import missed_ranges

    table = pairs(read(samples), output=output, **settings)
    shown = "low high pairs expected physical robust robust_err robust_fit rms"
    print_table(table[[name for name in shown.split() if name in table.colnames]])
    for note in table.meta["notes"]:
        click.echo(note)
    if "missed" in table.colnames and (ranges := missed_ranges(table)):
        click.echo(f"The fit's prediction misses at {ranges}.")
    click.echo(f"Results are in {output}")


@click.command()
@options.folder
@_samples
@options.output("OUT", "The folder to write.")
@click.option("--by", metavar="COLUMN", help="The column of the groups, or of the power law.")
@click.option("--bins", metavar="E1,E2,...", help="The edges of that column's bins.")
@click.option("--control", metavar="GROUP", help="The group to compare with.  [default: the first]")
@click.option(
    "--law",
    metavar="NAME",
    default="groups",
    help="groups: a width for each. power: a power of the --by column. redshift: a power of 1 + z. "
    "defrost: DEFROST's law of redshift and luminosity.",
)
@click.option("--offset", is_flag=True, help="Also sample a mean, for each group if it is free.")
@click.option(
    "--extragalactic",
    type=click.Choice(["gaussian", "student"]),
    default="student",
    help="The distribution of the extragalactic part.",
)
@_redshift
@click.option("--luminosity", metavar="COLUMN|none", help="In W/Hz.  [default: luminosity or L144]")
@click.option("--cosmology", metavar="NAME", default="Planck18", help="One of astropy's.")
@options.trust
@click.option("--latitudes/--no-latitudes", default=True, help="Repeat it in three bands of |b|.")
@options.chains
@options.draws
@options.max_time
@click.option("--warmup", type=click.IntRange(10), default=100, help="Tuning steps per chain.")
@options.target_accept
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
@catalog_options
def population(
    folder: Path,
    samples: tuple[Path, ...],
    output: Path,
    read: Reader,
    scheduler: str | None,
    quiet: bool,
    **settings: Any,
) -> None:
    """Sample the distribution of the extragalactic RMs in SAMPLE, given the fit in DIR.

    An interrupted run resumes when the same command is run again. With more --draws or --chains,
    that extends a finished one.
    """
    from ppl_faraday.api.populations import population
    from ppl_faraday.storage.folder import SUMMARY

    sample = read(samples)
    with dask_executor(scheduler) as executor:
        population(folder, sample, output=output, executor=executor, progress=not quiet, **settings)
    summary = read_json(output / SUMMARY)
    print_budget(summary)
    click.echo("\n".join(summary["findings"]))
    print_chains(summary, output)
