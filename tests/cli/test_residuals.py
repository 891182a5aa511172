"""`residuals`."""

import numpy as np
import pytest
from astropy.table import Table

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def command(saved_fit, tmp_path_factory):
    """All but the output, for two tables of which only the first has names and redshifts."""
    folder = tmp_path_factory.mktemp("tables")
    one = Table(
        {"Name": ["a", "b", "c"], "GLON": [1.0, 2, 3], "GLAT": [4.0, 5, 6], "RM": [10.0, 20, 30]}
    )
    one["e_RM"], one["z"] = [1.0, 0, 3], [1, 2, -99.0]
    one.write(folder / "one.csv")
    Table({"l": [7.0], "b": [8.0], "rm": [5.0], "rm_err": [2.0]}).write(folder / "two.csv")
    return "residuals", saved_fit, folder / "one.csv", folder / "two.csv", "-o"


@pytest.fixture(scope="module")
def written(run, command, tmp_path_factory):
    """The table that the command writes, and its messages."""
    status, _, errors = run(*command, path := tmp_path_factory.mktemp("written") / "out.ecsv")
    assert status == 0
    return Table.read(path), errors


def test_usable_rows_keep_their_own_columns(written):
    table, errors = written
    assert "Left out 1 of 4" in errors
    assert table["Name"].tolist() == ["a", "c", None]


def test_a_new_rows_residual_is_its_rm_less_the_foreground(written):
    table, _ = written
    np.testing.assert_allclose(table["rrm"], [10, 30, 5] - table["phi"])
    np.testing.assert_allclose(table["rrm_err"], np.hypot(table["phi_std"], [1, 3, 2]))
    assert not table["in_fit"].any()


def test_only_rows_with_a_redshift_get_a_rest_frame_value(written):
    table, errors = written
    assert "2 of 3 rows have a missing or impossible z" in errors
    np.testing.assert_allclose(table["rrm_rest"], [4 * table["rrm"][0], np.nan, np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--exclude", "0.4"), "with its unit"),
        (("--exclude", "-1deg"), "from 0 to 90"),
        (("--redshift", "zz"), "It has Name, GLON"),
        (("--redshift", "name"), "does not hold numbers"),
    ],
)
def test_bad_options_are_refused(run, command, tmp_path, options, message):
    status, _, errors = run(*command, tmp_path / "other.csv", *options)
    assert (status, message in errors) == (2, True), errors


def test_an_earlier_residual_is_kept_under_another_name(run, command, written, tmp_path):
    table, _ = written
    table[:1]["GLON", "GLAT", "RM", "e_RM", "rrm"].write(tmp_path / "again.csv")
    status, _, errors = run(*command[:2], tmp_path / "again.csv", "-o", tmp_path / "other.csv")
    assert (status, "kept as 'input_rrm'" in errors) == (0, True)
    again = Table.read(tmp_path / "other.csv")
    assert again["input_rrm"][0] == pytest.approx(table["rrm"][0])
    assert "rrm" in again.colnames
