"""Bad input gives a message and status 2."""

import resource
import warnings

from ppl_faraday.api import exporting
from ppl_faraday.oppermann.solver import EmpiricalBayes


def test_bad_input_exits_2_before_any_computing(
    run, simulated_file, saved_fit, tmp_path, monkeypatch
):
    monkeypatch.setattr(EmpiricalBayes, "step", None)
    (tmp_path / "file").write_text("")
    output = "-o", tmp_path / "run"
    for arguments, message in [
        (("fit", tmp_path / "absent.fits", *output), "absent.fits"),
        (("fit", simulated_file, *output, "--split", "caps"), "Known: bandwidth, polar-caps"),
        (("fit", simulated_file, *output, "--split", "polar-caps"), "Mao et al. 2010"),
        (("fit", simulated_file, *output, "--model", tmp_path / "absent.toml"), "absent.toml"),
        (("fit", simulated_file, *output, "--nside", 3), "power of 2"),
        (("fit", simulated_file, "-o", tmp_path / "file" / "run"), "cannot write"),
        (("fit", simulated_file, "-o", saved_fit), "--overwrite"),
        (("query", tmp_path, "--l", 1, "--b", 2), "no finished fit"),
        (("query", saved_fit, "--l", 1, "--b", 95), "not on the sky"),
        (("query", saved_fit, "--l", 1), "give one of"),
        (("query", saved_fit, "--l", 1, "--b", 2, "--rm", 3), "go together"),
        (("export", saved_fit, "-o", tmp_path / "map.png"), ".hdf5"),
        (("population", saved_fit, simulated_file, *output, "--chains", 10_000), "at most 1,000"),
        (("validate", simulated_file, "--foreground", saved_fit, "--folds", 3), "cross-validation"),
    ]:
        status, _, errors = run(*arguments)
        assert (status, message in errors) == (2, True), errors
    assert not (tmp_path / "run").exists()


def test_an_image_beyond_the_processs_own_limit_is_refused(run, saved_fit, tmp_path, monkeypatch):
    def limits(kind):
        return (8 * 10**9 if kind == resource.RLIMIT_AS else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limits)
    region = "--l", 0, "--b", 0, "--size", "30deg", "--pixel", "0.001deg"
    status, _, errors = run("export", saved_fit, "-o", tmp_path / "image.fits", *region)
    assert status == 2 and "needs about 10.8 GB" in errors


def test_a_librarys_warning_is_not_shown_as_ours(run, saved_fit, tmp_path, monkeypatch):
    def export(*_):
        warnings.simplefilter("always")
        warnings.warn("old", FutureWarning, stacklevel=1)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)

    monkeypatch.setattr(exporting, "export_2020", export)
    errors = run("export", saved_fit, "-o", tmp_path / "map.fits")[2]
    assert "old" not in errors and "A library gave a RuntimeWarning: overflow" in errors
