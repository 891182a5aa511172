"""Residual RMs, against dense algebra and simulated truth, for both models."""

from dataclasses import replace

import astropy.units as u
import dense
import dense_bands
import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def field():
    """A dense field, with 12 rad/m² added within 0.3° of its centre."""
    truth = pf.simulate(sky="continuous", kernel="kolmogorov", field=6, sigma_e=4, nside=2, seed=3)
    rows = truth.catalog
    cluster = unit_vectors(rows.l, rows.b) @ unit_vectors(0, -60)[0] > np.cos(np.radians(0.3))
    rows = replace(rows, rm=rows.rm + 12 * cluster)
    return truth, rows, cluster, pf.fit(rows, model="multiscale", nside=2, samples=0)


@pytest.mark.parametrize("degrees", [0, 8])
def test_the_papers_model_matches_dense_algebra(small_fit, small_truth, degrees):
    rows, problem = small_truth.catalog, dense.Problem.of_fit(small_fit)
    found = pf.residuals(small_fit, rows[::50], exclude=degrees * u.deg)
    vectors, expected = unit_vectors(rows.l, rows.b), []
    for row in range(0, len(rows), 50):
        out = np.flatnonzero(vectors @ vectors[row] >= np.cos(np.radians(degrees + 1e-4)))
        covariance, own = np.linalg.inv(problem.inverse[np.ix_(out, out)]), list(out).index(row)
        miss = covariance @ problem.alpha[out]
        expected.append(
            (rows.rm[row] - miss[own], np.sqrt(covariance[own, own] - problem.variance[row]))
        )
    mean, std = np.transpose(expected)
    assert dense.rms((found["phi"] - mean) / std) < 0.05
    assert dense.rms(found["phi_std"] / std - 1) < 0.03
    assert found["in_fit"].all()


def test_the_multiscale_model_matches_dense_algebra(field):
    _, rows, _, fit = field
    found, posterior = pf.residuals(fit, rows[:3], exclude="0.4deg"), fit.multiscale.field
    for row, vector in zip(found, unit_vectors(rows.l, rows.b), strict=False):
        kept = posterior.rows.vectors @ vector < np.cos(np.radians(0.4))
        (mean,), (std,) = dense_bands.averaged(posterior, vector[None], kept)
        assert abs(row["phi"] - mean) < 0.1 * std
        assert row["phi_std"] == pytest.approx(std, rel=0.03)


def test_residuals_keep_the_signal_that_the_map_absorbs(field):
    truth, rows, cluster, fit = field
    found, phi_e = pf.residuals(fit, rows)[~cluster], truth.phi_e[~cluster]
    naive = (rows.rm - fit.at(rows.l, rows.b)[0])[~cluster]
    assert found["rrm"] @ phi_e / (phi_e @ phi_e) == pytest.approx(1, abs=0.04)
    assert naive @ phi_e / (phi_e @ phi_e) < 0.95
    assert np.mean(np.abs(found["rrm"] - phi_e) < found["rrm_err"]) == pytest.approx(0.68, abs=0.07)


def test_exclusion_lets_a_cluster_survive(field):
    truth, rows, cluster, fit = field
    plain, excluded = (
        np.mean(pf.residuals(fit, rows[cluster], exclude=angle)["rrm"] - truth.phi_e[cluster])
        for angle in (None, "36 arcmin")
    )
    assert plain < 9
    assert excluded == pytest.approx(12, abs=2)


def test_the_command_keeps_columns_and_adds_rest_frame_values(run, small_fit, tmp_path):
    small_fit.save(tmp_path / "fit", report=False)
    one = Table(
        {"Name": ["a", "b", "c"], "GLON": [1.0, 2, 3], "GLAT": [4.0, 5, 6], "RM": [10.0, 20, 30]}
    )
    one["e_RM"], one["z"] = [1.0, 0, 3], [1, 2, -99.0]
    one.write(tmp_path / "one.csv")
    Table({"l": [7.0], "b": [8.0], "rm": [5.0], "rm_err": [2.0]}).write(tmp_path / "two.csv")
    command = "residuals", tmp_path / "fit", tmp_path / "one.csv", tmp_path / "two.csv", "-o"
    status, _, errors = run(*command, tmp_path / "out.ecsv")
    table = Table.read(tmp_path / "out.ecsv")
    assert status == 0
    assert "Left out 1 of 4" in errors
    assert "2 of 3 rows have a missing or impossible z" in errors
    assert table["Name"].tolist() == ["a", "c", None]
    np.testing.assert_allclose(table["rrm"], [10, 30, 5] - table["phi"])
    np.testing.assert_allclose(table["rrm_err"], np.hypot(table["phi_std"], [1, 3, 2]))
    np.testing.assert_allclose(table["rrm_rest"], [4 * table["rrm"][0], np.nan, np.nan])
    assert not table["in_fit"].any()
    for options, message in [
        (("--exclude", "0.4"), "with its unit"),
        (("--exclude", "-1deg"), "from 0 to 90"),
        (("--redshift", "zz"), "It has Name, GLON"),
        (("--redshift", "name"), "does not hold numbers"),
    ]:
        status, _, errors = run(*command, tmp_path / "other.csv", *options)
        assert (status, message in errors) == (2, True), errors
    table[:1]["GLON", "GLAT", "RM", "e_RM", "rrm"].write(tmp_path / "again.csv")
    status, _, errors = run(*command[:2], tmp_path / "again.csv", "-o", tmp_path / "other.csv")
    assert (status, "kept as 'input_rrm'" in errors) == (0, True)
    again = Table.read(tmp_path / "other.csv")
    assert again["input_rrm"][0] == pytest.approx(table["rrm"][0])
    assert "rrm" in again.colnames


def test_excluding_every_row_leaves_the_prior(field):
    _, rows, _, fit = field
    found = pf.residuals(fit, rows[:3], exclude="20deg")
    assert not found["phi"].any()
    assert np.all(found["phi_std"] > 3 * fit.column("phi_g_std")[:3])
