"""`fit`, and `report` on what it wrote."""

import shutil
import signal

import numpy as np
import pytest
from astropy.table import Table
from processes import python

import ppl_faraday as pf
from ppl_faraday.multiscale.inference.optimiser import Optimiser
from ppl_faraday.oppermann.solver import EmpiricalBayes

QUICK = ("--nside", "8", "--samples", "5", "--no-report", "-q")


@pytest.fixture(scope="module")
def fitted(run, simulated_file, tmp_path_factory):
    """The folder, output and messages of a fit to a table with three unusable rows."""
    folder, table = tmp_path_factory.mktemp("fitted"), Table.read(simulated_file, hdu=1)
    table["rm_err"][:2], table["rm"][5] = 0, np.nan
    table.write(folder / "rows.csv")
    status, out, errors = run("fit", folder / "rows.csv", "-o", folder / "run", *QUICK)
    assert status == 0
    return folder / "run", out, errors


def test_fit_writes_its_files_and_prints_sigma_e(fitted):
    output, out, _ = fitted
    result = pf.load(output)
    assert f"sigma_e = {result.sigma_e:.2f}" in out
    assert len(result.summary["inputs"][0]["sha256"]) == 64
    assert {path.name for path in output.iterdir()} == {
        "foreground.fits",
        "foreground.hdf5",
        "sources.fits",
        "dropped.fits",
        "samples.hdf5",
        "summary.json",
    }


def test_fit_reports_and_saves_the_rows_left_out(fitted):
    output, _, errors = fitted
    result = pf.load(output)
    assert "Left out 3 of 700" in errors
    assert sorted(result.dropped["row"]) == [0, 1, 5]
    assert result.column("row").tolist() == [2, 3, 4, *range(6, 700)]


def test_a_report_written_later_says_why_rows_were_left_out(run, fitted, tmp_path):
    shutil.copytree(fitted[0], tmp_path / "run")
    assert run("report", tmp_path / "run")[0] == 0
    assert "missing or non-positive error" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        pytest.param((), EmpiricalBayes, id="paper"),
        pytest.param(("--model", "multiscale"), Optimiser, id="multiscale", marks=pytest.mark.slow),
    ],
)
def test_a_killed_fit_resumes_to_the_same_result(
    run, simulated_file, tmp_path, model, solver, monkeypatch
):
    def command(name, source=simulated_file):
        return "fit", source, "-o", tmp_path / name, *QUICK, *model

    killed = python(
        f"""
        import os, signal, sys
        from ppl_faraday.cli import main
        from {solver.__module__} import {solver.__name__} as Solver
        step = Solver.step
        def step_or_die(self, state):
            if len(state.history) == 4:
                os.kill(os.getpid(), signal.SIGKILL)
            return step(self, state)
        Solver.step = step_or_die
        main(sys.argv[1:])
        """,
        *command("killed"),
    )
    assert killed.returncode == -signal.SIGKILL
    assert [path.name for path in (tmp_path / "killed").iterdir()] == ["checkpoint.npz"]
    Table.read(simulated_file, hdu=1)[1:].write(tmp_path / "fewer.fits")
    assert "differs in: input rows" in run(*command("killed", tmp_path / "fewer.fits"))[2]
    assert "differs in: seed" in run(*command("killed"), "--seed", 4)[2]

    assert run(*command("whole"))[0] == 0
    steps, step = [], solver.step
    monkeypatch.setattr(solver, "step", lambda *a: steps.append(1) or step(*a))
    assert run(*command("killed"), *(["--overwrite"] if model else []))[0] == 0
    resumed, whole = pf.load(tmp_path / "killed"), pf.load(tmp_path / "whole")
    assert len(steps) == whole.summary["iterations"] - 4
    assert resumed.summary == whole.summary
    np.testing.assert_array_equal(resumed.foreground.phi, whole.foreground.phi)
    np.testing.assert_array_equal(resumed.samples.phi_e, whole.samples.phi_e)
