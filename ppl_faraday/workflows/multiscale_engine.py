"""The multiscale model: from a plan to its solver, and from the last state to the results."""

import numpy as np

from ppl_faraday.inference.dispersion import Curve
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.inference.multiscale.joint import SourcePosterior
from ppl_faraday.inference.multiscale.posterior import MultiscalePosterior
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.inference.multiscale.state import HISTORY, State
from ppl_faraday.inference.multiscale.variational import Variational
from ppl_faraday.results import legacy
from ppl_faraday.sky.pixels import pixel_of
from ppl_faraday.workflows import multiscale_summary
from ppl_faraday.workflows import summary as summaries
from ppl_faraday.workflows.engine import Draw, Outcome
from ppl_faraday.workflows.multiscale_maps import foreground_maps
from ppl_faraday.workflows.plan import Plan


class MultiscaleEngine:
    """The `Engine` of the multiscale model."""

    state_type = State

    def __init__(self, plan: Plan) -> None:
        self.plan, templates = plan, tuple(template.values for template in plan.templates)
        self.setting = Setting(plan.catalog, plan.model, templates)
        self.solver = Variational(self.setting, plan.seed)

    @staticmethod
    def memory(plan: Plan) -> float:
        """About how many bytes the fit needs."""
        return 1.5e9 + 12 * plan.model.nside**2 * 300 + 7000 * len(plan.catalog)

    def finish(self, state: State, draw: Draw) -> Outcome:
        """Average every estimate over draws from the guide."""
        plan, solver, setting, rows = self.plan, self.solver, self.setting, self.setting.rows
        parameters, laws, held = solver.draws(state), solver.laws(state), solver.problem(state).held
        field = Field(rows=rows, held=held, basis=setting.basis, parameters=parameters)
        reported, central = solver.reported(laws), parameters.draw(0)
        posterior = MultiscalePosterior(
            field=field,
            groups=setting.groups,
            reference=reported.law(parameters.law),
            latent_mean=state.mean,
            model=plan.model,
        )
        joint = SourcePosterior(field)
        if plan.samples:
            draw(joint.prepared())
        foreground = foreground_maps(field, plan.model.nside)

        mean, std = (values[rows.source] for values in joint.others.moments())
        pixels = pixel_of(foreground.nside, plan.catalog.l, plan.catalog.b)
        sources = summaries.source_table(
            plan,
            np.sqrt(central.law.variance_e(rows.group[rows.leader]))[rows.source],
            joint,
            galactic=joint.galactic,
            variance=joint.prior + state.noise * central.law.noise_variance(*rows.described()),
            left_out=(rows.rm - mean, std**2),
            subpixel_std=np.sqrt(foreground.subpixel_variance(pixels)),
            outlier_probability=setting.weigh(central, state.weights)[1],
            source=rows.source,
        )
        trusted, curve = rows.leader[rows.trusted[rows.leader]], None
        if len(trusted):
            residual, other = (rows.rm - mean)[trusted], (std**2 + rows.error**2)[trusted]
            curve = Curve(residual, other, plan.model.priors, posterior.scales())
        summary = {
            "converged": solver.converged(state),
            "n_distinct_sources": len(rows.leader),
            **summaries.dispersion_summary(curve, reported.value, sources, trusted),
            **multiscale_summary.dispersion(plan, rows, reported),
            **legacy.structure_summary(
                foreground, field if plan.model.amplitude == "sky" else None
            ),
            "bands": multiscale_summary.bands(setting, parameters),
            **summaries.history_summary(HISTORY, state.history),
            "catalogs": multiscale_summary.catalogs(plan, setting, sources, central.law, laws),
            "templates": [{"name": t.name, "sha256": t.sha256} for t in plan.templates],
        }
        warnings = [] if summary["converged"] else [multiscale_summary.unconverged(plan, state)]
        warnings += multiscale_summary.warnings(plan, rows, summary, std[trusted])
        return Outcome(foreground, sources, summary, warnings, joint, posterior)
