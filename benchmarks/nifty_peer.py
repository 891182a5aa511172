"""The same problem in NIFTy.re: a spherical correlated field, fitted by MGVI.

    python benchmarks/nifty_peer.py FIT_FOLDER OUTPUT.npz

NIFTy takes the rows, the latitude profile and σ_e from a finished fit, so it has less to
learn than that fit had. The optimiser's other settings are those of NIFTy's introductory demo.
"""

import os
import sys
import threading
import time
from functools import partial

import jax
import nifty.re as jft
import numpy as np
from nifty.re import correlated_field

import ppl_faraday as pf
from ppl_faraday.resources import available_cores
from ppl_faraday.sphere.pixels import pixel_of

ITERATIONS = 30  # the demo stops at 6, where the error here is still far from its least
SAMPLE_PAIRS = 4
DELTA = 1e-4
TIME_LIMIT = 15 * 60  # seconds; the iterations finished by then are kept


def make_field(nside):
    """NIFTy fixes l ≤ 2 nside and one thread; give it our band limit and all the cores."""
    modes, sht = correlated_field.get_spherical_mode_distributor, correlated_field.get_sht
    correlated_field.get_spherical_mode_distributor = partial(modes, lmax=3 * nside - 1)
    correlated_field.get_sht = lambda *a, **k: sht(*a, **k | {"nthreads": available_cores()})
    maker = jft.CorrelatedFieldMaker("s")
    maker.set_amplitude_total_offset(offset_mean=0.0, offset_std=(0.1, 0.05))
    maker.add_fluctuations(
        (nside,),
        distances=None,
        fluctuations=(1.0, 0.3),
        loglogavgslope=(-2.17, 0.5),
        flexibility=(1.0, 0.5),
        harmonic_type="spherical",
        non_parametric_kind="power",
    )
    return maker.finalize()


def make_likelihood(fit, field):
    """The paper's noise with η_i integrated out: Student-t for SIP rows, Gaussian for VIP."""
    priors, error, vip = fit.model.priors, fit.column("rm_err"), fit.column("vip")
    shape = priors.eta_beta - 1
    sip = priors.eta_cutoff(error, fit.sigma_e) * priors.sip_unit(error) / shape
    variance = np.where(vip, error**2 + fit.sigma_e**2, sip)
    pixels = pixel_of(fit.foreground.nside, fit.column("l"), fit.column("b"))
    amplitude = fit.foreground.profile[pixels]
    return jft.StudentT(
        jax.numpy.asarray(fit.column("rm")),
        dof=np.where(vip, 1e4, 2 * shape),
        noise_cov_inv=lambda x: x / variance,
        noise_std_inv=lambda x: x / np.sqrt(variance),
    ).amend(jft.Model(lambda x: amplitude * field(x)[pixels], init=field.init))


def main(folder, output):
    start = time.perf_counter()
    limit = threading.Timer(TIME_LIMIT, os._exit, [0])
    limit.daemon = True
    limit.start()
    jax.config.update("jax_enable_x64", True)
    fit = pf.load(folder)
    field = make_field(fit.foreground.nside)
    likelihood = make_likelihood(fit, field)
    steps = {"seconds": [], "mean": [], "std": []}

    def record(samples, _):
        maps = fit.foreground.profile * np.array([field(sample) for sample in samples])
        values = time.perf_counter() - start, maps.mean(axis=0), maps.std(axis=0)
        for name, value in zip(steps, values, strict=True):
            steps[name].append(value)
        np.savez(output, **steps)

    first, rest = jax.random.split(jax.random.PRNGKey(0))
    position = 0.1 * jft.Vector(likelihood.init(first))
    sampling = {"absdelta": DELTA * jft.size(position) / 10, "maxiter": 100}
    minimising = {"name": "M", "xtol": DELTA, "maxiter": 35, "cg_kwargs": {"name": None}}
    jft.optimize_kl(
        likelihood,
        position,
        key=rest,
        n_total_iterations=ITERATIONS,
        n_samples=lambda iteration: SAMPLE_PAIRS // 2 if iteration < 2 else SAMPLE_PAIRS,
        draw_linear_kwargs={"cg_name": None, "cg_kwargs": sampling},
        kl_kwargs={"minimize_kwargs": minimising},
        sample_mode="linear_resample",
        callback=record,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
