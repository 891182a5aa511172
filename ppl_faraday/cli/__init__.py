"""The `ppl-faraday` command. Its modules import the numerical code only when they run."""

import atexit
import functools
import gc
import io
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

from ppl_faraday._version import __version__
from ppl_faraday.cli import (
    catalogs,
    demo,
    exporting,
    extragalactic,
    fitting,
    querying,
    regions,
    sampling,
)
from ppl_faraday.errors import COMMAND_LINE, FaradayWarning, InputError
from ppl_faraday.files import protecting

#: Python's default of 700 makes it collect hundreds of times while the libraries load.
_OBJECTS_PER_COLLECTION = 100_000

#: The options that name what a command writes.
_OUTPUTS = ("output", "dropped")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="ppl-faraday")
def cli() -> None:
    """Separate rotation measures into Galactic foreground, extragalactic part and noise."""


def _protecting_inputs(callback: Callable[..., Any]) -> Callable[..., Any]:
    """The command, with every other file that its arguments name kept safe from its outputs."""

    @functools.wraps(callback)
    def protected(**arguments: Any) -> Any:
        with protecting(*(value for name, value in arguments.items() if name not in _OUTPUTS)):
            return callback(**arguments)

    return protected


for _command in (
    demo.demo,
    catalogs.simulate,
    catalogs.inspect,
    catalogs.download,
    fitting.fit,
    fitting.splits,
    sampling.sample,
    sampling.compare,
    querying.query,
    extragalactic.residuals,
    extragalactic.pairs,
    extragalactic.population,
    extragalactic.stack,
    regions.regions,
    regions.without,
    exporting.export,
    exporting.report,
    fitting.validate,
):
    assert _command.callback is not None
    _command.callback = _protecting_inputs(_command.callback)
    cli.add_command(_command)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """A library's notice of its own future is for us, and says nothing about the user's result."""
    if issubclass(category, FaradayWarning):
        click.echo(f"Warning: {message}", err=True)
    elif not issubclass(category, DeprecationWarning | PendingDeprecationWarning | FutureWarning):
        click.echo(f"A library gave a {category.__name__}: {message}", err=True)


class _Notices(logging.Handler):
    """Prints what the package logs on stderr, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits with status 2 and a message, without a traceback."""
    if arguments is None:  # the process is ours, and the collector would walk every import often
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
        logger = logging.getLogger("ppl_faraday")
        logger.setLevel(logging.INFO)
        logger.addHandler(_Notices())
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal that cannot show a user's text
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", FaradayWarning)
        warnings.showwarning = _show_warning
        token = COMMAND_LINE.set(tuple(map(str, sys.argv[1:] if arguments is None else arguments)))
        try:
            cli.main(arguments, prog_name="ppl-faraday")
        except InputError as error:
            problem = str(error)
        except OSError as error:
            problem = f"{error}. Check the path, its permissions and the free disk space."
        except MemoryError:
            problem = "out of memory. Lower --nside, --samples or --threads."
        finally:
            COMMAND_LINE.reset(token)
    click.echo(f"Error: {problem}", err=True)
    sys.exit(2)
