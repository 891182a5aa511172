"""The commands that write a finished fit in another form: `export` and `report`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.files import check_replaceable, write_text
from ppl_faraday.jobs import dask_executor
from ppl_faraday.ownership import REPORT


@click.command()
@options.source
@options.output("FILE", "The FITS file to write, or HDF5 for the whole sky.")
@click.option("--nside", type=int, help="The resolution of the whole sky.  [default: 512]")
@options.position
@click.option("--size", metavar="ANGLE[,ANGLE]", help="An image's side, or its width and height.")
@click.option("--pixel", metavar="ANGLE", help="Its pixels, as in 1arcmin.  [default: size / 300]")
@click.option(
    "--like", type=options.PATH, metavar="IMAGE.fits", help="Take the grid of this image or cube."
)
@click.option("--draws", type=click.IntRange(0), default=0, help="Add so many joint draws.")
@click.option(
    "--average",
    is_flag=True,
    help="Write the mean of each pixel, with their covariance. --nside is then 8, and at most 16.",
)
@options.seed
@options.full
@options.map_options
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
def export(
    source: Path,
    output: Path,
    full: bool,
    choices: dict[str, Any],
    scheduler: str | None,
    quiet: bool,
    **settings: Any,
) -> None:
    """Write the foreground as a HEALPix map, or as a FITS image of a region.

    The map has the layout of the 2020 Faraday sky release. An image, for DS9, CARTA or Aladin,
    needs a centre and --size, or --like.
    """
    from ppl_faraday.api import exporting, result

    centre = _centre(options.pop_position(settings))
    needs_fit = centre is not None or settings["like"] or settings["draws"] or settings["average"]
    load = result.load_either if needs_fit else result.load_foreground
    loaded = load(options.fit_in(source, full), **choices)
    with dask_executor(scheduler) as executor:
        exporting.export(
            loaded, output, centre=centre, executor=executor, progress=not quiet, **settings
        )
    click.echo(f"Wrote {output}")


def _centre(position: dict[str, list[Any]]) -> Any:
    """The position as a SkyCoord in the frame that it was given in, or None."""
    if not position:
        return None

    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from ppl_faraday.catalog.read import read_positions
    from ppl_faraday.fitting.foreground import check_positions

    if set(position) not in options.POSITIONS:
        raise click.UsageError("give the centre as --l and --b, or as --ra and --dec.")
    _, l, b = (
        (None, position["l"], position["b"]) if "l" in position else read_positions(Table(position))
    )
    check_positions(l[0], b[0])
    centre = SkyCoord(l[0], b[0], unit="deg", frame="galactic")
    return centre if "l" in position else centre.icrs


@click.command()
@options.folder
@options.overwrite
def report(folder: Path, overwrite: bool) -> None:
    """Write report.html for a fit that was saved without one."""
    from ppl_faraday.api.result import load
    from ppl_faraday.report.fit_page import fit_page
    from ppl_faraday.storage.lock import locked

    result = load(folder)
    path = folder / REPORT
    with locked(folder):
        check_replaceable(path, overwrite=overwrite)
        write_text(path, fit_page(result))
    click.echo(f"Wrote {path}")
