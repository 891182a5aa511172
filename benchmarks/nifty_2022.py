"""The model of the 2022 Faraday sky (Hutschenreuter et al., A&A 657, A43), fitted by NIFTy.re.

    python benchmarks/nifty_2022.py FOLDER SETTINGS    # `race` starts this

φ = exp(ρ) χ, with two correlated fields whose spectra are learned. Each row's variance has an
inverse-gamma factor, which is integrated out exactly, so the optimiser has far fewer unknowns. It
is written from that description, and is not the authors' code.
"""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np
from astropy.table import Table
from nifty.re import correlated_field

from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.resources import available_cores
from ppl_faraday.sphere.pixels import pixel_of

NSIDE = 128
SIDE, PADDING = 256, 1.3  # the flat grid is periodic, so it is wider than the field
SHAPE = 2.0  # and scale, of the noise factors' prior: Student's t with 4 degrees of freedom

#: For ρ and χ: the offset's spread, and the mean and spread of the fluctuations and the slope.
PRIORS = {"rho": (1.0, (1.0, 0.5), (-4.0, 1.0)), "chi": (0.5, (1.0, 0.3), (-2.7, 0.7))}

#: From each of these iterations on: pairs of samples, and the most conjugate-gradient steps for a
#: sample, Newton steps, and conjugate-gradient steps in each of those.
SCHEDULE = {0: (2, 50, 5, 20), 6: (4, 100, 5, 30), 16: (8, 200, 5, 50), 30: (16, 400, 5, 50)}
MOST_ITERATIONS = 1000


def correlated(name, offset, **grid):
    spread, fluctuations, slope = PRIORS[name]
    maker = jft.CorrelatedFieldMaker(name)
    maker.set_amplitude_total_offset(offset_mean=offset, offset_std=(spread, spread / 2))
    maker.add_fluctuations(
        **grid,
        fluctuations=fluctuations,
        loglogavgslope=slope,
        flexibility=(1.0, 0.5),
        non_parametric_kind="power",
    )
    return maker.finalize()


def sphere(tables):
    """The grid, and a response for each table. NIFTy's transforms get all the cores."""
    sht = correlated_field.get_sht
    correlated_field.get_sht = lambda *a, **k: sht(*a, **k | {"nthreads": available_cores()})
    pixels = [pixel_of(NSIDE, table["l"], table["b"]) for table in tables]
    grid = {"shape": (NSIDE,), "distances": None, "harmonic_type": "spherical"}
    return grid, [lambda sky, own=own: sky[own] for own in pixels]


def flat(tables):
    """The same for a tangent plane, with bilinear interpolation."""
    vectors = [unit_vectors(table["l"], table["b"]) for table in tables]
    axes = np.linalg.svd(vectors[0], full_matrices=False)[2][1:]
    width = 2 * PADDING * np.abs(vectors[0] @ axes.T).max()
    places = [list(SIDE * (0.5 + axes @ own.T / width)) for own in vectors]
    grid = {"shape": (SIDE, SIDE), "distances": 1 / SIDE}
    return grid, [
        partial(jax.scipy.ndimage.map_coordinates, coordinates=p, order=1) for p in places
    ]


def planned(iteration):
    return SCHEDULE[max(first for first in SCHEDULE if first <= iteration)]


def main(folder, settings):
    start = time.perf_counter()  # its imports, unlike ours, are not counted
    jax.config.update("jax_enable_x64", True)
    tables = [Table.read(folder / f"{name}.fits") for name in ("fitted", "held")]
    grid, (observe, predict) = (flat if settings["flat"] else sphere)(tables)
    rm, error = (np.asarray(tables[0][name], float) for name in ("rm", "rm_err"))
    rho = correlated("rho", float(np.log(1.48 * np.median(np.abs(rm)))), **grid)
    chi = correlated("chi", 0.0, **grid)

    def sky(x):
        return jnp.exp(rho(x)) * chi(x)

    variance = error**2 + settings["sigma_e"] ** 2
    likelihood = jft.StudentT(
        jnp.asarray(rm),
        dof=2 * SHAPE,
        noise_cov_inv=lambda x: x / variance,
        noise_std_inv=lambda x: x / np.sqrt(variance),
    ).amend(jft.Model(lambda x: observe(sky(x)), init=rho.init | chi.init))
    held_out, steps = jax.jit(lambda x: predict(sky(x))), {"seconds": [], "mean": [], "std": []}

    def record(samples, _):
        """It ends with the first iteration that finishes after its time is up."""
        values = np.array([held_out(sample) for sample in samples])
        found = time.perf_counter() - start, values.mean(axis=0), values.std(axis=0)
        for name, value in zip(steps, found, strict=True):
            steps[name].append(value)
        np.savez(folder / "peer.npz", **steps)
        if found[0] > 60 * settings["minutes"]:
            os._exit(0)

    def sampling(iteration):
        return {"cg_name": None, "cg_kwargs": {"absdelta": 1e-2, "maxiter": planned(iteration)[1]}}

    def minimising(iteration):
        newton, inner = planned(iteration)[2:]
        options = {"name": None, "xtol": 1e-4, "maxiter": newton}
        return {"minimize_kwargs": options | {"cg_kwargs": {"name": None, "maxiter": inner}}}

    first, rest = jax.random.split(jax.random.PRNGKey(0))
    jft.optimize_kl(
        likelihood,
        0.1 * jft.Vector(likelihood.init(first)),
        key=rest,
        n_total_iterations=MOST_ITERATIONS,
        n_samples=lambda iteration: planned(iteration)[0],
        draw_linear_kwargs=sampling,
        kl_kwargs=minimising,
        sample_mode="linear_resample",
        callback=record,
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
