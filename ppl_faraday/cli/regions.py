"""The commands `regions` and `without`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_fit, print_table
from ppl_faraday.cli.reading import Reader, catalog_options, object_options
from ppl_faraday.files import protecting
from ppl_faraday.ownership import SUMMARY

_areas = options.stacked(
    options.around(required=True, help="A table of objects, a DS9 region file, or a MOC in FITS."),
    options.scale(),
    click.option("--bins", metavar="E1,E2,...", help="The edges, on that scale.  [default: 0,1]"),
    object_options,
    options.cosmology,
)


@click.command()
@options.folder
@options.samples
@options.output("OUT", "The folder to write.")
@_areas
@options.redshift
@options.trust
@options.threads
@options.overwrite
@options.quiet
@catalog_options
def regions(
    folder: Path,
    samples: tuple[Path, ...],
    output: Path,
    read: Reader,
    quiet: bool,
    **settings: Any,
) -> None:
    """Measure the mean RM of each object, with the fit in DIR fitted again without its rows."""
    from ppl_faraday.api.regions import regions

    table = regions(folder, read(samples), output=output, progress=not quiet, **settings)
    print_table(table[table["n"] > 0])
    click.echo(f"Results are in {output}")


@click.command()
@options.folder
@options.output_folder
@_areas
@options.threads
@options.overwrite
@options.quiet
def without(folder: Path, output: Path, overwrite: bool, quiet: bool, **settings: Any) -> None:
    """Fit the rows in DIR again without those behind some objects, and keep that fit.

    Given it, `regions`, `stack` and `residuals` do not fit again for those objects.
    """
    from ppl_faraday.api.regions import without
    from ppl_faraday.storage.folder import claim_fit_folder

    with protecting(folder / SUMMARY), claim_fit_folder(output, overwrite=overwrite):
        result = without(folder, progress=not quiet, **settings)
        result.save(output, overwrite=overwrite)
    print_fit(result, output)
