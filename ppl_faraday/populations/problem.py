"""From a fit and a chosen sample to the data of `population_model`."""

from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.hosts import link_sources
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.against_fit import named_as_fitted
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.fitting.posterior import own_chords
from ppl_faraday.kernels.bands import correlations
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale import refit
from ppl_faraday.multiscale.predict import posterior_of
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


def refit_for_population(fit: Fit, sample: Sample, progress: bool) -> refit.Refit | None:
    """The foreground fitted again, if the fit's own would pass for φ_e or absorb it; else None.

    A fit on a pixel grid lacks the structure within a pixel. A multiscale fit whose amplitude
    varies over the sky absorbs the scatter of a group that is clumped there, unless that group has
    a free σ_e.
    """
    data, warnings = refit.data_of(fit)
    if (data.model.amplitude, data.model.noise) == ("sky", "learned"):
        parts = _clumps_among(data.rows.vectors, sample, _own_chords(fit, sample.rows))
        separated = refit.with_own_scatter(data, fit.column("catalog"), parts)
        if separated:
            return refit.fitted(fit, separated, warnings, progress)
    return None if refit.is_current(fit) else refit.fitted(fit, data, warnings, progress)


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
    fitted_name = dict(zip(rows.catalog.tolist(), as_fitted.catalog.tolist(), strict=True))
    if len(posterior.groups.separate):
        parts = refit.part_names(as_fitted.catalog, sample.shown.of_row)
        known = np.isin(parts, posterior.groups.names)
        as_fitted = replace(rows, catalog=np.where(known, parts, as_fitted.catalog))
    around = posterior.around(as_fitted, _own_chords(fit, rows), links)
    known_points = around.conditioning_set
    vectors = known_points.graph.vectors
    gaps = 1 - correlations(np.linalg.norm(vectors[:size] - vectors[links.primary], axis=1))
    semivariances = np.exp(2 * known_points.log_amplitude[links.primary]) * gaps

    by_group, coherent = sample.about["law"] == "groups", 0
    group, offsets = sample.groups.of_row * by_group, len(sample.groups.names) if by_group else 1
    if sample.objects is not None:  # a stack's control, which is its last group, has no offset
        group, offsets = np.where(sample.objects < 0, -1, sample.groups.of_row), sample.control
        hosts = sample.objects[(sample.objects >= 0) & (links.probability == 0)]
        coherent = offsets if len(np.unique(hosts)) < len(hosts) else 0
        objects = np.append(sample.objects, known_points.objects[size:])
        graph = known_points.graph.sharing(objects)
        known_points = known_points._replace(graph=graph, objects=objects)

    names, spread = np.unique(rows.catalog[~rows.vip]), fit.model.priors.error_scale_spread
    unknown = 0, spread, 0
    learned = [around.error_scales.get(fitted_name[name], unknown) for name in names]
    priors = [_scale_prior(spread, *numbers) for numbers in learned]
    alike = (rows.catalog == rows.catalog[links.primary]) & ~rows.vip & ~rows.vip[links.primary]
    return PopulationProblem(
        rm=np.asarray(rows.rm, float),
        error=np.maximum(rows.rm_err, SMALLEST_ERROR, dtype=float),
        trusted=rows.vip,
        catalog=np.where(rows.vip, 0, np.searchsorted(names, rows.catalog)),
        scale_prior=np.reshape(priors, (-1, 2)),
        columns=sample.columns,
        mean=around.mean,
        variance=around.variance,
        conditioning_set=known_points,
        primary=links.primary,
        host_prior=links.probability,
        semivariances=semivariances,
        noise_correlation=1.0 * alike * around.noise_correlation,
        included=np.ones(size, bool),
        companions=np.flatnonzero(links.probability),
        group=group,
        offsets=bool(offset) * offsets,
        coherent=coherent,
        law=sample.law,
        heavy=heavy,
        priors=fit.model.multiscale_priors,
    )


def _scale_prior(spread: float, mean: float, std: float, share: float) -> tuple[float, float]:
    """What the fit knows of a log error scale, less the part that came from the sample's rows."""
    learned = share / np.clip(std, _BEST_KNOWN, spread) ** 2
    precision = learned + (1 - share) / spread**2
    return learned * mean / precision, precision**-0.5
