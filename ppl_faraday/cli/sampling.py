"""The commands `sample` and `compare`."""

import json
from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_chains
from ppl_faraday.jobs import dask_executor

_folder = click.argument("folder", metavar="DIR", type=options.PATH)


@click.command()
@_folder
@click.option("--lmax", type=click.IntRange(3), help="The map's band limit.  [default: 31]")
@options.chains
@click.option("--draws", type=click.IntRange(10), default=1000, help="Draws kept per chain.")
@click.option("--warmup", type=click.IntRange(10), default=200, help="Tuning steps per chain.")
@options.target_accept
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
def sample(folder: Path, scheduler: str | None, quiet: bool, **settings: Any) -> None:
    """Sample the hierarchical posterior of the fit in DIR with NUTS, on a reduced map.

    An interrupted run resumes when the same command is run again.
    """
    from ppl_faraday.results.mcmc_folder import MCMC, SUMMARY
    from ppl_faraday.workflows import sampling

    with dask_executor(scheduler) as executor:
        sampling.sample(folder, executor=executor, progress=not quiet, **settings)
    summary = json.loads((folder / MCMC / SUMMARY).read_text(encoding="utf-8"))
    spread = f"+/- {summary['sigma_e_std']:.2f} rad/m2"
    if not summary["sigma_e_sampled"]:
        spread = "rad/m2 (not sampled: no row is VIP)"
    click.echo("{chains} x {draws:,} draws at l <= {lmax}".format(**summary))
    click.echo(f"sigma_e = {summary['sigma_e_mean']:.2f} {spread}")
    print_chains(summary, folder / MCMC)


@click.command()
@_folder
@options.as_json
@options.threads
@options.overwrite
@options.quiet
def compare(folder: Path, as_json: bool, quiet: bool, **settings: Any) -> None:
    """Compare empirical Bayes with the NUTS run in DIR, like for like."""
    from ppl_faraday.results.mcmc_folder import COMPARISON_HTML, MCMC
    from ppl_faraday.workflows import comparing

    summary = comparing.compare(folder, progress=not quiet, **settings).summary
    if as_json:
        click.echo(json.dumps(summary, indent=1))
        return
    for finding in summary["verdict"]:
        click.echo(finding["text"])
    click.echo(f"The figures are in {folder / MCMC / COMPARISON_HTML}")
