"""Compiled NumPy functions as operations of JAX."""

import jax
import numpy as np

from ppl_faraday.kernels import jax_runtime as host


def test_the_way_to_the_host_from_another_device(monkeypatch):
    monkeypatch.setattr(host, "_platform", lambda: "gpu")
    double = host.on_host(lambda x, out: np.multiply(x, 2, out=out), (3,))
    np.testing.assert_array_equal(jax.jit(double)(np.arange(3.0))[0], [0, 2, 4])
