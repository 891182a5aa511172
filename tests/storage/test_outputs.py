"""No command replaces a file unasked, or an input or a part of a result at all."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import healpy
import numpy as np
import pytest
from processes import python

import ppl_faraday as pf
from ppl_faraday.storage.lock import locked
from ppl_faraday.storage.run_folder import Run, claim_population_folder

FROZEN = Path(__file__).parents[1] / "compatibility"
PLACE = "--l", 10, "--b", 20
POPULATION = "population", "fit", "rows.fits", "-o", "out"
STACK = "stack", *POPULATION[1:], "--around", "rows.fits", "--scale", "deg", "--bins", "0,1"

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch, simulated_file):
    """The working folder holds rows.fits, and a fit with its chains in `fit`."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(simulated_file, "rows.fits")
    shutil.copytree(FROZEN / "format-3-paper", "fit")
    shutil.copytree(FROZEN / "runs/format-3-paper/mcmc", "fit/mcmc")


@pytest.fixture(scope="module")
def another_fit():
    return pf.load(FROZEN / "format-2-paper")


@pytest.fixture
def refused(run):
    """Run a command, which must fail with these words and change nothing."""

    def check(words, *command):
        before = everything()
        status, _, errors = run(*command)
        assert (status, words in errors) == (2, True), errors
        assert everything() == before

    return check


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def own(name):
    """Make a file of the user's."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text('{"format_version": 1, "mine": true}')
    return path


#: Each ends in the option that names the one file that it writes.
FILE_COMMANDS = [
    ("inspect", "rows.fits", "--dropped"),
    ("simulate", "--like", "rows.fits", "--nside", 2, "-o"),
    ("query", "fit", "--table", "rows.fits", "-o"),
    ("query", "fit", "--rms", "rows.fits", "-o"),
    ("residuals", "fit", "rows.fits", "-o"),
    ("validate", "rows.fits", "--foreground", "fit", "-o"),
]


@pytest.mark.parametrize("command", FILE_COMMANDS)
def test_an_output_never_replaces_an_input_under_any_name(refused, command):
    Path("link.fits").symlink_to("rows.fits")
    Path("here").symlink_to(".")
    by_link = ["link.fits" if word == "rows.fits" else word for word in command]
    refused("is an input", *by_link, "rows.fits", "--overwrite")
    for output in "rows.fits", "here/rows.fits", "link.fits":
        refused("is an input", *command, output, "--overwrite")


@pytest.mark.parametrize("command", [*FILE_COMMANDS, ("export", "fit", "--nside", 2, "-o")])
def test_an_output_never_replaces_a_file_of_a_fit(refused, command):
    shutil.copytree("fit", "other")
    Path("link.fits").symlink_to("fit/dropped.fits")
    for output in "fit/foreground.fits", "other/sources.fits", "link.fits":
        refused("is part of the result", *command, output, "--overwrite")


def test_an_output_never_replaces_a_file_of_a_run(refused):
    for output in "fit/mcmc/posterior.nc", "fit/mcmc/chains/chain0-from0.npz":
        refused("is part of the result", "simulate", "-o", output, "--overwrite")


def test_a_map_is_not_exported_over_itself_or_its_uncertainty(run, refused):
    assert run("export", "fit", "--nside", 2, "-o", "map.fits")[0] == 0
    refused("is an input", "export", "map.fits", "-o", "map.fits", "--overwrite")
    healpy.write_map("std.fits", np.ones(48), coord="G")
    refused(
        "is an input", "export", "map.fits", "--std", "std.fits", "-o", "std.fits", "--overwrite"
    )


def test_other_names_in_a_fits_folder_and_our_names_elsewhere_are_free(run):
    for output in 2 * ["fit/map.fits", "maps/foreground.fits"]:
        assert run("export", "fit", "--nside", 2, "-o", output, "--overwrite")[0] == 0


def test_a_link_to_nowhere_is_the_users_too(refused):
    Path("out.csv").symlink_to("unmounted/out.csv")
    refused("--overwrite", "query", "fit", *PLACE, "-o", "out.csv")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("out/summary.json", ("fit", "rows.fits", "-o", "out")),
        ("out/report.html", ("fit", "rows.fits", "-o", "out")),
        ("out/pairs.png", ("pairs", "rows.fits", "-o", "out")),
        ("out/report.html", POPULATION),
        ("out/summary.json", POPULATION),
        ("out/sources.csv", STACK),
        ("out/splits.html", ("splits", "rows.fits", "-o", "out")),
        ("out/sky.png", ("demo", "-o", "out")),
        ("fit/report.html", ("report", "fit")),
        ("fit/mcmc/posterior.nc", ("sample", "fit", "--draws", 30)),
        ("fit/mcmc/summary.json", ("sample", "fit")),
        ("fit/mcmc/comparison.json", ("compare", "fit")),
        ("fit/mcmc-full/report.html", ("sample", "fit", "--full")),
        ("fit/mcmc-full/chains/run.json", ("sample", "fit", "--full")),
    ],
)
def test_a_users_file_under_one_of_our_names_is_not_replaced_unasked(refused, name, command):
    own(name)
    refused(f"{name} exists", *command)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("sources.fits", "fit"),
        ("dropped.fits", "fit"),
        ("pairs.ecsv", "pairs"),
        ("table1.ecsv", "splits"),
    ],
)
def test_an_input_inside_the_output_folder_is_not_replaced(refused, name, command):
    Path("out").mkdir()
    shutil.copy("rows.fits", f"out/{name}")
    refused("is an input", command, f"out/{name}", "-o", "out", "--overwrite")


def test_python_functions_keep_their_inputs_too():
    Path("out").mkdir()
    paths = [
        shutil.copy("rows.fits", f"out/{name}")
        for name in ("sources.fits", "pairs.ecsv", "sources.csv")
    ]
    fit = pf.fit(paths[0], nside=2, samples=0)
    pf.export(fit, "map.fits", nside=2)
    before = everything()
    for attempt in (
        lambda: fit.save("out", overwrite=True),
        lambda: pf.stack(
            "fit", "rows.fits", paths[2], scale="deg", bins=[0, 1], output="out", overwrite=True
        ),
        lambda: pf.export(fit, paths[0], overwrite=True),
        lambda: pf.export(pf.load_foreground("map.fits"), "map.fits", overwrite=True),
        lambda: pf.pairs(paths[1], output="out", overwrite=True),
        lambda: pf.pairs(pf.read_catalog(paths[1]), output="out", overwrite=True),
    ):
        with pytest.raises(pf.InputError, match="is an input"):
            attempt()
    assert everything() == before


def test_a_new_fit_does_not_delete_its_input_with_the_old_chains(refused):
    shutil.copytree(FROZEN / "runs/format-3-multiscale/mcmc-full", "fit/mcmc-full")
    refused("is an input", "fit", "fit/mcmc-full/sources.fits", "-o", "fit", "--overwrite")


def test_a_fit_keeps_its_start_and_the_template_that_its_model_file_names(refused):
    in_place = "--start", "fit", "-o", "fit", "--nside", 2, "--overwrite"
    refused("is an input", "fit", "rows.fits", *in_place)
    healpy.write_map("halpha.fits", np.arange(1.0, 49), coord="G")
    Path("model.toml").write_text('amplitude = "sky"\ntemplates = ["halpha.fits"]')
    options = "--model", "model.toml", "-o", "halpha.fits", "--overwrite"
    refused("is an input", "validate", "rows.fits", *options)


def test_a_fit_does_not_take_the_place_of_another_fits_chains(refused):
    refused("is part of the result", "fit", "rows.fits", "-o", "fit/mcmc", "--overwrite")


def test_a_users_checkpoint_is_never_taken_for_ours(refused):
    own("out/checkpoint.npz")
    refused("is not the checkpoint", "fit", "rows.fits", "-o", "out", "--overwrite")


def test_a_new_fit_deletes_only_what_we_wrote(another_fit):
    names = "report.html multiscale.hdf5 checkpoint.npz mcmc/notes.txt mcmc/comparison.html"
    names += " mcmc/chains/chain.npz mcmc-full/summary.json mcmc-full/chains/chain0-from0.npz"
    mine = {own(f"fit/{name}") for name in names.split()}
    another_fit.save("fit", overwrite=True, report=False)
    written = {Path("fit", path.name) for path in (FROZEN / "format-2-paper").iterdir()}
    assert {path for path in Path("fit").rglob("*") if path.is_file()} == mine | written


def test_a_new_fit_deletes_our_report_of_the_old_one(run, another_fit):
    assert run("report", "fit")[0] == 0
    another_fit.save("fit", overwrite=True, report=False)
    assert not Path("fit/report.html").exists()


def test_chains_behind_a_link_are_kept_and_not_taken_for_the_new_fits(refused, another_fit):
    Path("fit/mcmc").rename("elsewhere")
    Path("fit/mcmc").symlink_to("../elsewhere")
    before = sorted(Path("elsewhere").rglob("*"))
    another_fit.save("fit", overwrite=True, report=False)
    assert sorted(Path("elsewhere").rglob("*")) == before
    refused("sampled from another fit", "compare", "fit", "--overwrite")


def test_a_run_that_starts_afresh_deletes_only_its_own_pieces():
    mine = own("fit/mcmc/chains/emcee.h5")
    Run(Path("fit/mcmc"), {"fit_fingerprint": "other"}, overwrite=True).resume(chains=2)
    assert set(mine.parent.iterdir()) == {mine, mine.with_name("run.json")}


def claim(output, *, inputs=(), overwrite=False):
    with claim_population_folder(output, "sources.csv", inputs=inputs, overwrite=overwrite):
        pass


@pytest.mark.parametrize("name", ["report.html", "summary.json", "sources.csv", "chains/run.json"])
def test_a_populations_folder_keeps_a_users_file_unless_asked_and_an_input_always(name):
    mine = own(f"out/{name}")
    with pytest.raises(pf.InputError, match=f"{name} exists"):
        claim("out")
    with pytest.raises(pf.InputError, match="is an input"):
        claim("out", inputs=[[mine]], overwrite=True)
    claim("out", overwrite=True)


def test_a_stack_may_go_on_in_its_folder_until_the_report_there_is_the_users():
    shutil.copytree(FROZEN / "runs/stack-3", "out")
    claim("out")
    own("out/report.html")
    with pytest.raises(pf.InputError, match=r"report\.html exists"):
        claim("out")


@pytest.mark.parametrize("output", ["fit", "fit/mcmc", "fit/mcmc-full"])
def test_a_population_never_goes_where_a_fit_or_its_chains_belong(output):
    with pytest.raises(pf.InputError, match=r"holds a fit|is part of the result"):
        claim(output, overwrite=True)


@pytest.mark.parametrize(
    ("folder", "command"),
    [
        ("out", ("fit", "rows.fits", "-o", "out")),
        ("fit/mcmc", ("fit", "rows.fits", "-o", "fit")),
        ("out", POPULATION),
        ("out", STACK),
        ("out", ("splits", "rows.fits", "-o", "out")),
        ("fit", ("report", "fit")),
        ("fit/mcmc", ("sample", "fit")),
        ("fit/mcmc", ("compare", "fit")),
        ("out", ("pairs", "rows.fits", "-o", "out")),
        ("out", ("demo", "-o", "out")),
    ],
)
def test_a_second_run_into_a_folder_in_use_is_refused(refused, folder, command):
    with locked(folder), ThreadPoolExecutor(1) as elsewhere:
        elsewhere.submit(refused, f"{folder} is in use", *command, "--overwrite").result()


def test_a_killed_runs_lock_ends_with_it(another_fit):
    code = """
        import os, signal
        from ppl_faraday.storage.lock import locked
        with locked("out"):
            os.kill(os.getpid(), signal.SIGKILL)
        """
    with locked("out"):
        assert "is in use" in python(code).stderr
    assert python(code).returncode == -signal.SIGKILL
    another_fit.save("out", report=False)
    assert pf.load("out").summary == another_fit.summary
