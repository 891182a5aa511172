"""A slice sampler for a `Target` that is nearly a standard normal. It needs no gradient.

Write the target's density as N(z; 0, I) w(z), where the weight w is nearly constant. One transition
draws a level uniformly between 0 and the present weight, and moves to a point whose weight is above
that level (Neal 2003, Ann. Statist. 31, 705).

It first tries independent draws from N(0, I), and usually one of the first two will do. Successive
points are then almost independent. Where the weight is unusually high, none will do, and an
independence Metropolis sampler would stay there for long. This one then searches nearer and nearer
to the present point, by elliptical slice sampling (Murray, Adams & MacKay 2010). The chance of
coming to that depends on the level alone, so the stationary distribution is exactly the target.
"""

import math
import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import jax
import numpy as np

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.kernels.jax_runtime import QUICKER, double_precision, serial_jit
from ppl_faraday.mcmc.chains import Piece, Target, Tuning

_INDEPENDENT_TRIES = 8


def transition(
    log_weight: Callable[[Floats], float], z: Floats, present: float, rng: np.random.Generator
) -> tuple[Floats, float, int]:
    """The point after z, its log weight, and the number of evaluations that it took.

    Args:
        present: the log weight of z.
    """
    level = present - rng.exponential()
    for evaluations, candidate in zip(count(1), _candidates(z, rng)):
        found = log_weight(candidate)
        if found > level:
            return candidate, found, evaluations
    return z, present, evaluations


def _candidates(z: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Independent points, and then points on a random ellipse through z that close in on it."""
    for _ in range(_INDEPENDENT_TRIES):
        yield rng.normal(size=len(z))
    other, angle = rng.normal(size=len(z)), rng.uniform(0, 2 * math.pi)
    low, high = angle - 2 * math.pi, angle
    while high - low > 1e-9:
        yield z * math.cos(angle) + other * math.sin(angle)
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)


def _potential_and_record(target: Target, z: Any) -> tuple[Any, dict[str, Any]]:
    potential = target.potential(z)
    kept, log_jacobian = target.record(z)
    return potential, kept | {"lp": -potential - log_jacobian}


evaluate = serial_jit(_potential_and_record, QUICKER)


def advance(
    target: Target,
    tuning: Tuning,
    chain: int,
    saved: list[np.ndarray] | None,
    count: int,
    seconds: float = math.inf,
) -> Piece:
    """Run `count` transitions of a chain, from its `saved` state or from its start.

    It stops early, after at least one, once `seconds` have passed. A chain's draws depend on the
    seed and its number alone, however it is cut into pieces. Its state is the number of transitions
    so far and the point.
    """
    deadline = time.monotonic() + seconds
    latest: dict[str, Any] = {}  # the record of the point that was evaluated last

    def log_weight(z: Floats) -> float:
        potential, found = jax.device_get(evaluate(target, z))
        latest.update(found)
        return float(z @ z / 2 - potential) if np.isfinite(potential) else -math.inf

    with double_precision():
        target = jax.device_put(target)
        done, z = saved or (0, target.start(Stream.CHAINS.rng(tuning.seed, chain)))
        present = log_weight(z)
        record = latest.copy()
        records: list[dict[str, Any]] = []
        while not records or (len(records) < count and time.monotonic() < deadline):
            rng = Stream.SLICES.rng(tuning.seed, chain, int(done) + len(records))
            moved, present, evaluations = transition(log_weight, z, present, rng)
            if moved is not z:
                z, record = moved, latest.copy()
            records.append(record | {"n_steps": evaluations, "diverging": False})
    draws = {name: np.array([one[name] for one in records]) for name in records[0]}
    return Piece(draws, [np.asarray(done + len(records)), z])
