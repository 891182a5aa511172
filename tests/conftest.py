"""Fixtures that several folders share, and how the tests are dealt out to the workers."""

import gc
import io
import os
import runpy
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

import ppl_faraday as pf
from ppl_faraday.cli import main
from ppl_faraday.storage.simulation_file import write_simulation

TESTS = Path(__file__).parent

# As the command does: at its default the collector walks every library while the others load.
gc.set_threshold(100_000)

# These take longest. Started last, one of them would leave the other workers idle.
FIRST = (
    "project/test_manual",
    "multiscale/",
    "project/test_notebooks",
    "oppermann/test_nuts",
    "cli/test_population",
    "cli/test_stack",
    "project/test_installation",
    "test_jobs",
    "project/test_real_data",
    "cli/test_sample",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file on one worker, with its fixtures, unless a test names another group."""

    def file_of(item):
        return item.path.relative_to(TESTS).as_posix()

    items.sort(key=lambda item: [not file_of(item).startswith(start) for start in FIRST])
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(file_of(item)))


@pytest.fixture(scope="session")
def run():
    """Run a command in this process; returns its exit status, stdout and stderr."""

    def command(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, out.getvalue(), err.getvalue()

    return command


@pytest.fixture(scope="module")
def unoptimised():
    """For tests whose programs take far longer to compile than to run."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def script():
    """Load a script of the project, without running its command."""
    return lambda path: runpy.run_path(str(TESTS.parent / path))


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PPL_FARADAY_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PPL_FARADAY_DATA does not name the folder of real catalogues")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def simulated_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.fits"
    write_simulation(pf.simulate(sources=700, nside=8, seed=9), path)
    return path


@pytest.fixture(scope="session")
def small_truth():
    return pf.simulate(sources=2000, nside=16, seed=1)


@pytest.fixture(scope="session")
def small_fit(small_truth):
    return pf.fit(small_truth.catalog, nside=16, samples=200)


@pytest.fixture(scope="session")
def saved_fit(small_fit, tmp_path_factory):
    """The folder of `small_fit`, for tests that only read it."""
    small_fit.save(path := tmp_path_factory.mktemp("fit"), report=False)
    return path


@pytest.fixture
def fit_folder(saved_fit, tmp_path):
    """A copy of that folder, which a test may change."""
    return shutil.copytree(saved_fit, tmp_path / "fit")


@pytest.fixture(scope="session")
def small_run():
    return {"lmax": 7, "chains": 2, "draws": 150}


@pytest.fixture(scope="session")
def small_posterior(small_fit, small_run):
    """NUTS takes seconds to compile, so the `xdist_group` of this name shares a worker."""
    with pytest.warns(pf.FaradayWarning):
        return pf.sample(small_fit, **small_run)
