"""The columns that a population is adjusted for."""

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.populations.adjustment import adjustment_of


def sample(size=40, **columns):
    rng = np.random.default_rng(0)
    places = {"l": rng.uniform(0, 360, size), "b": rng.uniform(-60, 60, size)}
    return pf.read_catalog(
        Table(places | {"rm": rng.normal(size=size), "rm_err": np.ones(size)} | columns)
    )


def test_the_polarisation_is_the_other_answers_unless_it_is_studied_or_unknown():
    rows = sample(fracpol=np.geomspace(0.01, 0.25, 40))
    found = adjustment_of(rows, ())
    assert found.pivots == {"fracpol": 0.05}
    assert (found.of_main_answer.shape, found.of_other_answer.shape) == ((40, 0), (40, 1))
    np.testing.assert_allclose(found.logs[[0, -1], 0], np.log([0.2, 5]), rtol=1e-6)
    assert not adjustment_of(rows, (), by="FracPol").pivots
    assert not adjustment_of(sample(), ()).pivots


def test_a_missing_value_is_typical_and_counted():
    found = adjustment_of(sample(flux=np.r_[np.nan, 0, np.arange(1, 39)]), "flux")
    assert found.is_asked and not found.of_main_answer[:2].any()
    assert "2 of 40 sources lack a positive flux" in found.warnings[-1]


@pytest.mark.parametrize(
    ("name", "by", "message"),
    [("rm_err", None, "that vary"), ("flx", None, "Did you mean 'flux'"), ("flux", "flux", "both")],
)
def test_a_column_that_cannot_serve_is_refused(name, by, message):
    with pytest.raises(pf.InputError, match=message):
        adjustment_of(sample(flux=np.arange(1.0, 41)), [name], by)
