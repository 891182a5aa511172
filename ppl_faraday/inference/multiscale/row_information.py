"""The Fisher information in each row's own term, by a quadrature over its residual."""

from typing import NamedTuple

import numpy as np

from ppl_faraday._stats import TINY
from ppl_faraday._types import Floats, Ints
from ppl_faraday.models.noise import NOISE_ADDED, Classes, Law
from ppl_faraday.models.sources import MultiscaleProblem
from ppl_faraday.threads import thread_map

_NODES = 20  # few, since the information only sets the guide's covariance
_ROWS_AT_ONCE = 2048  # which bounds the memory of each thread
_DIFFERENCE = 1e-6  # the step of a forward difference in a law's logarithms
_USUAL = 3  # standard deviations; a best row that misses by more is in another class

#: The weight of the observed residual beside the quadrature. It changes nothing on average once
#: the model fits. Until then it keeps a class whose weight is far too small from overshooting.
_OBSERVED = 0.25
#: The quadrature reaches so many widths of the widest class, and of the narrowest at least.
_WIDEST_REACH, _LEAST_REACH = 3, 100

#: The least log share and log density. Below them, single precision's subnormal numbers are slow.
_LEAST_SHARE, _LEAST_DENSITY = -30, -50


class RowInformation(NamedTuple):
    """Each source's information on its mean and variance, and the laws' part in it.

    Attributes:
        on_moments: shape (sources, 2).
        as_variance: how much a change in each entry of its law acts as one in that variance.
        as_neighbour: the derivative of its log variance as a neighbour by each entry.
        rest: the information on all laws that is left besides, in the order of `Law.table`.
    """

    on_moments: Floats
    as_variance: Floats
    as_neighbour: Floats
    rest: Floats


def row_information(
    problem: MultiscaleProblem, law: Law, mean: Floats, variance: Floats, count: Floats
) -> RowInformation:
    """The information, given each source's predicted `mean` and `variance`.

    Args:
        count: how many sources each stands for, which may be none.
    """
    rows, table, heavy = problem.rows, law.table(), problem.heavy
    (groups, width), best = table.shape, rows.leader[rows.source]
    nudged = [Law.of_table(table + _DIFFERENCE * entry) for entry in np.eye(width)]
    leads = best == np.arange(len(best))
    residual = rows.rm - np.where(leads, mean[rows.source], rows.rm[best])
    on_moments, as_variance = np.zeros((len(best), 2)), np.zeros((len(best), width))

    def part(chosen: Ints) -> list[tuple[Ints, Floats]]:
        """Rows that all lead their sources, or none of which does."""
        own, other = rows.described(chosen), rows.described(best[chosen])
        leading, predicted = bool(leads[chosen[0]]), variance[rows.source[chosen]]

        def classes(own_law: Law, best_law: Law) -> Classes:
            if leading:
                first = own_law.extragalactic(own[0], heavy).widened(predicted)
            else:
                first = best_law.noise(*other)
                first = first._replace(
                    variance=first.variance * (1 - share(best_law, first.variance))
                )
            return first.plus(own_law.noise(*own))

        def share(best_law: Law, noise: Floats | None = None) -> Floats:
            """How much of the best row's residual is its noise, and so not seen again."""
            noise = best_law.noise_variance(*other) if noise is None else noise
            return noise / (noise + predicted + best_law.variance_e(other[0]))

        changed = [classes(one, law) for one in nudged]
        changed += [] if leading else [classes(law, one) for one in nudged]
        by_moments, by_laws = _scores(classes(law, law), changed, residual[chosen])
        kinds, root = own[0], np.sqrt(count[rows.source[chosen], None, None]).astype(np.float32)
        by_moments, by_laws = by_moments * root, by_laws * root
        if leading:
            on_moments[chosen] = squares = np.sum(by_moments**2, axis=1, dtype=float)
            along = by_moments[:, None, :, 1] @ by_laws / (squares[:, None, 1:] + TINY)
            as_variance[chosen], by_laws = along[:, 0], by_laws - by_moments[..., 1:] * along
        else:
            reach = _USUAL * np.sqrt(law.noise_variance(*other) / share(law))
            miss = np.clip(residual[best[chosen]], -reach, reach)
            slopes = np.array([share(one) - share(law) for one in nudged]).T / _DIFFERENCE
            by_mean = miss * np.linalg.norm(by_moments[..., 0], axis=1)
            slopes = np.pad(by_mean[:, None, None] * slopes[:, None], ((0, 0), (0, 0), (width, 0)))
            by_laws = np.concatenate([by_laws, slopes], axis=1)
            kinds = kinds * groups + other[0]
        blocks = []
        for kind in np.unique(kinds):
            block = by_laws[kinds == kind].reshape(-1, len(changed)).astype(float, copy=False)
            owners = np.array([kind] if leading else divmod(kind, groups))
            blocks.append(((width * owners[:, None] + np.arange(width)).ravel(), block.T @ block))
        return blocks

    order = np.lexsort([rows.group[best], rows.group])
    order = order[count[rows.source[order]] > 0]
    parts = [
        alike[start : start + _ROWS_AT_ONCE]
        for alike in (order[leads[order]], order[~leads[order]])
        for start in range(0, len(alike), _ROWS_AT_ONCE)
    ]
    rest = np.zeros((table.size, table.size))
    for blocks in thread_map(part, parts):
        for columns, block in blocks:
            np.add.at(rest, np.ix_(columns, columns), block)
    first = rows.described(rows.leader)
    logs = np.log([one.variance_e(first[0]) + one.noise_variance(*first) for one in (law, *nudged)])
    as_neighbour = (logs[1:] - logs[0]).T / _DIFFERENCE
    return RowInformation(on_moments[rows.leader], as_variance[rows.leader], as_neighbour, rest)


def _scores(classes: Classes, changed: list[Classes], observed: Floats) -> tuple[Floats, Floats]:
    """The scores at each node, times the root of its weight; shape (rows, nodes, parameters).

    The first are by the mean and by a variance added to every class. The second are by the
    parameters whose small changes gave `changed`.
    """
    # The nodes are even near zero, and then geometric out to beyond the widest class.
    unit = np.sqrt(classes.variance.min(axis=0))
    step = np.arcsinh(_WIDEST_REACH * np.sqrt(NOISE_ADDED.max()) / unit + _LEAST_REACH) / _NODES
    nodes = (np.arange(_NODES)[:, None] + 0.5) * step
    residual = np.vstack([np.sinh(nodes), observed / unit]).astype(np.float32)
    precision = (unit**2 / classes.variance).astype(np.float32)[:, None]
    squares = precision * residual**2
    exponent = classes.log_weight.astype(np.float32)[:, None] + 0.5 * (np.log(precision) - squares)
    largest = exponent.max(axis=0)
    shares = np.exp(np.maximum(exponent - largest, _LEAST_SHARE))
    total = shares.sum(axis=0)
    density = total[:-1] * np.exp(np.maximum(largest[:-1], _LEAST_DENSITY)) / np.sqrt(2 * np.pi)
    weight = (1 - _OBSERVED) * 2 * step * np.cosh(nodes) * density
    shares *= (np.sqrt(np.vstack([weight, np.full(len(unit), _OBSERVED)])) / total).astype(
        np.float32
    )

    by_log_variance = 0.5 * shares * (squares - 1)
    by_mean = np.sum(shares * precision, axis=0) * residual / unit
    by_variance = np.sum(by_log_variance * precision, axis=0) / unit**2
    slopes = np.empty((len(changed), 2, *classes.variance.shape), np.float32)
    for slope, other in zip(slopes, changed, strict=True):
        slope[0] = (other.variance / classes.variance - 1) / _DIFFERENCE
        slope[1] = (other.log_weight - classes.log_weight) / _DIFFERENCE
    by_class = np.ascontiguousarray(np.concatenate([by_log_variance, shares]).T)
    slopes = np.ascontiguousarray(slopes.reshape(len(changed), -1, len(unit)).T)
    return np.stack([by_mean.T, by_variance.T], axis=-1), by_class @ slopes
