"""The multiscale model in NumPyro. `fit`, `sample --full` and NumPyro's own tools all run this."""

from typing import Any

import numpyro

from ppl_faraday.multiscale.likelihood import CompiledLikelihood, Likelihood, RowDistribution
from ppl_faraday.multiscale.priors import sample_amplitudes, sample_noise
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters


def multiscale_model(problem: MultiscaleProblem, *, compiled: bool = True) -> dict[str, Any]:
    """The multiscale model. Use it with JAX's float64 enabled.

    A row measures the source at position x with some noise::

        RM = Σ_k a_k(x) s_k(x) + φ_e + noise.

    The bands s_k are Gaussian fields of variance 1, each at its own angular scale, and their
    amplitudes a_k vary over the sky. φ_e and the noise are scale mixtures of Gaussians, with
    parameters for each catalogue. The components of one radio galaxy, their host, share all of
    their φ_e but a part whose variance is `own_share` of the whole. The bands, every φ_e and every
    row's class of noise are integrated out.

    Every latent site ends in `_raw` and is standard normal. The observed sites are `rm`, each
    source's best row given earlier sources, and `rm_repeat`, its other rows given that one.

    Args:
        problem: from `multiscale_problem`.
        compiled: False computes the likelihood in plain JAX. That is far slower on a CPU, but it
            runs on any device and has derivatives of every order.

    Returns:
        The deterministic sites by name. `sigma_e`, `dof`, `own_share`, `noise_correlation`,
        `error_scale` and `floor` have one entry for each catalogue, in the order of their names.
        `level` is each band's mean log amplitude over the sources, and `strength` is that of the
        two sky fields on each grid, if there are any.
    """
    noise, noise_sites = sample_noise(problem)
    amplitudes, amplitude_sites = sample_amplitudes(problem)
    solver = CompiledLikelihood if compiled else Likelihood
    likelihood = solver(problem, Parameters(amplitudes, noise))

    best = RowDistribution(likelihood)
    with numpyro.plate("sources", len(best.observed)):
        numpyro.sample("rm", best, obs=best.observed)

    if len(problem.rows.repeats):
        repeats = RowDistribution(likelihood, repeats=True)
        with numpyro.plate("repeats", len(repeats.observed)):
            numpyro.sample("rm_repeat", repeats, obs=repeats.observed)
    return noise_sites | amplitude_sites
