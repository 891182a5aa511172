"""The one optimiser of the multiscale model, for fits and refits: variational inference.

The posterior of the latent vector z is approximated by a Gaussian. At the best one, the precision
is the expected curvature of the log density. So it is set from the Fisher information and not
learned, which would take thousands of updates. The mean follows the natural gradient of the ELBO.

That gradient is averaged over the amplitudes and offsets alone. The other sites have a curved
posterior with those, and a Gaussian that has to lie inside such a valley slides to one of its ends.
So they are taken at their mode: the noise, since σ_e² and the smallest bands' variance add up to
what the data see, and the scales, since they multiply other sites. `approximation` then follows the
valley.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ppl_faraday._stats import Stream
from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.errors import InputError
from ppl_faraday.kernels.jax_runtime import double_precision
from ppl_faraday.multiscale.inference.curvature import information
from ppl_faraday.multiscale.inference.start import carry_over, first_guess
from ppl_faraday.multiscale.inference.user_model import describe, latent_model
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.priors import Role
from ppl_faraday.multiscale.parts.problem import Moments, MultiscaleProblem, Parameters
from ppl_faraday.multiscale.results.dispersion import ReportedDispersion
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior
from ppl_faraday.resources import in_background, thread_count, thread_map
from ppl_faraday.settings.model import Stopping

#: The fewest and the most updates in a step.
FEWEST_UPDATES, MOST_UPDATES = 4, 256

#: No update moves an entry of z by more than this, in widths of its prior.
_TRUST_RADIUS = 0.7

#: The `effort` of each estimate of the Fisher information.
_EFFORT = 1000

#: A step is near the optimum if it moves no part by more than so many standard deviations.
_NEAR = 1

#: With fewer rows than the first, no approximation holds, and a Markov chain is cheap. From the
#: second on, a gradient is dear and the posterior nearer to Gaussian.
_FEW_ROWS, _MANY_ROWS = 200, 10_000

#: Between those, a slow drift along a valley shows in the sum of so many steps.
_DRIFT_STEPS = 4

#: What the stopping rule watches, and what a warning calls it.
PARTS = {
    "spectrum": "the bands' levels",
    "amplitude": "the amplitude over the sky",
    "sigma_e": "sigma_e",
    "noise": "the catalogues' noise",
    "offsets": "the offsets and the mean",
}

#: After each step: σ_e; the rms change of the log of each part and of the predicted variances;
#: each part's change in posterior standard deviations, in this step and in the last `_DRIFT_STEPS`
#: together; the ELBO; and the number of updates.
HISTORY = (
    "sigma_e",
    *(f"step_{part}" for part in (*PARTS, "variance")),
    *(f"shift_{part}" for part in PARTS),
    *(f"drift_{part}" for part in PARTS),
    "elbo",
    "updates",
)


class Gaussian:
    """A Gaussian of mean zero over z, with the precision L Lᵀ.

    Attributes:
        root: L, the lower Cholesky factor.
    """

    def __init__(self, precision: Floats) -> None:
        self.precision = precision
        self.root = cholesky(precision.T, lower=True, check_finite=False)
        self._known_columns: dict[int, Floats] = {}

    def offsets(self, white: Floats) -> Floats:
        """The draws L⁻ᵀ w, from standard normal rows w; shape (draws, entries).

        If the last entries of w are zero, a draw is one given that those of z are zero.
        """
        return solve_triangular(self.root, white.T, "T", lower=True, check_finite=False).T

    def covariance_times(self, values: Floats) -> Floats:
        """The covariance times a vector or a matrix."""
        return cho_solve((self.root, True), values, check_finite=False)

    def columns_given(self, entries: Ints, held: Mask) -> Floats:
        """Some columns of the covariance, given the last entries of z, which are `held`."""
        chosen = np.arange(len(self.root))[:, None] == entries
        return self.offsets(self.by_white(chosen).T * ~held).T

    def by_white(self, gradient: Floats) -> Floats:
        """The gradient L⁻¹ g by the w of `offsets`, from the gradient g by z."""
        return solve_triangular(self.root, gradient, lower=True, check_finite=False)

    def _columns(self, entries: Ints) -> Floats:
        """Some columns of the covariance. They are kept, since a step asks for much the same."""
        new = np.setdiff1d(entries, list(self._known_columns))
        solved = self.covariance_times(np.arange(len(self.root))[:, None] == new)
        self._known_columns.update(zip(new.tolist(), solved.T, strict=True))
        return np.column_stack([self._known_columns[entry] for entry in entries.tolist()])

    def within(self, radius: Floats, move: Floats) -> Floats:
        """The nearest move, in this Gaussian's metric, that keeps each entry within its `radius`.

        The entries A that leave it are put on its edge, and the others make up for them, as in
        conditioning: move − Σ_·A Σ_AA⁻¹ excess. That can push other entries out, so it is done
        three times, and whatever is left is scaled back.
        """
        on_edge, limited = np.zeros(len(move), bool), move
        for _ in range(3):
            beyond = np.abs(limited) > 1.05 * radius
            if not beyond.any():
                return limited
            on_edge |= beyond
            columns = self._columns(np.flatnonzero(on_edge))
            excess = move[on_edge] - np.sign(limited[on_edge]) * radius[on_edge]
            limited = move - columns @ np.linalg.solve(columns[on_edge], excess)
        return limited / max(1, np.abs(limited / radius).max())


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        means: the Gaussian's mean after each of the last steps; shape (steps, entries).
        move: the last step's change of it.
        precision: the Gaussian's, which is a running mean of `curvature_at_a_draw`.
        centre: the z whose scales it holds for, at which the last step began.
        predicted, variance: the problem's frozen predictions.
        updates: how many the next step takes.
        momentum: the share of the last move by which the next step starts further on.
        history: one row for each step, with the columns of `HISTORY`.
    """

    means: Floats
    move: Floats
    precision: Floats
    centre: Floats
    predicted: Floats
    variance: Floats
    updates: int = FEWEST_UPDATES
    momentum: float = 0.0
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))

    @property
    def mean(self) -> Floats:
        """The Gaussian's present mean."""
        return self.means[-1]

    @property
    def frozen(self) -> Moments:
        """What the likelihood holds fixed."""
        return Moments(self.predicted, self.variance)

    @property
    def last_shift(self) -> float:
        """The most standard deviations by which the last step moved any part."""
        return max(self.history[-1, HISTORY.index(f"shift_{part}")] for part in PARTS)

    def unsettled(self, rule: Stopping) -> dict[str, float]:
        """The parts that are still moving too far, and by how many standard deviations.

        Each of the last two steps must be small, and so must the drift. Along a flat valley, many
        small steps can add up to a large change of σ_e.
        """
        steps = [dict(zip(HISTORY, row, strict=True)) for row in self.history[-2:]]
        moves = [(step, "shift") for step in steps] + [(step, "drift") for step in steps[-1:]]
        return {
            name: step[f"{kind}_{part}"]
            for step, kind in moves
            for part, name in PARTS.items()
            if not (step[f"{kind}_{part}"] < rule.shift or step[f"step_{part}"] < rule.learned)
        }


class Optimiser:
    """The solver for one data set and model.

    Args:
        earlier: a fit to start from.
        function: a user's NumPyro function, in place of `multiscale_model`.

    Attributes:
        latent: the NumPyro model, as a function of the latent vector z.
        is_tiny, is_large: whether the fit has under `_FEW_ROWS`, and `_MANY_ROWS` or more.
        description: the name and fingerprint of a user's function, or None.
    """

    def __init__(
        self,
        data: FitData,
        seed: int,
        earlier: MultiscalePosterior | None = None,
        function: Callable[..., Any] | None = None,
    ) -> None:
        self.data, self.seed, self.earlier = data, seed, earlier
        half = np.int32(max(1, thread_count() // 2))  # since two gradients are worked out at once
        with double_precision():
            self._on_device = jax.device_put(replace(data.problem, threads=half))
        self.latent = latent_model(function, self._on_device)
        self.is_tiny = len(data.rows.rm) < _FEW_ROWS
        self.is_large = len(data.rows.rm) >= _MANY_ROWS
        self._latest: Gaussian | None = None
        self.description = function and describe(function, self.latent, self._on_device)

    def constrain(self, z: Floats) -> tuple[Parameters, dict[str, Floats]]:
        """The parameters, and a user's added sites, at each row of `z`."""
        return self.latent.constrain(self._on_device, z)

    def parameters(self, z: Floats) -> Parameters:
        """The parameters at one latent vector."""
        own_mean = self.own_mean(z, self.data.rows.vectors) if self.latent.has_mean else None
        return self.constrain(z[None])[0].draw(0)._replace(own_mean=own_mean)

    def own_mean(self, z: Floats, vectors: Floats) -> Floats:
        """The mean of a user's function at some unit vectors."""
        return self.latent.own_mean(self._on_device, z, vectors)

    def mean_slopes(self, z: Floats) -> tuple[Ints, Floats]:
        """The entries of z that move that mean, and its slopes by them; (sources, entries)."""
        latent, vectors = self.latent, self.data.rows.vectors
        if not latent.has_mean:
            return np.zeros(0, int), np.zeros((len(vectors), 0))
        own = [site for site in latent.sites if not site.name.endswith("_raw")]
        entries = np.flatnonzero(latent.join({site.name: np.ones(site.shape) for site in own}))
        central, step = self.own_mean(z, vectors), 1e-6
        nudged = [self.own_mean(z + step * (np.arange(len(z)) == x), vectors) for x in entries]
        slopes = (np.reshape(nudged, (len(entries), len(vectors))) - central).T / step
        return entries[slopes.any(axis=0)], slopes[:, slopes.any(axis=0)]

    def scale_slopes(self, z: Floats, entry: int) -> Floats:
        """How each entry's log scale grows with one `entry` of z; shape (entries of z,)."""
        return self.latent.scale_change(self._on_device, z, z + (np.arange(len(z)) == entry))

    def problem(self, frozen: Moments) -> MultiscaleProblem:
        """The argument of the model with these frozen predictions, as JAX's arrays."""
        with double_precision():
            return replace(self._on_device, frozen=jax.device_put(frozen))

    def gaussian(self, precision: Floats) -> Gaussian:
        """The Gaussian of a precision. A step begins with the last one's, so that is kept."""
        if self._latest is None or self._latest.precision is not precision:
            self._latest = Gaussian(precision)
        return self._latest

    def first_state(self) -> State:
        """The earlier fit as far as it goes, and else amplitudes that follow the RMs' sizes."""
        in_background(partial(self.latent.compile, self._on_device))
        sites = first_guess(self.data.problem)
        if self.earlier:
            sites |= carry_over(self.earlier, self.data, self.latent)
        mean = self.latent.join(sites)
        frozen = self.data.first_predictions(self.parameters(mean))
        return State(
            means=mean[None],
            move=np.zeros_like(mean),
            precision=self.curvature(mean, frozen, Stream.STEPS.rng(self.seed)),
            centre=mean,
            predicted=frozen.mean,
            variance=frozen.variance,
        )

    def iterate(self, state: State) -> Iterator[State]:
        """Yield the state after each step, until it converges or reaches the step limit."""
        limit = self.data.model.stopping.max_steps
        while not self.converged(state) and len(state.history) < limit:
            state = self.step(state)
            yield state

    def converged(self, state: State) -> bool:
        """Whether the last steps met the stopping rule."""
        return len(state.history) >= 2 and not state.unsettled(self.data.model.stopping)

    def step(self, state: State) -> State:
        """Renew the precision, move the mean, and renew the frozen predictions."""
        rng = Stream.STEPS.rng(self.seed, len(state.history))
        push = state.momentum * state.move
        push /= max(1, np.abs(push).max())
        start = self.latent.moved(self._on_device, state.mean, push, state.mean)
        precision = self._renewed_precision(start, state, rng)
        gaussian = self.gaussian(precision)
        mean, elbo = self._updated(start, state, gaussian, rng)
        predicted, variance = self.data.likelihood(self.parameters(mean), state.frozen).predicted
        move = mean - state.mean

        record = self._changes(state.means, mean, gaussian)
        record["step_variance"] = _rms(np.log(variance / state.variance))
        record |= {"elbo": elbo, "updates": state.updates}
        shift = max(record[f"shift_{part}"] for part in PARTS)
        near = shift < _NEAR

        # Near the optimum, the mean and the covariance each move the other, so that plain steps
        # creep as those of EM do. Momentum cures that, until it overshoots. If a step undoes the
        # last even without it, the noise of the draws is what moves the mean, and needs averaging.
        undone = move @ precision @ state.move < 0
        matters = shift > self.data.model.stopping.shift / 2
        is_noisy = near and undone and matters and not state.momentum
        remembered = 1 if self.is_tiny or self.is_large else _DRIFT_STEPS
        return State(
            means=np.vstack([state.means, mean])[-remembered:],
            move=move,
            precision=precision,
            centre=start,
            predicted=predicted,
            variance=variance,
            updates=min(2 * state.updates, MOST_UPDATES) if is_noisy else state.updates,
            momentum=0.6 if near and not undone else 0.0,
            history=np.vstack([state.history, [record[key] for key in HISTORY]]),
        )

    def _renewed_precision(self, start: Floats, state: State, rng: np.random.Generator) -> Floats:
        """The running mean of the curvature, or the old one in every other step near the optimum.

        A single estimate is too low in some directions, so that the mean of a large fit would swing
        to and fro. Only a large fit skips steps, since there an estimate is dear.
        """
        steps = len(state.history)
        old = self._rescaled(state.precision, state.centre, start)
        if self.is_large and steps % 2 == 1 and state.last_shift < _NEAR:
            return old
        precision = self.curvature_at_a_draw(start, state.precision, state.frozen, rng)
        if steps > 0:
            precision += old
            precision /= 2
        return precision

    def _rescaled(self, precision: Floats, before: Floats, after: Floats) -> Floats:
        """A precision P under the scales of the z `after`, from that under those `before`.

        The rows see an entry times its scale. So if the scales grow by the diagonal matrix D, the
        rows' part P − I becomes D (P − I) D. Without this, the draws under a growing scale would be
        too wide, and would hold it back.
        """
        ratio = np.exp(self.latent.scale_change(self._on_device, before, after))
        rescaled = precision * ratio
        rescaled *= ratio[:, None]
        rescaled[np.diag_indices(len(ratio))] += 1 - ratio**2
        return rescaled

    def _updated(
        self, mean: Floats, state: State, gaussian: Gaussian, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """The mean after a step's updates, and the median ELBO up to a constant.

        Each update is a share of Newton's step, and the shares add up to 1.5. So a step covers most
        of the way to the maximum, and a small step means that the maximum is near.
        """
        problem, densities, start = self.problem(state.frozen), [], mean
        stride = self.latent.strides / state.updates
        for offset in self.amplitude_offsets(gaussian, state.updates, rng):
            density, gradient = self.averaged(problem, mean, mirrored(offset[None]))
            if np.isfinite(density) and np.isfinite(gradient).all():
                move = 1.5 / state.updates * gaussian.covariance_times(gradient)
                move = gaussian.within(stride, move)  # first, since what they scale follows them
                move = gaussian.within(np.minimum(_TRUST_RADIUS, stride), move)
                mean = self.latent.moved(problem, mean, move, start)
                densities.append(density)
        if not densities:
            suspects = ", or a term of numpyro_model that is not finite" * bool(self.description)
            raise InputError(
                f"the fit's density overflowed, so there is no result. Look for absurd RMs or "
                f"errors{suspects}."
            )
        entropy = -np.log(gaussian.root.diagonal()[self.latent.entries(Role.AMPLITUDE)]).sum()
        return mean, round(np.median(densities) + entropy, 2)

    def amplitude_offsets(self, gaussian: Gaussian, count: int, rng: np.random.Generator) -> Floats:
        """Draws of the amplitudes' sites given all others; shape (count, entries of z)."""
        white = rng.normal(size=(count, self.latent.size))
        return gaussian.offsets(white * self.latent.entries(Role.AMPLITUDE))

    def averaged(self, problem: Any, centre: Floats, offsets: Floats) -> tuple[float, Floats]:
        """The log density and its gradient, averaged over the centre plus each row of `offsets`."""
        points = centre + offsets
        results = thread_map(partial(self.latent.log_density, problem), points)
        densities, gradients = zip(*results, strict=True)
        with np.errstate(invalid="ignore"):
            return float(np.mean(densities)), np.mean(gradients, axis=0)

    def curvature_at_a_draw(
        self, z: Floats, precision: Floats, frozen: Moments, rng: np.random.Generator
    ) -> Floats:
        """The `curvature` at a draw from the Gaussian with the mean z and this `precision`.

        That at the mean would not do. A weak band shows none there, so its draws would be too wide,
        and those that the data rule out would push it ever weaker.
        """
        offsets = self.amplitude_offsets(self.gaussian(precision), 4, rng)
        return self.curvature(z, frozen, rng, offsets)

    def curvature(
        self, z: Floats, frozen: Moments, rng: np.random.Generator, offsets: Any = ()
    ) -> Floats:
        """Jᵀ F J + H, of shape (entries of z, entries of z).

        F is the rows' Fisher information on the parameters, J the parameters' Jacobian by z, and H
        the curvature of all the other terms.

        A scale also multiplies the uncertainty of what it scales, which J at z does not show. So
        its block gains the mean of ΔJᵀ F ΔJ over the draws, where ΔJ is the change in J.

        Args:
            offsets: those of some draws from z. F is taken at the first, or without any at z.
        """
        latent, on_device = self.latent, self._on_device
        problem = replace(self.data.problem, frozen=frozen)
        draw = z + offsets[0] if len(offsets) else z
        entries, slopes = self.mean_slopes(z)
        fisher = information(problem, self.parameters(draw), _EFFORT, rng, slopes)
        of_the_mean = sparse.eye_array(len(z), format="csr")[entries]
        transposed = sparse.vstack([latent.jacobian(on_device, z), of_the_mean]).T.tocsr()
        total = transposed @ np.ascontiguousarray((transposed @ fisher).T)
        latent.add_prior_curvature(on_device, z, total)

        scales = latent.entries(Role.SCALE)
        if scales.any():
            moves = np.flatnonzero(scales)[:, None] == np.arange(len(z))
            central = latent.slopes(on_device, z, moves)
            for offset in offsets:
                change = sparse.csr_array(latent.slopes(on_device, z + offset, moves) - central)
                change.resize(change.shape[0], len(fisher))
                total[np.ix_(scales, scales)] += change @ (change @ fisher).T / len(offsets)
        return total

    def _changes(self, before: Floats, after: Floats, gaussian: Gaussian) -> dict[str, float]:
        """How far each part has moved, as in `HISTORY`, since the means `before` this one."""
        white = Stream.GUIDE.rng(self.seed).normal(size=(14, len(after)))
        offsets = gaussian.offsets(white * ~self.latent.entries(Role.SCALE))
        z = np.vstack([before[[0, -1]], after, after + mirrored(offsets)])
        sets = self.constrain(z)[0]
        log_amplitude = self.data.typical.log_amplitudes(sets.amplitudes).transpose(2, 0, 1)
        table = sets.noise.table()[:, :-1]  # without the catalogue that is not in the fit
        logs = {
            "spectrum": log_amplitude.mean(axis=1),
            "amplitude": log_amplitude,
            "sigma_e": table[..., 0],
            "noise": table[..., 1:],
            "offsets": np.hstack([sets.offsets, z[:, self.mean_slopes(after)[0]]]),
        }
        draws = sets.draw(slice(3, None)).noise
        record = {"sigma_e": ReportedDispersion.of(self.data.rows, draws).value}
        for part, values in logs.items():
            drift, change = values[2] - values[:2]
            spread = values[3:].std(axis=0)
            free = spread > 1e-9  # the model holds the others fixed
            record[f"step_{part}"] = _rms(change[free])
            record[f"shift_{part}"] = _rms(change[free] / spread[free])
            record[f"drift_{part}"] = _rms(drift[free] / spread[free])
        return record


def mirrored(offsets: Floats) -> Floats:
    """The rows and their mirror images. In an average over those, most of the noise cancels."""
    return np.vstack([offsets, -offsets])


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0
