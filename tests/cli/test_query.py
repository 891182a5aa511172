"""`query`."""

import json

import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table


@pytest.fixture(scope="module")
def target(small_fit):
    """One position's l and b, and the foreground there with its uncertainty."""
    position = SkyCoord("05h31m58.7s +33d08m53s")
    phi, std = (part.value for part in small_fit.query(position))
    return position.galactic.l.deg, position.galactic.b.deg, phi, std


def test_a_folder_and_its_maps_answer_alike_in_either_frame(run, saved_fit, target):
    l, b, phi, std = target
    for source in saved_fit, saved_fit / "foreground.fits", saved_fit / "foreground.hdf5":
        for where in ("--l", l, "--b", b), ("--ra", "05:31:58.7", "--dec", "+33:08:53"):
            answer = json.loads(run("query", source, *where, "--json")[1])
            assert (answer["phi"], answer["phi_std"]) == (phi, std)


def test_a_table_says_which_positions_were_in_the_fit(run, small_fit, saved_fit, target, tmp_path):
    (l, b, phi, _), own = target, small_fit.sources[0]
    positions = Table({"name": ["a", "b"], "GLON": [l, own["l"]], "GLAT": [b, own["b"]]})
    positions.write(path := tmp_path / "in.csv")
    errors = run("query", saved_fit, "--table", path, "-o", tmp_path / "out.fits")[2]
    table = Table.read(tmp_path / "out.fits")
    assert "1 of 2 positions were already in the fit" in errors
    assert table["phi"].tolist() == [phi, own["phi_g"]]
    assert table["in_fit"].tolist() == [False, True]
    assert "ERRSCALD" not in table.meta


def test_a_tables_columns_can_be_named(run, saved_fit, target, tmp_path):
    l, b, phi, _ = target
    Table({"x": [l], "y": [b]}).write(tmp_path / "odd.csv")
    odd = "--table", tmp_path / "odd.csv", "--column", "l=x", "--column", "b=y", "--json"
    assert json.loads(run("query", saved_fit, *odd)[1])[0]["phi"] == phi


def test_a_new_rm_gives_its_residual_or_with_a_prior_a_share_of_that(run, saved_fit, target):
    l, b, phi, std = target
    new = "--l", l, "--b", b, "--rm", phi + 30, "--rm-err", 2, "--samples", 3, "--json"
    answer = json.loads(run("query", saved_fit, *new, "--redshift", 1)[1])
    assert (answer["phi_e"], answer["rrm_rest"]) == pytest.approx((30, 120))
    assert answer["phi_e_std"] == pytest.approx((4 + std**2) ** 0.5, rel=0.05)
    assert len(answer["phi_e_samples"]) == 3
    answer = json.loads(run("query", saved_fit, *new, "--sigma-e", 10, "--redshift", 1)[1])
    assert answer["phi_e"] == pytest.approx(30 * 100 / (100 + 4 + std**2), rel=0.05)
    assert answer["phi_e_rest"] == pytest.approx(4 * answer["phi_e"])
    assert "go with --rm" in run("query", saved_fit, "--l", l, "--b", b, "--redshift", 1)[2]
