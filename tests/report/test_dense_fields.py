"""Finding the dense fields among the sources."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl_faraday.catalog.matching import separation
from ppl_faraday.report.field_figures import dense_fields
from ppl_faraday.simulation import surveys

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(1.5, 12))
def test_a_dense_field_is_found_anywhere_within_a_wide_survey(l, b, diameter):
    rng = np.random.default_rng(0)
    parts = surveys.wide_survey(40_000, 1, rng), surveys.dense_field((l, b), diameter, None, 1, rng)
    rows = surveys.joined(list(parts))
    (field,) = dense_fields(rows.l, rows.b, 4)
    assert separation(l, b, field.l, field.b) < 0.5
    assert len(field.holds(parts[1].l, parts[1].b)) > 0.9 * len(parts[1])
    assert field.radius < diameter / 2 + 2


def test_a_wide_survey_has_no_field_and_a_sparse_patch_is_one():
    rng = np.random.default_rng(0)
    wide, patch = surveys.wide_survey(40_000, 1, rng), surveys.dense_field((3, 4), 20, 60, 1, rng)
    assert dense_fields(np.tile(wide.l, 6), np.tile(wide.b, 6), 4) == []
    (field,) = dense_fields(patch.l, patch.b, 4)
    assert len(field.holds(patch.l, patch.b)) == 60
    deep = surveys.dense_field((3, 4), 90, 80_000, 1, rng)
    assert dense_fields(deep.l, deep.b, 4)[0].radius == 8
