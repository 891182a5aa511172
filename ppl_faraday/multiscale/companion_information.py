"""The Fisher information in the terms of companions that share their primary's host."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.mixture_loops import Measurements, second_log_density
from ppl_faraday.multiscale.noise import NO_WIDTH, NoiseParameters
from ppl_faraday.multiscale.problem import MultiscaleProblem, at_least
from ppl_faraday.multiscale.row_information import DIFFERENCE, nudged
from ppl_faraday.resources import thread_map


class CompanionTerms(NamedTuple):
    """What the companions add to the information, in the notation of `information`.

    Attributes:
        taken: the places, among the companions, of those that stand for all.
        root: the root of each one's information on its semivariance d.
        direct: that times u, of shape (taken, parameters of a group).
        rest: their part of R.
    """

    taken: Ints
    root: Floats
    direct: Floats
    rest: Floats


def companion_information(
    problem: MultiscaleProblem, noise: NoiseParameters, semivariance: Floats
) -> CompanionTerms:
    """The expected outer product of those terms' scores, split as in `information`.

    The scores are forward differences of the compiled density, by the semivariance d and by the
    noise parameters of both rows. Their expectation is a quadrature in the asinh of the companion's
    residual, and each node is weighted by the probability that such an RM is of the same host. Of a
    catalogue with many companions, up to 300 stand for all.

    Args:
        semivariance: d of every companion.
    """
    rows, flat = problem.rows, noise.table()
    group = rows.group[rows.best_row[rows.companions]]
    order = np.argsort(group, kind="stable")
    stride = (np.bincount(group) // 300 + 1)[group[order]]
    kept = (np.arange(len(order)) - np.searchsorted(group[order], group[order])) % stride == 0
    taken, count = order[kept], stride[kept]
    companions, semivariance = rows.companions[taken], semivariance[taken]
    primaries = rows.primary[companions]
    first, second = rows.best_row[primaries], rows.best_row[companions]
    mean = problem.frozen.mean[primaries]
    variance = at_least(problem.frozen.variance[primaries], semivariance)

    # The nodes lie about the answer for Gaussian rows, out to 200 times its width.
    variance_e = noise.variance_e(rows.group[first])
    own = semivariance + np.exp(noise.log_own_share)[rows.group[first]] * variance_e
    noises = [noise.measurement_variance(*rows.noise_columns(x)) for x in (first, second)]
    share = (noises[0] + own) / (variance + variance_e + noises[0])
    unit = np.sqrt((noises[0] + own) * (1 - share) + own + noises[1]) / 2
    nodes = np.linspace(-6, 6, 20)
    centre = rows.rm[first] - share * (rows.rm[first] - mean)
    values = centre[:, None] + unit[:, None] * np.sinh(nodes)

    def at_nodes(columns: np.ndarray) -> np.ndarray:
        return np.repeat(columns, len(nodes), axis=0)

    firsts = Measurements._make(map(at_nodes, rows.measurements(first)))
    seconds = Measurements._make(map(at_nodes, rows.measurements(second)))
    table = noise.class_table(problem.heavy)
    # The second rows look their classes up in a second half of the table, which varies separately.
    seconds = seconds._replace(kind=seconds.kind + np.int32(len(table)), rm=values.ravel())

    def log_density(tables: list[Floats], noise: NoiseParameters, factor: float = 1) -> Floats:
        sharing = (values[taken] for values in rows.sharing(noise))
        context = np.column_stack([mean, variance, factor * semivariance, *sharing])
        logs = second_log_density(np.concatenate(tables), firsts, seconds, at_nodes(context))
        return logs.reshape(values.shape)

    base, (groups, width) = log_density([table, table], noise), flat.shape
    weight = np.exp(base - base.max(axis=1, keepdims=True)) * np.cosh(nodes)
    weight *= (count * rows.host_prior[companions] / weight.sum(axis=1))[:, None]
    unshared = noise._replace(
        log_own_share=0 * noise.log_own_share, log_noise_correlation=np.full(groups, NO_WIDTH)
    )
    odds = logit(rows.host_prior[companions, None]) + base - log_density([table, table], unshared)
    weight *= expit(odds)
    scores, changes = np.zeros((*values.shape, 2, width)), nudged(noise)

    def differentiate(entry: int) -> None:
        changed = changes[entry].class_table(problem.heavy)
        scores[:, :, 0, entry] = log_density([changed, table], changes[entry]) - base
        if not np.array_equal(changed[:, 1:], table[:, 1:]):
            scores[:, :, 1, entry] = log_density([table, changed], noise) - base

    thread_map(differentiate, range(width))
    scores *= np.sqrt(weight)[..., None, None] / DIFFERENCE
    same = rows.group[first] == rows.group[second]
    scores[same, :, 0] += scores[same, :, 1]
    scores[same, :, 1] = 0

    by_semivariance = log_density([table, table], noise, 1 + DIFFERENCE) - base
    by_semivariance *= np.sqrt(weight) / (DIFFERENCE * semivariance[:, None] + TINY)
    root = np.linalg.norm(by_semivariance, axis=1)
    direction = by_semivariance / (root[:, None] + TINY)
    direct = np.einsum("pn,pnw->pw", direction, scores[:, :, 0])
    scores[:, :, 0] -= direction[..., None] * direct[:, None]

    rest, kinds = np.zeros((flat.size, flat.size)), rows.group[first] * groups + rows.group[second]
    for kind in np.unique(kinds):
        block = scores[kinds == kind].reshape(-1, 2 * width)
        entries = (width * np.array(divmod(kind, groups))[:, None] + np.arange(width)).ravel()
        np.add.at(rest, np.ix_(entries, entries), block.T @ block)
    return CompanionTerms(taken, root, direct, rest)
