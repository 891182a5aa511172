"""The command `simulate`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.reading import Reader, catalog_options
from ppl_faraday.files import new_file


@click.command()
@click.argument("more", metavar="[CATALOG...]", nargs=-1, type=options.PATH)
@click.option(
    "--like",
    multiple=True,
    type=options.PATH,
    metavar="CATALOG...",
    help="Take positions and errors from these catalogues.",
)
@options.output("FILE.fits", "The file to write.")
@options.split
@click.option("--sources", type=int, help="How many rows.  [default: 41330, or all of --like]")
@click.option("--sigma-e", default=10.0, help="The extragalactic dispersion, in rad/m2.")
@click.option("--nside", default=128, help="The resolution of the true sky.")
@click.option(
    "--amplitude",
    type=click.Choice(["latitude", "sky"]),
    default="latitude",
    help="With sky, the foreground's strength is patchy.",
)
@click.option("--median-error", default=12.0, help="The synthetic survey's typical error.")
@click.option(
    "--outlier-share", default=0.05, help="The share of SIP rows with 20 times the noise."
)
@click.option(
    "--sky",
    type=click.Choice(["grid", "continuous"]),
    default="grid",
    help="The paper's pixels, or structure on all scales with a rough plane.",
)
@click.option(
    "--kernel",
    type=click.Choice(["rough", "kolmogorov", "smooth"]),
    help="A continuous sky's turbulence.  [default: rough]",
)
@click.option("--filaments", is_flag=True, help="Make that turbulence stronger along ridges.")
@click.option("--patches", default=0, help="Add this many dense fields, 6 degrees across.")
@click.option("--field", type=float, metavar="DEG", help="Only one dense field, of this diameter.")
@click.option(
    "--centre",
    type=(float, float),
    default=(0.0, -60.0),
    metavar="L B",
    help="That field's centre.",
)
@click.option("--repeats", default=0.0, help="The share of sources that a second survey measures.")
@click.option(
    "--extragalactic",
    type=click.Choice(["gaussian", "student"]),
    default="gaussian",
    help="The distribution of the extragalactic part.",
)
@options.seed
@options.overwrite
@catalog_options
def simulate(
    more: tuple[Path, ...],
    like: tuple[Path, ...],
    output: Path,
    read: Reader,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Simulate a catalogue, and save it with its truth."""
    from ppl_faraday.models import simulate as simulator
    from ppl_faraday.results.simulation_file import write_simulation

    if more and not like:
        raise click.UsageError("catalogues go after --like.")
    new_file(output, overwrite=overwrite)
    simulation = simulator.simulate(like=read(like + more) if like else None, **settings)
    write_simulation(simulation, output)
    click.echo(f"Wrote {len(simulation.catalog):,} sources and their truth to {output}")
