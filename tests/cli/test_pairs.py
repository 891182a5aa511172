"""`pairs`, with and without a fit."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import ppl_faraday as pf


def test_pairs_writes_a_table_and_a_figure_and_replaces_nothing_unasked(
    run, simulated_file, saved_fit, tmp_path
):
    command = "pairs", simulated_file, "-o", tmp_path, "--bins", "0,30,2deg,10deg"
    assert run(*command)[0] == 0
    table = Table.read(tmp_path / "pairs.ecsv")
    assert table["high"].quantity.to_value("deg") == pytest.approx([0.5, 2, 10])
    assert "robust_fit" not in table.colnames
    assert (tmp_path / "pairs.png").read_bytes().startswith(b"\x89PNG")
    status, _, errors = run(*command)
    assert (status, "--overwrite" in errors) == (2, True)
    assert run(*command, "--overwrite", "--fit", saved_fit, "--where", "b > 0")[0] == 0
    northern = Table.read(tmp_path / "pairs.ecsv")
    assert northern["pairs"][-1] < table["pairs"][-1]
    assert northern["robust_fit"][-1] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [(("--bins", "3,1"), "rising edges"), (("--fit", "nowhere"), "no finished fit")],
)
def test_bad_input_gets_a_message(run, simulated_file, tmp_path, options, message):
    status, _, errors = run("pairs", simulated_file, "-o", tmp_path, *options)
    assert (status, message in errors) == (2, True)


def test_one_row_has_no_pairs_and_the_figure_needs_their_table(small_truth):
    with pytest.raises(pf.InputError, match="at least 2 rows"):
        pf.pairs(small_truth.catalog[:1])
    with pytest.raises(pf.InputError, match="`pairs` returns"):
        pf.figures.pair_statistics(Table())


def test_the_papers_model_predicts_its_own_sky_with_the_trust_that_it_was_given():
    rows = pf.simulate(sources=2500, nside=16, outlier_share=0, seed=2).catalog
    rows = replace(rows, vip=None)
    fit = pf.fit(rows, nside=16, split="all-vip", samples=0)
    table = pf.pairs(rows, fit=fit, bins="0,1.5deg,4deg,10deg")
    np.testing.assert_allclose(table["robust_fit"], table["robust"], rtol=0.15)
    assert not table["missed"].any()
