"""The fit of the multiscale model: it maximises the ELBO of a Gaussian guide.

At the maximum the guide's precision is the expected curvature of the log density. So it is set
from the Fisher information and not learned, which would take thousands of updates. SVI moves the
mean. A step renews the precision, takes some updates, and renews the frozen predictions.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.mcmc.integration import Curves, integrate, orthonormal
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.guide import Guide, compile_updates
from ppl_faraday.multiscale.information import information, sampled
from ppl_faraday.multiscale.predict import MultiscalePosterior
from ppl_faraday.multiscale.priors import Role, first_guess
from ppl_faraday.multiscale.problem import FrozenPredictions, Parameters
from ppl_faraday.multiscale.start import carry_over
from ppl_faraday.multiscale.user_model import describe, latent_model
from ppl_faraday.resources import in_background, returning_large_blocks, side_by_side
from ppl_faraday.settings.model import Stopping

#: Pairs of mirrored draws that stand for the posterior in every prediction.
PAIRS = 8

#: The updates of SVI in the first step that has draws, and the most in any step.
FIRST_UPDATES, MOST_UPDATES = 4, 256

#: A step of SVI starts this share of the last move further on, as in Nesterov's method. The mean
#: and the covariance each move the other, so that plain steps would creep as those of EM do. After
#: a step that lost ground it does not, or the fit could swing ever wider.
_MOMENTUM = 0.6

#: From this many rows on, the data can outweigh the prior of the class that doubles an error.
_MANY_ROWS = 1000

#: What the stopping rule watches, and what a warning calls it.
PARTS = {
    "spectrum": "the bands' levels",
    "amplitude": "the amplitude over the sky",
    "sigma_e": "sigma_e",
    "noise": "the catalogues' noise",
}

#: After each step: σ_e; the rms change of the log of each part and of the predicted variances;
#: each part's change in posterior standard deviations; the ELBO; and the number of updates.
HISTORY = (
    "sigma_e",
    *(f"step_{part}" for part in (*PARTS, "variance")),
    *(f"shift_{part}" for part in PARTS),
    "elbo",
    "updates",
)


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        mean, precision: of the guide.
        predicted, variance, log_sigma_e: the `FrozenPredictions`.
        move: the last step's change of the mean.
        updates: how many updates of SVI the next step takes; 0 while it climbs toward the mode.
        history: one row per step, with the columns of `HISTORY`.
    """

    mean: Floats
    precision: Floats
    predicted: Floats
    variance: Floats
    log_sigma_e: Floats
    move: Floats
    updates: int
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))

    @property
    def frozen(self) -> FrozenPredictions:
        """What the likelihood holds fixed."""
        return FrozenPredictions(self.predicted, self.variance, np.asarray(self.log_sigma_e))

    @property
    def steps_with_draws(self) -> int:
        """How many steps have used SVI. Those before them climbed toward the mode."""
        return int(np.count_nonzero(self.history[:, HISTORY.index("updates")]))

    @property
    def lost_ground(self) -> bool:
        """Whether the last step of SVI lowered the ELBO by more than its standard error.

        The log density of a draw in d dimensions has the variance d / 2.
        """
        if self.steps_with_draws < 2:
            return False
        before, last = (dict(zip(HISTORY, row, strict=True)) for row in self.history[-2:])
        return before["elbo"] - last["elbo"] > np.sqrt(len(self.mean) / 2 / last["updates"])

    def unsettled(self, rule: Stopping) -> dict[str, float]:
        """The parts that the last two steps moved too far, and by how many standard deviations.

        One quiet step can be chance, in a slow drift along a valley.
        """
        steps = [dict(zip(HISTORY, row, strict=True)) for row in self.history[-2:]]
        return {
            name: step[f"shift_{part}"]
            for step in steps
            for part, name in PARTS.items()
            if not (step[f"shift_{part}"] < rule.shift or step[f"step_{part}"] < rule.learned)
        }


class Variational:
    """The solver for one data set and model.

    Args:
        earlier: a fit to start from.
        function: a user's NumPyro function, in place of `multiscale_model`.

    Attributes:
        latent: the NumPyro model, as a function of the latent vector z.
        description: the name and fingerprint of a user's function, or None.
    """

    def __init__(
        self,
        data: FitData,
        seed: int,
        earlier: MultiscalePosterior | None = None,
        function: Callable[..., Any] | None = None,
    ) -> None:
        self.data, self.seed, self.model = data, seed, data.model
        with double_precision():
            self._on_device = jax.device_put(data.problem)
        self.latent = latent_model(function, self._on_device)
        self.description = function and describe(function, self.latent, self._on_device)
        self._guide: Guide | None = None
        self._compiling: Future[None] | None = None
        first_falling = self.model.multiscale_priors.first_falling_step
        self._slopes = np.flatnonzero(self.latent.entries(Role.STEPS))[first_falling - 1 :]
        self._start = earlier and carry_over(earlier, data, self.latent)

        # At the mode the sky fields fit the noise, which they can do only through the smallest
        # bands. So a climb would inflate those, and their slope is held until there are draws. So
        # are the amplitudes of an earlier fit, which are where the draws would take them.
        self._held = np.isin(np.arange(self.latent.size), self._slopes)
        if self._start:
            self._held |= self._start.known & ~self.latent.entries(Role.AT_MODE)

        # The noise has poorer optima, with errors that are too small and nearly half of the rows in
        # a class that doubles or quadruples them. The fit slides toward those while the floors are
        # still too low. So a new fit holds these two classes' weights through its first step of
        # SVI. With few rows the prior outweighs that slide, and nothing is held.
        classes = len(self.model.multiscale_priors.outlier_weights)
        logits = np.flatnonzero(self.latent.entries(Role.OUTLIERS)).reshape(-1, classes)
        self._mild = logits[:, :2].ravel()
        at_risk = len(self._mild) > 0 and len(data.rows.rm) >= _MANY_ROWS
        self._steps_holding_mild = int(at_risk and not self._start)

    def guide(self, precision: Floats) -> Guide:
        """The guide with that precision. The last one is kept, to spare its factorisation."""
        if self._guide is None or self._guide.precision is not precision:
            self._guide = Guide(self.latent, precision)
        return self._guide

    def constrain(self, z: Floats) -> tuple[Parameters, dict[str, Floats]]:
        """The parameters, and a user's added sites, at each row of `z`."""
        parameters, added = self.latent.constrain(self._on_device, z)
        if self.model.noise == "paper":  # the untrusted rows are given the trusted rows' σ_e
            parameters.noise.log_sigma_e[:] = parameters.noise.log_sigma_e[:, :1]
        return parameters, added

    def parameters(self, z: Floats) -> Parameters:
        """The parameters at one latent vector."""
        return self.constrain(z[None])[0].draw(0)

    def first_state(self) -> State:
        """The earlier fit, or else amplitudes that follow the RMs' sizes."""
        problem = self.data.problem
        self._compiling = in_background(lambda: compile_updates(self._on_device, self.latent))
        mean = self._start.mean if self._start else self.latent.join(first_guess(problem))
        frozen = problem.frozen
        for _ in range(3):  # each rests on the one before, and the first believes every source
            frozen = self.data.freeze(self.parameters(mean), frozen)
        return State(
            mean=mean, precision=np.zeros((0, 0)), **_as_fields(frozen), move=0 * mean, updates=0
        )

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after each step, until it converges or reaches the step limit."""
        while not self.converged(state) and len(state.history) < self.model.stopping.max_steps:
            state = self.step(state)
            yield state

    def converged(self, state: State) -> bool:
        """Whether two steps of SVI met the stopping rule, after one that left the mode."""
        return state.steps_with_draws >= 3 and not state.unsettled(self.model.stopping)

    def step(self, state: State) -> State:
        """Renew the guide's precision, move its mean, and renew the frozen predictions."""
        rng = Stream.STEPS.rng(self.seed, len(state.history))
        ahead = state
        if state.steps_with_draws and not state.lost_ground:
            push = _MOMENTUM * state.move
            ahead = replace(state, mean=state.mean + push / max(1, np.abs(push).max()))
        precision = self._next_precision(ahead, rng)
        with returning_large_blocks():
            mean, elbo = self._next_mean(ahead, self.guide(precision), rng)
        frozen = _as_fields(self.data.freeze(self.parameters(mean), state.frozen))
        new = replace(state, mean=mean, precision=precision, move=mean - state.mean, **frozen)
        record = self._record(state, new) | {"elbo": elbo, "updates": state.updates}
        history = np.vstack([state.history, [record[key] for key in HISTORY]])

        updates = state.updates
        if not updates:
            # The mode overfits, so the climb ends five standard deviations short of it.
            near = max(record[f"shift_{part}"] for part in PARTS) < 5
            updates = FIRST_UPDATES if near or len(history) >= 8 else 0
        elif state.steps_with_draws and new.move @ precision @ state.move < 0:
            # The step undid the last: the draws' noise moves the mean, and needs more averaging.
            updates = min(2 * updates, MOST_UPDATES)
        return replace(new, history=history, updates=updates)

    def _next_precision(self, state: State, rng: np.random.Generator) -> Floats:
        """The guide's precision for the next step, which is a running mean of the `curvature`.

        It is (1.5 C + n P) / (1.5 + n), where C is the newest curvature, P the last precision, and
        n the number of earlier steps of SVI in the mean. A parameter is held in place by adding a
        large number to its diagonal entry, so a step that holds one is left out of the mean.
        """
        guide = self.guide(state.precision) if state.updates else None
        precision = self.curvature(state.mean, state.frozen, guide, rng)
        earlier = state.steps_with_draws - self._steps_holding_mild
        if earlier < 0:
            precision[self._mild, self._mild] += 1e6  # more than any catalogue knows
        if earlier > 0:
            precision += (state.precision - precision) * (earlier / (earlier + 1.5))
        if not state.updates:
            precision[self._held, self._held] += 1e3  # beside a prior's precision of 1
        return precision

    def _next_mean(
        self, state: State, guide: Guide, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """The mean after a climb or after a step's updates of SVI, and the median ELBO.

        However many updates a step has, their learning rates add up to 1.5. So a step covers most
        of the way to the maximum, and a small step means that the maximum is near.
        """
        if self._compiling:
            self._compiling.result()
        with double_precision():
            problem = replace(self._on_device, frozen=jax.device_put(state.frozen))
        mean, elbos = state.mean, np.empty(state.updates or 1)
        if not state.updates:
            mean, elbos[0] = guide.climb(problem, mean, trials=3)
        for index, key in enumerate(rng.integers(2**32, size=(state.updates, 2), dtype=np.uint32)):
            mean, elbos[index] = guide.update(problem, mean, key, rate=1.5 / state.updates)
        if not len(elbos := elbos[np.isfinite(elbos)]):
            suspects = ", or a term of numpyro_model that is not finite" * bool(self.description)
            raise InputError(
                f"the fit's density overflowed, so there is no result. Look for absurd RMs or "
                f"errors{suspects}."
            )
        return mean, np.median(elbos).round(2)

    def curvature(
        self, mean: Floats, frozen: FrozenPredictions, guide: Guide | None, rng: np.random.Generator
    ) -> Floats:
        """The precision Jᵀ F J + H, of shape (entries of z, entries of z).

        F is the rows' Fisher information on the parameters, at a draw from the `guide` if there is
        one, and J the parameters' Jacobian by z. H is the curvature of all the other terms.

        A scale also multiplies the uncertainty of what it scales, which J at the mean does not
        show. So its block gains the mean of ΔJᵀ F ΔJ over six draws, where ΔJ is the change in J.
        """
        draws = mean[None]
        if guide:
            white = rng.normal(size=(len(mean), 6))
            draws = mean + guide.offsets(white, amplitudes_only=True).T
        problem = replace(self.data.problem, frozen=frozen)
        counts = sampled(problem, rng, alone=not guide)
        fisher = information(problem, self.parameters(draws[0]), counts)
        scales = np.flatnonzero(self.latent.entries(Role.SCALE))
        jacobian = self.latent.jacobian(self._on_device, mean)

        def from_draws() -> Floats:
            moves = np.arange(len(mean)) == scales[:, None]
            central, *drawn = (
                self.latent.slopes(self._on_device, z, moves) for z in (mean, *draws)
            )
            changes = [sparse.csr_array(slopes - central) for slopes in drawn]
            return np.mean([change @ (change @ fisher).T for change in changes], axis=0)

        precision, of_scales = side_by_side(
            lambda: self.latent.pull_back(fisher, jacobian), from_draws
        )
        precision[np.ix_(scales, scales)] += of_scales
        self.latent.add_prior_curvature(self._on_device, mean, precision)
        return precision

    def curves(self, mean: Floats, guide: Guide, frozen: FrozenPredictions) -> Curves:
        """The posterior about `mean`, integrated along σ_e and then the smallest bands' slope.

        The density is averaged over the same few mirrored draws of the amplitudes everywhere, given
        that slope. At the mean, whole draws have a gradient of zero but for their noise. So that
        gradient is subtracted, as a control variate.
        """
        with double_precision():
            problem = replace(self._on_device, frozen=jax.device_put(frozen))
        gradients, amplitudes = self._non_gaussian(mean, guide), self.latent.entries(Role.AMPLITUDE)
        pairs = np.clip(10_000 // len(self.data.rows.rm), 1, 4)  # what a small fit can afford
        whole = Stream.CURVES.rng(self.seed).normal(size=(len(mean), pairs)) * amplitudes[:, None]
        slope = guide.directions(gradients[gradients @ amplitudes != 0], amplitudes)

        def averaged(white: Floats, draws: Floats) -> tuple[float, Floats]:
            points = guide.unwhiten(white[:, None] + np.hstack([draws, -draws]))
            return guide.log_density(problem, mean + points.T)

        def density(white: Floats) -> tuple[float, Floats]:
            value, gradient = averaged(white, whole - slope.T @ (slope @ whole))
            return value - float(noise @ white), gradient - noise

        with returning_large_blocks():
            noise = np.nan_to_num(averaged(0 * mean, whole)[1])
            return integrate(density, guide.directions(gradients, np.ones(len(mean), bool)))

    def _non_gaussian(self, mean: Floats, guide: Guide) -> Floats:
        """The gradients by z of log σ_e and of the smallest bands' slope, if they can vary."""
        reported = self.data.reported(self.constrain(self.draws(mean, guide)[1:])[0].noise)
        entries, of_noise = np.arange(len(mean)), self.latent.entries(Role.AT_MODE)
        moved = self.constrain(
            np.vstack([mean + 1e-6 * (entries[of_noise, None] == entries), mean])
        )[0].noise
        logs, of_sigma_e = np.log(reported.of_sets(moved)), np.zeros(len(mean))
        of_sigma_e[of_noise] = np.round((logs[:-1] - logs[-1]) / 1e-6, 6)
        gradients = np.vstack([of_sigma_e, self._slopes[-1:, None] == entries])
        return gradients[gradients.any(axis=1)]

    def draws(
        self, mean: Floats, guide: Guide, curves: Curves | None = None, pairs: int = PAIRS
    ) -> Floats:
        """The mean, followed by `pairs` of mirrored draws; shape (1 + 2 pairs, entries).

        The bands' levels decide how much structure no source resolves, which few random draws
        would get wrong. So the draws are given exactly the guide's covariance in those directions.
        Without `curves` they are Gaussian.
        """
        rng, drawn = Stream.GUIDE.rng(self.seed), ~self.latent.entries(Role.SCALE)
        entries = np.flatnonzero(self.latent.entries(Role.LEVEL | Role.STEPS))
        levels = guide.directions(1.0 * (entries[:, None] == np.arange(len(mean))), drawn)
        white = rng.normal(size=(len(mean), pairs)) * drawn[:, None]
        even = np.sqrt(pairs) * np.linalg.qr(rng.normal(size=(pairs, len(levels))))[0].T
        white += levels.T @ (even - levels @ white)
        white = np.stack([white, -white], axis=2).reshape(len(white), -1)
        if curves:
            # The scales are drawn along the curves alone.
            without_scales = orthonormal((curves.directions * drawn).T)
            white += (curves.directions - without_scales).T @ (without_scales @ white)
            white = curves.bend(white)
        return mean + np.vstack([0 * mean, guide.unwhiten(white).T])

    def _record(self, before: State, after: State) -> dict[str, float]:
        """How far each part moved: in its logarithm, and in posterior standard deviations."""
        old = self.data.watched(self.parameters(before.mean))
        draws = self.constrain(self.draws(after.mean, self.guide(after.precision)))[0]
        new, *drawn = (self.data.watched(draws.draw(index)) for index in range(1 + 2 * PAIRS))
        record = {"sigma_e": self.data.reported(draws.draw(slice(1, None)).noise).value}
        for part in PARTS:
            change, spread = new[part] - old[part], np.std([draw[part] for draw in drawn], axis=0)
            free = spread > 1e-9  # the model holds the others fixed
            record[f"step_{part}"] = _rms(change[free])
            record[f"shift_{part}"] = _rms(change[free] / spread[free])
        return record | {"step_variance": _rms(np.log(after.variance / before.variance))}


def _as_fields(frozen: FrozenPredictions) -> dict[str, Any]:
    """The predictions as fields of a `State`."""
    return dict(zip(("predicted", "variance", "log_sigma_e"), frozen, strict=True))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0
