"""A fit's predictions and draws, against dense algebra on clustered positions."""

from dataclasses import replace

import dense
import dense_bands
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.multiscale.results.joint import SourcePosterior


def positions(fit, size=300):
    """Over the sky, and in and around the dense patch."""
    rng, patch = np.random.default_rng(0), fit.column("catalog") == "dense-fields"
    near = unit_vectors(fit.column("l")[patch], fit.column("b")[patch]).mean(axis=0)
    vectors = np.vstack([rng.normal(size=(size, 3)), near + 0.06 * rng.normal(size=(size, 3))])
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def test_predictions_match_the_dense_average_over_the_draws(clustered):
    vectors = positions(clustered)
    mean, std = dense_bands.averaged(clustered.multiscale.field, vectors)
    phi, phi_std = clustered.at(*hp.vec2ang(vectors, lonlat=True))
    assert dense.rms((phi - mean) / std) < 0.05
    assert dense.rms(phi_std / std - 1) < 0.03


def test_saved_maps_hold_the_answers_at_the_pixel_centres(clustered):
    maps = clustered.foreground
    phi, std = clustered.at(*hp.pix2ang(8, np.arange(768), lonlat=True))
    np.testing.assert_allclose([maps.phi, maps.phi_std], [phi, std], rtol=1e-3, atol=0.01)
    np.testing.assert_allclose(maps.profile * maps.s, maps.phi)
    l, b = hp.vec2ang(positions(clustered, 3000)[:3000], lonlat=True)
    change = clustered.at(l, b)[0] - maps.at(l, b)[0]
    within = maps.subpixel_std[hp.ang2pix(8, l, b, lonlat=True)]
    assert dense.rms(change) == pytest.approx(dense.rms(within), rel=0.25)


def test_draws_have_the_dense_covariance(clustered):
    """At the central parameters, and for Gaussian rows, for which the dense answer is exact."""
    field = clustered.multiscale.field
    held = field.observations._replace(
        shift=0 * field.observations.shift, extra_variance=0 * field.observations.extra_variance
    )
    field = replace(field, observations=held, parameters=field.parameters.draw(np.zeros(2, int)))
    joint = SourcePosterior(field, field.rows.best_row)
    mean, covariance = dense_bands.Exact(field).phi_e()
    std, draws = (
        np.sqrt(covariance.diagonal()),
        np.array([joint.sample(0, i)[0] for i in range(4000)]),
    )
    assert dense.rms((joint.mean - mean) / std) < 0.05
    assert dense.rms(joint.std / std - 1) < 0.03
    assert dense.rms((draws.mean(axis=0) - mean) / std) < 0.05
    assert dense.rms(draws.std(axis=0) / std - 1) < 0.03
    correlation = covariance / np.outer(std, std)
    strong = np.triu(correlation, 1) > 0.15
    assert strong.sum() > 100
    assert dense.rms((np.corrcoef(draws.T) - correlation)[strong]) < 0.025
    patch = (clustered.column("catalog") == "dense-fields")[field.rows.best_row]
    assert patch @ covariance @ patch > 1.2 * np.sum(std[patch] ** 2)
    assert draws[:, patch].sum(axis=1).std() == pytest.approx(
        np.sqrt(patch @ covariance @ patch), rel=0.05
    )


def test_samples_agree_with_the_table_and_rows_of_a_source_share_them(clustered, clustered_truth):
    samples, std = clustered.samples, clustered.column("phi_e_std")
    assert dense.rms((samples.mean() - clustered.column("phi_e")) / std) < 0.04
    assert np.median(samples.std() / std) == pytest.approx(1, abs=0.01)
    second = len(std) - 1
    (first,) = np.flatnonzero(clustered_truth.phi_e[:second] == clustered_truth.phi_e[second])
    np.testing.assert_array_equal(samples.phi_e[:, first], samples.phi_e[:, second])
    once, twice = (samples.reweight(3.0, rows).weights for rows in ([first], [first, second]))
    np.testing.assert_allclose(twice, once)
    with pytest.raises(pf.InputError, match="share a source"):
        samples.reweight(lambda phi: -np.sum(phi**2), [first, second])


@pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")
def test_new_rows_join_the_fit_as_dense_algebra_says(clustered):
    l, b = hp.vec2ang(positions(clustered, 60)[50:], lonlat=True)
    own = np.flatnonzero(clustered.column("catalog") == "dense-fields")[0]
    l[0], b[0] = clustered.column("l")[own], clustered.column("b")[own] + 20 / 3600
    rm = clustered.at(l, b)[0] + np.random.default_rng(1).normal(0, 12, len(l))
    new = Table({"l": l, "b": b, "rm": rm, "rm_err": np.full(len(l), 2.0)})
    found = pf.extragalactic(clustered, new, sigma_e=12, samples=0).sources
    assert found["in_fit"][0]

    field, vectors, means, variances = clustered.multiscale.field, unit_vectors(l, b), [], []
    # A source of the fit is set aside if it could share a host with a new one.
    kept = cdist_min(field.rows.vectors, vectors) > np.maximum(
        field.rows.reach, np.radians(1 / 120)
    )
    for number in field.sets[1:]:
        exact = dense_bands.Exact(field, number, kept)
        amplitude = exact.amplitude_at(vectors)
        cross = dense_bands.covariance(exact.vectors, exact.amplitude, vectors, amplitude)
        covariance = exact.covariance(vectors)
        inverse = np.linalg.inv(covariance + 148 * np.eye(len(l)))
        means.append(144 * inverse @ (rm - exact.constant - exact.alpha @ cross))
        variances.append(144 - 144**2 * inverse.diagonal())
    std = np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    assert dense.rms((found["phi_e"] - np.mean(means, axis=0)) / std) < 0.05
    assert dense.rms(found["phi_e_std"] / std - 1) < 0.03


def test_draws_without_a_prior_have_the_foregrounds_correlations(clustered):
    own = np.flatnonzero(clustered.column("catalog") == "dense-fields")[0]
    offsets = np.random.default_rng(2).uniform(-0.3, 0.3, (2, 12))
    l, b = clustered.column("l")[own] + offsets[0], clustered.column("b")[own] + offsets[1]
    new = Table({"l": l, "b": b, "rm": np.full(12, 5000.0), "rm_err": np.full(12, 0.1)})
    found = pf.extragalactic(clustered, new, samples=1500)
    assert not found.sources["in_fit"].any()

    field, vectors = clustered.multiscale.field, unit_vectors(l, b)
    exact = dense_bands.Exact(field, 0, np.ones(len(field.rows.vectors), bool))
    covariance = exact.covariance(vectors)
    std = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(std, std)
    assert np.triu(correlation, 1).max() > 0.4
    assert dense.rms(found.samples.correlation(slice(None)) - correlation) < 0.06


def cdist_min(left, right):
    return dense_bands.cdist(left, right).min(axis=1)
