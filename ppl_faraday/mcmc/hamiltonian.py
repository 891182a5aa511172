"""A short run of Hamiltonian Monte Carlo (Neal 2011), on a density that is compiled already.

NUTS would spend far longer on compiling than a fit of few rows spends on this whole run.
"""

import math

import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.mcmc.adaptation import Objective
from ppl_faraday.mcmc.metric import LowRank
from ppl_faraday.resources import thread_map

#: The transitions that tune the step size, and the acceptance rate that they tune for.
_WARM_UP, _ACCEPTANCE = 20, 0.8

_PILOT_LENGTH = 50

#: A trajectory lasts about half a period of a standard normal, but has no more than so many steps.
_MOST_STEPS = 20


def hamiltonian_draws(objective: Objective, size: int, count: int, seed: int) -> Floats:
    """Draws from a posterior that is roughly standard normal; shape (2 count, size).

    Two pilot chains find the few directions that are far wider or stiffer. Two more chains then
    make `count` draws each, in coordinates that allow for those.
    """
    pilots = _two_chains(objective, size, _PILOT_LENGTH, Stream.CHAINS.rng(seed, 0))
    metric = LowRank.learned(*pilots)

    def rescaled(position: Floats) -> tuple[float, Floats]:
        potential, gradient = objective(metric(position))
        return potential, metric(gradient) - metric.centre  # its matrix is symmetric

    positions, _ = _two_chains(rescaled, size, count, Stream.CHAINS.rng(seed, 1))
    return np.array([metric(position) for position in positions])


def _two_chains(objective: Objective, size: int, count: int, rng: np.random.Generator) -> Floats:
    """The draws, and the gradients there; shape (2, 2 count, size)."""
    chains = thread_map(lambda own: _chain(objective, size, count, own), rng.spawn(2))
    return np.concatenate(chains).swapaxes(0, 1)


def _chain(objective: Objective, size: int, count: int, rng: np.random.Generator) -> Floats:
    """Each position after warm-up, with its gradient; shape (count, 2, size)."""
    position, step, draws = np.zeros(size), 0.2, []
    potential, gradient = objective(position)
    for transition in range(_WARM_UP + count):
        steps = min(math.ceil(math.pi * rng.uniform(0.5, 1.5) / step), _MOST_STEPS)
        momentum = rng.normal(size=size)
        energy = potential + momentum @ momentum / 2

        new_position, new_gradient = position, gradient
        for _ in range(steps):  # leapfrog
            momentum = momentum - step / 2 * new_gradient
            new_position = new_position + step * momentum
            new_potential, new_gradient = objective(new_position)
            momentum = momentum - step / 2 * new_gradient
            gain = energy - new_potential - momentum @ momentum / 2
            if gain < -1000:  # it has diverged
                break

        chance = float(np.exp(np.minimum(gain, 0)))
        if rng.random() < chance:
            position, potential, gradient = new_position, new_potential, new_gradient
        if transition < _WARM_UP:
            step *= math.exp((chance - _ACCEPTANCE) / math.sqrt(transition + 2))
        draws.append((position, gradient))
    return np.array(draws[_WARM_UP:])
