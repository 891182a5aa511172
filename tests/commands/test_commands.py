import json
import signal
import subprocess
import sys
import textwrap

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.multiscale.variational import Variational
from ppl_faraday.oppermann.solver import EmpiricalBayes
from ppl_faraday.storage.fits_tables import write_simulation

QUICK = ("--nside", "8", "--samples", "5", "--no-report", "-q")


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.fits"
    write_simulation(pf.simulate(sources=700, nside=8, seed=9), path)
    return path


@pytest.fixture(scope="module")
def folder(small_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit")
    small_fit.save(path, report=False)
    return path


def python(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_simulate_saves_the_truth_and_copies_a_layout(run, rows, tmp_path):
    path = tmp_path / "new.fits"
    command = "simulate", "--like", rows, "--sigma-e", 25, "--nside", 8, "--seed", 1, "-o", path
    assert run(*command)[0] == 0
    new, old = Table.read(path, hdu=1), Table.read(rows, hdu=1)
    assert np.array_equal(new["l", "rm_err", "vip"], old["l", "rm_err", "vip"])
    assert np.std(new["phi_e_true"]) == pytest.approx(25, rel=0.1)
    assert new["corrupted"].sum() == round(0.05 * np.sum(~new["vip"]))
    noise = (new["rm"] - new["phi_g_true"] - new["phi_e_true"]) / new["rm_err"]
    assert np.std(noise / np.where(new["corrupted"], 20, 1)) == pytest.approx(1, rel=0.1)
    sky = hp.read_map(path, hdu=2)
    np.testing.assert_allclose(
        sky[hp.ang2pix(8, new["l"], new["b"], lonlat=True)], new["phi_g_true"]
    )
    assert "--overwrite" in run(*command)[2]
    assert run(*command, "--overwrite", "--split", "all-vip")[0] == 0
    assert Table.read(path, hdu=1)["vip"].all()


def test_fit_writes_its_files_and_reports_rows_left_out(run, rows, tmp_path):
    table = Table.read(rows, hdu=1)
    table["rm_err"][:2], table["rm"][5] = 0, np.nan
    table.write(tmp_path / "rows.csv")
    status, out, errors = run("fit", tmp_path / "rows.csv", "-o", tmp_path / "run", *QUICK)
    result = pf.load(tmp_path / "run")
    assert status == 0
    assert "Left out 3 of 700" in errors
    assert f"sigma_e = {result.sigma_e:.2f}" in out
    assert sorted(result.dropped["row"]) == [0, 1, 5]
    assert result.column("row").tolist() == [2, 3, 4, *range(6, 700)]
    assert len(result.summary["inputs"][0]["sha256"]) == 64
    assert {path.name for path in (tmp_path / "run").iterdir()} == {
        "foreground.fits",
        "foreground.hdf5",
        "sources.fits",
        "dropped.fits",
        "samples.hdf5",
        "summary.json",
    }
    assert run("report", tmp_path / "run")[0] == 0
    assert "missing or non-positive error" in (tmp_path / "run" / "report.html").read_text()


def test_bad_input_exits_2_before_any_computing(run, rows, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(EmpiricalBayes, "step", None)
    (tmp_path / "file").write_text("")
    output = "-o", tmp_path / "run"
    for arguments, message in [
        (("fit", tmp_path / "absent.fits", *output), "absent.fits"),
        (("fit", rows, *output, "--split", "caps"), "Known: bandwidth, polar-caps"),
        (("fit", rows, *output, "--split", "polar-caps"), "Mao et al. 2010"),
        (("fit", rows, *output, "--model", tmp_path / "absent.toml"), "absent.toml"),
        (("fit", rows, *output, "--nside", 3), "power of 2"),
        (("fit", rows, "-o", tmp_path / "file" / "run"), "cannot write"),
        (("fit", rows, "-o", folder), "--overwrite"),
        (("query", tmp_path, "--l", 1, "--b", 2), "no finished fit"),
        (("query", folder, "--l", 1, "--b", 95), "not on the sky"),
        (("query", folder, "--l", 1), "give one of"),
        (("query", folder, "--l", 1, "--b", 2, "--rm", 3), "go together"),
        (("export", folder, "-o", tmp_path / "map.png"), ".hdf5"),
        (("validate", rows, "--foreground", folder, "--folds", 3), "cross-validation"),
    ]:
        status, _, errors = run(*arguments)
        assert (status, message in errors) == (2, True), errors
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "solver"),
    [((), EmpiricalBayes), (("--model", "multiscale"), Variational)],
    ids=["paper", "multiscale"],
)
def test_a_killed_fit_resumes_to_the_same_result(run, rows, tmp_path, model, solver, monkeypatch):
    def command(name, source=rows):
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
    Table.read(rows, hdu=1)[1:].write(tmp_path / "fewer.fits")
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


def test_query_by_position_table_and_new_rm(run, small_fit, folder, tmp_path):
    position = SkyCoord("05h31m58.7s +33d08m53s")
    phi, std = (part.value for part in small_fit.query(position))
    l, b = position.galactic.l.deg, position.galactic.b.deg
    for source in folder, folder / "foreground.fits", folder / "foreground.hdf5":
        for where in ("--l", l, "--b", b), ("--ra", "05:31:58.7", "--dec", "+33:08:53"):
            answer = json.loads(run("query", source, *where, "--json")[1])
            assert (answer["phi"], answer["phi_std"]) == (phi, std)

    own = small_fit.sources[0]
    Table({"name": ["a", "b"], "GLON": [l, own["l"]], "GLAT": [b, own["b"]]}).write(
        tmp_path / "in.csv"
    )
    errors = run("query", folder, "--table", tmp_path / "in.csv", "-o", tmp_path / "out.fits")[2]
    table = Table.read(tmp_path / "out.fits")
    assert "1 of 2 positions were already in the fit" in errors
    assert table["phi"].tolist() == [phi, own["phi_g"]]
    assert table["in_fit"].tolist() == [False, True]

    Table({"x": [l], "y": [b]}).write(tmp_path / "odd.csv")
    odd = "--table", tmp_path / "odd.csv", "--column", "l=x", "--column", "b=y", "--json"
    assert json.loads(run("query", folder, *odd)[1])[0]["phi"] == phi
    assert "ERRSCALD" not in table.meta

    new = "--l", l, "--b", b, "--rm", phi + 30, "--rm-err", 2, "--samples", 3, "--json"
    answer = json.loads(run("query", folder, *new)[1])
    share = small_fit.sigma_e**2 / (small_fit.sigma_e**2 + 4 + std**2)
    assert answer["phi_e"] == pytest.approx(30 * share, rel=0.05)
    assert len(answer["phi_e_samples"]) == 3


def test_validate_scores_a_map_and_cross_validates(run, rows, folder, small_fit):
    scores = json.loads(run("validate", rows, "--foreground", folder, "--json")[1])
    assert scores[0]["log_density"] == pf.score(small_fit, rows)[0]["log_density"]
    scores = json.loads(run("validate", rows, "--by", "catalog", "--nside", 4, "--json", "-q")[1])
    assert [(row["name"], row["n"]) for row in scores[-2:]] == [
        ("polar-fields", 200),
        ("wide-survey", 500),
    ]


def test_fit_and_query_leave_jax_alone_and_help_loads_no_numerics(rows, tmp_path):
    done = python(
        """
        import contextlib, sys
        from ppl_faraday.cli import main
        def run(*arguments):
            with contextlib.suppress(SystemExit):
                main(arguments)
        run("--help")
        assert "numpy" not in sys.modules
        run("fit", sys.argv[1], "-o", sys.argv[2], "--nside", "4")
        run("query", sys.argv[2], "--l", "1", "--b", "2", "--rm", "3", "--rm-err", "1")
        assert "jax" not in sys.modules
        """,
        rows,
        tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert "phi_e_std" in done.stdout


def test_one_thread_starts_no_other(rows, tmp_path):
    done = python(
        """
        import contextlib, os, sys
        from ppl_faraday.cli import main
        with contextlib.suppress(SystemExit):
            main(sys.argv[1:])
        import ducc0, threadpoolctl
        pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        print(ducc0.misc.thread_pool_size(), *pools)
        """,
        *("fit", rows, "-o", tmp_path, *QUICK, "--threads", 1),
    )
    assert done.stdout.splitlines()[-1] == "1 1"
