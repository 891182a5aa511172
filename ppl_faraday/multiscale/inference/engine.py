"""The multiscale model: from a plan to its solver, and from the last state to the results."""

from dataclasses import replace

from ppl_faraday.errors import InputError
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import Draw, Outcome, Plan, check_start
from ppl_faraday.fitting.posterior import BatchMap
from ppl_faraday.multiscale.inference.approximation import Approximation
from ppl_faraday.multiscale.inference.optimiser import HISTORY, MOST_UPDATES, Optimiser, State
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.results.outcome import mean_summary, outcome
from ppl_faraday.multiscale.results.posterior import is_current, posterior_of
from ppl_faraday.multiscale.results.summary import user_function
from ppl_faraday.settings.model import Model

#: Bytes: for JAX and the dense covariance, for each pixel's maps, and each row's graph.
_BASE, _PER_PIXEL, _PER_ROW = 1.5e9, 300, 4500


class MultiscaleEngine:
    """The `Engine` of the multiscale model.

    Args:
        data: the plan's rows and maps, if they have been prepared already.
    """

    state_type = State

    def __init__(self, plan: Plan, data: FitData | None = None) -> None:
        templates, means = (tuple(x.values for x in maps) for maps in (plan.templates, plan.means))
        self.data = data or FitData.of(plan.catalog, plan.model, templates, means)
        for mean, values in zip(plan.means, self.data.problem.mean_maps.T, strict=False):
            if not values.any():
                raise InputError(f"the mean map {mean.name} is zero at every source. Leave it out.")
        self.start_is_outdated = bool(plan.start and not is_current(plan.start))
        if self.start_is_outdated:
            plan = replace(plan, start=None)
        earlier = posterior_of(plan.start) if plan.start else None
        self.solver = Optimiser(self.data, plan.seed, earlier, plan.numpyro_model)
        self.plan = replace(plan, function_description=self.solver.description)

    @staticmethod
    def check(model: Model, start: Fit | None, numpyro_model: object) -> None:
        """Refuse what is for the paper's model, and a fit to start from that has another model."""
        if model.count_twice:
            raise InputError("the multiscale model counts every source once. Drop --count-twice.")
        if start is None:
            return
        if not start.model.multiscale or is_current(start):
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
        """Average every estimate over draws of the parameters. The solver is given up first."""
        plan, solver = self.plan, self.solver
        converged, description = solver.converged(state), solver.description
        posterior = Approximation(solver, state.mean, state.precision, state.frozen)
        draws, warnings = posterior.draws(bent=True), posterior.warnings
        del self.solver, solver, posterior
        self.data.drop_graph()
        result = outcome(plan, self.data, draws, draw, spread)
        summary = {
            "converged": converged,
            **result.summary,
            **summaries.history_summary(HISTORY, state.history),
            "numpyro_model": description and user_function(description, draws.added),
            "means": mean_summary([mean._asdict() for mean in plan.means], self.data, draws),
            "templates": [{"name": t.name, "sha256": t.sha256} for t in plan.templates],
        }
        if not converged:
            warnings.insert(0, unconverged(plan, state))
        if self.start_is_outdated:
            warnings.append(
                "the fit to start from has an earlier release's model, and was not used."
            )
        return result._replace(summary=summary, warnings=warnings + result.warnings)


def unconverged(plan: Plan, state: State) -> str:
    """What was still moving at the step limit, and what to do."""
    rule = plan.model.stopping
    moving = state.unsettled(rule)
    what = ", ".join(f"{name} by {shift:.2f}" for name, shift in moving.items())
    cause = f"its last steps moved {what} standard deviations (limit {rule.shift:g})"
    remedy = f"Raise --max-steps to {max(2 * rule.max_steps, 30)}."  # 30 is twice the usual
    if not moving:
        cause = "it had not yet made two steps"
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
