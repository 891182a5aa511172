"""The command `residuals`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import check_table_file, write_table_file
from ppl_faraday.cli.reading import Reader, catalog_options


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("samples", metavar="SAMPLE...", nargs=-1, required=True, type=options.PATH)
@click.option("-o", "--output", required=True, type=options.PATH, metavar="FILE")
@click.option(
    "--exclude", metavar="ANGLE", help="Also leave out every row this close, as in 0.4deg."
)
@click.option(
    "--redshift", metavar="COLUMN", help="[default: redshift, z_best, zbest, z_spec or z]"
)
@options.threads
@options.overwrite
@catalog_options
def residuals(
    folder: Path,
    samples: tuple[Path, ...],
    output: Path,
    read: Reader,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Subtract from each RM the foreground of the fit in DIR, predicted without that source."""
    from ppl_faraday.workflows.residuals import residuals

    check_table_file(output, overwrite)
    write_table_file(residuals(folder, read(samples), **settings), output)
