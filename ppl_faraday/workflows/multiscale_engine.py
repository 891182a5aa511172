"""The multiscale model: from a plan to its solver, and from the last state to the results."""

from ppl_faraday.inference.batches import Spread
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.inference.multiscale.state import HISTORY, State
from ppl_faraday.inference.multiscale.variational import Variational
from ppl_faraday.workflows import multiscale_summary
from ppl_faraday.workflows import summary as summaries
from ppl_faraday.workflows.engine import Draw, Outcome
from ppl_faraday.workflows.multiscale_outcome import Draws, outcome
from ppl_faraday.workflows.plan import Plan

#: Bytes: for JAX and the guide's dense covariance, for each pixel's maps, and each row's graph.
_BASE, _PER_PIXEL, _PER_ROW = 1.5e9, 300, 7000


class MultiscaleEngine:
    """The `Engine` of the multiscale model."""

    state_type = State

    def __init__(self, plan: Plan) -> None:
        self.plan, templates = plan, tuple(template.values for template in plan.templates)
        self.setting = Setting.of(plan.catalog, plan.model, templates)
        earlier = plan.start.multiscale if plan.start else None
        self.solver = Variational(self.setting, plan.seed, earlier)

    @staticmethod
    def memory(plan: Plan) -> float:
        """About how many bytes the fit needs."""
        return _BASE + 12 * plan.model.nside**2 * _PER_PIXEL + _PER_ROW * len(plan.catalog)

    def finish(self, state: State, draw: Draw, spread: Spread) -> Outcome:
        """Average every estimate over draws from the guide. The solver is given up first."""
        plan, converged = self.plan, self.solver.converged(state)
        drawn = self.solver.draws(state), self.solver.laws(state)
        draws = Draws(*drawn, state.mean, state.judged, by_curvature=True)
        del self.solver
        self.setting.drop_graph()
        found = outcome(plan, self.setting, draws, draw, spread)
        summary = {
            "converged": converged,
            **found.summary,
            **summaries.history_summary(HISTORY, state.history),
            "templates": [{"name": t.name, "sha256": t.sha256} for t in plan.templates],
        }
        warnings = [] if converged else [multiscale_summary.unconverged(plan, state)]
        return found._replace(summary=summary, warnings=warnings + found.warnings)
