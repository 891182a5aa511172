"""Our Vecchia primitive against GPBoost's, on the same points, order, neighbours and threads.

GPBoost's nearest kernel is one stationary Matérn-3/2 in the chord. Ours does the work of seven with
an amplitude at each point, but is given only that one, so that the two values can be compared.
"""

import time

import numpy as np

from ppl_faraday.kernels.bands import BANDS, SCALES
from ppl_faraday.kernels.graph import Graph
from ppl_faraday.kernels.neighbours import earlier_neighbours, spread_order
from ppl_faraday.resources import available_cores
from ppl_faraday.sphere.pixels import finest_pixel

NEIGHBOURS, BAND, VARIANCE, NOISE = 20, 2, 400.0, 100.0
ITERATIONS = 2, 8  # of GPBoost's optimiser; the difference leaves out its set-up


def _seconds(function, repeats):
    """The median time, after a first call."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def _ours(vectors, order, values):
    import jax
    import jax.numpy as jnp

    from ppl_faraday.kernels.jax_backend import JaxBackend
    from ppl_faraday.kernels.jax_runtime import double_precision, serial_jit

    def loss(log_amplitude, log_noise, values, graph):
        backend = JaxBackend(threads=available_cores())
        mean, variance = backend.krige(graph, log_amplitude, jnp.exp(log_noise), values)
        total = variance + jnp.exp(log_noise)
        return 0.5 * jnp.sum(jnp.log(2 * np.pi * total) + (values - mean) ** 2 / total)

    size, both = len(values), serial_jit(jax.value_and_grad(loss, (0, 1, 2)))
    graph = Graph.of(vectors, np.arange(size), earlier_neighbours(vectors, order, NEIGHBOURS))
    log_amplitude = np.full((size, BANDS), -20.0)
    log_amplitude[:, BAND] = np.log(VARIANCE) / 2
    with double_precision():
        given = jax.device_put((log_amplitude, np.full(size, np.log(NOISE)), values, graph))
        return _seconds(lambda: jax.block_until_ready(both(*given)), 15), float(both(*given)[0])


def _gpboost(vectors, values):
    import gpboost

    def model():
        return gpboost.GPModel(
            gp_coords=vectors,
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=NEIGHBOURS,
            vecchia_ordering="none",
            num_parallel_threads=available_cores(),
        )

    parameters, ready = np.array([NOISE, VARIANCE, np.radians(SCALES[BAND])]), model()
    alone = _seconds(lambda: ready.neg_log_likelihood(parameters, values), 5)
    value, spent = ready.neg_log_likelihood(parameters, values), []
    # It offers no gradient by itself. An iteration of plain descent is one value and one gradient,
    # if its steps are too short ever to be halved.
    descent = {"optimizer_cov": "gradient_descent", "use_nesterov_acc": False, "lr_cov": 1e-9}
    for count in ITERATIONS:
        options = descent | {"maxit": count, "init_cov_pars": parameters, "delta_rel_conv": 1e-30}
        start = time.perf_counter()
        ready.fit(values, params=options)
        spent.append((time.perf_counter() - start, ready._get_num_optim_iter()))
    seconds, iterations = np.subtract(spent[1], spent[0])
    return alone, seconds / iterations, value


def compare(size):
    """Yield the times in µs a source, and the negative log likelihoods."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(size, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors, values = vectors[np.argsort(finest_pixel(vectors))], rng.normal(0, 15, size)
    order = spread_order(vectors)
    ours, value = _ours(vectors, order, values)
    cost = {"us": 1e6 * ours / size}
    yield f"{size} sources, ours", cost | {"loss": f"{value:.2f}"}
    alone, both, value = _gpboost(vectors[order], values[order])
    times = {"value_us": 1e6 * alone / size, "us": 1e6 * both / size, "ratio": both / ours}
    yield f"{size} sources, GPBoost", times | {"loss": f"{value:.2f}"}
