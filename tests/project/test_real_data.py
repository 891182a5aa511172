"""The paper-era catalogues, at full size."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

import ppl_faraday as pf
from ppl_faraday.catalog.splits import apply_split
from ppl_faraday.catalog.table import TAYLOR_2009

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.fixture(scope="module")
def catalog(data_dir):
    return pf.read_catalog(sorted((data_dir / "paper-era").iterdir()))


@pytest.fixture(scope="module")
def published(data_dir):
    return pf.load_foreground(data_dir / "published" / "opp14_foreground.fits")


@pytest.mark.slow
def test_default_fit_resembles_the_published_map(catalog, published):
    result = pf.fit(catalog, samples=0)
    ours = result.foreground
    assert result.converged
    assert (result.summary["split"], result.summary["n_vip"]) == ("polar-caps", 813)
    assert np.mean(np.abs(ours.phi - published.phi) <= published.phi_std) >= 0.95
    assert np.corrcoef(ours.phi, published.phi)[0, 1] >= 0.94
    assert 0.85 <= np.median(ours.phi_std / published.phi_std) <= 1.15
    assert result.sigma_e - result.influence["sigma_e_without_all_so_far"][14] > 1.5
    assert any("trusted rows move sigma_e" in text for text in result.summary["warnings"])


@pytest.mark.slow
def test_multiscale_model_predicts_unseen_sources_better(catalog, published, data_dir):
    later = pf.read_catalog(
        sorted([*(data_dir / "later").iterdir(), *(data_dir / "modern").iterdir()])
    )
    result = pf.fit(catalog, model="multiscale", nside=2, samples=0)
    later = later[~pf.residuals(result, later)["in_fit"]]
    ours, theirs = (pf.score(source, later, keep_seen=True)[1] for source in (result, published))
    assert result.converged
    assert ours["name"] == "mean of catalogues"
    assert ours["log_density"] >= theirs["log_density"] + 0.18


@pytest.fixture(scope="module")
def thinned_sky(data_dir, script):
    files = [
        path for name in ("paper-era", "later", "modern") for path in (data_dir / name).iterdir()
    ]
    rows = script("studies/hosts.py")["one_of_each_group"](pf.read_catalog(sorted(files)))
    return pf.fit(rows, model="multiscale", nside=2, samples=0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [(TAYLOR_2009, 0.65), ("2021ApJS..253...48V", 2.5)])
def test_outliers_do_not_take_the_place_of_a_surveys_error_scale(thinned_sky, name, least):
    """A class of mild outliers would bring NVSS's scale down to 0.55, and CGPS's to 1.2."""
    (row,) = thinned_sky.catalogs[thinned_sky.catalogs["catalog"] == name]
    assert row["error_scale"] > least


@pytest.mark.slow
def test_outliers_do_not_replace_the_error_scale_in_an_adjusted_stack(thinned_sky, data_dir):
    """From the priors' medians, NVSS's scale falls to 0.32 as outliers take its place."""
    inputs = data_dir / "paper-era" / "Taylor2009.fits.zip", data_dir / "objects" / "mcxc.fits"
    options = {"scale": "R500", "bins": [0, 0.5, 1, 2, 4], "adjust": "fracpol", "turns": 0}
    draws = pf.stack(thinned_sky, *inputs, chains=2, draws=50, **options).posterior
    assert draws["error_scale"].mean() > 0.65
    assert draws["outlier_share"].mean() < 0.05


@pytest.mark.slow
def test_two_bursts_keep_their_residuals(thinned_sky):
    """FRB 20180916B and FRB 20121102A."""
    bursts = {"l": [129.711, 174.95], "b": [3.725, -0.225], "rm": [-114.6, 102_708.0]}
    found = pf.extragalactic(thinned_sky, Table(bursts | {"rm_err": [0.6, 4]}), samples=0).sources
    assert found["phi_e"][0] == pytest.approx(-22, abs=10) and 15 < found["phi_e_std"][0] < 35
    assert found["phi_e"][1] == pytest.approx(102_708, abs=100)


def test_released_file_gives_the_value_that_other_packages_test_for(published):
    phi, _ = published.query(SkyCoord("05h31m58.698s +33d08m52.59s"))
    assert phi.to_value("rad / m2") == pytest.approx(-17.728, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "vip"),
    [("north-polar", 472), ("south-polar", 341), ("polar-caps-only", 813), ("random", 10_000)],
)
def test_splits_select_the_documented_rows(catalog, name, vip):
    assert apply_split(catalog, name)[0].vip.sum() == vip
