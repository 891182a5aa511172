"""Options that several commands share."""

import functools
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ppl_faraday.files import protecting

_Command = Callable[..., Any]

PATH = click.Path(path_type=Path)
_THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0")


def stacked(*options: Callable[[_Command], _Command]) -> Callable[[_Command], _Command]:
    """Several options as one decorator, in the order that --help lists them."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(options), command)


def output(metavar: str, text: str) -> Callable[[_Command], _Command]:
    """A required `-o`."""
    return click.option("-o", "--output", required=True, type=PATH, metavar=metavar, help=text)


def _limit_libraries(_: click.Context, __: click.Parameter, threads: int | None) -> int | None:
    """Libraries size their thread pools when they are imported, which is yet to come."""
    if threads:
        os.environ.update({f"{name}_NUM_THREADS": str(threads) for name in _THREAD_VARIABLES})
    return threads


catalogs = click.argument("catalogs", metavar="CATALOG...", nargs=-1, required=True, type=PATH)
folder = click.argument("folder", metavar="DIR", type=PATH)
source = click.argument("source", metavar="DIR_OR_FILE", type=PATH)
POSITIONS = {"l", "b"}, {"ra", "dec"}
position = stacked(
    click.option("--l", "l", type=float, metavar="DEG", help="Galactic longitude."),
    click.option("--b", "b", type=float, metavar="DEG", help="Galactic latitude."),
    click.option("--ra", help="ICRS right ascension: degrees, 05h31m58.7s or 05:31:58.7."),
    click.option("--dec", help="ICRS declination: degrees, +33d08m53s or +33:08:53."),
)
output_folder = output("DIR", "The folder to write.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace existing results.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress bars.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
seed = click.option("--seed", type=click.IntRange(0), default=0, help="The random seed.")
threads = click.option(
    "--threads",
    type=click.IntRange(1),
    callback=_limit_libraries,
    help="Use at most this many threads.  [default: one per core]",
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run independent jobs on this Dask scheduler."
)

trust = click.option(
    "--trust",
    multiple=True,
    metavar="CATALOG",
    help="A catalogue or file whose errors are right. Can be repeated.",
)
full = click.option(
    "--full", is_flag=True, help="Use the fit as averaged over the chains of `sample --full`."
)
chains = click.option("--chains", type=click.IntRange(1), default=4, help="Independent chains.")
draws = click.option(
    "--draws",
    type=click.IntRange(10),
    help="Draws kept per chain.  [default: as many as the diagnostics need]",
)
max_time = click.option(
    "--max-time",
    metavar="TIME",
    help="Without --draws, give up after this long, as in 600s, 20min or 6h.  [default: 3h]",
)
target_accept = click.option(
    "--target-accept",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.8,
    help="Raise it if transitions diverge.",
)

_MODEL_OPTIONS = (
    click.option(
        "--model",
        type=PATH,
        metavar="NAME|FILE.toml",
        help="paper, multiscale or a model file. Flags override it.  [default: paper if the "
        "catalogue covers the sky, else multiscale]",
    ),
    click.option("--nside", type=int, help="The map's HEALPix resolution.  [default: 128]"),
    click.option(
        "--noise",
        type=click.Choice(["paper", "learned"]),
        help="The paper's error inflation, or one learned per catalogue.  [default: the model's]",
    ),
    click.option(
        "--amplitude",
        type=click.Choice(["latitude", "sky"]),
        help="What the foreground's strength depends on.  [default: the model's]",
    ),
    click.option(
        "--extragalactic",
        type=click.Choice(["gaussian", "student"]),
        help="The distribution of the extragalactic part.  [default: the model's]",
    ),
    click.option(
        "--dispersion",
        type=click.Choice(["vip", "paper"]),
        help="The paper's model takes sigma_e from the trusted rows' likelihood (vip), or from the "
        "paper's own density, which is biased low.  [default: vip]",
    ),
    click.option(
        "--count-twice",
        is_flag=True,
        help="The paper's model counts a source in two catalogues twice, as the paper did and as "
        "`splits` always does.",
    ),
    trust,
    click.option(
        "--template",
        "templates",
        multiple=True,
        type=PATH,
        metavar="MAP.fits",
        help="A positive HEALPix map that may guide the multiscale amplitude. Can be repeated.",
    ),
    click.option(
        "--mean-map",
        "means",
        multiple=True,
        type=PATH,
        metavar="MAP.fits",
        help="A signed HEALPix map, a fitted multiple of which is the foreground's mean. Can be "
        "repeated.",
    ),
    click.option("--max-steps", type=click.IntRange(1), help="The step limit.  [default: 100]"),
)
split = click.option("--split", metavar="NAME", help="Which rows to trust, such as polar-caps.")

samples = click.argument("samples", metavar="SAMPLE...", nargs=-1, required=True, type=PATH)
REDSHIFTS = "one with a usual name, such as z_best or z, and possible values"
redshift = click.option("--redshift", metavar="COLUMN|none", help=f"[default: {REDSHIFTS}]")
around = functools.partial(
    click.option,
    "--around",
    type=PATH,
    metavar="OBJECTS",
    help="A table of clusters, groups or galaxies.",
)
scale = functools.partial(
    click.option,
    "--scale",
    metavar="arcmin|deg|kpc|Mpc|COLUMN",
    help="The unit of distance: an angle, a length at the object's redshift, or a column of radii.",
)
cosmology = click.option(
    "--cosmology", metavar="NAME", default="Planck18", help="One of astropy's, or DEFROST."
)

_MAP_OPTIONS = (
    click.option(
        "--mean", metavar="MAP", help="A map file's foreground: a column, HDU or dataset."
    ),
    click.option("--std", metavar="MAP|FILE", help="Its uncertainty, likewise, or another file."),
    click.option(
        "--ordering",
        type=click.Choice(["ring", "nested"], case_sensitive=False),
        help="A map file's order, if it declares none or a wrong one.",
    ),
)


def map_options(command: _Command) -> _Command:
    """Add the options that choose within a map file, and pass `command` them as `choices`."""

    @functools.wraps(command)
    def with_choices(**options: Any) -> Any:
        choices = {name: options.pop(name) for name in ("mean", "std", "ordering")}
        return command(choices=choices, **options)

    return stacked(*_MAP_OPTIONS)(with_choices)


def pop_position(settings: dict[str, Any]) -> dict[str, list[Any]]:
    """Take the options of `position` out, as the columns of a table with one row."""
    return {k: [v] for k in ("l", "b", "ra", "dec") if (v := settings.pop(k)) is not None}


def fit_in(folder: Path, full: bool) -> Path:
    """The folder of the fit that `--full` chooses."""
    from ppl_faraday.errors import InputError
    from ppl_faraday.storage.folder import finished_run

    if full and folder.is_file():
        raise InputError(f"--full needs a fit's folder, and {folder} is a file.")
    return finished_run(folder, full=True) if full else folder


def model_options(command: _Command) -> _Command:
    """Add the options that define a `Model`, and pass `command` that model as `model`."""

    @functools.wraps(command)
    def with_model(*, model: Path | None, max_steps: int | None, **options: Any) -> Any:
        from ppl_faraday.api.fitting import resolve_model

        names = ("nside", "noise", "amplitude", "extragalactic", "dispersion", "split")
        given = {
            name: options.pop(name) or None
            for name in ("trust", "templates", "means", "count_twice")
        }
        chosen = resolve_model(model, **given, **{name: options.pop(name, None) for name in names})
        if max_steps:
            chosen = replace(chosen, stopping=replace(chosen.stopping, max_steps=max_steps))
        with protecting(chosen.templates, chosen.means):  # which a model file may name
            return command(model=chosen, **options)

    return stacked(*_MODEL_OPTIONS)(with_model)
