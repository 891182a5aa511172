"""From draws of the multiscale model's parameters, by SVI or by NUTS, to maps and sources."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.fitting import summary as summaries
from ppl_faraday.fitting.dispersion import DispersionLikelihood
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Draw, Outcome, Plan
from ppl_faraday.fitting.posterior import BatchMap
from ppl_faraday.kernels import bands
from ppl_faraday.multiscale import summary as ms
from ppl_faraday.multiscale.dispersion import over_tails
from ppl_faraday.multiscale.field import FieldPosterior
from ppl_faraday.multiscale.fit_data import FitData
from ppl_faraday.multiscale.noise import NoiseParameters
from ppl_faraday.multiscale.predict import MultiscalePosterior, SourcePosterior
from ppl_faraday.multiscale.problem import FrozenPredictions, Parameters
from ppl_faraday.sphere.harmonics import with_monopole
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors

_AROUND = 3  # the fewest points that show a gradient in any direction alike


class Draws(NamedTuple):
    """The posterior of the parameters.

    Attributes:
        parameters: the central set, followed by the few draws that every prediction averages over.
        laws: enough draws of the law for its intervals.
        latent_mean, judged: as `MultiscalePosterior` keeps them.
        by_curvature: whether the laws' widths are only the curvature at one point.
    """

    parameters: Parameters
    laws: NoiseParameters
    latent_mean: Floats
    judged: FrozenPredictions
    by_curvature: bool = False


def outcome(plan: Plan, setting: FitData, draws: Draws, draw: Draw, spread: BatchMap) -> Outcome:
    """Average every estimate over the draws."""
    rows, (parameters, laws, latent_mean, judged, by_curvature) = setting.rows, draws
    reported, central = setting.reported(laws), parameters.draw(0)
    weights, outlier_probability = setting.weigh(central, judged)
    held = weights.hold(rows, central.law)
    field = FieldPosterior(rows=rows, held=held, basis=setting.basis, parameters=parameters)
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
        curve = DispersionLikelihood(residual, other, plan.model.priors, posterior.scales())
    summary = {
        "n_distinct_sources": len(rows.leader),
        **summaries.dispersion_summary(curve, reported.value, sources, trusted),
        **ms.dispersion(plan, rows, reported, others),
        **ms.structure_summary(foreground, field if plan.model.amplitude == "sky" else None),
        "bands": ms.bands(setting, parameters),
        "catalogs": ms.catalogs(plan, setting, sources, central.law, laws, others),
    }
    warnings = ms.warnings(plan, rows, summary, std[trusted])
    return Outcome(foreground, sources, summary, warnings, joint, posterior)


def foreground_maps(field: FieldPosterior, nside: int, spread: BatchMap) -> Foreground:
    """The posterior at each pixel's centre, and the paper's factors of it.

    The profile is the rms of all bands together. The spectrum is that of the field over the
    profile, with each band's share as it typically is at the sources.
    """
    centres = pixel_vectors(nside, np.arange(12 * nside**2))
    job = partial(_pixels, field.prepared(), nside)
    phi, std, profile, subpixel_std = spread(job, centres)
    shares = bands.shares(field.band_variances(field.rows.typical))
    return Foreground(
        cl=with_monopole(shares @ bands.spectra(3 * nside - 1)[:, 1:]),
        profile=profile,
        s=phi / profile,
        phi=phi,
        s_std=std / profile,
        phi_std=std,
        subpixel_std=subpixel_std,
    )


def _pixels(field: FieldPosterior, nside: int, centres: Floats) -> list[Floats]:
    profile = np.sqrt(field.band_variances(centres).sum(axis=1))
    return [*field.moments(centres), profile, _within_pixels(field, centres, nside)]


def _within_pixels(field: FieldPosterior, centres: Floats, nside: int) -> Floats:
    """The rms change of the posterior mean from a pixel's centre to elsewhere in it."""
    radius = np.sqrt(np.pi / 18) / nside  # the rms distance from the centre of a square
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north, turns = np.cross(centres, east), 2 * np.pi * np.arange(_AROUND) / _AROUND
    aside = np.sin(radius) * np.array([np.cos(t) * east + np.sin(t) * north for t in turns])
    means = field.rough_means(np.stack([centres, *(np.cos(radius) * centres + aside)], axis=1))
    return np.sqrt(np.mean((means[:, 1:] - means[:, :1]) ** 2, axis=1))
