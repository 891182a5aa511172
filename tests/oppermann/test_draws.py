"""What a run of NUTS on the reduced map stores."""

import numpy as np
import pytest
from numpyro.infer.util import log_likelihood

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import double_precision

pytestmark = [pytest.mark.arviz, pytest.mark.xdist_group("small_posterior")]


def test_the_reduced_log_likelihood_is_the_models(small_fit, small_posterior):
    problem = pf.reduced_problem(small_fit, lmax=7)
    draw = small_posterior.posterior
    sites = {name: draw[name].values[1, 5:6].astype(float) for name in ("s", "log_cl", "log_eta_e")}
    with double_precision():
        terms = log_likelihood(pf.collapsed_model, sites, problem)
    expected = np.empty(len(problem.rm))
    expected[problem.vip], expected[problem.sip] = terms["rm_vip"][0], terms["rm_sip"][0]
    stored = small_posterior.log_likelihood["rm"][1, 5]
    np.testing.assert_allclose(stored, expected[stored["source"]], rtol=1e-5)
