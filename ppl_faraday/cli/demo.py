"""The command `demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ppl_faraday.cli import options
from ppl_faraday.files import atomic_path, new_file

if TYPE_CHECKING:
    from ppl_faraday.fitting.fit import Fit
    from ppl_faraday.simulation.catalogs import Simulation

_NSIDE = 64  # which both models map in seconds
_LATITUDES = 0.0, 30.0, 75.0  # of the pixels that are printed, all at l = 90°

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
    from ppl_faraday.api.fitting import fit
    from ppl_faraday.report.sky_figures import foreground_map
    from ppl_faraday.simulation.catalogs import simulate
    from ppl_faraday.storage.folder import claim_fit_folder
    from ppl_faraday.storage.simulation_file import write_simulation

    context = click.get_current_context()
    for subfolder, _ in SKIES.values():
        context.with_resource(claim_fit_folder(output / subfolder, overwrite=overwrite))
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
        click.echo(f"The {model} model, on {len(truth.catalog):,} simulated RMs (all in rad/m2):")
        click.echo("\n".join(f"  {line}" for line in _against_truth(result, truth)))
        click.echo(f"  Look at {folder / 'sky.png'} and {folder / 'report.html'}\n")
    click.echo("A 68% interval should miss the truth one time in three, and a 95% one in twenty.")


def _against_truth(result: "Fit", truth: "Simulation") -> list[str]:
    """The lines of a table of σ_e and of the foreground in a few pixels, and then of all pixels."""
    import numpy as np

    from ppl_faraday._stats import WIDE_SIGMAS
    from ppl_faraday.sphere.pixels import pixel_of

    maps, summary = result.foreground, result.summary
    intervals = summary["sigma_e_interval"], summary["sigma_e_interval_95"]
    rows = {"extragalactic sigma_e": (truth.sigma_e, result.sigma_e, *intervals)}
    for b, pixel in zip(
        _LATITUDES, pixel_of(maps.nside, np.full(3, 90.0), np.array(_LATITUDES)), strict=True
    ):
        mean, ends = maps.phi[pixel], maps.phi_std[pixel] * np.array([-1, 1])
        intervals = mean + ends, mean + WIDE_SIGMAS * ends
        rows[f"foreground at b = {b:g}"] = truth.phi[pixel], mean, *intervals
    lines = [
        f"{'':22}{'truth':>7}{'fit':>8}{'68% interval':>18}{'95% interval':>18}  truth lies in"
    ]
    for name, (true, found, *both) in rows.items():
        narrow, wide = (f"{low:.1f} to {high:.1f}" for low, high in both)
        inside = sum(low <= true <= high for low, high in both)
        verdict = ("neither", "the 95% one", "both")[inside]
        lines.append(f"{name:22}{true:7.1f}{found:8.1f}{narrow:>18}{wide:>18}  {verdict}")
    misses = np.abs(maps.phi - truth.phi) / maps.phi_std
    return [
        *lines,
        f"Of all {len(misses):,} pixels, {np.mean(misses <= 1):.0%} have the true foreground in "
        f"their 68% interval, and {np.mean(misses <= WIDE_SIGMAS):.0%} in their 95% one.",
    ]
