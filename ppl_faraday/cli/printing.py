"""Results on the terminal and in table files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ppl_faraday.files import as_json

if TYPE_CHECKING:
    from astropy.table import Table

    from ppl_faraday.fitting.fit import Fit


def print_fit(fit: "Fit", folder: Path) -> None:
    """A fit's headline numbers."""
    from ppl_faraday.fitting.fit import sigma_e_remark, sigma_e_text

    summary, spectrum = fit.summary, "the bands' log levels" if fit.multiscale else "log C_l"
    click.echo(
        f"{summary['n_sources']:,} RMs, of which {summary['n_vip']:,} have trusted errors "
        f"(split: {summary['split']})"
    )
    click.echo(f"{sigma_e_text(summary)} rad/m2 ({sigma_e_remark(summary)})")
    click.echo(
        f"{'Converged' if fit.converged else 'NOT converged'} after {summary['iterations']} "
        f"steps; the last moved {spectrum} by {summary['drift']['spectrum']:.3f} rms"
    )
    for mean in summary.get("means", []):
        click.echo("The factor on {name} is {factor:.4g} +/- {factor_std:.2g}".format(**mean))
    _print_surveys(summary)
    click.echo(f"Results are in {folder}")


def _print_surveys(summary: dict[str, Any]) -> None:
    """Each catalogue's calibration, without the effects that none has."""
    from astropy.table import Table

    from ppl_faraday.fitting.survey_text import SURVEY_COLUMNS, survey_rows, trend_findings

    rows = survey_rows(summary)
    columns = {
        heading: [str(row[key] or "-").replace("±", "+/-") for row in rows]
        for key, heading in SURVEY_COLUMNS.items()
        if any(row[key] for row in rows)
    }
    if rows:
        print_table(Table(columns))
    for finding in trend_findings(summary):
        click.echo(finding)


def print_budget(summary: dict[str, Any]) -> None:
    """That a run of MCMC spent its budget, if it did."""
    if "remedy" in summary:
        click.echo(
            f"PROVISIONAL: the budget was spent before the chains had mixed. {summary['remedy']}"
        )


def print_chains(summary: dict[str, Any], folder: Path) -> None:
    """The health of a run of MCMC."""
    click.echo(
        f"Largest R-hat {summary['max_rhat'] or float('inf'):.3f}, smallest bulk ESS "
        f"{summary['min_ess_bulk'] or 0:.0f}, {summary['divergences']} divergences"
    )
    click.echo(f"Results are in {folder}")


def print_json(content: Any) -> None:
    """Anything for scripts, laid out as in the JSON files."""
    click.echo(as_json(content), nl=False)


def print_table(table: "Table", *, as_json: bool = False) -> None:
    """The whole table, aligned or as JSON."""
    from ppl_faraday.storage.table_files import flattened, records

    if as_json:
        print_json(records(table))
        return
    table = flattened(table)
    for column in table.itercols():
        if column.dtype.kind == "f":
            column.info.format = ".3f"
    click.echo("\n".join(table.pformat(max_lines=-1, max_width=-1)))


def save_table(table: "Table", path: Path) -> None:
    """Write a table in the format that the file's ending names, and say so."""
    from ppl_faraday.storage.table_files import write_table_file

    write_table_file(table, path)
    click.echo(f"Wrote {len(table):,} rows to {path}", err=True)
