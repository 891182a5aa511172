"""Bad input gives a message and status 2."""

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
        (("validate", simulated_file, "--foreground", saved_fit, "--folds", 3), "cross-validation"),
    ]:
        status, _, errors = run(*arguments)
        assert (status, message in errors) == (2, True), errors
    assert not (tmp_path / "run").exists()
