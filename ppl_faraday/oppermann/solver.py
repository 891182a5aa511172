"""The paper's empirical-Bayes iteration, which estimates C_l, the profile, σ_e and the η_i.

The paper replaces the integrals over those parameters by point estimates (equations 31 to 35).
A step solves for the Gaussian posterior of s at the current estimates, and then updates each of
them from that posterior (appendix B).

The iteration is stopped once its steps are small, and is not run to its fixed point, where the
spectrum has lost its small scales.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.fitting.dispersion import DispersionLikelihood
from ppl_faraday.oppermann import updates
from ppl_faraday.oppermann.eta_e import PaperDensity
from ppl_faraday.oppermann.sightlines import Rows
from ppl_faraday.oppermann.updates import Statistics, first_profile
from ppl_faraday.oppermann.wiener import Solution, WienerFilter
from ppl_faraday.settings.model import Model
from ppl_faraday.settings.priors import Priors
from ppl_faraday.sphere.harmonics import power_law
from ppl_faraday.sphere.pixels import rings

# Where data are scarce the paper's profile update runs away, to zero or without bound. It is
# kept within this factor of the data's robust rms, which the paper-era catalogues stay inside.
_PROFILE_RANGE = 4

_TOLERANCE = 0.02  # of a step's solves
_FEWEST_STEPS = 3  # the first steps can be small while the η_i are still on their way

#: σ_e after a step, and the size of that step in each part of the model.
HISTORY = ("sigma_e", "step_spectrum", "step_amplitude", "step_sigma_e", "step_variance")


class Earlier(NamedTuple):
    """A fit to start from: its parameters, and each row's mean square about its map."""

    cl: Floats
    profile: Floats
    sigma_e: float
    mean_square: Floats


@dataclass(frozen=True, kw_only=True)
class State:
    """All that the next step depends on, so that a saved state resumes exactly.

    Attributes:
        cl: the spectrum of s, from l = 0.
        profile: the amplitude on each ring, in rad/m².
        sigma_e: the extragalactic dispersion.
        variance: each row's variance about the map: noise and φ_e.
        starts: the last solves' weights, which start the next ones.
        history: one row per step, with the columns of `HISTORY`.
    """

    cl: Floats
    profile: Floats
    sigma_e: float
    variance: Floats
    starts: Floats = field(default_factory=lambda: np.zeros(0))
    history: Floats = field(default_factory=lambda: np.zeros((0, len(HISTORY))))


def row_variances(rows: Rows, mean_square: Floats, sigma_e: float, priors: Priors) -> Floats:
    """Each row's variance V about the map (equations 27 to 29), with the η_i updated.

    Args:
        mean_square: (d − R m)_i² + (R D R†)_ii, shape (rows,).
    """
    eta = updates.update_eta(mean_square, rows.error, sigma_e, priors)
    return np.where(rows.vip, rows.error**2 + sigma_e**2, eta * priors.sip_unit(rows.error))


class EmpiricalBayes:
    """The iteration for one data set and model.

    Args:
        seed: of the mock data from which traces are estimated.
        earlier: a fit to start from, in place of the paper's first guesses.

    Attributes:
        density: the paper's own density of η_e, if the model takes σ_e from that; else None.
    """

    def __init__(self, rows: Rows, model: Model, seed: int, earlier: Earlier | None = None) -> None:
        self.earlier = earlier
        self.rows, self.model, self.priors, self.seed = rows, model, model.priors, seed
        uses_density = rows.vip.any() and model.dispersion == "paper"
        self.density = PaperDensity(rows, self.priors, seed) if uses_density else None
        self._data_rms = self._first_profile(robust=True)

    def _first_profile(self, *, robust: bool) -> Floats:
        rows, priors = self.rows, self.priors
        data = rows.sightlines.row_pixels, rows.rm, priors.sip_unit(rows.error)
        return first_profile(self.model.nside, *data, priors.profile_fwhm, robust=robust)

    def first_state(self) -> State:
        """The earlier fit, or else the paper's start.

        That is the power law of equation B.28, the data's rms as the profile, and every η at 1.
        """
        if self.earlier:
            cl, profile, sigma_e, mean_square = self.earlier
            sigma_e = sigma_e if self.rows.vip.any() else self.priors.sigma_e
            variance = row_variances(self.rows, mean_square, sigma_e, self.priors)
            return State(cl=cl, profile=profile, sigma_e=sigma_e, variance=variance)
        return State(
            cl=power_law(self.model.lmax, self.priors.cl_amplitude, self.priors.cl_slope),
            profile=self._first_profile(robust=False),
            sigma_e=self.priors.sigma_e,
            variance=self.priors.sip_unit(self.rows.error),
        )

    def iterate(self, state: State | None = None) -> Iterator[State]:
        """Yield the state after each step, until it converges or reaches the step limit."""
        state = state or self.first_state()
        while not self.converged(state) and len(state.history) < self.model.stopping.max_steps:
            state = self.step(state)
            yield state

    def converged(self, state: State) -> bool:
        """Whether the last step changed C_l, the profile and σ_e by less than their limits."""
        rule = self.model.stopping
        limits = [rule.spectrum, rule.amplitude, rule.sigma_e]
        return len(state.history) >= _FEWEST_STEPS and bool(np.all(state.history[-1, 1:4] < limits))

    def filter(self, state: State, *, many: bool = False) -> WienerFilter:
        """The Gaussian posterior of s that the state defines, for a few solves or for `many`."""
        amplitude, cells = rings(self.model.nside).to_map(state.profile), self.rows.sightlines
        if many:
            cells = cells.refined(
                1 / cells.total(amplitude[cells.row_pixels] ** 2 / state.variance)
            )
        return WienerFilter(cells, state.cl, amplitude, state.variance)

    def dispersion(
        self, state: State, wiener: WienerFilter, mean: Solution
    ) -> DispersionLikelihood | None:
        """The likelihood of σ_e near the state's value, or None without VIP rows.

        By default each VIP row is set against its prediction from all other rows.
        """
        rows, vip = self.rows, self.rows.vip
        if self.density:
            cutoff = self.priors.eta_cutoff(rows.error, state.sigma_e)
            return self.density.curve(state.cl, wiener.amplitude, state.sigma_e, cutoff)
        residual, predicted_variance = wiener.leave_one_out(rows.rm, mean)
        return (
            DispersionLikelihood(
                residual[vip], (predicted_variance + rows.error**2)[vip], self.priors
            )
            if vip.any()
            else None
        )

    def _update_sigma_e(self, state: State, wiener: WienerFilter, mean: Solution) -> float:
        """The maximum of the paper's density, or of the likelihood within 1 of log σ_e²."""
        if self.density:
            return self.density.maximise(state.cl, wiener.amplitude, state.sigma_e)
        if (curve := self.dispersion(state, wiener, mean)) is None:
            return state.sigma_e
        return float(np.exp(curve.peak(2 * np.log(state.sigma_e), reach=1) / 2))

    def step(self, state: State) -> State:
        """Solve once with the state's parameters, and update them all.

        The history gains a row. The size of a step in any parameter is the rms of log(new / old),
        which for the profile is taken over the rows.
        """
        rows, priors, wiener = self.rows, self.priors, self.filter(state)
        statistics = Statistics.solve(wiener, rows.rm, self.seed, state.starts, _TOLERANCE)
        sigma_e = self._update_sigma_e(state, wiener, statistics.mean)
        mean_square = wiener.residual(rows.rm, statistics.mean) ** 2 + wiener.row_variance
        profile = updates.update_profile(state.profile, statistics, priors)
        limits = self._data_rms / _PROFILE_RANGE, self._data_rms * _PROFILE_RANGE
        new = State(
            cl=updates.update_spectrum(state.cl, statistics.power, statistics.resolved, priors),
            profile=np.clip(profile, *limits),
            sigma_e=sigma_e,
            variance=row_variances(rows, mean_square, sigma_e, priors),
            starts=statistics.weights,
        )
        ratios = (
            new.cl / state.cl,
            (new.profile / state.profile)[rings(self.model.nside).of(rows.sightlines.row_pixels)],
            new.sigma_e / state.sigma_e,
            new.variance / state.variance,
        )
        step_sizes = [np.sqrt(np.mean(np.log(ratio) ** 2)) for ratio in ratios]
        rule = self.model.stopping
        if self.earlier and step_sizes[0] < rule.spectrum and step_sizes[1] < rule.amplitude:
            # The iteration drifts on for ever, so each restart would add to its predecessor's.
            new = replace(new, cl=state.cl, profile=state.profile)
        return replace(new, history=np.vstack([state.history, [sigma_e, *step_sizes]]))
