"""NumPyro's No-U-Turn Sampler on any `Target`, one transition at a time.

NumPyro's own `MCMC` runs a chain in one go. Stepping its kernel here lets a chain be cut into
pieces that can be saved and run anywhere.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import build_adaptation_schedule
from numpyro.infer.util import ParamInfo

from ppl_faraday._stats import Stream
from ppl_faraday.kernels.jax_runtime import double_precision, serial_jit
from ppl_faraday.mcmc.chains import Piece, Target, Tuning


class _compiled:
    """`serial_jit` of a function of a target, with any `compiler_options` that its class has."""

    def __init__(self, function: Callable[..., Any], **settings: Any) -> None:
        self._with_options = cache(partial(serial_jit, function, **settings))

    def of(self, target: Target) -> serial_jit:
        """The compiled function for this kind of target."""
        return self._with_options(getattr(target, "compiler_options", ()))

    def __call__(self, target: Target, *arguments: Any) -> Any:
        return self.of(target)(target, *arguments)


def advance(
    target: Target,
    tuning: Tuning,
    chain: int,
    saved: list[np.ndarray] | None,
    count: int,
    seconds: float = np.inf,
) -> Piece:
    """Run `count` transitions of a chain, from its `saved` state or from its start.

    It stops early, after at least one, once `seconds` have passed. A chain's draws depend on the
    seed and its number alone, however it is cut into pieces.
    """
    deadline = time.monotonic() + seconds
    rng = Stream.CHAINS.rng(tuning.seed, chain)
    z, key = target.start(rng), rng.integers(2**32, size=2, dtype=np.uint32)
    tuning = replace(tuning, seed=0)  # so that every seed shares one compiled kernel
    with double_precision():
        target = jax.device_put(target)
        # A saved state needs only the layout of a first one, so placeholders spare the gradient.
        evaluated = (
            (np.zeros(()), z) if saved else jax.device_get(potential_and_gradient(target, z))
        )
        leaves, layout = jax.tree.flatten(_start(target, ParamInfo(z, *evaluated), key, tuning))
        state = jax.tree.unflatten(layout, saved or jax.device_get(leaves))
        records: list[dict[str, Any]] = []
        while not records or (len(records) < count and time.monotonic() < deadline):
            state, record = jax.device_get(_step(target, state, tuning))
            records.append(record)
    draws = {name: np.array([record[name] for record in records]) for name in records[0]}
    return Piece(draws, [np.asarray(leaf) for leaf in jax.tree.leaves(state)])


@_compiled
def potential_and_gradient(target: Target, z: Any) -> tuple[jax.Array, jax.Array]:
    """The target's potential at `z`, and its gradient."""
    return jax.value_and_grad(target.potential)(z)


@partial(_compiled, static_argnames="tuning")
def _start(target: Target, start: ParamInfo, key: Any, tuning: Tuning) -> HMCState:
    """The state before a chain's first transition."""
    return _kernel(target, start, key, tuning)[0]


@partial(_compiled, static_argnames="tuning")
def _step(target: Target, state: HMCState, tuning: Tuning) -> tuple[HMCState, dict[str, Any]]:
    """One transition: the new state, and its record with the sampler's statistics.

    `lp` is the log density of the model's own parameters, without the coordinates' Jacobian.
    """
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    new = _kernel(target, start, state.rng_key, tuning)[1](state)
    kept, log_jacobian = target.record(new.z)
    return new, {
        **kept,
        "lp": -new.potential_energy - log_jacobian,
        "energy": new.energy,
        "diverging": new.diverging,
        "n_steps": new.num_steps,
        "acceptance_rate": new.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def _kernel(target: Target, start: ParamInfo, key: Any, tuning: Tuning) -> tuple[HMCState, Any]:
    """A first state, and the transition. NumPyro makes the two together."""
    initialise, transition = hmc(target.potential, algo="NUTS")
    state = initialise(
        start,
        tuning.warmup,
        step_size=0.1,  # safely small for a whitened target; warm-up raises it
        adapt_mass_matrix=target.adapts_metric,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=(tuning.warmup_depth, tuning.max_depth),
        rng_key=key,
    )
    if not target.adapts_metric:
        # Each window of warm-up would restart the step size's tuning, so go straight to the last.
        last = len(build_adaptation_schedule(tuning.warmup)) - 1
        window = state.adapt_state.window_idx + last
        state = state._replace(adapt_state=state.adapt_state._replace(window_idx=window))
    return state, transition
