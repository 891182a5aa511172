"""Importance resampling against distributions whose moments are known."""

import math

import numpy as np
import pytest

from ppl_faraday.mcmc.importance import importance_resample


def draws_of(potential, dimensions=1):
    return importance_resample(potential, (4001, dimensions), np.random.default_rng(0))


def test_draws_have_the_moments_of_a_shifted_and_narrower_normal():
    centre, width = np.array([0.5, -0.3]), np.array([0.7, 1.0])
    draws = draws_of(lambda z: np.sum(((z - centre) / width) ** 2) / 2, 2)
    assert draws.shape == (4001, 2)
    assert draws.mean(axis=0) == pytest.approx(centre, abs=0.05)
    assert draws.std(axis=0) == pytest.approx(width, rel=0.06)


def test_no_draw_lies_where_the_posterior_vanishes():
    draws = draws_of(lambda z: z[0] ** 2 / 2 if z[0] > 0 else math.inf)
    assert draws.min() > 0
    assert draws.mean() == pytest.approx(math.sqrt(2 / math.pi), abs=0.04)


@pytest.mark.parametrize("potential", [lambda z: (z[0] - 3) ** 2 / 2, lambda z: math.inf])
def test_a_posterior_far_from_the_proposals_gets_no_draws(potential):
    assert draws_of(potential) is None
