"""The fit of the multiscale model: it maximises the ELBO of a Gaussian guide.

At the maximum the guide's precision is the expected curvature of the log density. So it is set
from the Fisher information and not learned, which would take thousands of updates. SVI moves the
mean. A step renews the precision, takes some updates, and judges the sources again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale import latent
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.guide import Guide, Ridge, ridge_of
from ppl_faraday.multiscale.information import information, sampled
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.predict import MultiscalePosterior
from ppl_faraday.multiscale.priors import FIRST_FALLING, LAW_SITES, LEVEL_SITES, first_guess
from ppl_faraday.multiscale.problem import FrozenPredictions, Parameters
from ppl_faraday.multiscale.start import carried
from ppl_faraday.settings.model import Stopping

#: The learning rates of a step's updates add up to this. However many updates share it, a step
#: covers most of the way to the maximum, so a small step means that the maximum is near.
_TRAVEL = 1.5
_FIRST_UPDATES = 4  # few, since a step doubles them once their noise shows

#: Pairs of mirrored draws that stand for the posterior in every prediction.
PAIRS = 8

#: How many pairs give the laws' intervals.
_MANY_PAIRS = 256

#: The first steps climb toward the mode, each by so many trials. They end once one moves no part
#: by this many standard deviations, or after so many steps.
_TRIALS, _NEAR, _MOST_CLIMBS = 3, 1.5, 8

#: At the mode the sky fields fit the noise, which they can do only through the smallest bands. So
#: a climb would inflate those. This much precision holds their slope until there are draws.
#: It also holds the amplitudes of an earlier fit, which are where the draws would take them.
_HELD = 1e3

_FIRST_JUDGINGS = 3  # each rests on the one before, and the first believes every source
_FACTOR_DRAWS = 6  # for the factors' curvature
_MEMORY = 1.5  # in the precision's running mean, a new step counts as this many earlier ones
_FIXED = 1e-9  # a posterior spread below this belongs to a parameter that the model holds
_FEWEST_AVERAGED = 3  # steps with draws: one to leave the mode, and two for the stopping rule

#: The most updates of SVI in one step.
MOST_UPDATES = 256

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
        updates: how many updates of SVI with draws the next step takes.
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
    def judged(self) -> FrozenPredictions:
        """What the likelihood holds."""
        return FrozenPredictions(self.predicted, self.variance, np.asarray(self.log_sigma_e))

    @property
    def averaged(self) -> int:
        """How many steps have used draws. Those before them climbed toward the mode."""
        return int(np.count_nonzero(self.history[:, HISTORY.index("updates")]))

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
    """The solver for one data set and model, which may start from an `earlier` fit."""

    def __init__(
        self, setting: FitData, seed: int, earlier: MultiscalePosterior | None = None
    ) -> None:
        self.setting, self.seed, self.model = setting, seed, setting.model
        with double_precision():
            self._on_device = jax.device_put(setting.problem)
            self.layout = latent.layout_of(self._on_device)
        self._guide: Guide | None = None
        self._slopes = np.flatnonzero(latent.marked(self.layout, ("steps_raw",)))[
            FIRST_FALLING - 1 :
        ]
        self._start = earlier and carried(earlier, setting, self.layout)
        self._held = np.isin(np.arange(len(latent.marked(self.layout, ()))), self._slopes)
        if self._start:
            self._held |= self._start.known & ~latent.marked(self.layout, LAW_SITES)

    def guide(self, precision: Floats) -> Guide:
        """The guide with that precision. The last one is kept, to spare its factorisation."""
        if self._guide is None or self._guide.precision is not precision:
            self._guide = Guide(self.layout, precision)
        return self._guide

    def parameters(self, z: Floats) -> Parameters:
        """The parameters at a latent vector."""
        return self.constrain(z[None]).draw(0)

    def constrain(self, z: Floats) -> Parameters:
        """The parameters at each row of `z`."""
        found = latent.constrain(self._on_device, self.layout, z)
        if self.model.noise == "paper":  # the untrusted rows are given the trusted rows' σ_e
            found.law.log_sigma_e[:] = found.law.log_sigma_e[:, :1]
        return found

    def first_state(self) -> State:
        """The earlier fit, or else amplitudes that follow the RMs' sizes."""
        if self._start:
            mean = self._start.mean
        else:
            mean = latent.vector(self.layout, first_guess(self.setting.problem))
        judged = self.setting.problem.judged
        for _ in range(_FIRST_JUDGINGS):
            judged = self.setting.judge(self.parameters(mean), judged)
        return State(
            mean=mean, precision=np.zeros((0, 0)), **_held(judged), move=0 * mean, updates=0
        )

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after each step, until it converges or reaches the step limit."""
        while not self.converged(state) and len(state.history) < self.model.stopping.max_steps:
            state = self.step(state)
            yield state

    def converged(self, state: State) -> bool:
        """Whether the last two steps met the stopping rule."""
        return state.averaged >= _FEWEST_AVERAGED and not state.unsettled(self.model.stopping)

    def ridge(self, mean: Floats, precision: Floats) -> Ridge:
        """How the posterior bends away from the guide."""
        guide, slope = self.guide(precision), self._slopes[-1:]
        direction = guide.directions(slope)
        direction *= np.sign(guide.offsets(direction)[slope])
        move = guide.offsets(direction)[:, 0]
        ends = self.constrain(np.array([mean - move / 2, mean + move / 2])).amplitudes.coefficients
        unresolved = logsumexp(
            2 * (self.setting.problem.mean_column @ ends)[:, FIRST_FALLING + 1 :], 1
        )
        by_laws = guide.whiten(move * latent.marked(self.layout, LAW_SITES))
        return ridge_of(
            direction[:, 0], by_laws, mean[slope[0]], move[slope[0]], np.diff(unresolved)[0]
        )

    def step(self, state: State) -> State:
        """Renew the guide's precision, move its mean by SVI, and judge the sources again."""
        rng, mean = Stream.STEPS.rng(self.seed, len(state.history)), state.mean
        before = self.guide(state.precision) if state.updates else None
        precision = self.curvature(mean, state.judged, before, rng)
        if earlier := state.averaged:
            precision += (state.precision - precision) * (earlier / (earlier + _MEMORY))
        if not state.updates:
            precision[self._held, self._held] += _HELD
        guide = self.guide(precision)
        with double_precision():
            problem = replace(self._on_device, judged=jax.device_put(state.judged))
        elbos = np.empty(state.updates or 1)
        if not state.updates:
            mean, elbos[0] = guide.climb(problem, mean, _TRIALS)
        for index, key in enumerate(rng.integers(2**32, size=(state.updates, 2), dtype=np.uint32)):
            mean, elbos[index] = guide.update(problem, mean, key, _TRAVEL / state.updates)
        if not len(elbos := elbos[np.isfinite(elbos)]):
            raise InputError("the fit's density overflowed. Look for absurd RMs or errors.")
        judged = _held(self.setting.judge(self.parameters(mean), state.judged))
        new = replace(state, mean=mean, precision=precision, move=mean - state.mean, **judged)
        elbo = np.median(elbos).round(2)  # NumPyro adds its terms in an order that varies
        record = self._record(state, new) | {"elbo": elbo, "updates": state.updates}
        history = np.vstack([state.history, [record[key] for key in HISTORY]])

        updates = state.updates
        if not updates:
            near = max(record[f"shift_{part}"] for part in PARTS) < _NEAR
            updates = _FIRST_UPDATES if near or len(history) >= _MOST_CLIMBS else 0
        elif state.averaged and new.move @ guide.precision @ state.move < 0:
            # The step undid the last: the draws' noise moves the mean, and needs more averaging.
            updates = min(2 * updates, MOST_UPDATES)
        return replace(new, history=history, updates=updates)

    def curvature(
        self, mean: Floats, judged: FrozenPredictions, guide: Guide | None, rng: np.random.Generator
    ) -> Floats:
        """The prior's precision plus the information, at a draw from the guide if there is one."""
        draws, data = mean[None], (self._on_device, self.layout)
        if guide:
            draws = mean + guide.offsets(rng.normal(size=(len(mean), _FACTOR_DRAWS)), laws=False).T
        problem = replace(self.setting.problem, judged=judged)
        known = information(
            problem, self.parameters(draws[0]), sampled(problem, rng, alone=not guide)
        )
        found = latent.carried_back(known, latent.jacobian(*data, mean), self.layout)
        found[np.diag_indices(len(mean))] += 1
        # A factor also scales the uncertainty of what it multiplies, which the mean does not show.
        at_mean = latent.factor_slopes(*data, mean)
        last = slice(len(mean) - len(at_mean), None)
        for draw in draws:
            change = sparse.csr_array(latent.factor_slopes(*data, draw) - at_mean)
            found[last, last] += change @ (change @ known).T / len(draws)
        return found

    def draws(self, state: State, pairs: int = PAIRS) -> Parameters:
        """The parameters at the guide's mean, and then at mirrored draws.

        The bands' levels decide how much structure no source resolves, which few random draws
        would get wrong. So these have exactly the guide's covariance in them.
        """
        guide, rng = self.guide(state.precision), Stream.GUIDE.rng(self.seed)
        levels = guide.directions(np.flatnonzero(latent.marked(self.layout, LEVEL_SITES)))
        white = rng.normal(size=(len(state.mean), pairs))
        even = np.sqrt(pairs) * np.linalg.qr(rng.normal(size=(pairs, levels.shape[1])))[0].T
        white += levels @ (even - levels.T @ white)
        white = np.stack([white, -white], axis=2).reshape(len(white), -1)
        offsets = guide.offsets(self.ridge(state.mean, state.precision).bend(white)).T
        return self.constrain(state.mean + np.vstack([0 * state.mean, offsets]))

    def laws(self, state: State) -> NoiseParameters:
        """Enough draws of the law for its intervals."""
        return self.draws(state, _MANY_PAIRS).draw(slice(1, None)).law

    def _record(self, before: State, after: State) -> dict[str, float]:
        """How far each part moved: in its logarithm, and in posterior standard deviations."""
        old, draws = self.setting.watched(self.parameters(before.mean)), self.draws(after)
        new, *drawn = (self.setting.watched(draws.draw(index)) for index in range(1 + 2 * PAIRS))
        record = {"sigma_e": self.setting.reported(draws.draw(slice(1, None)).law).value}
        for part in PARTS:
            change, spread = new[part] - old[part], np.std([draw[part] for draw in drawn], axis=0)
            free = spread > _FIXED
            record[f"step_{part}"] = _rms(change[free])
            record[f"shift_{part}"] = _rms(change[free] / spread[free])
        return record | {"step_variance": _rms(np.log(after.variance / before.variance))}


def _held(judged: FrozenPredictions) -> dict[str, Any]:
    return dict(zip(("predicted", "variance", "log_sigma_e"), judged, strict=True))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0
