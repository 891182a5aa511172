"""The options shared by every command that reads catalogues."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ppl_faraday.cli.options import stacked

if TYPE_CHECKING:
    from ppl_faraday.catalog.table import Catalog

Reader = Callable[..., "Catalog"]


def _pairs(_: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        role, _equals, value = (part.strip() for part in text.partition("="))
        if not role or not value:
            raise click.BadParameter(f"write {option.metavar}, not {text!r}.")
        if pairs.setdefault(role.lower(), value) != value:
            raise click.BadParameter(f"{role} is given twice. Give it once.")
    return pairs


column_option, unit_option = (
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_pairs,
        help="The column for l, b, ra, dec, position, rm, rm_err, catalog, vip, host and so on, by "
        "name or by number from 1. Repeat for each role.",
    ),
    click.option(
        "--unit",
        "units",
        multiple=True,
        metavar="ROLE=UNIT",
        callback=_pairs,
        help="The unit of a column, as in l=rad or ra=hourangle.",
    ),
)
_OPTIONS = (
    column_option,
    unit_option,
    click.option(
        "--missing-error",
        type=float,
        metavar="RAD/M2",
        help="Give this error to rows without a positive one, instead of leaving them out.",
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="CONDITION",
        help="Keep only the rows that meet it, as in 'snr_polint >= 8 and goodRM_flag'. Can be "
        "repeated.",
    ),
    click.option(
        "--best-per",
        metavar="COLUMN",
        help="Of the rows that share an identifier in this column, keep the smallest error.",
    ),
    click.option(
        "--keep-galactic",
        is_flag=True,
        help="Keep pulsars, and rows whose type is another Galactic object such as SNR or HII.",
    ),
    click.option("--keep-repeats", is_flag=True, help="Keep rows that are given twice."),
    click.option(
        "--keep-components",
        is_flag=True,
        help="Keep every Faraday component of a source, not just the strongest.",
    ),
    click.option(
        "--best-match",
        is_flag=True,
        help="Of a source in several catalogues, keep only the smallest error.",
    ),
    click.option(
        "--match-radius",
        type=float,
        metavar="ARCSEC",
        help="Rows of different catalogues this close are one source.  [default: 30, and more "
        "for catalogues with coarse positions]",
    ),
    click.option(
        "--no-taylor-scaling", is_flag=True, help="Do not multiply Taylor 2009 errors by 1.22."
    ),
)


object_options = stacked(
    click.option(
        "--object-where",
        multiple=True,
        metavar="CONDITION",
        help="Keep only the objects that meet it, as in 'z < 0.1'. Can be repeated.",
    ),
    click.option(
        "--object-column",
        "object_columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_pairs,
        help="The objects' column for l, b, ra, dec, name, redshift, position_angle, inclination, "
        "major_axis or minor_axis.",
    ),
    click.option(
        "--object-unit",
        "object_units",
        multiple=True,
        metavar="ROLE=UNIT",
        callback=_pairs,
        help="The unit of one of their columns, as in radius=arcmin.",
    ),
)


def catalog_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reader's options, and pass `command` the keyword `read`, a `Reader` that obeys them.

    `read` prints the number of rows and the notes to stderr; warnings are FaradayWarnings.
    """

    @functools.wraps(command)
    def with_reader(*arguments: Any, **options: Any) -> Any:
        columns, units = options.pop("columns"), options.pop("units")
        switches = {
            "scale_taylor": not options.pop("no_taylor_scaling"),
            "missing_error": options.pop("missing_error"),
            "drop_pulsars": not options.pop("keep_galactic"),
            "drop_repeats": not options.pop("keep_repeats"),
            "drop_components": not options.pop("keep_components"),
            "drop_matches": options.pop("best_match"),
            "where": options.pop("where"),
            "best_per": options.pop("best_per"),
            "match_radius": options.pop("match_radius"),
        }
        read = functools.partial(_read, columns=columns, units=units, switches=switches)
        return command(*arguments, read=read, **options)

    return stacked(*_OPTIONS)(with_reader)


def _read(
    paths: Sequence[Any],
    columns: dict[str, str],
    units: dict[str, str],
    switches: dict[str, Any],
    **more: Any,
) -> "Catalog":
    from ppl_faraday.catalog.cleaning import Cleaning
    from ppl_faraday.catalog.read import read_catalog
    from ppl_faraday.catalog.source import counted

    catalog = read_catalog(
        paths, columns=columns, units=units, cleaning=Cleaning(**switches | more)
    )
    click.echo(
        f"Read {counted(len(catalog) + catalog.n_dropped)} from "
        f"{counted(len(catalog.inputs), 'file')}: {len(catalog):,} kept, "
        f"{catalog.n_dropped:,} left out.",
        err=True,
    )
    print_notes(catalog)
    return catalog


def print_notes(catalog: "Catalog") -> None:
    """Which columns were taken, unless that is obvious, and what was done to the rows."""
    from ppl_faraday.catalog.columns import guesses

    for entry in catalog.inputs:
        if taken := guesses(entry["columns"]):
            click.echo(f"{entry['name']}: {taken}", err=True)
    for note in catalog.notes:
        click.echo(note, err=True)
