"""A fit of the paper's model: setting up its solver, and turning the last state into results."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from ppl_faraday._types import Floats
from ppl_faraday.catalog.hosts import rows_with_a_companion
from ppl_faraday.catalog.repeats import leaders
from ppl_faraday.errors import InputError
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.dispersion import SIGMA_E_RANGE
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Draw, Outcome, Plan, check_start
from ppl_faraday.fitting.posterior import BatchMap
from ppl_faraday.oppermann.sightlines import Rows
from ppl_faraday.oppermann.solver import HISTORY, Earlier, EmpiricalBayes, State, row_variances
from ppl_faraday.oppermann.wiener import GridJointPosterior, PixelVariance
from ppl_faraday.resources import in_background, thread_count
from ppl_faraday.settings.model import Model
from ppl_faraday.sphere.pixels import rings

_NEAR_END = 10  # a σ_e within this factor of its range's end has run away
_BIASED = 1.25  # the SIP term changing σ_e by this factor is far beyond its interval


class PaperEngine:
    """The `Engine` of the paper's model. Its solver sees only the best row of each source.

    Attributes:
        best: those rows of the catalogue, shape (sources,).
        source: each row's index into `best`, shape (rows,).
    """

    state_type = State

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        leader = np.arange(len(plan.catalog)) if plan.model.count_twice else leaders(plan.catalog)
        self.best, self.source = np.unique(leader, return_inverse=True)
        rows = Rows.of(plan.catalog[self.best], plan.model.nside)
        start = _earlier(plan.start, rows) if plan.start else None
        self.solver = EmpiricalBayes(rows, plan.model, plan.seed, start)
        self._with_companion = in_background(lambda: rows_with_a_companion(plan.catalog))

    @staticmethod
    def check(model: Model, start: Fit | None, numpyro_model: object) -> None:
        """Refuse what is for the multiscale model, and a start with another model or grid."""
        if model.templates:
            raise InputError("the paper's model takes no template. Add --model multiscale.")
        if model.means:
            raise InputError("the paper's model takes no mean map. Add --model multiscale.")
        if model.surveys:
            raise InputError("the paper's model has no [[surveys]]. Add --model multiscale.")
        if numpyro_model is not None:
            raise InputError("numpyro_model wraps the multiscale model. Add model='multiscale'.")
        if start is not None:
            check_start(start, model, "nside")

    @staticmethod
    def for_scoring(model: Model) -> Model:
        """The model itself, since it predicts from its map."""
        return model

    @staticmethod
    def with_papers_density(model: Model) -> Model | None:
        """The model with σ_e from the paper's own density."""
        return replace(model, dispersion="paper")

    @staticmethod
    def memory(plan: Plan) -> float:
        """About how many bytes the fit needs."""
        libraries, per_row = 3e8, 2000
        per_pixel = 500 + 120 * thread_count()  # each thread's solve has maps of its own
        return libraries + 12 * plan.model.nside**2 * per_pixel + per_row * len(plan.catalog)

    def finish(self, state: State, draw: Draw, spread: BatchMap) -> Outcome:
        """The maps, sources and summary of the Gaussian posterior that the last state defines.

        The foreground is p m, with the variance p² diag D (equations B.4 and B.5). The prior
        variance of φ_e is σ_e², or the row's whole variance where a low η_i makes that smaller.

        Args:
            draw: makes the joint draws of φ_e, whose solves also estimate diag D.
            spread: unused, since the filter gives the whole map at once.
        """
        rows, wiener = self.solver.rows, self.solver.filter(state, many=True)
        mean = wiener.solve(wiener.merge(rows.rm), start=state.starts[0])
        prior = np.minimum(state.sigma_e**2, state.variance)
        residual = wiener.residual(rows.rm, mean)
        extragalactic = GridJointPosterior(wiener, residual, prior, self.source)
        pixel_variance = PixelVariance(wiener)
        solved = mean.converged & draw(extragalactic, variance=pixel_variance)
        amplitude, s_std = wiener.amplitude, np.sqrt(pixel_variance.variance)
        foreground = Foreground(
            cl=state.cl,
            profile=amplitude,
            s=mean.field,
            phi=amplitude * mean.field,
            s_std=s_std,
            phi_std=amplitude * s_std,
        )
        sources = self._table(state, foreground, extragalactic, wiener.leave_one_out(rows.rm, mean))
        curve = self.solver.dispersion(state, wiener, mean)
        summary = {
            "sigma_e": float(state.sigma_e),
            "converged": solved and self.solver.converged(state),
            **summaries.dispersion_summary(curve, state.sigma_e, sources, self.best[rows.vip]),
            "n_distinct_sources": len(self.best),
            "subpixel_variance": summaries.subpixel_variance(foreground),
            "sky_amplitude": None,
            "n_with_companion": self._with_companion.result(),
            **summaries.history_summary(HISTORY, state.history),
            "catalogs": summaries.catalog_summary(sources),
        }
        warnings = [*self._warnings(summary, solved), *self._sky_warnings()]
        return Outcome(foreground, sources, summary, warnings, extragalactic)

    def _table(
        self,
        state: State,
        foreground: Foreground,
        extragalactic: GridJointPosterior,
        left_out: tuple[Floats, Floats],
    ) -> Table:
        """The table of sources. A row that was not counted has its source's φ_g and φ_e.

        Args:
            left_out: of the best rows, as `WienerFilter.leave_one_out` gives it.
        """
        model, source = self.plan.model, self.source
        rows = Rows.of(self.plan.catalog, model.nside)
        best_row = self.best[source]
        counted = best_row == np.arange(len(source))
        pixels = rows.sightlines.row_pixels[best_row]
        phi, std = foreground.phi[pixels], foreground.phi_std[pixels]
        variance = row_variances(rows, (rows.rm - phi) ** 2 + std**2, state.sigma_e, model.priors)
        variance[self.best] = state.variance
        residual = left_out[0][source] + (rows.rm - rows.rm[best_row])
        return summaries.source_table(
            self.plan,
            state.sigma_e,
            extragalactic,
            galactic=(phi, std),
            variance=variance,
            left_out=(residual, left_out[1][source]),
            source=source,
            counted=counted,
        )

    def _warnings(self, summary: dict[str, Any], solved: bool) -> list[str]:
        """The warnings about convergence and about σ_e."""
        messages, sigma_e, n_vip = [], summary["sigma_e"], int(self.solver.rows.vip.sum())
        if not solved:
            messages.append(
                "a linear solve did not converge, so the maps are approximate. Look for errors "
                "that are far too small."
            )
        elif not summary["converged"]:
            messages.append(
                f"the fit stopped at its step limit of {self.plan.model.stopping.max_steps} "
                f"without converging (last step in log C_l: {summary['drift']['spectrum']:.3f} "
                "rms). Raise --max-steps."
            )
        if n_vip and not _NEAR_END * SIGMA_E_RANGE[0] < sigma_e < SIGMA_E_RANGE[1] / _NEAR_END:
            messages.append(
                f"sigma_e ran to {sigma_e:.3g} rad/m², the end of its range: the trusted rows do "
                "not determine it, so do not quote it. Check their errors, or trust more rows."
            )
        else:
            messages += summaries.dispersion_warnings(summary, n_vip, self.plan.model)
        if (
            self.solver.density
            and not 1 / _BIASED < sigma_e / summary["sigma_e_vip_only"] < _BIASED
        ):
            messages.append(
                f"the trusted rows alone give sigma_e = {summary['sigma_e_vip_only']:.1f} "
                f"rad/m². The paper's term for the untrusted rows makes it "
                f"{sigma_e:.1f}. So neither that value nor its interval is reliable. Drop "
                "--dispersion paper."
            )
        return messages

    def _sky_warnings(self) -> list[str]:
        """A warning if the sources are too few, or cover too little sky, to give the profile."""
        cells = self.solver.rows.sightlines
        if len(cells) >= summaries.FEW_POSITIONS:
            return summaries.coverage_warnings(cells.vectors)
        return [
            f"the sources lie in only {len(cells)} pixels, too few to determine the "
            "spectrum and profile. The map's uncertainty leaves that out, and is too small. "
            "Add the published catalogues to the fit."
        ]


def _earlier(fit: Fit, rows: Rows) -> Earlier:
    """What the solver takes from a fit that it starts from."""
    maps, pixels = fit.foreground, rows.sightlines.row_pixels
    assert maps.cl is not None and maps.profile is not None
    mean_square = (rows.rm - maps.phi[pixels]) ** 2 + maps.phi_std[pixels] ** 2
    profile = np.array(maps.profile[rings(maps.nside).start], float)
    return Earlier(np.array(maps.cl, float), profile, fit.sigma_e, mean_square)
