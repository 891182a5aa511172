"""The study that checks the sampler by the ranks of simulated truths."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


@pytest.mark.slow
def test_calibration_command_matches_an_executor(script, tmp_path):
    study, arguments = script("studies/calibration.py"), ["-o", str(tmp_path), "--replicates=3"]
    assert "Uniformity is" in CliRunner().invoke(study["main"], arguments).output
    assert (tmp_path / "ranks.png").exists()
    assert CliRunner().invoke(study["main"], arguments).exit_code == 2
    with ThreadPoolExecutor(2) as executor:
        parallel = study["calibrate"](3, executor=executor)
    assert parallel == json.loads((tmp_path / "calibration.json").read_text())


@pytest.mark.parametrize(("bias", "width", "uniform"), [(0, 1, True), (0.6, 1, 0), (0, 0.6, 0)])
def test_uniformity_test_catches_a_wrong_posterior(script, bias, width, uniform):
    rng = np.random.default_rng(0)
    ranks = np.sum(rng.normal(bias, width, (99, 200)) < rng.normal(size=200), axis=0)
    assert script("studies/calibration.py")["uniformity"]({"x": ranks})["uniform"] == uniform
