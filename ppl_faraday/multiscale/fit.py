"""The multiscale model: from a plan to its solver, and from the last state to the results."""

from dataclasses import replace

from ppl_faraday.errors import InputError
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import Draw, Outcome, Plan, check_start
from ppl_faraday.fitting.posterior import BatchMap
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.outcome import Draws, outcome
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.multiscale.summary import user_function
from ppl_faraday.multiscale.variational import HISTORY, MOST_UPDATES, State, Variational
from ppl_faraday.settings.model import Model

#: Bytes: for JAX and the guide's dense covariance, for each pixel's maps, and each row's graph.
_BASE, _PER_PIXEL, _PER_ROW = 1.5e9, 300, 4500


class MultiscaleEngine:
    """The `Engine` of the multiscale model."""

    state_type = State

    def __init__(self, plan: Plan) -> None:
        templates = tuple(template.values for template in plan.templates)
        self.data = FitData.of(plan.catalog, plan.model, templates)
        earlier = posterior_of(plan.start) if plan.start else None
        self.solver = Variational(self.data, plan.seed, earlier, plan.numpyro_model)
        self.plan = replace(plan, function_description=self.solver.description)

    @staticmethod
    def check(model: Model, start: Fit | None, numpyro_model: object) -> None:
        """Refuse what is for the paper's model, and a fit to start from that has another model."""
        if model.count_twice:
            raise InputError("the multiscale model counts every source once. Drop --count-twice.")
        if start is None:
            return
        if start.model.multiscale and start.multiscale is None:
            raise InputError("the fit to start from is on the grid of release 0.1.0. Drop --start.")
        check_start(start, model)

    @staticmethod
    def for_scoring(model: Model) -> Model:
        """The model with the coarsest maps, since it predicts at exact positions without them."""
        return replace(model, nside=2)

    @staticmethod
    def with_papers_density(model: Model) -> Model | None:
        """None, since σ_e always comes from the likelihood."""
        return None

    @staticmethod
    def memory(plan: Plan) -> float:
        """About how many bytes the fit needs."""
        return _BASE + 12 * plan.model.nside**2 * _PER_PIXEL + _PER_ROW * len(plan.catalog)

    def finish(self, state: State, draw: Draw, spread: BatchMap) -> Outcome:
        """Average every estimate over draws from the guide. The solver is given up first."""
        plan, solver = self.plan, self.solver
        converged, description = solver.converged(state), solver.description
        guide = solver.guide(state.precision)
        curves = solver.curves(state.mean, guide, state.frozen)
        many, added = solver.constrain(solver.draws(state.mean, guide, curves, pairs=256)[1:])
        draws = Draws(
            parameters=solver.constrain(solver.draws(state.mean, guide, curves))[0],
            noise=many.noise,
            latent_mean=solver.latent.split(state.mean),
            frozen=state.frozen,
        )
        del self.solver, solver, guide, many
        self.data.drop_graph()
        result = outcome(plan, self.data, draws, draw, spread)
        summary = {
            "converged": converged,
            **result.summary,
            **summaries.history_summary(HISTORY, state.history),
            "numpyro_model": description and user_function(description, added),
            "templates": [{"name": t.name, "sha256": t.sha256} for t in plan.templates],
        }
        warnings = [] if converged else [unconverged(plan, state)]
        return result._replace(summary=summary, warnings=warnings + result.warnings)


def unconverged(plan: Plan, state: State) -> str:
    """What was still moving at the step limit, and what to do."""
    rule = plan.model.stopping
    moving = state.unsettled(rule)
    what = ", ".join(f"{name} by {shift:.2f}" for name, shift in moving.items())
    cause = f"its last steps moved {what} standard deviations (limit {rule.shift:g})"
    remedy = f"Raise --max-steps to {max(2 * rule.max_steps, 30)}."  # 30 is twice the usual
    if not moving:
        cause = "it had not yet averaged over three steps"
    elif state.updates >= MOST_UPDATES:
        remedy = (
            "More steps will not help, since the noise of its draws is what moves it. If that is "
            f"small enough for you, set shift = {2 * max(moving.values()):.2g} under [stopping] in "
            "a model file."
        )
    return (
        f"the fit stopped at its step limit of {rule.max_steps} without converging: {cause}. "
        f"{remedy}"
    )
