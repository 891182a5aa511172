"""Gradients for each effective draw, by five samplers of the whole multiscale model.

    python studies/samplers.py FIT [SAMPLER...] [--draws 300]

FIT is the folder of a multiscale fit. All samplers have the coordinates that `sample --full`
learns, and two chains. `microcanonical` needs `pip install blackjax`, and `walnuts` needs
`pip install walnutpie`.
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from running import run_chains

import ppl_faraday as pf
from ppl_faraday.kernels.jax_runtime import QUICKER, double_precision, serial_jit
from ppl_faraday.mcmc import hamiltonian, slicing
from ppl_faraday.mcmc.arviz_compat import convergence
from ppl_faraday.mcmc.chains import Tuning
from ppl_faraday.mcmc.goal import Goal, SamplerOptions
from ppl_faraday.mcmc.nuts import potential_and_gradient
from ppl_faraday.mcmc.rounds import rounds
from ppl_faraday.multiscale.inference.sampler import FullSampler, pilot_lengths
from ppl_faraday.resources import thread_limit, thread_map

CHAINS, TUNING = 2, Tuning(warmup=30, warmup_depth=5, max_depth=7)


class Plain(NamedTuple):
    """The posterior as NumPyro's NUTS and the slice sampler take it."""

    rescaled: hamiltonian.Rescaled
    adapts_metric = False
    compiler_options = QUICKER

    def start(self, rng):
        return rng.normal(size=len(self.rescaled.metric.centre))

    def potential(self, position):
        return self.rescaled.density.potential(self.rescaled.metric(position))[0]

    def record(self, position):
        return {"position": position}, 0.0


def ours(target, draws):
    """Each sampler returns the positions, of shape (chains, draws, entries), and the gradients."""
    advance = partial(hamiltonian.advance, positions=True)
    found = run_chains(target, TUNING, CHAINS, draws, advance)
    return found["position"], found["n_steps"].sum()


def nuts(target, draws):
    found = run_chains(Plain(target), TUNING, CHAINS, draws)
    return found["position"], found["n_steps"].sum()


def with_proposals(target, draws):
    """Ours, and after each transition a population's slice sampler in the four widest directions.

    A density without its gradient counts as half.
    """
    slow = target.metric.directions[np.argsort(-target.metric.stretches)[:4]]

    def chain(number):
        rng, positions, gradients = np.random.default_rng(number), [], 0
        state = hamiltonian.advance(target, TUNING, number, None, TUNING.warmup).state

        def log_weight(x):
            with double_precision():
                potential = slicing.evaluate(Plain(target), rest + x @ slow)[0]
            return x @ x / 2 - float(np.nan_to_num(potential, nan=np.inf))

        for _ in range(draws):
            piece = hamiltonian.advance(target, TUNING, number, state, 1)
            x = slow @ piece.state[0]
            rest = piece.state[0] - x @ slow
            x, _, evaluations = slicing.transition(log_weight, x, log_weight(x), rng)
            state = [rest + x @ slow, *piece.state[1:]]
            positions.append(state[0])
            gradients += piece.draws["n_steps"][0] + evaluations / 2 + 1
        return positions, gradients

    positions, gradients = zip(*thread_map(chain, range(CHAINS)), strict=True)
    return np.array(positions), sum(gradients)


def microcanonical(target, draws):
    """BlackJAX's adjusted sampler, with trajectories as long as ours and its steps tuned alike."""
    from blackjax.mcmc import adjusted_mclmc

    @partial(serial_jit, options=QUICKER)
    def transition(plain, position, key, step, steps):
        def log_density(x):
            return -plain.potential(x)

        sampler = adjusted_mclmc.as_top_level_api(log_density, step, num_integration_steps=steps)
        state, info = sampler.step(key, sampler.init(position))
        return state.position, info.acceptance_rate

    def chain(number):
        rng, positions, gradients = np.random.default_rng(number), [], 0
        state = hamiltonian.State(Plain(target).start(rng))
        speed = len(state.position) ** -0.5  # of each coordinate
        for done in range(TUNING.warmup + draws):
            duration = hamiltonian.random_duration(rng)
            pairs = max(round(duration / np.exp(state.log_step) / 2), 1)
            with double_precision():
                key, step = jax.random.key(rng.integers(2**31)), duration / pairs / speed
                found = jax.device_get(transition(Plain(target), state.position, key, step, pairs))
            state = state.after(found[0], float(found[1]), TUNING)
            if done >= TUNING.warmup:
                positions.append(state.position)
                gradients += 2 * pairs
        return positions, gradients

    positions, gradients = zip(*thread_map(chain, range(CHAINS)), strict=True)
    return np.array(positions), sum(gradients)


def walnuts(target, draws):
    """walnutpie, with its own warm-up. Its gradients are shared out in proportion to the draws."""
    import walnutpie

    rng, calls, warmup = np.random.default_rng(0), [], 100

    with double_precision():
        on_device = jax.device_put(Plain(target))

    def log_density(position):
        calls.append(None)
        with double_precision():
            value, gradient = jax.device_get(potential_and_gradient(on_device, position.copy()))
        return -float(value), -gradient

    starts = np.array([Plain(target).start(rng) for _ in range(CHAINS)])
    found = walnutpie.walnuts_pyfunc(
        log_density,
        inits=starts,
        init_inv_metric=np.ones_like(starts),
        mass_init_count=1000,
        step_size_init=0.2,
        num_chains=CHAINS,
        seed=0,
        **dict.fromkeys(("min_warmup_iter", "max_warmup_iter"), warmup),
        **dict.fromkeys(("min_sampling_iter", "max_sampling_iter"), draws),
    )
    return np.array(found), len(calls) * draws / (warmup + draws)


def report(name, solver, target, positions, gradients):
    """The median and the worst among the levels and every catalogue's σ_e.

    R-hat also compares the chains' spreads, so the distances from the median count too.
    """
    with double_precision():
        latent = jax.jit(jax.vmap(lambda x: target.density.whitening.latent(target.metric(x))[0]))
        z = np.asarray(latent(np.concatenate(positions)))
    amplitudes, noise, *_ = solver.constrain(z)[0]
    levels = solver.data.typical.log_amplitudes(amplitudes).mean(axis=0).T
    values = np.hstack([levels, noise.log_sigma_e[:, :-1]])
    both = np.hstack([values, np.abs(values - np.median(values, axis=0))])
    ess = convergence(xr.DataArray(both.reshape(*positions.shape[:2], -1)))["ess_bulk"]
    cost = gradients / ess.reshape(2, -1).min(axis=0)
    print(f"{name}: {gradients / len(z):.1f} gradients a draw; for an effective one,", end=" ")
    print(f"{np.median(cost):.0f} in the median and {cost.max():.0f} at worst", flush=True)


def main():
    samplers = {x.__name__: x for x in (ours, nuts, with_proposals, microcanonical, walnuts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fit")
    parser.add_argument("samplers", nargs="*", help=f"by default all of {list(samplers)}")
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pf.FaradayWarning)
    with thread_limit(None):
        sampler, goal = FullSampler(pf.load(arguments.fit)), Goal.of(CHAINS, arguments.draws, None)
        with rounds(SamplerOptions(goal, TUNING), None, pilot_lengths(TUNING)) as chains:
            target = sampler.target(chains)
        for name in arguments.samplers or samplers:
            report(name, sampler.solver, target, *samplers[name](target, arguments.draws))


if __name__ == "__main__":
    main()
