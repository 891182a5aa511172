"""The iteration that estimates the spectrum, the amplitude, σ_e and each row's variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference import paper
from ppl_faraday.inference.dispersion import GAUSSIAN, Curve, student_scales
from ppl_faraday.inference.eta_e import PaperDensity
from ppl_faraday.inference.mixture import FIRST_INFLATION, INFLATION, Mixture, update_inflation
from ppl_faraday.inference.momentum import carry_on
from ppl_faraday.inference.scoring import Scoring
from ppl_faraday.inference.sky_amplitude import FIRST_PRIOR, SkyAmplitude, first_sky, sky_map
from ppl_faraday.inference.state import Rows, State
from ppl_faraday.inference.statistics import Statistics
from ppl_faraday.inference.wiener import Solution, WienerFilter
from ppl_faraday.models.settings import Model
from ppl_faraday.sky.pixels import rings
from ppl_faraday.sky.profile import first_profile
from ppl_faraday.sky.spectrum import field_variance, power_law

# Where data are scarce the paper's profile update runs away, to zero or without bound. It is
# kept within this factor of the data's robust rms, which the paper-era catalogues stay inside.
_PROFILE_RANGE = 4


class EmpiricalBayes:
    """The solver for one data set and model."""

    def __init__(self, rows: Rows, model: Model, seed: int) -> None:
        self.rows, self.model, self.priors, self.seed = rows, model, model.priors, seed
        self.learned = model.noise == "learned"
        self.student = model.extragalactic == "student"
        self.scales = student_scales(self.priors.student_dof) if self.student else GAUSSIAN
        self.sky = SkyAmplitude(rows.sightlines) if model.amplitude == "sky" else None
        papers = rows.vip.any() and not (self.learned or self.student)
        self.density = PaperDensity(rows, self.priors, seed) if papers else None
        self._data_rms = self._first_profile(robust=True)

    def _first_profile(self, *, robust: bool) -> Floats:
        rows, priors = self.rows, self.priors
        data = rows.sightlines.row_pixels, rows.rm, priors.sip_unit(rows.error)
        return first_profile(self.model.nside, *data, priors.profile_fwhm, robust=robust)

    def first_state(self) -> State:
        """The paper's starting point: a power law, the data's rms, and every η at 1."""
        rows, priors, nside = self.rows, self.priors, self.model.nside
        state = State(
            cl=power_law(self.model.lmax, priors.cl_amplitude, priors.cl_slope),
            profile=self._data_rms if self.learned else self._first_profile(robust=False),
            sigma_e=priors.sigma_e,
            variance=priors.sip_unit(rows.error),
        )
        if self.sky:
            state = replace(state, sky=first_sky(nside), sky_prior=FIRST_PRIOR)
        if self.learned:
            count = len(rows.names)
            inflation = np.tile(FIRST_INFLATION, (count, 1))
            cl = state.cl / field_variance(state.cl)
            state = replace(
                state,
                cl=cl,
                error_scale=np.ones(count),
                error_floor=np.zeros(count),
                inflation=inflation,
            )
        return state

    def iterate(self, state: State | None = None) -> Iterator[State]:
        """Yield the state after each step, until it converges or reaches the step limit."""
        state = state or self.first_state()
        while not self.converged(state) and len(state.history) < self.model.stopping.max_steps:
            state = self.step(state)
            yield state

    def converged(self, state: State) -> bool:
        """Whether the last step met the stopping rule."""
        rule = self.model.stopping
        limits = [rule.spectrum, rule.amplitude, rule.sigma_e, np.inf]
        if len(state.history) < 3:
            return False
        return bool(np.all(state.history[-1, 1:] < (rule.learned if self.learned else limits)))

    def amplitude(self, state: State) -> Floats:
        """The map that multiplies s."""
        profile = rings(self.model.nside).to_map(state.profile)
        return profile * np.exp(sky_map(state.sky, self.model.nside)) if self.sky else profile

    def filter(self, state: State) -> WienerFilter:
        """The Gaussian posterior of s that the state defines."""
        return WienerFilter(self.rows.sightlines, state.cl, self.amplitude(state), state.variance)

    def mixture(
        self, state: State, wiener: WienerFilter, mean: Solution, *, trust: bool = True
    ) -> Mixture:
        """Each row's possible variances, weighed by its leave-one-out residual.

        Without `trust`, any row may be an outlier, whatever the model.
        """
        rows = self.rows
        residual, predicted = wiener.leave_one_out(rows.rm, mean)
        noise: Floats
        weights: Floats
        if self.learned:
            noise = (state.error_scale[rows.group] * rows.error) ** 2
            noise += state.error_floor[rows.group] * self.priors.sigma_e**2
            noise = np.where(rows.vip, rows.error**2, noise)
            noise += state.subpixel * wiener.row_amplitude**2
            noise = noise + np.outer(INFLATION - 1, self.priors.sip_unit(rows.error))
            weights = np.where(
                rows.vip & trust, (INFLATION == 1)[:, None], state.inflation.T[:, rows.group]
            )
        elif not trust:  # η_i has adapted to the residual, so it cannot judge it
            noise = rows.error**2 + np.outer(INFLATION - 1, self.priors.sip_unit(rows.error))
            weights = np.broadcast_to(FIRST_INFLATION[:, None], noise.shape)
        else:
            sip = np.maximum(state.variance - state.sigma_e**2, 0)
            noise = np.where(rows.vip, rows.error**2, sip)[None]
            weights = np.ones_like(noise)
        factors, chances = self.scales
        return Mixture(residual, predicted, factors * state.sigma_e**2, chances, noise, weights)

    def dispersion(self, state: State, wiener: WienerFilter, mean: Solution) -> Curve:
        """The likelihood of σ_e near the state's value. There must be VIP rows."""
        rows = self.rows
        if self.density:
            cutoff = self.priors.eta_cutoff(rows.error, state.sigma_e)
            return self.density.curve(state.cl, wiener.amplitude, state.sigma_e, cutoff)
        residual, predicted = wiener.leave_one_out(rows.rm, mean)
        other = predicted + rows.error**2 + state.subpixel * wiener.row_amplitude**2
        return Curve(residual[rows.vip], other[rows.vip], self.priors, self.scales)

    def measure_sky(
        self, state: State, wiener: WienerFilter, mean: Solution
    ) -> tuple[Floats, Floats]:
        """Each row's measurement of the log amplitude, and its information.

        No row is trusted here. Otherwise a few large φ_e raise the amplitude around them,
        and the Galaxy takes over the scatter that belongs to σ_e.
        """
        assert self.sky
        return self.sky.measure(state, wiener, self.mixture(state, wiener, mean, trust=False))

    def step(self, state: State) -> State:
        """Solve once with the state's parameters, and update them all."""
        wiener = self.filter(state)
        # Near the fixed point, the solves' own error must not pass for a step.
        close = self.learned and len(state.history) and state.history[-1, 1:3].max() < 0.01
        tolerance = 0.005 if close else 0.02
        statistics = Statistics.solve(wiener, self.rows.rm, self.seed, state.starts, tolerance)
        new = replace(state, sigma_e=self._update_sigma_e(state, statistics))
        new = (self._learned_step if self.learned else self._paper_step)(new, statistics)
        if self.sky:
            measured = self.measure_sky(state, wiener, statistics.mean)
            sky, sky_prior = self.sky.update(state.sky, state.sky_prior, *measured)
            if not self.learned:  # η_i answers every change of amplitude, and they would swing
                sky = (sky + state.sky) / 2
            new = replace(new, sky=sky, sky_prior=sky_prior)
        amplitude = self.amplitude(new)[self.rows.sightlines.row_pixels]
        ratios = (
            new.cl / state.cl,
            amplitude / wiener.row_amplitude,
            new.sigma_e / state.sigma_e,
            new.variance / state.variance,
        )
        sizes = [np.sqrt(np.mean(np.log(ratio) ** 2)) for ratio in ratios]
        history = np.vstack([state.history, [new.sigma_e, *sizes]])
        new = replace(new, starts=statistics.weights, history=history)
        return carry_on(state, new) if self.learned and not self.converged(new) else new

    def _update_sigma_e(self, state: State, statistics: Statistics) -> float:
        if not self.rows.vip.any():
            return state.sigma_e
        if self.density:
            return self.density.maximise(state.cl, statistics.wiener.amplitude, state.sigma_e)
        curve = self.dispersion(state, statistics.wiener, statistics.mean)
        return float(np.exp(curve.peak(2 * np.log(state.sigma_e), reach=1) / 2))

    def _paper_step(self, state: State, statistics: Statistics) -> State:
        rows, priors, wiener = self.rows, self.priors, statistics.wiener
        mean_square = wiener.residual(rows.rm, statistics.mean) ** 2 + wiener.row_variance
        eta = paper.update_eta(mean_square, rows.error, state.sigma_e, priors)
        profile = paper.update_profile(state.profile, statistics, priors)
        trusted = rows.error**2 + state.sigma_e**2
        if self.student:
            trusted = self.mixture(state, wiener, statistics.mean).variance
        return replace(
            state,
            cl=paper.update_spectrum(state.cl, statistics.power, statistics.resolved, priors),
            profile=np.clip(
                profile, self._data_rms / _PROFILE_RANGE, self._data_rms * _PROFILE_RANGE
            ),
            variance=np.where(rows.vip, trusted, eta * priors.sip_unit(rows.error)),
        )

    def _learned_step(self, state: State, statistics: Statistics) -> State:
        rows, sip = self.rows, ~self.rows.vip
        mixture = self.mixture(state, statistics.wiener, statistics.mean)
        inflation = update_inflation(
            state.inflation, mixture.likelihood[:, sip], rows.group[sip], self.priors.pooling_rows
        )
        new = replace(state, inflation=inflation)
        # The gradients assume the variances of the solve, which at first are not the mixture's.
        if len(state.history):
            new = Scoring(new, rows, statistics, mixture, self.priors).step()
        variance = self.mixture(new, statistics.wiener, statistics.mean).variance
        pull = np.log(mixture.variance / state.variance)
        rate = np.ones(len(pull))
        if len(state.history):
            # Neighbours that disagree would take turns as the outlier, so slow any row that
            # swings back.
            swung = (pull * state.pull < 0) & (np.abs(pull) > 0.01)
            rate = np.clip(state.rate * np.where(swung, 0.5, 1.2), 0.02, 0.8)
        return replace(new, variance=variance * np.exp((rate - 1) * pull), pull=pull, rate=rate)
