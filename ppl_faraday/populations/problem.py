"""From a fit and a chosen sample to the data of `population_model`."""

from dataclasses import replace

import numpy as np

from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.hosts import link_sources
from ppl_faraday.catalog.matching import ARCSEC, unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.fit import Fit
from ppl_faraday.fitting.plan import SMALLEST_ERROR
from ppl_faraday.fitting.posterior import Posterior
from ppl_faraday.kernels.bands import BANDS, correlations
from ppl_faraday.kernels.tree import Tree
from ppl_faraday.multiscale import refit
from ppl_faraday.multiscale.predict import posterior_of
from ppl_faraday.populations.model import PopulationProblem
from ppl_faraday.populations.sample import Sample

_BEST_KNOWN = 0.01  # no log error scale is taken as better known, since it has few draws

#: A group is clumped if, of so many nearest neighbours, this share more than by chance is its own.
#: The components of one host alone stay well below that.
_NEIGHBOURS, _CLUMPED = 8, 0.3


def same_source_chord(fit: Fit, rows: Catalog) -> float:
    """How near a row of the sample a source of the fit has to be to count as the same."""
    return max(rows.match_radius, fit.same_source) * ARCSEC


def _clumped(tree: Tree, vectors: Floats, labels: Ints, count: int) -> Ints:
    """Those of the labels from 0 to `count` − 1 whose points lie in clumps. −1 is no label."""
    members, sizes = np.flatnonzero(labels >= 0), np.bincount(labels + 1, minlength=count + 1)[1:]
    nearest = tree.nearest(vectors[members], min(_NEIGHBOURS + 1, len(vectors)))[:, 1:]
    alike = np.mean(labels[nearest] == labels[members, None], axis=1)
    share = np.bincount(labels[members], alike, count) / np.maximum(sizes, 1)
    chance = sizes / len(labels)
    return np.flatnonzero(share - chance > _CLUMPED * (1 - chance) + 1e-9)


def refit_for_clumps(fit: Fit, sample: Sample, progress: bool) -> refit.Refit | None:
    """The foreground with a free σ_e for each group that is clumped on the sky, if any is.

    Only a multiscale fit whose amplitude varies over the sky can have absorbed such a group's
    scatter. The fit's other sources within a clump may share that scatter, and get a σ_e of their
    own too. For a law, the groups are the bins that it is shown over.
    """
    if not fit.multiscale or (fit.model.amplitude, fit.model.noise) != ("sky", "learned"):
        return None
    own, theirs = unit_vectors(sample.rows.l, sample.rows.b), posterior_of(fit).field.rows.vectors
    tree, labels, count = Tree.of(own), sample.shown.of_row, len(sample.shown.names)
    nearest = tree.nearest(theirs, 1)[:, 0]
    apart = np.linalg.norm(theirs - own[nearest], axis=1)
    same = apart <= same_source_chord(fit, sample.rows)
    clumps = np.union1d(
        _clumped(tree, own, labels, count),
        _clumped(Tree.of(theirs), theirs, np.where(same, labels[nearest], -1), count),
    )
    spacing = np.linalg.norm(own[tree.nearest(own, 3)[:, 2]] - own, axis=1)
    within = np.isin(labels[nearest], clumps) & (same | (apart < spacing[nearest]))
    parts = np.where(within, labels[nearest] + count * ~same, -1)
    return refit.with_own_scatter(fit, parts, progress) if within.any() else None


def population_problem(
    fit: Fit, sample: Sample, *, offset: bool, heavy: bool, refitted: refit.Refit | None = None
) -> PopulationProblem:
    """The data of `population_model`, with the fit's foreground or else a `refitted` one."""
    rows, size = sample.rows, len(sample.rows)
    assert rows.vip is not None
    links = link_sources(rows, best=np.arange(size), source=np.arange(size))
    posterior: Posterior = refitted.posterior if refitted else fit.posterior
    as_fitted = rows
    if refitted and len(refitted.posterior.groups.separate):
        parts = refit.part_names(rows.catalog, sample.shown.of_row)
        known = np.isin(parts, refitted.posterior.groups.names)
        as_fitted = replace(rows, catalog=np.where(known, parts, rows.catalog))
    around = posterior.around(as_fitted, same_source_chord(fit, rows), links)
    neighbourhood, semivariances = around.neighbourhood, np.zeros((size, BANDS))
    if neighbourhood is not None:
        vectors = neighbourhood.graph.vectors
        gaps = 1 - correlations(np.linalg.norm(vectors[:size] - vectors[links.primary], axis=1))
        semivariances = np.exp(2 * neighbourhood.log_amplitude[links.primary]) * gaps

    by_group, coherent = sample.about["law"] == "groups", 0
    group, offsets = sample.groups.of_row * by_group, len(sample.groups.names) if by_group else 1
    if sample.objects is not None:  # a stack's control, which is its last group, has no offset
        assert neighbourhood is not None
        group, offsets = np.where(sample.objects < 0, -1, sample.groups.of_row), sample.control
        hosts = sample.objects[(sample.objects >= 0) & (links.probability == 0)]
        coherent = offsets if len(np.unique(hosts)) < len(hosts) else 0
        objects = np.append(sample.objects, neighbourhood.objects[size:])
        graph = neighbourhood.graph.sharing(objects)
        neighbourhood = neighbourhood._replace(graph=graph, objects=objects)

    names, spread = np.unique(rows.catalog[~rows.vip]), fit.model.priors.error_scale_spread
    priors = [
        _scale_prior(spread, *around.error_scales.get(name, (0, spread, 0))) for name in names
    ]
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
        neighbourhood=neighbourhood,
        primary=links.primary,
        host_prior=links.probability,
        semivariances=semivariances,
        noise_correlation=1.0 * alike * around.noise_correlation,
        terms=np.arange(size),
        weights=np.ones(size),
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
