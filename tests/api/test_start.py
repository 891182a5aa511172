"""Fits that begin from an earlier one."""

import dense
import numpy as np
import pytest

import ppl_faraday as pf
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.inference.start import carry_over
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.storage.simulation_file import write_simulation

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def shift(one, other):
    return dense.rms((one.foreground.phi - other.foreground.phi) / other.foreground.phi_std)


def test_the_papers_model_reaches_the_same_map_in_fewer_steps(
    run, small_truth, small_fit, tmp_path
):
    rows, options = small_truth.catalog, ("--nside", 16, "--no-report", "--samples", 0)
    earlier = pf.fit(rows[np.arange(len(rows)) % 10 > 0], nside=16, samples=0)
    earlier.save(tmp_path / "earlier", report=False)
    write_simulation(small_truth, tmp_path / "rows.fits")
    options += "--start", tmp_path / "earlier"
    assert run("fit", tmp_path / "rows.fits", "-o", tmp_path / "warm", *options)[0] == 0
    warm = pf.load(tmp_path / "warm")
    assert warm.summary["started_from"] == earlier.summary["fingerprint"]
    assert warm.summary["converged"]
    assert warm.summary["iterations"] < small_fit.summary["iterations"] / 2
    assert shift(warm, small_fit) < 0.2 < shift(earlier, small_fit)


def test_starting_again_and_again_comes_to_rest(small_truth, small_fit):
    fits = [small_fit]
    for _ in range(8):
        fits.append(pf.fit(small_truth.catalog, nside=16, samples=0, start=fits[-1]))
    np.testing.assert_array_equal(fits[-1].foreground.cl, fits[-2].foreground.cl)
    assert shift(fits[-1], fits[-2]) < 0.01
    assert shift(fits[-1], small_fit) < 0.2


def test_a_start_that_cannot_serve_is_refused(run, small_truth, small_fit, tmp_path):
    with pytest.raises(pf.InputError, match="has nside 16, and this one 8"):
        pf.fit(small_truth.catalog, nside=8, start=small_fit)
    with pytest.raises(pf.InputError, match="has noise paper, and this one learned"):
        pf.fit(small_truth.catalog, model="multiscale", start=small_fit)
    write_simulation(small_truth, tmp_path / "rows.fits")
    status, _, err = run("fit", tmp_path / "rows.fits", "-o", tmp_path / "o", "--start", tmp_path)
    assert (status, "Traceback" in err, str(tmp_path) in err) == (2, False, True)


@pytest.fixture(scope="module")
def surveys():
    """All rows, and a fit without the dense field, which so has other knots and catalogues."""
    rows = pf.simulate(sky="continuous", sources=700, patches=1, sigma_e=4, nside=2, seed=3).catalog
    others = rows[rows.catalog != "dense-fields"]
    return rows, others, pf.fit(others, model="multiscale", nside=8, samples=0)


@pytest.mark.slow
def test_the_multiscale_model_reaches_the_same_map_with_a_new_survey(surveys):
    rows, _, earlier = surveys
    cold, warm = (
        pf.fit(rows, model="multiscale", nside=8, samples=0, start=start)
        for start in (None, earlier)
    )
    assert warm.summary["converged"]
    assert shift(warm, cold) < 0.2
    assert warm.sigma_e == pytest.approx(cold.sigma_e, rel=0.1)


@pytest.mark.slow
def test_what_is_carried_over_gives_the_earlier_amplitudes_and_laws(surveys):
    """A new template starts with no effect, and a renamed catalogue from the common law."""
    _, others, earlier = surveys
    rows = others[np.ones(len(others), bool)]
    rows.catalog[rows.catalog == "polar-fields"] = "a-new-name"
    data = FitData.of(rows, earlier.model, (np.random.default_rng(0).lognormal(size=48),))
    model = LatentModel.of(pf.multiscale_model, data.problem)
    start = carry_over(earlier.multiscale, data, model)
    new = model.constrain(data.problem, model.join(start)[None])[0].draw(0)
    field = earlier.multiscale.field
    old, vectors = field.parameters.draw(0), field.rows.vectors
    np.testing.assert_allclose(
        data.basis.features(vectors).log_amplitude(new.amplitudes),
        field.basis.features(vectors).log_amplitude(old.amplitudes),
        atol=1e-6,
    )
    kept, dof = rows.catalog != "a-new-name", new.noise.log_dof[data.rows.group]
    np.testing.assert_allclose(dof[kept], old.noise.log_dof[field.rows.group][kept])
    np.testing.assert_allclose(dof[~kept], new.noise.log_dof[-1])
    assert not model.split(model.join(start))["template_raw"].any()
