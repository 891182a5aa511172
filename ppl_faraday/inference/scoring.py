"""Fisher scoring for learned noise: spectrum, profile, sub-pixel variance and errors.

They take one joint step, because all four can explain scatter between neighbouring rows.
The gradients compare the power of the whitened posterior mean with the probes', by multipole
and by latitude. The curvature treats each latitude as an evenly sampled sky, which changes
the path but not the point where the gradients vanish.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.mixture import Mixture
from ppl_faraday.inference.state import Rows, State
from ppl_faraday.inference.statistics import Statistics
from ppl_faraday.models.priors import Priors
from ppl_faraday.sky.pixels import rings
from ppl_faraday.sky.profile import AMPLITUDE_FLOOR
from ppl_faraday.sky.spectrum import field_variance, fold_monopole, modes, with_monopole
from ppl_faraday.threads import thread_map

_LARGEST_STEP = 0.7  # in any logarithm
_DAMPING = 0.02  # added to every curvature, for what the data hardly constrain


@lru_cache(maxsize=2)
def _knots(nside: int) -> tuple[Floats, Floats, Floats]:
    """Interpolation from knots in latitude to the rings, its inverse, and the knots' precision.

    The log profile is a Matérn-3/2 process of scale 30° and strength 1.2 about a free level.
    """
    knots = np.linspace(-90, 90, min(121, 2 * nside + 1))
    latitude = rings(nside).latitude
    basis = np.maximum(0, 1 - np.abs(latitude[:, None] - knots) / (knots[1] - knots[0]))
    distance = np.sqrt(3) * np.abs(knots[:, None] - knots) / 30
    precision = np.linalg.inv(1.2**2 * (1 + distance) * np.exp(-distance))
    level = precision.sum(axis=0)
    return basis, np.linalg.pinv(basis), precision - np.outer(level, level) / level.sum()


class Scoring:
    """The gradient and curvature of the log posterior at one state.

    The parameters are log C_l from l = 1, the log profile at its knots, each catalogue's
    log error scale and error floor, and the sub-pixel variance.
    """

    def __init__(
        self, state: State, rows: Rows, statistics: Statistics, mixture: Mixture, priors: Priors
    ) -> None:
        self.state, self.rows, self.statistics, self.mixture = state, rows, statistics, mixture
        self._grid = rings(rows.sightlines.nside)
        self._basis, to_knots, self._precision = _knots(rows.sightlines.nside)
        self._log_profile = to_knots @ np.log(state.profile)
        self._ring = self._grid.of(rows.sightlines.row_pixels)
        self._area = 4 * np.pi * self._grid.size / self._grid.size.sum()
        self._square = statistics.wiener.row_amplitude**2

        lmax = len(state.cl) - 1
        ends = np.cumsum([lmax, len(self._log_profile), len(rows.names), len(rows.names)])
        parts = map(slice, [0, *ends[:-1]], ends)
        self._spectrum, self._profile, self._scales, self._floors = parts
        self.gradient = np.zeros(ends[-1] + 1)
        self.curvature = _DAMPING * np.eye(ends[-1] + 1)

        # The share of each multipole that the data near each knot resolve, shape (knots, l)
        self._band_area = self._basis.T @ self._area
        density = self._by_knot(self._square * mixture.precision) / self._band_area
        self._share = 1 - 1 / (1 + np.outer(density, state.cl[1:]))
        self._per_area = fold_monopole(modes(lmax)) / (4 * np.pi)
        # What each parameter adds to the scatter between neighbours, in units of s²
        self._aliased = np.zeros((len(density), len(self.gradient)))
        unresolved = self._per_area * state.cl[1:] * (1 - self._share) ** 2
        self._aliased[:, self._spectrum] = unresolved
        self._aliased[:, self._profile] = np.diag(2 * unresolved.sum(axis=1))

        self._add_field_gradient()
        self._add_resolved_curvature()
        self._add_scatter(priors)
        self._add_priors(priors)

    def _by_knot(self, row_values: Floats) -> Floats:
        return self._basis.T @ np.bincount(self._ring, row_values, len(self._area))

    def _add_field_gradient(self) -> None:
        statistics, wiener = self.statistics, self.statistics.wiener
        self.gradient[self._spectrum] += 0.5 * fold_monopole(statistics.power - statistics.resolved)
        solutions = [statistics.mean, *(probe.solution for probe in statistics.probes)]
        found, *expected = thread_map(
            lambda solution: self._grid.mean(wiener.transform.synthesis(solution.white) ** 2),
            solutions,
        )
        surplus = self._area * (found - np.mean(expected, axis=0))
        self.gradient[self._profile] += self._basis.T @ surplus
        # Replace each row's own term by the mixture's. That removes most of the probes' noise,
        # and allows for rows that may or may not be outliers, without which small scales sag.
        cells, mixture = wiener.sightlines, self.mixture
        excess = np.mean(statistics.weights[1:] ** 2, axis=0) - wiener.factor.diagonal
        solved = 1 / (mixture.predicted + wiener.variance)
        change = 2 * mixture.score - solved * (solved * mixture.residual**2 - 1)
        per_row = (excess / np.bincount(cells.cell))[cells.cell] + self._square * change
        self.gradient += 0.5 * self._by_knot(per_row) @ self._aliased

    def _add_resolved_curvature(self) -> None:
        # Uneven sampling makes the true sum of squared shares larger than the even sky's.
        information = 0.8 * self._band_area[:, None] * self._per_area * self._share**2
        spectrum, profile = self._spectrum, self._profile
        self.curvature[spectrum, spectrum] += np.diag(information.sum(axis=0))
        self.curvature[profile, profile] += np.diag(4 * information.sum(axis=1))
        self.curvature[profile, spectrum] += 2 * information
        self.curvature[spectrum, profile] += 2 * information.T
        # The spectrum can undo the profile's level, so hold that level still.
        level = information.sum(axis=1) + 1e-3
        self.curvature[profile, profile] += 100 * np.outer(level, level) / level.sum()

    def _add_scatter(self, priors: Priors) -> None:
        """The terms in which a parameter acts as a variance added to single rows."""
        group, count, sip = self.rows.group, len(self.rows.names), ~self.rows.vip
        levers = (
            (self._scales, 2 * (self.state.error_scale[group] * self.rows.error) ** 2 * sip),
            (self._floors, priors.sigma_e**2 * sip),
        )
        # A row's own information is half its square precision; its neighbours add some more.
        score, information = self.mixture.score, 0.6 * self.mixture.square_precision
        within = np.zeros_like(self._aliased)
        within[:, self._profile] = 2 * self.state.subpixel * np.eye(len(within))
        within[:, -1] = 1
        self.gradient += self._by_knot(self._square * score) @ within

        galactic = self._aliased + within
        self.curvature += galactic.T * self._by_knot(self._square**2 * information) @ galactic
        for part, lever in levers:
            self.gradient[part] += np.bincount(group, lever * score, count)
            for other, its_lever in levers:
                own = np.bincount(group, lever * its_lever * information, count)
                self.curvature[part, other] += np.diag(own)
            shared = np.zeros((len(self._area), count))
            np.add.at(shared, (self._ring, group), self._square * lever * information)
            cross = galactic.T @ (self._basis.T @ shared)
            self.curvature[:, part] += cross
            self.curvature[part] += cross.T

        # σ_e is at the VIP rows' maximum, and gives way as the Galactic scatter there grows.
        lever = self.mixture.extragalactic
        own = np.sum((lever**2 * information)[~sip]) + 2
        self._giving_way = self._by_knot(self._square * lever * information * ~sip) @ galactic / own
        effect = self._by_knot(self._square * lever * information) @ galactic
        for part, its_lever in levers:
            effect[part] += np.bincount(group, lever * its_lever * information, count)
        self.curvature -= 0.9 * np.outer(effect, self._giving_way)

    def _add_priors(self, priors: Priors) -> None:
        cl, spectrum = self.state.cl[1:], self._spectrum
        bend = priors.curvature(len(cl))
        self.gradient[spectrum] -= bend.T @ (bend @ np.log(cl))
        self.gradient[spectrum] += 1 - priors.cl_alpha + priors.cl_q / cl
        self.curvature[spectrum, spectrum] += (bend.T @ bend).toarray() + np.diag(priors.cl_q / cl)
        # Error scales scatter about a common one, which itself lies near 1.
        count = len(self.rows.names)
        pooling = (np.eye(count) - 1 / (count + 1)) / priors.error_scale_spread**2
        for part, precision, value in (
            (self._profile, self._precision, self._log_profile),
            (self._scales, pooling, np.log(self.state.error_scale)),
            (self._floors, np.eye(count) / priors.error_floor_spread**2, self.state.error_floor),
        ):
            self.gradient[part] -= precision @ value
            self.curvature[part, part] += precision

    def _newton_step(self) -> Floats:
        """The step that leaves no variance negative, by holding such variances at zero."""
        lowest = np.full(len(self.gradient), -np.inf)
        lowest[self._floors], lowest[-1] = -self.state.error_floor, -self.state.subpixel
        curvature = self.curvature.copy()
        curvature[-1, -1] *= 1.2  # the smallest scales mimic sub-pixel variance almost exactly
        held = np.zeros(len(lowest), bool)
        while True:
            step = np.where(held, lowest, 0)
            pull = (self.gradient - curvature @ step)[~held]
            step[~held] = np.linalg.solve(curvature[np.ix_(~held, ~held)], pull)
            if not np.any(step < lowest):
                return step
            held |= step < lowest

    def step(self) -> State:
        """The state after one step, with s scaled to a variance of 1."""
        state, step = self.state, self._newton_step()
        step *= _LARGEST_STEP / max(np.abs(step).max(), 10 * step[-1], _LARGEST_STEP)
        # Where the curvature is too small the steps swing to and fro, so shorten them.
        last = state.direction if len(state.direction) else step
        swung = step @ last < -0.3 * np.linalg.norm(step) * np.linalg.norm(last)
        stride = float(np.clip(state.stride * (0.7 if swung else 1.1), 0.3, 1))
        state, step = replace(state, direction=step, stride=stride), stride * step
        cl = state.cl * with_monopole(np.exp(step[self._spectrum]))
        profile = np.exp(self._basis @ (self._log_profile + step[self._profile]))
        norm = field_variance(cl)
        return replace(
            state,
            cl=cl / norm,
            profile=np.maximum(profile * np.sqrt(norm), AMPLITUDE_FLOOR),
            sigma_e=state.sigma_e * float(np.exp(-0.45 * np.clip(self._giving_way @ step, -1, 1))),
            error_scale=state.error_scale * np.exp(step[self._scales]),
            error_floor=state.error_floor + step[self._floors],
            subpixel=float(state.subpixel + step[-1]) / norm,
        )
