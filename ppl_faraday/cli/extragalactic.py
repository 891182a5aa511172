"""The commands `residuals`, `pairs`, `population` and `stack`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_budget, print_chains, print_table, save_table
from ppl_faraday.cli.reading import Reader, catalog_options, object_options
from ppl_faraday.files import read_json
from ppl_faraday.jobs import dask_executor
from ppl_faraday.ownership import SUMMARY

_extragalactic = click.option(
    "--extragalactic",
    type=click.Choice(["gaussian", "student"]),
    default="student",
    help="The distribution of the extragalactic part.",
)
_adjust = click.option(
    "--adjust",
    multiple=True,
    metavar="COLUMN",
    help="Multiply the widths by a fitted power of this column. Can be repeated.  [default: none, "
    "with the answer adjusted for the polarisation beside it]",
)
_sampling = options.stacked(
    options.chains,
    options.draws,
    options.max_time,
    click.option(
        "--warmup",
        type=click.IntRange(10),
        default=100,
        help="Tuning steps per chain, if NUTS is needed.",
    ),
    options.target_accept,
    options.seed,
    options.threads,
    options.scheduler,
    options.overwrite,
    options.quiet,
)


@click.command()
@options.folder
@options.samples
@options.output("FILE", "The table file to write.")
@click.option(
    "--exclude", metavar="ANGLE", help="Also leave out every row this close, as in 0.4deg."
)
@options.around()
@options.scale()
@click.option(
    "--bins",
    metavar="E1,E2,...",
    help="With --around, every row within the last of these edges is left out.  [default: 0,1]",
)
@object_options
@options.cosmology
@options.redshift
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
    exclude: str | None,
    redshift: str | None,
    threads: int | None,
    **objects: Any,
) -> None:
    """Subtract from each RM the foreground of the fit in DIR, predicted without that source."""
    from ppl_faraday.api.residuals import residual_table, surroundings_of
    from ppl_faraday.storage.table_files import check_table_file, keeps_text

    check_table_file(output, overwrite)
    fit, sample = options.fit_in(folder, full), read(samples)
    around = surroundings_of(**objects)
    for note in around.objects.notes if around else ():
        click.echo(note, err=True)
    with dask_executor(scheduler) as executor:
        settings = exclude, around, redshift, threads, executor
        table = residual_table(fit, sample, *settings, as_written=keeps_text(output))
    if name := table.meta.pop("redshift_column"):
        click.echo(f"The redshifts are from the column {name}.", err=True)
    elif redshift is None:
        click.echo("No column of redshifts was found, so there is no rest frame.", err=True)
    save_table(table, output)


@click.command()
@options.samples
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
    click.echo(
        "`physical` is the share of the pairs beyond those `expected` by chance. `robust` and "
        "`rms` are widths of their RM differences, less the noise. An error is nan where pairs are "
        "too few. If the sample spans both quiet sky and the plane, run each apart with --where."
    )
    for note in table.meta["notes"]:
        click.echo(note)
    if "missed" in table.colnames:
        where = f"at {ranges}" if (ranges := missed_ranges(table)) else "nowhere"
        click.echo(f"The fit's prediction misses {where}. A miss is over 20% and three errors.")
    click.echo(f"Results are in {output}")


@click.command()
@options.folder
@options.samples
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
@_extragalactic
@_adjust
@options.redshift
@click.option("--luminosity", metavar="COLUMN|none", help="In W/Hz.  [default: luminosity or L144]")
@click.option("--flux", metavar="COLUMN", help="Stokes I in Jy, for DEFROST's own luminosity.")
@options.cosmology
@options.trust
@click.option("--latitudes/--no-latitudes", default=True, help="Repeat it in three bands of |b|.")
@_sampling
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

    sample = read(samples)
    with dask_executor(scheduler) as executor:
        population(folder, sample, output=output, executor=executor, progress=not quiet, **settings)
    _print_findings(output)


@click.command()
@options.folder
@options.samples
@options.around(required=True)
@options.output("OUT", "The folder to write.")
@options.scale(required=True)
@click.option(
    "--bins",
    metavar="E1,E2,...",
    required=True,
    help="The edges, on that scale. The control is every source beyond the last.",
)
@click.option(
    "--law",
    type=click.Choice(["groups", "beta"]),
    default="groups",
    help="groups: a width for each bin. beta: the smooth profile of the beta model.",
)
@click.option(
    "--azimuth",
    metavar="LOW,HIGH",
    help="Keep the sight lines at these degrees from the major axis. The minor axis is at 90.",
)
@click.option(
    "--inclination",
    metavar="LOW,HIGH",
    help="Keep those behind objects this inclined; 90 is edge-on.",
)
@click.option(
    "--own-radius",
    metavar="ANGLE",
    help="A source this near an object's centre is the object's own, and is left out unless its "
    "redshift puts it behind. 0arcsec keeps all.  [default: as far as such sources outnumber those "
    "there by chance]",
)
@object_options
@_extragalactic
@_adjust
@click.option(
    "--redshift",
    metavar="COLUMN|none",
    help="The sources', by which one in front of an object does not count for it.  "
    f"[default: {options.REDSHIFTS}]",
)
@options.cosmology
@options.trust
@click.option(
    "--turns", type=click.IntRange(0), default=300, help="Turns of the objects in the null test."
)
@_sampling
@catalog_options
def stack(
    folder: Path,
    samples: tuple[Path, ...],
    output: Path,
    read: Reader,
    scheduler: str | None,
    quiet: bool,
    **settings: Any,
) -> None:
    """Measure the scatter of the RMs in SAMPLE around some objects, given the fit in DIR.

    It resumes, and can be extended, as `population` does.
    """
    from ppl_faraday.api.stack import stack

    sample = read(samples)
    with dask_executor(scheduler) as executor:
        stack(folder, sample, output=output, executor=executor, progress=not quiet, **settings)
    _print_findings(output)


def _print_findings(output: Path) -> None:
    summary = read_json(output / SUMMARY)
    if "objects" in summary:
        click.echo(
            "{n_objects:,} objects of {objects} were used, with the columns {object_columns}. "
            "{n_objects_with_sources:,} have sources in the bins.".format(**summary)
        )
    for key, words in ("redshift", "redshifts"), ("luminosity", "luminosities"):
        if key in summary:
            click.echo(f"The sources' {words} are from the column {summary[key]}.")
    print_budget(summary)
    click.echo("\n".join(summary["findings"]))
    print_chains(summary, output)
