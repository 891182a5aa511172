"""A write that fails, and a fit that was damaged afterwards, each get an error that names it."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from processes import python

import ppl_faraday as pf

FROZEN = Path(__file__).parents[1] / "compatibility"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FROZEN / "format-3-multiscale", tmp_path / "fit")


@pytest.mark.oldest
def test_hdf5_that_does_not_fit_on_the_disk_is_an_error_and_no_crash(tmp_path):
    """A limit on the size of files stands in for the full disk, at many points of each file."""
    code = """
        import resource, sys
        from pathlib import Path
        import ppl_faraday as pf
        from ppl_faraday.files import atomic_path
        from ppl_faraday.storage import folder, multiscale_file, run_folder

        frozen, out = map(Path, sys.argv[1:])
        fit = pf.load(frozen / "format-3-multiscale")
        draws = {"posterior": run_folder.xr.Dataset({"x": ("draw", fit.samples.phi_e.ravel())})}

        def atomically(write, content):
            with atomic_path(out / "file.hdf5") as partial:
                write(content, partial)

        for write in (
            lambda: atomically(folder.write_hdf5, fit.foreground),
            lambda: atomically(folder.write_samples, fit),
            lambda: atomically(multiscale_file.write_multiscale, fit.multiscale),
            lambda: run_folder.Run(out, {}, overwrite=True).finish(draws, {}),
        ):
            for limit in range(0, 6000, 1000):
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
                try:
                    write()
                except OSError as error:
                    print(error)
        """
    done = python(code, FROZEN, tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    messages = done.stdout.splitlines()
    assert len(messages) == 4 * 6
    assert set(messages) == {
        f"cannot write {tmp_path / name}: File too large" for name in ("file.hdf5", "posterior.nc")
    }
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["fingerprint", "sigma_e", "settings", "catalogs", "match_radius"])
def test_a_summary_without_an_entry_is_named(run, folder, key):
    path = folder / "summary.json"
    summary = json.loads(path.read_text())
    del summary[key]
    path.write_text(json.dumps(summary))
    status, _, errors = run("query", folder, "--l", 1, "--b", 2)
    assert (status, f"{path} is missing or damaged (it has no valid `{key}`)" in errors) == (
        2,
        True,
    )


@pytest.mark.parametrize(
    "change", [{"sigma_e": "six"}, {"settings": {}}, {"settings": {"model": {"nside": 3}}}]
)
def test_a_summary_with_a_wrong_entry_is_named(folder, change):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(pf.InputError, match=r"summary\.json is missing or damaged"):
        pf.load(folder)


def without_a_column(path):
    table = Table.read(path)
    del table["phi_e_prior_std"]
    table.write(path, overwrite=True)


def with_a_blank(path):
    with fits.open(path, mode="update") as hdus:
        hdus[1].data["l"][3] = np.nan


def with_flat_draws(path):
    with h5py.File(path, "a") as file:
        del file["phi_e"]
        file["phi_e"] = np.zeros(3)


def without_a_group(path):
    with h5py.File(path, "a") as file:
        del file["held"]


def without_the_spectrum(path):
    with fits.open(path, mode="update") as hdus:
        del hdus["angspec"]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("sources.fits", without_a_column),
        ("sources.fits", with_a_blank),
        ("samples.hdf5", with_flat_draws),
        ("multiscale.hdf5", without_a_group),
        ("foreground.fits", without_the_spectrum),
        ("dropped.fits", Path.unlink),
    ],
)
def test_a_file_that_lacks_a_part_is_named(folder, name, damage):
    damage(folder / name)
    with pytest.raises(pf.InputError, match=f"{name} is missing or damaged"):
        pf.load(folder)


def test_a_runs_damaged_summary_is_named(run, tmp_path):
    folder = shutil.copytree(FROZEN / "format-3-paper", tmp_path / "fit")
    path = shutil.copytree(FROZEN / "runs/format-3-paper/mcmc", folder / "mcmc") / "summary.json"
    path.write_text(path.read_text()[:200])
    for command in "sample", "compare":
        status, _, errors = run(command, folder)
        assert (status, f"{path} is damaged" in errors) == (2, True), errors


def test_a_populations_folder_is_not_called_a_damaged_fit():
    with pytest.raises(pf.InputError, match="holds chains, and no fit"):
        pf.load(FROZEN / "runs/population-3")
