"""The commands `sample` and `compare`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.cli.printing import print_budget, print_chains, print_json
from ppl_faraday.jobs import dask_executor
from ppl_faraday.ownership import COMPARISON_HTML


@click.command()
@options.folder
@click.option("--full", is_flag=True, help="Sample a multiscale fit's own model, on every scale.")
@click.option("--lmax", type=click.IntRange(3), help="The reduced map's band limit.  [default: 31]")
@options.chains
@options.draws
@options.max_time
@click.option(
    "--warmup", type=click.IntRange(10), help="Tuning steps per chain.  [default: 200; --full 50]"
)
@options.target_accept
@options.seed
@options.threads
@options.scheduler
@options.overwrite
@options.quiet
def sample(folder: Path, full: bool, scheduler: str | None, quiet: bool, **settings: Any) -> None:
    """Sample the posterior of the fit in DIR with MCMC, on a reduced map or with --full.

    An interrupted run resumes when the same command is run again. With more --draws or --chains,
    that extends a finished one.
    """
    from ppl_faraday.api import sampling
    from ppl_faraday.storage.folder import finished_run, read_run_summary

    with dask_executor(scheduler) as executor:
        sampling.sample(folder, full=full, executor=executor, progress=not quiet, **settings)
    run = finished_run(folder, full=full)
    summary = read_run_summary(run)
    print_budget(summary)
    sigma_e = "= {sigma_e_mean:.2f} +/- {sigma_e_std:.2f} rad/m2"
    if summary.get("sigma_e_is_upper_limit"):
        sigma_e = "< {sigma_e:.2f} rad/m2 (95% upper limit: no row is trusted)"
    elif not summary["sigma_e_sampled"]:
        sigma_e = "= {sigma_e_mean:.2f} rad/m2 (not sampled: no row is trusted)"
    scales = "on every scale" if full else "at l <= {lmax}"
    click.echo(f"{{chains}} x {{draws:,}} draws {scales}\nsigma_e {sigma_e}".format(**summary))
    click.echo(f"In ArviZ, plot var_names={summary['plot_variables'].split()}")
    print_chains(summary, run)


@click.command()
@options.folder
@click.option("--full", is_flag=True, help="Compare a multiscale fit with `sample --full`.")
@options.as_json
@options.threads
@options.overwrite
@options.quiet
def compare(folder: Path, full: bool, as_json: bool, quiet: bool, **settings: Any) -> None:
    """Compare the fit in DIR with its MCMC run, like for like."""
    from ppl_faraday.api import sampling
    from ppl_faraday.storage.folder import finished_run

    summary = sampling.compare(folder, full=full, progress=not quiet, **settings).summary
    if as_json:
        print_json(summary)
        return
    for finding in summary["verdict"]:
        click.echo(finding["text"])
    click.echo(f"The figures are in {finished_run(folder, full=full) / COMPARISON_HTML}")
