"""The commands that look at and fetch catalogues."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli.printing import print_json
from ppl_faraday.cli.reading import Reader, catalog_options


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
    from ppl_faraday.catalog.summary import summarize
    from ppl_faraday.results.table_files import ENDINGS, check_table_file, write_table_file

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
    from tqdm import tqdm

    from ppl_faraday.catalog.download import download_catalog

    with tqdm(desc="Downloading", unit="B", unit_scale=True, disable=None, delay=0.5) as bar:

        def advance(received: int, total: int | None) -> None:
            bar.total = total
            bar.update(received - bar.n)

        path = download_catalog(output, url=url, progress=advance)
    click.echo(path)
