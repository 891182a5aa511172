"""From a fit and a chosen sample to the data of `population_model`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.hosts import Links, link_sources
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.against_fit import named_as_fitted
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.fitting.posterior import own_chords
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale.inference import refit
from ppl_faraday.multiscale.parts.noise import NO_WIDTH, NoiseParameters
from ppl_faraday.multiscale.parts.problem import Moments
from ppl_faraday.multiscale.parts.rows import Rows
from ppl_faraday.multiscale.parts.surveys import Conditions
from ppl_faraday.multiscale.results.posterior import (
    MultiscalePosterior,
    current_data,
    is_current,
    posterior_of,
)
from ppl_faraday.populations.model import PopulationProblem
from ppl_faraday.populations.sample import Sample

_BEST_KNOWN = 0.01  # no log error scale is taken as better known, since it has few draws

#: A group is clumped if, of so many nearest neighbours, this share more than by chance is its own.
#: The components of one host alone stay well below that.
_NEIGHBOURS, _CLUMPED = 8, 0.3


def _own_chords(fit: Fit, rows: Catalog) -> Floats:
    """How near each row of the sample a source of the fit has to be to count as the same."""
    return own_chords(rows, max(rows.match_radius, fit.same_source) * ARCSEC)


def _clumped(tree: Tree, vectors: Floats, labels: Ints, count: int) -> Ints:
    """Those of the labels from 0 to `count` − 1 whose points lie in clumps. −1 is no label."""
    members, sizes = np.flatnonzero(labels >= 0), np.bincount(labels + 1, minlength=count + 1)[1:]
    nearest = tree.nearest(vectors[members], min(_NEIGHBOURS + 1, len(vectors)))[:, 1:]
    alike = np.mean(labels[nearest] == labels[members, None], axis=1)
    share = np.bincount(labels[members], alike, count) / np.maximum(sizes, 1)
    chance = sizes / len(labels)
    return np.flatnonzero(share - chance > _CLUMPED * (1 - chance) + 1e-9)


def refit_for_population(
    fit: Fit, sample: Sample, function: Callable[..., Any] | None, progress: bool
) -> refit.Refit | None:
    """The foreground fitted again, if the fit's own would pass for φ_e or absorb it; else None.

    A fit on a pixel grid lacks the structure within a pixel. A multiscale fit whose amplitude
    varies over the sky absorbs the scatter of a group that is clumped there, unless that group has
    a free σ_e.

    Args:
        function: a user's `numpyro_model`. If it is given, the rows are always fitted with it.
    """
    data = current_data(fit)
    if data.model.amplitude == "sky":
        parts = _clumps_among(data.rows.vectors, sample, _own_chords(fit, sample.rows))
        separated = refit.with_own_scatter(data, fit.column("catalog"), parts)
        if separated:
            return refit.fitted(fit, separated, function, progress)
    if is_current(fit) and function is None:
        return None
    return refit.fitted(fit, data, function, progress)


def _clumps_among(theirs: Floats, sample: Sample, chords: Floats) -> Ints:
    """For each of the fit's sources, the number of the clump that it lies in, or −1.

    Each clumped group has two numbers: one for its own sources, and one for the fit's others among
    them, which may share their scatter. For a law, the groups are the bins that it is shown over.

    Args:
        theirs: unit vectors to the fit's sources.
        chords: how near one of them has to be to each source of the sample to be the same.
    """
    own = unit_vectors(sample.rows.l, sample.rows.b)
    tree, labels, count = Tree.of(own), sample.shown.of_row, len(sample.shown.names)
    nearest = tree.nearest(theirs, 1)[:, 0]
    apart = np.linalg.norm(theirs - own[nearest], axis=1)
    same = apart <= chords[nearest]
    clumps = np.union1d(
        _clumped(tree, own, labels, count),
        _clumped(Tree.of(theirs), theirs, np.where(same, labels[nearest], -1), count),
    )
    spacing = np.linalg.norm(own[tree.nearest(own, 3)[:, 2]] - own, axis=1)
    within = np.isin(labels[nearest], clumps) & (same | (apart < spacing[nearest]))
    return np.where(within, labels[nearest] + count * ~same, -1)


def population_problem(
    fit: Fit, sample: Sample, *, offset: bool, heavy: bool, refitted: refit.Refit | None = None
) -> PopulationProblem:
    """The data of `population_model`, with the fit's foreground or else a `refitted` one."""
    rows, size = sample.rows, len(sample.rows)
    assert rows.vip is not None
    links = link_sources(rows, best=np.arange(size), source=np.arange(size))
    posterior = refitted.posterior if refitted else posterior_of(fit)
    as_fitted = named_as_fitted(fit, rows)
    parts = refit.part_names(as_fitted.catalog, sample.shown.of_row)
    parts = np.where(np.isin(parts, posterior.groups.names), parts, as_fitted.catalog)
    has_users_priors = bool(
        fit.summary.get("numpyro_model") or (refitted and refitted.has_function)
    )
    around = posterior.around(as_fitted, _own_chords(fit, rows), links, parts, has_users_priors)
    known_points = around.conditioning_set

    by_group, coherent = sample.about["law"] == "groups", 0
    group, offsets = sample.groups.of_row * by_group, len(sample.groups.names) if by_group else 1
    if sample.objects is not None:  # a stack's control, which is its last group, has no offset
        group, offsets = np.where(sample.objects < 0, -1, sample.groups.of_row), sample.control
        hosts = sample.objects[(sample.objects >= 0) & (links.probability == 0)]
        coherent = offsets if len(np.unique(hosts)) < len(hosts) else 0
        objects = np.append(sample.objects, known_points.objects[size:])
        known_points.graph.share(objects)
        known_points = known_points._replace(objects=objects)

    _, first, catalog = np.unique(rows.catalog, return_index=True, return_inverse=True)
    names, scaled = as_fitted.catalog[first], np.unique(catalog[~rows.vip])
    spread = fit.model.priors.error_scale_spread
    learned = [around.error_scales.get(name, (0, spread, 0)) for name in names[scaled]]

    # A sampled mean of φ_e takes in an unknown zero point, unless a control tells them apart.
    is_new = ~np.isin(names, posterior.surveys.names) & (not offset or sample.objects is not None)
    own_rows = _one_row_each(rows, catalog, posterior.conditions(as_fitted), links)
    own_links, expected = own_rows.links(), around.left_out
    return PopulationProblem(
        rows=own_rows,
        links=own_links,
        reporting=own_rows.reporting(own_links),
        frozen=Moments(expected.rm, expected.std**2),
        expected=expected,
        mean=around.mean,
        unknown_zero=np.where(is_new, np.cumsum(is_new) - 1, -1)[catalog],
        zero_points=int(is_new.sum()),
        covariates=sample.adjustment.of_main_answer,
        conditioning_set=known_points,
        noise=_held_noise(posterior, names),
        scaled=scaled,
        scale_prior=np.reshape([_scale_prior(spread, *numbers) for numbers in learned], (-1, 2)),
        columns=sample.columns,
        included=np.ones(size, bool),
        group=group,
        offsets=bool(offset) * offsets,
        coherent=coherent,
        law=sample.law,
        heavy=heavy,
        model=posterior.model,
    )


def _one_row_each(rows: Catalog, group: Ints, conditions: Conditions, links: Links) -> Rows:
    """The sample as `Rows`, in its own order."""
    assert rows.vip is not None
    return Rows(
        rm=np.asarray(rows.rm, float),
        error=np.maximum(rows.rm_err, SMALLEST_ERROR, dtype=float),
        trusted=rows.vip,
        group=group,
        source=np.arange(len(rows)),
        conditions=conditions,
        best_row=np.arange(len(rows)),
        repeats=np.zeros(0, int),
        vectors=unit_vectors(rows.l, rows.b),
        primary=links.primary,
        host_prior=links.probability,
        known_host=links.known,
        reach=links.reach,
        companions=np.flatnonzero(links.probability),
    )


def _held_noise(posterior: MultiscalePosterior, names: np.ndarray) -> NoiseParameters:
    """The fit's central parameters for the catalogues `names`, with σ_e = 1 for every row."""
    group = posterior.groups.of(names, np.zeros(len(names), bool))
    noise = posterior.field.parameters.noise.map(lambda values: values[0, group])
    zero = np.zeros(len(names))
    return replace(noise, log_sigma_e=zero, log_floor=zero + NO_WIDTH, polarisation_index=zero)


def _scale_prior(spread: float, mean: float, std: float, share: float) -> tuple[float, float]:
    """What the fit knows of a log error scale, less the part that came from the sample's rows.

    A scale that a user's function has held fixed owes nothing to those rows.
    """
    share = 1 if std < 1e-9 else share
    learned = share / np.clip(std, _BEST_KNOWN, spread) ** 2
    precision = learned + (1 - share) / spread**2
    return learned * mean / precision, precision**-0.5
