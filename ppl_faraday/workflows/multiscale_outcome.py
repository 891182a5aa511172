"""From draws of the multiscale model's parameters, by SVI or by NUTS, to maps and sources."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.inference.batches import Spread
from ppl_faraday.inference.dispersion import Curve
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.inference.multiscale.joint import SourcePosterior
from ppl_faraday.inference.multiscale.posterior import MultiscalePosterior
from ppl_faraday.inference.multiscale.setting import Setting
from ppl_faraday.inference.multiscale.tails import over_tails
from ppl_faraday.models.noise import Law
from ppl_faraday.models.sources import Judged, Parameters
from ppl_faraday.results import legacy
from ppl_faraday.sky.pixels import pixel_of
from ppl_faraday.workflows import multiscale_summary
from ppl_faraday.workflows import summary as summaries
from ppl_faraday.workflows.engine import Draw, Outcome
from ppl_faraday.workflows.multiscale_maps import foreground_maps
from ppl_faraday.workflows.plan import Plan


class Draws(NamedTuple):
    """The posterior of the parameters.

    Attributes:
        parameters: the central set, followed by the few draws that every prediction averages over.
        laws: enough draws of the law for its intervals.
        latent_mean, judged: as `MultiscalePosterior` keeps them.
        by_curvature: whether the laws' widths are only the curvature at one point.
    """

    parameters: Parameters
    laws: Law
    latent_mean: Floats
    judged: Judged
    by_curvature: bool = False


def outcome(plan: Plan, setting: Setting, draws: Draws, draw: Draw, spread: Spread) -> Outcome:
    """Average every estimate over the draws."""
    rows, (parameters, laws, latent_mean, judged, by_curvature) = setting.rows, draws
    reported, central = setting.reported(laws), parameters.draw(0)
    weights, outlier_probability = setting.weigh(central, judged)
    held = weights.hold(rows, central.law)
    field = Field(rows=rows, held=held, basis=setting.basis, parameters=parameters)
    posterior = MultiscalePosterior(
        field=field,
        groups=setting.groups,
        reference=reported.law(parameters.law),
        latent_mean=latent_mean,
        judged=judged,
        model=plan.model,
    )
    joint = SourcePosterior(field)
    if plan.samples:
        draw(joint.prepared())
    foreground = foreground_maps(field, plan.model.nside, spread)

    (mean, std), others = joint.others.moments(), laws.log_sigma_e
    if by_curvature and posterior.heavy and plan.model.noise == "learned":
        others = over_tails(rows, laws, mean, std**2)
    mean, std = mean[rows.source], std[rows.source]
    pixels = pixel_of(foreground.nside, plan.catalog.l, plan.catalog.b)
    sources = summaries.source_table(
        plan,
        np.sqrt(central.law.variance_e(rows.group[rows.leader]))[rows.source],
        joint,
        galactic=joint.galactic,
        variance=joint.prior + weights.noise * central.law.noise_variance(*rows.described()),
        left_out=(rows.rm - mean, std**2),
        subpixel_std=np.sqrt(foreground.subpixel_variance(pixels)),
        outlier_probability=outlier_probability,
        source=rows.source,
    )
    trusted, curve = rows.leader[rows.trusted[rows.leader]], None
    if len(trusted):
        residual, other = (rows.rm - mean)[trusted], (std**2 + rows.error**2)[trusted]
        curve = Curve(residual, other, plan.model.priors, posterior.scales())
    summary = {
        "n_distinct_sources": len(rows.leader),
        **summaries.dispersion_summary(curve, reported.value, sources, trusted),
        **multiscale_summary.dispersion(plan, rows, reported, others),
        **legacy.structure_summary(foreground, field if plan.model.amplitude == "sky" else None),
        "bands": multiscale_summary.bands(setting, parameters),
        "catalogs": multiscale_summary.catalogs(plan, setting, sources, central.law, laws, others),
    }
    warnings = multiscale_summary.warnings(plan, rows, summary, std[trusted])
    return Outcome(foreground, sources, summary, warnings, joint, posterior)
