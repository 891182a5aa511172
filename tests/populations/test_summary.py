"""What a population's summary warns of, and what its paragraph for a paper leaves out."""

import warnings

import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.populations.summary import latitude_warnings, population_of, summarise
from ppl_faraday.report import methods


@pytest.mark.parametrize(
    ("widths", "words"),
    [
        ((4, 4.5, 3.5), None),
        ((7, 4, 4), "may have leaked"),
        ((4, 7, 4.5), "the opposite"),
        ((4.5, 7, 4), "may have leaked"),
    ],
)
def test_any_two_bands_of_latitude_that_disagree_get_a_warning(widths, words):
    rows = [
        {"group": "a", "band": str(band), "n": 50, "sigma_e_mean": width, "sigma_e_std": 0.5}
        for band, width in enumerate(widths)
    ]
    found = latitude_warnings({"groups": [{"name": "a"}], "latitudes": rows})
    assert [words in text for text in found] == [True] * bool(words)


@pytest.fixture(scope="module")
def groups(small_fit, small_truth, unoptimised):
    """A large group, and one source whose error hides any σ_e."""
    table = small_truth.catalog[:300].to_table()
    table["kind"] = np.where(np.arange(300) == 0, "lone", "many")
    table["rm_err"][0] = 1e4
    run = {"chains": 1, "draws": 200, "warmup": 50, "extragalactic": "gaussian"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.FaradayWarning)
        return population_of(pf.population(small_fit, table, by="kind", latitudes=False, **run))


@pytest.mark.slow
def test_a_width_that_the_prior_decides_is_not_offered_for_a_paper(groups, small_fit):
    summary = summarise(groups)
    text = methods.of_population(small_fit, summary, "").quotation
    assert "for the group many" in text and "for the group lone" not in text
    assert "do not constrain σₑ for lone" in text
    assert [line.startswith("lone") for line in summary["findings"] if "prior" in line] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("phi_std", [0.1, 1000])
def test_a_width_below_the_foregrounds_uncertainty_is_flagged(groups, small_fit, phi_std):
    changed = {
        "posterior": groups["posterior"].assign_attrs(foreground="multiscale"),
        "sources": groups["sources"].assign(phi_std=0 * groups["sources"]["phi_std"] + phi_std),
    }
    summary = summarise(groups | changed)
    for text in (
        " ".join(summary["warnings"]),
        methods.of_population(small_fit, summary, "").quotation,
    ):
        assert ("extrapolat" in text) == (phi_std > 1)
