"""The commands that come before a fit: `inspect`, `download` and `simulate` a catalogue."""

import sys
from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_json
from ppl_faraday.cli.reading import Reader, catalog_options
from ppl_faraday.files import new_file


@click.command()
@click.argument("catalogs", metavar="CATALOG...", nargs=-1, required=True, type=click.Path())
@click.option("--json", "as_json", is_flag=True, help="Print JSON for scripts.")
@click.option(
    "--dropped",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Save the rows left out, with their reasons, as .csv, .ecsv, .fits or .vot.",
)
@click.option("--overwrite", is_flag=True, help="Replace the --dropped file if it exists.")
@catalog_options
def inspect(
    catalogs: tuple[str, ...], as_json: bool, dropped: Path | None, overwrite: bool, read: Reader
) -> None:
    """Show which rows a fit would use, and why the others are left out."""
    from ppl_faraday.catalog.table import summarize
    from ppl_faraday.storage.table_files import ENDINGS, check_table_file, write_table_file

    if dropped is not None and dropped.suffix.lower() not in ENDINGS:
        raise click.BadParameter(f"end it in {', '.join(ENDINGS)}.", param_hint="--dropped")
    check_table_file(dropped, overwrite)
    catalog = read(catalogs)
    if dropped is not None:
        write_table_file(catalog.dropped, dropped)
    summary = summarize(catalog)
    if as_json:
        print_json(summary)
    else:
        click.echo(_as_text(summary))


def _aligned(rows: list[list[str]], numeric: range) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(widths[k]) if k in numeric else cell.ljust(widths[k])
            for k, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )


def _as_text(summary: dict[str, Any]) -> str:
    files = [["file", "rows", "format", "renamed columns"]]
    for record in summary["inputs"]:
        renamed = [f"{r}={name}" for r, name in record["columns"].items() if r != name.lower()]
        files.append([record["name"], f"{record['rows']:,}", record["format"], " ".join(renamed)])
    catalogs = [["catalogue", "kept", "left out", "why"]]
    for name, counts in [*summary["catalogs"].items(), ("all", summary)]:
        why = "; ".join(f"{reason}: {count:,}" for reason, count in counts["dropped"].items())
        lost = sum(counts["dropped"].values())
        catalogs.append([name, f"{counts['n_sources']:,}", f"{lost:,}", why])
    labels = ("min", "median", "mean", "max")
    values = [["rows kept", *labels, "unit"]]
    for name, unit in (("l", "deg"), ("b", "deg"), ("rm", "rad/m2"), ("rm_err", "rad/m2")):
        values.append([name, *(f"{summary[f'{label}_{name}']:.2f}" for label in labels), unit])
    tables = ((files, range(1, 2)), (catalogs, range(1, 3)), (values, range(1, 5)))
    return "\n\n".join(_aligned(*table) for table in tables)


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder to save it in.  [default: ppl_faraday in your cache folder]",
)
@click.option("--url", metavar="URL", help="Fetch the same file from a mirror.")
def download(output: Path | None, url: str | None) -> None:
    """Fetch the consolidated RMTable catalogue and print its path.

    This is version 1.2.0 of the catalogue of Van Eck et al. 2023 (ApJS 267, 28). It is checked
    against its hash and fetched only once.
    """
    from ppl_faraday.catalog.download import download_catalog

    click.echo(download_catalog(output, url=url, progress=sys.stderr.isatty()))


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
@click.option("--sources", type=int, help="How many hosts.  [default: 41330, or all of --like]")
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
    "--outlier-share", default=0.05, help="The share of untrusted rows that are outliers."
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
@click.option("--multiple", default=0.0, help="The share of hosts with two or three components.")
@click.option(
    "--separation",
    default=40.0,
    metavar="ARCSEC",
    help="The median distance of a further component from the first.",
)
@click.option(
    "--shared",
    default=0.875,
    help="The share of the extragalactic variance that a host's components have in common.",
)
@click.option("--zero-point", default=0.0, help="What the last catalogue adds to every RM.")
@click.option(
    "--tile-scatter",
    default=0.0,
    help="The spread of the offsets of the largest catalogue's tiles.",
)
@click.option("--tile-size", default=4.0, metavar="DEG", help="The width of a tile.")
@click.option("--step", default=0.0, help="The largest catalogue reports each RM modulo this.")
@click.option(
    "--gap", type=(float, float), metavar="LOW HIGH", help="It leaves out the RMs in this range."
)
@click.option(
    "--polarisation-index",
    type=float,
    help="Give each source a polarisation, and make phi_e follow this power of it.",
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
    from ppl_faraday.simulation import catalogs as simulator
    from ppl_faraday.storage.simulation_file import write_simulation

    if more and not like:
        raise click.UsageError("catalogues go after --like.")
    new_file(output, overwrite=overwrite)
    simulation = simulator.simulate(like=read(like + more) if like else None, **settings)
    write_simulation(simulation, output)
    click.echo(f"Wrote {len(simulation.catalog):,} sources and their truth to {output}")
