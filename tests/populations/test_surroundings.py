"""Sight lines beside objects, the usual estimate, and the null test."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.populations import usual_estimate
from ppl_faraday.populations.surroundings import Surroundings


def surroundings(table, edges, scale="deg", **ranges):
    return Surroundings(read_objects(ObjectList(Table(table), scale)), np.array(edges), **ranges)


def test_distances_and_azimuths_are_those_of_astropy():
    rng = np.random.default_rng(0)
    centres = SkyCoord(np.arange(30) * 12, rng.uniform(-80, 80, 30), unit="deg")
    major, turn, distance = rng.uniform([[0], [0], [1]], [[180], [90], [20]], (3, 30))
    toward = major + rng.choice([-1, 1], 30) * turn + rng.choice([0, 180], 30)
    sources = centres.directional_offset_by(toward * u.deg, distance * u.arcmin).galactic
    around = surroundings({"ra": centres.ra, "dec": centres.dec, "PA": major}, [0, 9], "arcmin")
    places = around.places(unit_vectors(sources.l.deg, sources.b.deg), np.full(30, np.nan))
    assert places.object.tolist() == list(range(30))
    assert places.distance == pytest.approx(distance, abs=1e-3)
    assert places.azimuth == pytest.approx(turn, abs=0.02)


def test_a_source_in_front_of_an_object_goes_to_the_next():
    around = surroundings({"l": [0, 0.7], "b": [0, 0], "z": [0.5, 0.1]}, [0, 0.5, 1])
    redshifts = np.array([1, 0.3, 0.05, np.nan, np.nan])
    places = around.places(unit_vectors(np.full(5, 0.1), np.zeros(5)), redshifts)
    assert places.object.tolist() == [0, 1, -1, 0, 0]
    assert [around.names[group] for group in around.groups(places)[:3]] == [
        "0 to 0.5",
        "0.5 to 1",
        "control",
    ]


def test_a_sight_line_that_is_not_selected_is_no_control_either():
    around = surroundings({"ra": [0], "dec": [0], "PA": [0]}, [0.1, 1], azimuth=(45, 90))
    sources = SkyCoord([0.5, 0, 0.05, 0], [0, 0.5, 0, 2], unit="deg").galactic
    places = around.places(unit_vectors(sources.l.deg, sources.b.deg), np.full(4, np.nan))
    assert around.groups(places).tolist() == [0, -1, -1, 1]


@pytest.mark.parametrize(("each", "shared"), [(1, 0), (400, 0), (20, 16)])
def test_the_usual_estimate_and_its_bootstrap_have_the_right_size(each, shared):
    """Each object has `each` sources, and that much of their variance of 25 is `shared`."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(50), 400)
    objects = np.arange(len(group)) // each
    residual = 7 + rng.normal(0, np.sqrt(25 - shared), len(group))
    residual += rng.normal(0, np.sqrt(shared), len(group))[objects]
    found = usual_estimate.bootstrap(residual, np.full(len(group), 3.0), group, objects, 0)
    assert found[:, 0].mean() == pytest.approx(16, abs=2)
    assert found[:, 1:].std(axis=1).mean() == pytest.approx(found[:, 0].std(), rel=0.35)


def test_the_usual_estimate_holds_where_the_errors_differ_greatly():
    """As the foreground's do over the whole sky. The excess is 1,575."""
    rng = np.random.default_rng(0)
    error = rng.lognormal(np.log(15), 1, (2, 20_000))
    residual = rng.normal(0, np.hypot(error, [[40], [5]]))
    inside, control = map(usual_estimate.usual_variance, residual, error)
    assert inside - control == pytest.approx(1575, rel=0.05)
    assert control == pytest.approx(25, rel=0.15)


def test_turning_keeps_sources_within_their_fields():
    l = np.random.default_rng(0).uniform([-3, 100], [3, 102], (300, 2)).ravel() % 360
    turn = usual_estimate.turning(l)
    assert turn(0) == pytest.approx(l)
    for share in 0.1, 0.5, 0.93:
        turned = turn(share) % 360
        assert np.mean((turned < 3) | (turned > 357) | (np.abs(turned - 101) < 1)) > 0.99
        assert np.median(np.abs(turned - l)) > 0.5


def test_p_values_are_uniform_without_a_signal_and_small_with_one():
    rng, p_values = np.random.default_rng(0), []
    l, b = rng.uniform(350, 370, 1500) % 360, rng.uniform(-4, 4, 1500)
    around = surroundings({"l": (l[:25] + 0.2) % 360, "b": b[:25]}, [0, 0.5])
    sources, near = (l, b, np.full(1500, np.nan)), around.near(unit_vectors(l, b))
    for inside in [1] * 40 + [2]:
        residual = rng.normal(0, 1 + np.abs(b)) * np.where(near, inside, 1)
        turns = usual_estimate.turned(around, sources, residual, np.zeros(1500), 39)
        p_values.append(usual_estimate.p_values(*turns)[0])
    assert np.mean(p_values[:-1]) == pytest.approx(0.5, abs=0.12)
    assert np.mean(np.array(p_values[:-1]) <= 0.1) <= 0.2 and p_values[-1] == 1 / 40
