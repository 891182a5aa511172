"""Hamiltonian Monte Carlo for a posterior that is nearly a standard normal.

The potential is split as U(q) = |q|² / 2 + V(q). Under the first part alone, the position q and the
momentum p turn in a circle, which is followed exactly (Shahbaba et al. 2014, Stat. Comput. 24,
339). A step of size h is

    p ← p − b h ∇V,    (q, p) ← (q cos h + p sin h, p cos h − q sin h),    p ← p − (1 − b) h ∇V.

Steps come in pairs, with b = 0.42 and then 0.58 (Blanes, Casas & Sanz-Serna 2014, SIAM J. Sci.
Comput. 36, A1556). Only V causes an error of the energy, so in thousands of dimensions they can be
about twice as long as those of leapfrog. A pair is reversible and keeps volumes, so a Metropolis
test at the trajectory's end makes the chain exact.

A quarter of a turn gives an independent draw from a standard normal. A wider direction needs
longer, but half a turn would only mirror the others. So a trajectory lasts a random time between
those two, where NUTS would spend half of its gradients on finding its length.

Where the posterior has a wall, such steps are too long, and the error is huge. The trajectory is
then followed again with shorter steps (delayed rejection; Modi, Barnett & Carpenter 2024, Bayesian
Anal. 19, 815). The move back has to be as likely, so the new end counts only if the long steps fail
from there too.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.kernels.jax_runtime import QUICKER, double_precision, serial_jit
from ppl_faraday.mcmc.adaptation import Objective
from ppl_faraday.mcmc.chains import Piece, Tuning
from ppl_faraday.mcmc.metric import Metric
from ppl_faraday.resources import thread_map

_FIRST_SHARE = 0.4226  # b, in the first step of a pair

#: The step size with which warm-up starts.
_FIRST_STEP = 0.3

#: Errors of the energy: one that calls for shorter steps, and a divergence, as Stan counts it.
_FAILURE, _DIVERGENCE = 6, 1000

#: The shorter steps are this many times as many.
_REFINEMENT = 4


class Point(NamedTuple):
    """A position and a momentum, with the potential U, its gradient, and what a draw keeps."""

    position: Any
    momentum: Any
    potential: Any
    gradient: Any
    record: dict[str, Any]

    @property
    def energy(self) -> Any:
        """U + |p|² / 2."""
        return self.potential + self.momentum @ self.momentum / 2


#: Follows a trajectory from a point, given the step size and the number of steps, to its end. That
#: comes early if it diverges.
Trajectory = Callable[[Point, float, int], Point]


def _step(evaluate: Callable[[Any], Any], start: Point, size: Any, number: Any, xp: Any) -> Point:
    """The step of this `number` in a trajectory, counted from 0.

    Args:
        evaluate: gives a position's potential, gradient and record.
    """
    share = xp.where(number % 2, 1 - _FIRST_SHARE, _FIRST_SHARE)  # b
    momentum = start.momentum - share * size * (start.gradient - start.position)
    position = start.position * xp.cos(size) + momentum * xp.sin(size)
    momentum = momentum * xp.cos(size) - start.position * xp.sin(size)
    potential, gradient, record = evaluate(position)
    momentum = momentum - (1 - share) * size * (gradient - position)
    return Point(position, momentum, potential, gradient, record)


class State(NamedTuple):
    """All that a chain's next transition depends on.

    Attributes:
        done: the transitions so far.
        log_step: the log of the step size.
        mean_log_step: its mean over the last two thirds of warm-up, which is used from then on.
    """

    position: Floats
    done: int = 0
    log_step: float = math.log(_FIRST_STEP)
    mean_log_step: float = 0.0

    def after(self, position: Floats, chance: float, tuning: Tuning) -> "State":
        """That after one more transition, which had this chance of being accepted."""
        done, log_step, mean = self.done + 1, self.log_step, self.mean_log_step
        if done <= tuning.warmup:
            log_step += 1.5 * (chance - tuning.target_accept) / math.sqrt(done + 3)
            mean += (log_step - mean) / max(done - tuning.warmup // 3, 1)
        return State(position, done, log_step if done < tuning.warmup else mean, mean)


def _error(start: Point, end: Point) -> float:
    """The energy that a trajectory has gained, which is infinite if it is no number."""
    with np.errstate(invalid="ignore", over="ignore"):
        error = float(end.energy - start.energy)
    return math.inf if math.isnan(error) else error


def transition(
    follow: Trajectory, start: Point, step: float, steps: int, rng: np.random.Generator
) -> tuple[Point, dict[str, Any]]:
    """The chain's next point, and the sampler's statistics. The momentum is drawn afresh."""
    start = start._replace(momentum=rng.normal(size=len(start.position)))
    allowed = rng.exponential()  # the largest error that the Metropolis test accepts
    end = follow(start, step, steps)
    error, taken = _error(start, end), steps
    chance = 2 * expit(-abs(error))  # on average min(1, exp(−error)), but less noisy
    is_accepted = error < allowed

    if abs(error) > _FAILURE:
        end = follow(start, step / _REFINEMENT, steps * _REFINEMENT)
        error, taken = _error(start, end), taken + steps * _REFINEMENT
        is_accepted = error < allowed
        if is_accepted:
            back = follow(end._replace(momentum=-end.momentum), step, steps)
            is_accepted, taken = abs(_error(end, back)) > _FAILURE, taken + steps

    point = end if is_accepted else start
    return point, {
        "energy": point.energy,
        "diverging": error > _DIVERGENCE,
        "n_steps": taken,
        "acceptance_rate": chance,
        "step_size": step,
    }


def random_duration(rng: np.random.Generator) -> float:
    """From a quarter of a turn to nearly half."""
    return 2 * math.pi * rng.uniform(0.25, 0.45)


def _chain(
    follow: Trajectory, state: State, tuning: Tuning, chain: int
) -> Iterator[tuple[State, dict[str, Any]]]:
    """Yield the state after each transition, and all that is known of its draw.

    A chain's draws depend on the seed and its number alone, however it is cut into pieces.
    """
    zeros = np.zeros(len(state.position))
    point = follow(Point(state.position, zeros, np.array(np.inf), zeros, {}), 0.0, 1)
    while True:
        rng = Stream.CHAINS.rng(tuning.seed, chain, int(state.done) + 1)
        duration, step = random_duration(rng), math.exp(state.log_step)
        depth = tuning.warmup_depth if state.done < tuning.warmup else tuning.max_depth
        wanted = 2 * max(round(duration / step / 2), 1)
        steps = min(wanted, 2**depth)
        point, statistics = transition(follow, point, duration / wanted, steps, rng)
        state = state.after(point.position, statistics["acceptance_rate"], tuning)
        own = {"position": point.position, "gradient": point.gradient}
        yield state, point.record | statistics | own


class Density(Protocol):
    """A posterior to sample, in coordinates x. It must be a JAX pytree."""

    def potential(self, x: Any) -> tuple[Any, Any]:
        """Minus the log density of x, and a pytree of what `record` needs of that calculation."""

    def record(self, found: Any) -> dict[str, Any]:
        """What to keep of a draw, including `lp`, the log density of the model's own parameters."""


class Rescaled(NamedTuple):
    """A `Density`, whose coordinates are the `metric` of the sampler's."""

    density: Density
    metric: Metric


@partial(serial_jit, options=QUICKER)
def _trajectory(target: Rescaled, start: Point, step: Any, steps: Any) -> Point:
    """A whole `Trajectory` as one program, which maps its working memory only once."""
    density, metric = target

    def potential(position: Any) -> tuple[Any, Any]:
        return density.potential(metric(position))

    # Traced once, though it is needed twice: for the shapes of a record, and in the loop.
    with_gradient = jax.jit(jax.value_and_grad(potential, has_aux=True))
    shapes = jax.eval_shape(lambda x: density.record(with_gradient(x)[0][1]), start.position)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def evaluate(is_last: Any, position: Any) -> tuple[Any, Any, Any]:
        (value, found), gradient = with_gradient(position)
        return value, gradient, jax.lax.cond(is_last, density.record, lambda _: blank, found)

    def goes_on(carried: tuple[Any, Point]) -> Any:
        done, point = carried
        return (done == 0) | ((done < steps) & (point.energy < start.energy + _DIVERGENCE))

    def one_more(carried: tuple[Any, Point]) -> tuple[Any, Point]:
        done, point = carried
        is_last = done + 1 == steps
        return done + 1, _step(partial(evaluate, is_last), point, step, done, jnp)

    return jax.lax.while_loop(goes_on, one_more, (0, start._replace(record=blank)))[1]


def advance(
    target: Rescaled,
    tuning: Tuning,
    chain: int,
    saved: list[np.ndarray] | None,
    count: int,
    seconds: float = math.inf,
    positions: bool = False,
) -> Piece:
    """Run `count` transitions of a chain, from its `saved` state or from a standard normal draw.

    It stops early, after at least one, once `seconds` have passed. With `positions`, the piece also
    holds each draw's coordinates as `position`, and the potential's `gradient` there.
    """
    deadline = time.monotonic() + seconds
    first = Stream.CHAINS.rng(tuning.seed, chain).normal(size=len(target.metric.centre))
    state = State._make(saved) if saved else State(first)
    records: list[dict[str, Any]] = []
    with double_precision():
        on_device = jax.device_put(target)

        def follow(start: Point, step: float, steps: int) -> Point:
            return jax.device_get(_trajectory(on_device, start._replace(record={}), step, steps))

        transitions = _chain(follow, state, tuning, chain)
        while not records or (len(records) < count and time.monotonic() < deadline):
            state, record = next(transitions)
            records.append(record)
    names = records[0].keys() - (() if positions else ("position", "gradient"))
    draws = {name: np.array([record[name] for record in records]) for name in sorted(names)}
    return Piece(draws, [np.asarray(part) for part in state])


def short_run(objective: Objective, size: int, count: int, seed: int) -> Floats:
    """Draws by two chains, from a density that is compiled already; shape (2 count, size).

    A fit of few rows spends less on this whole run than `advance` would spend on compiling. Two
    pilot chains of a quarter of the length first learn a metric.
    """
    tuning = Tuning(warmup=20, warmup_depth=4, max_depth=4, seed=seed)

    def run(metric: Metric, length: int, chain: int) -> Floats:
        """The positions after warm-up, with their gradients; shape (length, 2, size)."""

        def evaluate(position: Floats) -> tuple[float, Floats, dict[str, Any]]:
            potential, gradient = objective(metric(position))
            return potential, metric.pull_back(gradient), {}

        def follow(start: Point, step: float, steps: int) -> Point:
            point = start
            for number in range(steps):
                point = _step(evaluate, point, step, number, np)
                if not point.energy < start.energy + _DIVERGENCE:
                    break
            return point

        transitions = _chain(follow, State(np.zeros(size)), tuning, chain)
        kept = islice(transitions, tuning.warmup, tuning.warmup + length)
        return np.array([(record["position"], record["gradient"]) for _, record in kept])

    pilots = np.concatenate(thread_map(partial(run, Metric.identity(size), count // 4), (0, 1)))
    metric = Metric.learned(pilots[:, 0], pilots[:, 1])
    positions = np.concatenate(thread_map(partial(run, metric, count), (2, 3)))[:, 0]
    return np.array([metric(position) for position in positions])
