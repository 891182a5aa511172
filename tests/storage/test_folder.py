"""Saving and loading a fit, whole or after a mishap."""

import errno
import json
from dataclasses import replace
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.files import FORMAT_VERSION
from ppl_faraday.fitting import drawing
from ppl_faraday.storage import folder as folder_module
from ppl_faraday.storage import folder as samples_file

LAYOUT = ["angspec", "profile", "maps/s", "maps/phi", "uncertainty/s", "uncertainty/phi"]


def assert_same(one, other):
    for name, values in vars(one.foreground).items():
        np.testing.assert_array_equal(getattr(other.foreground, name), values)
    for ours, theirs in (one.sources, other.sources), (one.dropped, other.dropped):
        assert ours.colnames == theirs.colnames
        for name in ours.colnames:
            np.testing.assert_array_equal(theirs[name], ours[name])
    np.testing.assert_array_equal(other.samples.phi_e, one.samples.phi_e)
    assert other.summary == one.summary
    assert other.model == one.model


def test_load_returns_what_was_saved(small_fit, saved_fit):
    assert_same(small_fit, pf.load(saved_fit))


def test_learned_fit_with_any_text_and_dropped_rows_survives(small_truth, tmp_path):
    catalog = small_truth.catalog[::4]
    catalog = replace(catalog, catalog=np.where(catalog.vip, "Müller & 王 <b>", "=1+1"))
    split = pf.Split(vip=(pf.Rule(catalog=("müller*",)),), use=(pf.Rule(abs_b_min=2),))
    result = pf.fit(catalog, nside=8, noise="learned", amplitude="sky", split=split, samples=0)
    pf.save(result, tmp_path, report=False)
    assert len(result.dropped) > 0
    assert_same(result, pf.load(tmp_path))


def test_the_maps_have_the_layout_that_other_programs_read(small_fit, saved_fit):
    foreground = small_fit.foreground
    np.testing.assert_array_equal(hp.read_map(saved_fit / "foreground.fits", hdu=4), foreground.phi)
    np.testing.assert_array_equal(
        hp.read_map(saved_fit / "foreground.fits", hdu=6), foreground.phi_std
    )
    with (
        fits.open(saved_fit / "foreground.fits") as hdus,
        h5py.File(saved_fit / "foreground.hdf5") as file,
    ):
        assert [hdu.header["EXTNAME"] for hdu in hdus[1:]] == LAYOUT
        assert [hdus[4].header[k] for k in ("ORDERING", "COORDSYS", "TUNIT1")] == [
            "RING",
            "G",
            "rad/m2",
        ]
        for name, hdu in zip(LAYOUT, hdus[1:], strict=True):
            np.testing.assert_array_equal(file[name], hdu.data.field(0))


def test_sources_and_samples_have_the_layout_that_other_programs_read(saved_fit):
    sources = Table.read(saved_fit / "sources.fits")
    assert " ".join(sources.colnames).startswith(
        "l b rm rm_err catalog vip eta phi_g phi_g_std phi_e phi_e_std file row"
    )
    with h5py.File(saved_fit / "samples.hdf5") as file:
        assert file["phi_e"].shape == (200, 2000)
        assert set(file["sourceinfo"]) == {
            "Gal_lat",
            "Gal_lon",
            "observed",
            "sigma_observed",
            "catalog",
        }
        np.testing.assert_array_equal(file["sourceinfo/Gal_lat"], sources["b"])


def test_the_summary_is_plain_json_with_its_version(saved_fit):
    summary = json.loads((saved_fit / "summary.json").read_text())
    assert (summary["format_version"], summary["n_sources"], summary["converged"]) == (
        4,
        2000,
        True,
    )
    assert summary["eta_e"] == pytest.approx((summary["sigma_e"] / 6.6) ** 2)


def test_large_samples_go_through_the_disk_unchanged(small_truth, small_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "_STREAMED_ABOVE", 0)
    monkeypatch.setattr(samples_file, "_MAPPED_ABOVE", 0)
    result = pf.fit(small_truth.catalog, nside=16, samples=70)
    result.save(tmp_path, report=False)
    for samples in result.samples, pf.load(tmp_path).samples:
        assert isinstance(samples.phi_e, np.memmap)
        np.testing.assert_array_equal(samples.phi_e, small_fit.samples.phi_e[:70])


def test_nothing_is_overwritten_unasked(small_fit, saved_fit, tmp_path):
    with pytest.raises(pf.InputError, match="--overwrite"):
        small_fit.save(saved_fit)
    (tmp_path / "sources.fits").write_text("mine")
    with pytest.raises(pf.InputError, match=r"sources\.fits"):
        small_fit.save(tmp_path)
    assert (tmp_path / "sources.fits").read_text() == "mine"


def test_overwriting_with_another_fit_removes_the_stale_mcmc_run(small_fit, tmp_path):
    small_fit.save(tmp_path, report=False)
    (tmp_path / "mcmc").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    small_fit.save(tmp_path, report=False, overwrite=True)
    assert (tmp_path / "mcmc").exists()
    other = replace(small_fit, summary=small_fit.summary | {"fingerprint": "other"})
    other.save(tmp_path, report=False, overwrite=True)
    assert not (tmp_path / "mcmc").exists()
    assert (tmp_path / "notes.txt").exists()


def test_a_full_disk_leaves_the_earlier_result_and_no_fragment(small_fit, tmp_path, monkeypatch):
    small_fit.save(tmp_path / "old", report=False)
    before = {path.name: path.read_bytes() for path in (tmp_path / "old").iterdir()}

    def fill_the_disk(_, path):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder_module, "write_samples", fill_the_disk)
    for name in "old", "new":
        with pytest.raises(OSError, match="No space"):
            small_fit.save(tmp_path / name, report=False, overwrite=True)
    assert {path.name: path.read_bytes() for path in (tmp_path / "old").iterdir()} == before
    assert not list((tmp_path / "new").iterdir())


def test_a_save_cut_off_between_files_is_no_result_and_can_be_repeated(
    small_fit, tmp_path, monkeypatch
):
    replace_file = folder_module.os.replace

    def stop_at_the_samples(source, target):
        if Path(target).name == "samples.hdf5":
            raise KeyboardInterrupt
        replace_file(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(folder_module.os, "replace", stop_at_the_samples)
        with pytest.raises(KeyboardInterrupt):
            small_fit.save(tmp_path, report=False)
    with pytest.raises(pf.InputError, match="no finished fit"):
        pf.load(tmp_path)
    small_fit.save(tmp_path, report=False)
    assert_same(small_fit, pf.load(tmp_path))


@pytest.mark.parametrize(
    "name", ["foreground.fits", "sources.fits", "samples.hdf5", "summary.json"]
)
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_a_truncated_file_is_named(small_fit, tmp_path, name):
    small_fit.save(tmp_path, report=False)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(pf.InputError, match=name):
        pf.load(tmp_path)


def test_a_later_format_asks_for_an_upgrade(small_fit, tmp_path):
    replace(small_fit, summary=small_fit.summary | {"format_version": FORMAT_VERSION + 1}).save(
        tmp_path, report=False
    )
    with pytest.raises(pf.InputError, match="Upgrade"):
        pf.load(tmp_path)
