"""The commands that fit catalogues: `fit`, and `splits` and `validate`, which make many fits."""

from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_fit, print_table, save_table
from ppl_faraday.cli.reading import Reader, catalog_options
from ppl_faraday.files import protecting
from ppl_faraday.jobs import dask_executor
from ppl_faraday.ownership import SUMMARY


@click.command()
@options.catalogs
@options.output_folder
@options.split
@options.model_options
@click.option("--samples", type=click.IntRange(0), default=100, help="Joint draws of phi_e.")
@click.option(
    "--start", type=options.PATH, metavar="DIR", help="Begin from this earlier fit of the model."
)
@click.option(
    "--against",
    multiple=True,
    metavar="COLUMN",
    help="Also show each catalogue's residuals against this column. Can be repeated.",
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
    against: tuple[str, ...],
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
    from ppl_faraday.api.fitting import carry_out, plan_fit, read_for
    from ppl_faraday.api.result import load
    from ppl_faraday.storage.folder import Checkpoint, claim_fit_folder

    earlier = None if start is None else load(start)
    rows = read_for(model, partial(read, catalogs))
    plan = plan_fit(rows, model, samples, seed, earlier, against=against)
    start_summary = None if start is None else start / SUMMARY
    with protecting(plan.catalog, start_summary), claim_fit_folder(output, overwrite=overwrite):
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
    from ppl_faraday.api.sweep import fit_splits

    catalog = read(catalogs)
    with dask_executor(scheduler) as executor:
        table = fit_splits(
            catalog, output, splits=names, executor=executor, progress=not quiet, **settings
        )
    print_table(table)
    click.echo(f"The figures are in {output / 'splits.html'}")


#: The options of `validate` that only cross-validation uses.
_FITTING = (
    "by",
    "folds",
    "split",
    "model",
    "nside",
    "noise",
    "amplitude",
    "extragalactic",
    "dispersion",
    "count_twice",
    "trust",
    "templates",
    "means",
)


@click.command()
@options.catalogs
@click.option(
    "--foreground",
    type=options.PATH,
    metavar="DIR_OR_FILE",
    help="Score this map against the catalogues, instead of cross-validating.",
)
@click.option(
    "--by", type=click.Choice(["rows", "catalog"]), default="rows", help="What each fold holds out."
)
@click.option("--folds", type=click.IntRange(2), help="[default: 5, or one per catalogue]")
@click.option("--sigma-e", default=6.9, help="The extragalactic scatter allowed for in scores.")
@click.option("--own-noise", is_flag=True, help="Score by the model's own law of noise and phi_e.")
@click.option("--keep-seen", is_flag=True, help="Also score sources that the fit has seen.")
@click.option("-o", "--output", type=options.PATH, metavar="FILE", help="Also write a table file.")
@options.map_options
@options.split
@options.model_options
@options.as_json
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
@catalog_options
def validate(
    catalogs: tuple[Path, ...],
    read: Reader,
    foreground: Path | None,
    choices: dict[str, Any],
    output: Path | None,
    as_json: bool,
    scheduler: str | None,
    overwrite: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Cross-validate a model, or score a map against held-out catalogues."""
    from ppl_faraday.api.result import load_either
    from ppl_faraday.api.validation import cross_validate, score
    from ppl_faraday.resources import thread_limit
    from ppl_faraday.storage.table_files import check_table_file

    check_table_file(output, overwrite)
    catalog = read(catalogs)
    if foreground:
        for name in _FITTING:
            if click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT:
                flag = {"templates": "template", "means": "mean-map"}.get(
                    name, name.replace("_", "-")
                )
                raise click.UsageError(f"--{flag} is for cross-validation, not for --foreground.")
        how = {name: settings[name] for name in ("sigma_e", "own_noise", "keep_seen")}
        with thread_limit(settings["threads"]):
            table = score(load_either(foreground, **choices), catalog, **how)
    elif any(choices.values()):
        raise click.UsageError("--mean, --std and --ordering are for --foreground.")
    else:
        with dask_executor(scheduler) as executor:
            table = cross_validate(catalog, executor=executor, progress=not quiet, **settings)
    if output:
        save_table(table, output)
    print_table(table, as_json=as_json)
