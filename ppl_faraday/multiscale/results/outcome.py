"""From draws of the multiscale model's parameters, by the fit or by MCMC, to maps and sources."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._stats import half_width, spaced
from ppl_faraday._types import Floats
from ppl_faraday.catalog.hosts import default_link_notes
from ppl_faraday.fitting.dispersion import DispersionLikelihood
from ppl_faraday.fitting.foreground import Foreground
from ppl_faraday.fitting.plan import Draw, Outcome, Plan
from ppl_faraday.fitting.posterior import BatchMap
from ppl_faraday.fitting.summary import dispersion_summary, source_table, subpixel_variance
from ppl_faraday.kernels import bands
from ppl_faraday.kernels.backend import NumPyBackend
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.likelihood import Likelihood
from ppl_faraday.multiscale.parts.noise import NoiseParameters
from ppl_faraday.multiscale.parts.problem import Moments, Parameters
from ppl_faraday.multiscale.results import calibration
from ppl_faraday.multiscale.results import summary as summaries
from ppl_faraday.multiscale.results.branches import Branches, sample_branches
from ppl_faraday.multiscale.results.dispersion import ReportedDispersion
from ppl_faraday.multiscale.results.field import FieldPosterior
from ppl_faraday.multiscale.results.joint import SourcePosterior
from ppl_faraday.multiscale.results.offsets import Offsets
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior
from ppl_faraday.multiscale.results.weights import Weights, weigh
from ppl_faraday.sphere.harmonics import with_monopole
from ppl_faraday.sphere.pixels import pixel_of, pixel_vectors


class Draws(NamedTuple):
    """The posterior of the parameters.

    Attributes:
        parameters: the central set, followed by the few draws that every prediction averages over.
        noise, offsets: enough draws of those parameters for their intervals.
        tabulated: as in `Means`. The last of those offsets are their factors.
        added: as many draws of the sites that a user's function adds.
        latent_mean, frozen: as `MultiscalePosterior` keeps them.
    """

    parameters: Parameters
    noise: NoiseParameters
    offsets: Floats
    tabulated: tuple[Floats, ...]
    added: dict[str, Floats]
    latent_mean: dict[str, Floats]
    frozen: Moments


class Predictor(NamedTuple):
    """What predicts the foreground, and what was found of each row on the way."""

    posterior: MultiscalePosterior
    weights: Weights
    outlier_probability: Floats
    branches: Branches


def predictor(data: FitData, draws: Draws) -> Predictor:
    """Settle each row's branch, and then its weight, at the central parameters."""
    rows, means = data.rows, data.means._replace(tabulated=draws.tabulated)
    factors = np.tile(np.arange(len(means.tabulated)) == 0, (len(draws.parameters.offsets), 1))
    parameters = draws.parameters._replace(offsets=np.hstack([draws.parameters.offsets, factors]))
    central = parameters.draw(0)
    problem = replace(data.problem, frozen=draws.frozen, mean_maps=means.columns(rows.vectors))
    likelihood = Likelihood(problem, central, NumPyBackend)
    branches = sample_branches(likelihood)
    correction = likelihood.offset() + rows.conditions.step * branches.wraps
    weights, outlier_probability = weigh(likelihood, correction)

    averaging = weights.averaging(rows, central.noise)
    of_doubtful = averaging[:, branches.doubtful]
    observations = weights.observations(rows, central.noise)
    expected_value = observations.value - of_doubtful @ branches.draws.mean(axis=0)
    by_source = averaging @ rows.conditions.design(len(central.offsets))
    # An uncertain scale gives the offsets heavy tails, which should not widen a 68% interval.
    offset_draws = draws.offsets[spaced(len(draws.offsets), 1024)]
    field = FieldPosterior(
        rows=rows,
        observations=observations._replace(value=expected_value),
        basis=data.basis,
        parameters=parameters,
        means=means,
        offsets=Offsets.of_draws(offset_draws, by_source, half_width),
        wraps=Offsets.of_draws(branches.draws, of_doubtful),
    )
    posterior = MultiscalePosterior(
        field=field,
        groups=data.groups,
        surveys=data.surveys,
        reference=ReportedDispersion.of(data.rows, draws.noise).reference(draws.parameters.noise),
        latent_mean=draws.latent_mean,
        frozen=draws.frozen,
        model=data.model,
    )
    return Predictor(posterior, weights, outlier_probability, branches)


def outcome(plan: Plan, data: FitData, draws: Draws, draw: Draw, spread: BatchMap) -> Outcome:
    """The maps, the table of sources and the summary, each averaged over the draws."""
    rows, parameters, central = data.rows, draws.parameters, draws.parameters.draw(0)
    posterior, weights, outlier_probability, branches = predictor(data, draws)
    field, reported = posterior.field, ReportedDispersion.of(data.rows, draws.noise)
    joint = SourcePosterior(field)
    if plan.samples:
        draw(joint.prepared())
    foreground = foreground_maps(field, plan.model.nside, spread)

    mean, std = joint.left_out.kriging_moments()
    residual = rows.rm - weights.correction - (mean - field.mean_at(rows.vectors))[rows.source]
    std = np.sqrt(std**2 + joint.left_out.row_variances.sum(axis=0))[rows.source]
    usual_noise = central.noise.usual_variance(rows.measurements())
    pixels = pixel_of(foreground.nside, plan.catalog.l, plan.catalog.b)
    sources = source_table(
        plan,
        np.sqrt(central.noise.variance_e(rows.measurements(rows.best_row)))[rows.source],
        joint,
        galactic=joint.galactic,
        variance=joint.prior + weights.noise_factor * usual_noise,
        left_out=(residual, std**2),
        subpixel_std=np.sqrt(foreground.subpixel_variance(pixels)),
        outlier_probability=outlier_probability,
        source=rows.source,
        host=np.unique(field.host_of(), return_inverse=True)[1][rows.source],
        host_probability=weights.host_probability[rows.source],
        rm_offset=rows.conditions.offset(central.offsets),
        wraps=branches.wraps,
        wrap_probability=branches.probability,
        residual=residual,
    )
    trusted, likelihood = rows.best_row[rows.trusted[rows.best_row]], None
    if len(trusted):
        variance, scales = (std**2 + rows.error**2)[trusted], posterior.scales()
        likelihood = DispersionLikelihood(residual[trusted], variance, plan.model.priors, scales)
    summary = {
        "n_distinct_sources": len(rows.best_row),
        **summaries.hosts(field, posterior.reference, reported.value),
        **dispersion_summary(likelihood, reported.value, sources, trusted),
        **summaries.dispersion(plan, rows, reported),
        "subpixel_variance": subpixel_variance(foreground),
        "sky_amplitude": summaries.sky_amplitude(field) if plan.model.amplitude == "sky" else None,
        "bands": summaries.bands(data, parameters),
        "catalogs": summaries.catalogs(plan, data, sources, central.noise, draws.noise),
        "tiles": calibration.tiles(plan.catalog, data, draws.offsets),
    }
    calibrations = calibration.catalogs(data, sources, draws.noise, draws.offsets)
    summary["catalogs"] = [a | b for a, b in zip(summary["catalogs"], calibrations, strict=True)]
    notes = default_link_notes(rows.vectors, plan.catalog.catalog[rows.best_row])
    warnings = summaries.warnings(plan, rows, summary, std[trusted])
    return Outcome(foreground, sources, summary, warnings, joint, posterior, notes)


def mean_summary(maps: list[dict[str, Any]], data: FitData, draws: Draws) -> list[dict[str, Any]]:
    """The summary's `means`, for the given `maps`, each of which has a name and a checksum."""
    factors = data.means._replace(tabulated=draws.tabulated).given_factors(draws.offsets)
    return [
        {"name": x["name"], "sha256": x["sha256"], "factor": f.mean(), "factor_std": f.std()}
        for x, f in zip(maps, factors.T, strict=True)
    ]


def foreground_maps(field: FieldPosterior, nside: int, spread: BatchMap) -> Foreground:
    """The posterior at each pixel's centre, and the paper's factors of it, φ_g = profile × s.

    The profile is the rms of all bands together, √Σ a_k². The spectrum is that of s, with each
    band's share of the variance as it typically is at the sources.
    """
    centres = pixel_vectors(nside, np.arange(12 * nside**2))
    phi, std, profile, subpixel_std = spread(partial(_pixels, field.prepared(), nside), centres)
    shares = bands.shares(field.band_variances(field.rows.typical_vectors))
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
    """The rms change of the posterior mean from a pixel's centre to elsewhere in it.

    It is taken at three points, the fewest that show a gradient in any direction alike, which lie
    at the rms distance from the centre of a square.
    """
    radius, turns = np.sqrt(np.pi / 18) / nside, 2 * np.pi * np.arange(3) / 3
    east = np.cross([0, 0, 1], centres)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    north = np.cross(centres, east)
    aside = np.sin(radius) * np.array([np.cos(t) * east + np.sin(t) * north for t in turns])
    means = field.rough_means(np.stack([centres, *(np.cos(radius) * centres + aside)], axis=1))
    return np.sqrt(np.mean((means[:, 1:] - means[:, :1]) ** 2, axis=1))
