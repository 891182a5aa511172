"""The iteration that estimates the spectrum, the amplitude, σ_e and each row's variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference import paper, scoring
from ppl_faraday.inference.dispersion import GAUSSIAN, Curve, student_scales
from ppl_faraday.inference.eta_e import PaperDensity
from ppl_faraday.inference.extrapolation import extrapolate
from ppl_faraday.inference.mixture import FIRST_INFLATION, INFLATION, Catalogues, Mixture
from ppl_faraday.inference.sky_amplitude import FIRST_PRIOR, SkyAmplitude, first_sky, sky_map
from ppl_faraday.inference.state import Rows, State
from ppl_faraday.inference.statistics import Statistics
from ppl_faraday.inference.wiener import Solution, WienerFilter
from ppl_faraday.models.settings import Model
from ppl_faraday.sky.pixels import rings
from ppl_faraday.sky.profile import first_profile
from ppl_faraday.sky.spectrum import field_variance, power_law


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

    def first_state(self) -> State:
        """The paper's starting point: a power law, the data's rms, and every η at 1."""
        rows, priors, nside = self.rows, self.priors, self.model.nside
        variance = priors.sip_unit(rows.error)
        pixels = rows.sightlines.row_pixels
        state = State(
            cl=power_law(self.model.lmax, priors.cl_amplitude, priors.cl_slope),
            profile=first_profile(nside, pixels, rows.rm, variance, priors.profile_fwhm),
            sigma_e=priors.sigma_e,
            variance=variance,
        )
        if self.sky:
            state = replace(state, sky=first_sky(nside), sky_prior=FIRST_PRIOR)
        if self.learned:
            count = len(rows.names)
            inflation = np.tile(FIRST_INFLATION, (count, 1))
            cl = state.cl / field_variance(state.cl)
            state = replace(state, cl=cl, error_scale=np.ones(count), inflation=inflation)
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

    def mixture(self, state: State, wiener: WienerFilter, mean: Solution) -> Mixture:
        """Each row's possible variances, weighed by its leave-one-out residual."""
        rows = self.rows
        residual, predicted = wiener.leave_one_out(rows.rm, mean)
        if self.learned:
            scale = np.where(rows.vip, 1, state.error_scale[rows.group])
            noise = (scale * rows.error) ** 2 + state.subpixel * wiener.row_amplitude**2
            noise = noise + np.outer(INFLATION - 1, self.priors.sip_unit(rows.error))
            weights = np.where(
                rows.vip, (INFLATION == 1)[:, None], state.inflation.T[:, rows.group]
            )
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

    def step(self, state: State) -> State:
        """Solve once with the state's parameters, and update them all."""
        wiener = self.filter(state)
        statistics = Statistics.solve(wiener, self.rows.rm, self.seed, state.starts)
        new = replace(state, sigma_e=self._update_sigma_e(state, statistics))
        new = (self._learned_step if self.learned else self._paper_step)(new, statistics)
        if self.sky:
            mixture = self.mixture(state, wiener, statistics.mean)
            subpixel = state.subpixel * wiener.row_amplitude**2
            measured = self.sky.measure(state.sky, mixture, subpixel)
            sky, sky_prior = self.sky.update(state.sky, state.sky_prior, *measured)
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
        return extrapolate(state, new) if self.learned and not self.converged(new) else new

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
        trusted = rows.error**2 + state.sigma_e**2
        if self.student:
            trusted = self.mixture(state, wiener, statistics.mean).variance
        return replace(
            state,
            cl=paper.update_spectrum(state.cl, statistics.power, statistics.resolved, priors),
            profile=paper.update_profile(state.profile, statistics, priors),
            variance=np.where(rows.vip, trusted, eta * priors.sip_unit(rows.error)),
        )

    def _learned_step(self, state: State, statistics: Statistics) -> State:
        rows, wiener, sip = self.rows, statistics.wiener, ~self.rows.vip
        catalogues = Catalogues(rows.group[sip], len(rows.names), self.priors)
        mixture = self.mixture(state, wiener, statistics.mean)
        cl, subpixel = scoring.score_spectrum(statistics, mixture, state.subpixel, self.priors)
        profile = scoring.score_profile(state.profile, statistics, mixture)
        inflation = catalogues.update_inflation(state.inflation, mixture.likelihood[:, sip])
        state = replace(state, inflation=inflation)
        mixture = self.mixture(state, wiener, statistics.mean)
        scale = catalogues.update_error_scale(
            state.error_scale,
            rows.error[sip],
            mixture.score[sip],
            mixture.square_precision[sip] / 2,
        )
        state = replace(state, error_scale=scale, subpixel=subpixel)
        variance = self.mixture(state, wiener, statistics.mean).variance
        variance = variance**0.7 * state.variance**0.3
        # Only the product of spectrum and profile matters; give s a variance of 1.
        norm = field_variance(cl)
        return replace(
            state,
            cl=cl / norm,
            subpixel=subpixel / norm,
            profile=profile * np.sqrt(norm),
            variance=variance,
        )
