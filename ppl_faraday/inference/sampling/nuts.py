"""NumPyro's NUTS on the collapsed model, in pieces that can be saved and run anywhere."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import log_density

from ppl_faraday.inference.compiling import ONE_THREAD, double_precision
from ppl_faraday.inference.sampling.chains import Piece, Tuning
from ppl_faraday.inference.sampling.whitening import Whitening
from ppl_faraday.models.hierarchical import collapsed_model
from ppl_faraday.models.reduced import Problem


def potential(problem: Problem, whitening: Whitening, z: jax.Array) -> jax.Array:
    """Minus the log posterior in the whitened coordinates."""
    sites, log_jacobian = whitening.parameters(z, jnp)
    return -log_density(collapsed_model, (problem,), {}, sites)[0] - log_jacobian


def _kernel(
    problem: Problem, whitening: Whitening, key: jax.Array, tuning: Tuning
) -> tuple[HMCState, Any]:
    """A first state, and the transition. NumPyro makes the two together."""
    first, transition = hmc(partial(potential, problem, whitening), algo="NUTS")
    start, key = jax.random.split(key)
    spread = jnp.where(jnp.arange(whitening.size) < len(whitening.mean), 1.0, 1.5)
    state = first(
        spread * jax.random.normal(start, (whitening.size,)),
        tuning.warmup,
        step_size=0.1,
        adapt_mass_matrix=False,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_depth,
        rng_key=key,
    )
    return state, transition


@partial(jax.jit, static_argnames="tuning", compiler_options=ONE_THREAD)
def _start(problem: Problem, whitening: Whitening, key: jax.Array, tuning: Tuning) -> HMCState:
    return _kernel(problem, whitening, key, tuning)[0]


@partial(jax.jit, static_argnames="tuning", compiler_options=ONE_THREAD)
def _step(
    problem: Problem, whitening: Whitening, state: HMCState, tuning: Tuning
) -> tuple[HMCState, dict[str, jax.Array]]:
    new = _kernel(problem, whitening, state.rng_key, tuning)[1](state)
    sites, log_jacobian = whitening.parameters(new.z, jnp)
    return new, {
        **sites,
        "lp": -new.potential_energy - log_jacobian,
        "energy": new.energy,
        "diverging": new.diverging,
        "n_steps": new.num_steps,
        "acceptance_rate": new.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def advance(
    problem: Problem,
    whitening: Whitening,
    tuning: Tuning,
    chain: int,
    saved: list[np.ndarray] | None,
    count: int,
) -> Piece:
    """Run `count` transitions of a chain, from its `saved` state or from its start.

    A chain's draws depend on the seed and its number alone, however it is cut into pieces.
    """
    key = np.random.SeedSequence([tuning.seed, 4, chain]).generate_state(2)
    tuning = replace(tuning, seed=0)  # so that every seed shares one compiled kernel
    with double_precision():
        problem, whitening = jax.device_put((problem, whitening))
        leaves, layout = jax.tree.flatten(_start(problem, whitening, key, tuning))
        state, records = jax.tree.unflatten(layout, saved or jax.device_get(leaves)), []
        for _ in range(count):
            state, record = jax.device_get(_step(problem, whitening, state, tuning))
            records.append(record)
    draws = {name: np.array([record[name] for record in records]) for name in records[0]}
    draws["s"] = draws["s"].astype(np.float32)
    return Piece(draws, [np.asarray(leaf) for leaf in jax.tree.leaves(state)])
