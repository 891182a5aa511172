"""The radio sources of a stack's objects themselves."""

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.objects import ObjectList, read_objects
from ppl_faraday.populations.own_sources import own_sources, surplus_radius


def field(seed, own=0, offset=8.0):
    """400 objects at z = 0.1 and 8,000 sources, of which the first `own` are the objects'."""
    rng = np.random.default_rng(seed)
    centres, positions = rng.uniform(5, 15, (2, 400)), rng.uniform(5, 15, (2, 8000))
    positions[:, :own] = centres[:, :own] + rng.normal(0, offset / 3600, (2, own))
    table = Table({"l": centres[0], "b": centres[1], "z": np.full(400, 0.1)})
    return read_objects(ObjectList(table, "arcmin")), unit_vectors(*positions)


UNKNOWN = np.full(8000, np.nan)


@pytest.mark.parametrize("offset", [1, 8, 20])
def test_a_surplus_at_the_centres_is_found_at_its_own_size(offset):
    found = own_sources(*field(0, 100, offset), UNKNOWN, None)
    # The density of pairs at the centre and by chance, which are equal at the expected radius
    central, by_chance = 100 / (2 * np.pi * offset**2), 400 * 80 / 3600**2
    expected = offset * np.sqrt(2 * np.log(central / by_chance))
    assert found.radius == pytest.approx(expected, rel=0.2, abs=3)
    assert found.mask[:100].mean() > 0.85
    assert found.mask[100:].sum() < 0.3 * found.mask[:100].sum()


def test_chance_alone_leaves_every_source_in():
    assert sum(own_sources(*field(seed), UNKNOWN, None).radius > 0 for seed in range(60)) <= 1


def test_a_sample_that_was_aimed_at_the_objects_stays():
    assert not own_sources(*field(0, 400, offset=400), UNKNOWN, None).mask.any()


@pytest.mark.parametrize("arcminutes", [2, 5])
def test_so_does_one_that_was_cut_at_a_small_distance_from_them(arcminutes):
    separation = 60 * arcminutes * np.sqrt(np.random.default_rng(0).random(300))
    assert surplus_radius(separation) == 0
    assert surplus_radius(np.append(separation, [400, 600, 700])) == 0
    assert 3 < surplus_radius(np.append(separation, np.linspace(0, 4, 20))) < 10


def test_a_redshift_or_the_user_can_put_a_source_behind():
    given = field(0, 100)
    redshift = np.where(np.arange(8000) < 50, 1.5, 0.105)
    mask = own_sources(*given, redshift, None).mask
    assert not mask[:50].any() and mask[50:100].mean() > 0.9
    assert not own_sources(*given, UNKNOWN, "0arcsec").mask.any()
    assert own_sources(*given, UNKNOWN, "1arcmin").mask[:100].all()
    with pytest.raises(pf.InputError, match="angle with its unit"):
        own_sources(*given, UNKNOWN, "30")


def test_most_of_nvss_within_a_tenth_of_r500_is_the_clusters_own(data_dir):
    rows = pf.read_catalog(data_dir / "paper-era" / "Taylor2009.fits.zip")
    objects = read_objects(ObjectList(data_dir / "objects" / "mcxc.fits", "R500"))
    found = own_sources(objects, unit_vectors(rows.l, rows.b), np.full(len(rows), np.nan), None)
    assert 30 < found.radius < 90 and 15 < found.mask.sum() < 35
