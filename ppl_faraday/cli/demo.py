"""The command `demo`."""

from pathlib import Path
from typing import Any

import click

from ppl_faraday.cli import options
from ppl_faraday.files import atomic_path, new_file

_NSIDE = 64  # which both models map in seconds


#: For each model, its subfolder and a sky of the kind that it is for: the paper's own, and one with
#: structure on all scales, dense fields, double sources and sources that two surveys measure.
SKIES: dict[str, tuple[str, dict[str, Any]]] = {
    "paper": ("", {"sources": 15_000}),
    "multiscale": (
        "multiscale",
        {"sources": 10_000, "sky": "continuous", "patches": 3, "repeats": 0.1, "multiple": 0.2},
    ),
}


@click.command()
@click.option(
    "-o", "--output", default="demo", type=options.PATH, metavar="DIR", help="The folder to write."
)
@options.seed
@options.threads
@options.overwrite
@options.quiet
def demo(output: Path, seed: int, threads: int | None, overwrite: bool, quiet: bool) -> None:
    """Fit each model to a simulated sky, and compare the results with the truth."""
    import numpy as np

    from ppl_faraday.api.fitting import fit
    from ppl_faraday.fitting.fit import sigma_e_remark, sigma_e_text
    from ppl_faraday.report.sky_figures import foreground_map
    from ppl_faraday.simulation.catalogs import simulate
    from ppl_faraday.storage.folder import check_free
    from ppl_faraday.storage.simulation_file import write_simulation

    for subfolder, _ in SKIES.values():
        check_free(output / subfolder, overwrite=overwrite)
        for name in "simulation.fits", "sky.png":
            new_file(output / subfolder / name, overwrite=overwrite)
    for model, (subfolder, sky) in SKIES.items():
        folder, truth = output / subfolder, simulate(nside=_NSIDE, seed=seed, **sky)
        settings: dict[str, Any] = {"seed": seed, "threads": threads, "progress": not quiet}
        result = fit(truth.catalog, model=model, nside=_NSIDE, **settings)
        result.save(folder, overwrite=overwrite)
        write_simulation(truth, folder / "simulation.fits")
        with atomic_path(folder / "sky.png") as partial:
            foreground_map(result).savefig(partial, dpi=130)  # as wide as a page
        covered = np.mean(np.abs(result.foreground.phi - truth.phi) <= result.foreground.phi_std)
        click.echo(
            f"The {model} model, on {len(truth.catalog):,} simulated RMs:\n"
            f"  {sigma_e_text(result.summary)} rad/m2 ({sigma_e_remark(result.summary)}), and the "
            f"truth is {truth.sigma_e:g}.\n"
            f"  The true sky lies within 1 sigma in {covered:.0%} of the pixels; 68% is ideal.\n"
            f"  Look at {folder / 'sky.png'} and {folder / 'report.html'}"
        )
