import os
from pathlib import Path

import pytest

import ppl_faraday as pf
from ppl_faraday.cli import main


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("PPL_FARADAY_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PPL_FARADAY_DATA does not name the folder of real catalogues")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def small_truth():
    return pf.simulate(sources=2000, nside=16, seed=1)


@pytest.fixture(scope="session")
def small_fit(small_truth):
    return pf.fit(small_truth.catalog, nside=16, samples=200)


@pytest.fixture
def run(capsys):
    """Run a command in this process; returns its exit status, stdout and stderr."""

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return stop.value.code, captured.out, captured.err

    return command
