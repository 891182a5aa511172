"""A sample placed last among a multiscale fit's sources, so that only its own terms vary."""

import numpy as np
from scipy.special import logsumexp

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.matching import unit_vectors
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.inference.gaussian.neighbours import last_neighbours, spread_order
from ppl_faraday.inference.multiscale.field import Field
from ppl_faraday.models.sources import Groups
from ppl_faraday.models.surrounded import PIVOT, Neighbourhood, Surrounded
from ppl_faraday.sky.graph import Graph
from ppl_faraday.sky.tree import Tree

#: A source is predicted from its nearest earlier ones, and from some more of its own sample,
#: which carry the errors that the sample shares.
_NEAR, _OWN = 16, 6


def surround(field: Field, groups: Groups, sample: Catalog, chord: float) -> Surrounded:
    """The sample among the fit's sources, less those within `chord` of its own."""
    own, size = unit_vectors(sample.l, sample.b), len(sample)
    closest = own[Tree.of(own).nearest(field.rows.vectors, 1)[:, 0]]
    stays = np.linalg.norm(field.rows.vectors - closest, axis=1) > chord
    vectors = np.vstack([own, field.rows.vectors[stays]])
    neighbours = last_neighbours(vectors, spread_order(own, sample.rm_err), _NEAR, _OWN)
    used = np.union1d(np.arange(size), neighbours[neighbours >= 0])
    neighbours = np.where(neighbours >= 0, np.searchsorted(used, neighbours), -1)
    graph = Graph.of(vectors[used], np.arange(size), neighbours)
    mean, std = field.moments(own, chord)
    around = _neighbourhood(field, graph, np.flatnonzero(stays)[used[size:] - size])
    return Surrounded(mean, std**2, around, _error_scales(field, groups, stays))


def _neighbourhood(field: Field, graph: Graph, sources: Ints) -> Neighbourhood:
    """Each amplitude is the rms over the draws, apart from what the whole sample shares."""
    features, size = field.basis.features(graph.vectors), len(graph.targets)
    logs = features.log_amplitudes(field.parameters.amplitudes).transpose(2, 0, 1)
    levels = logs[:, :size].mean(axis=1)
    local = logs[1:] - (levels[1:] - levels[0])[:, None]
    log_amplitude: Floats = logsumexp(2 * local, axis=0, b=1 / len(local)) / 2
    noise, value = field.held.as_neighbours(field.parameters.draw(0).law, field.rows)
    steps = levels[:, -2] - levels[:, -3]  # the last band also holds all beyond it
    spreads = np.std([levels[1:, PIVOT], steps[1:]], axis=1)
    return Neighbourhood(
        graph, log_amplitude, np.log(noise[sources]), value[sources], steps[0], spreads
    )


def _error_scales(
    field: Field, groups: Groups, stays: Mask
) -> dict[str, tuple[float, float, float]]:
    rows, found = field.rows, {}
    draws = field.parameters.law.log_error_scale[1:]
    for name, entry in zip(groups.names, groups.entries, strict=True):
        if groups.by_catalogue and (own := (rows.group == entry) & ~rows.trusted).any():
            scale = draws[:, entry]
            found[str(name)] = scale.mean(), scale.std(), stays[rows.source[own]].mean()
    return found
