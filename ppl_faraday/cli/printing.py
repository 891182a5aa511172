"""Results on the terminal and in table files."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ppl_faraday.errors import InputError
from ppl_faraday.files import atomic_path, new_file

if TYPE_CHECKING:
    from astropy.table import Table

    from ppl_faraday.results.fit import Fit

_TABLE_FORMATS = {".fits": "fits", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".vot": "votable"}


def print_fit(fit: "Fit", folder: Path) -> None:
    """A fit's headline numbers."""
    from ppl_faraday.results.fit import sigma_e_remark, sigma_e_text

    summary, spectrum = fit.summary, "the bands' log levels" if fit.multiscale else "log C_l"
    click.echo(f"{summary['n_sources']:,} sources, {summary['n_vip']:,} VIP ({summary['split']})")
    click.echo(f"{sigma_e_text(summary)} rad/m2 ({sigma_e_remark(summary)})")
    click.echo(
        f"{'Converged' if fit.converged else 'NOT converged'} after {summary['iterations']} "
        f"steps; the last moved {spectrum} by {summary['drift']['spectrum']:.3f} rms"
    )
    click.echo(f"Results are in {folder}")


def print_chains(summary: dict[str, Any], folder: Path) -> None:
    """The health of a run of NUTS."""
    click.echo(
        f"Largest R-hat {summary['max_rhat'] or float('inf'):.3f}, smallest bulk ESS "
        f"{summary['min_ess_bulk'] or 0:.0f}, {summary['divergences']} divergences"
    )
    click.echo(f"Results are in {folder}")


def records(table: "Table") -> list[dict[str, Any]]:
    """The rows as dictionaries that JSON can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return None if isinstance(value, float) and not math.isfinite(value) else value

    columns = [map(plain, column.tolist()) for column in table.itercols()]
    return [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]


def print_table(table: "Table", *, as_json: bool = False) -> None:
    """The whole table, aligned or as JSON."""
    if as_json:
        click.echo(json.dumps(records(table), indent=1, default=str))
        return
    table = table.copy(copy_data=False)
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.info.format = ".3f"
    click.echo("\n".join(table.pformat(max_lines=-1, max_width=-1)))


def check_table_file(path: Path | None, overwrite: bool) -> None:
    """Refuse, before any work is done, a file that `write_table_file` could not write."""
    if path is not None:
        if path.suffix.lower() not in _TABLE_FORMATS:
            raise InputError(f"{path} must end in one of {', '.join(_TABLE_FORMATS)}.")
        new_file(path, overwrite=overwrite)


def write_table_file(table: "Table", path: Path) -> None:
    """Write a table in the format that the file's ending names."""
    from ppl_faraday.results.tables import write_table

    with atomic_path(path) as partial:
        if path.suffix.lower() == ".fits":
            write_table(table, partial, "table")
        else:
            table.write(partial, format=_TABLE_FORMATS[path.suffix.lower()])
    click.echo(f"Wrote {len(table):,} rows to {path}", err=True)
