"""The Fisher information of the multiscale model, which gives the guide its covariance.

A row's term depends on the parameters through its predicted mean, its predicted variance and its
own law. The chain rule carries the information on those few numbers to the amplitudes and noise of
the row's neighbours.
"""

import numpy as np
from scipy import sparse

from ppl_faraday._types import Floats, Ints
from ppl_faraday.inference.multiscale.row_information import row_information
from ppl_faraday.models.amplitude import LAYERS
from ppl_faraday.models.sources import MultiscaleProblem, Parameters
from ppl_faraday.sky import band_solves
from ppl_faraday.sky.bands import BANDS
from ppl_faraday.sky.compiling import compiled
from ppl_faraday.sky.kriging import krige
from ppl_faraday.threads import thread_map

_AT_ONCE = 1024  # sources

#: Derivatives are dropped that, over all sources, could add this little to the information. The
#: priors' own is about 1.
_NEGLIGIBLE = 0.05

# What a parameter can act through at a point, after the bands' log amplitudes.
_NOISE, _FIRST_LAYER = BANDS, BANDS + 1


def information(problem: MultiscaleProblem, parameters: Parameters) -> Floats:
    """The information on the flat parameters."""
    rows, graph, (amplitudes, law) = problem.rows, problem.graph, parameters
    points = problem.points(parameters)
    found = krige(points, points, graph.neighbours, solutions=2)

    own = row_information(problem, law, found.mean, found.variance)
    jacobian, channel = _jacobian(problem, parameters, own.as_neighbour)
    size, members = len(channel), np.column_stack([graph.neighbours, graph.targets])
    laws = slice(size - len(own.rest), size)
    law_start = laws.start + own.as_variance.shape[1] * rows.group[rows.leader]
    matrix = jacobian.indptr, jacobian.indices, jacobian.data, channel
    least = np.sqrt(_NEGLIGIBLE / len(points))

    def moment(which: int) -> Floats:
        total, cotangents = np.zeros((size, size)), np.zeros((len(points), 2))
        cotangents[:, which] = np.sqrt(own.on_moments[:, which])
        direct = cotangents[:, 1:] * own.as_variance
        for start in range(0, len(points), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            slots = np.arange(members[part].size, dtype=np.int32).reshape(-1, members.shape[1])
            gradient = np.zeros((slots.size, BANDS + 2))
            given = graph.neighbours[part], found.solutions[part], cotangents[part], slots
            band_solves.pull_back(points[part], points, *given, gradient)
            gradient = np.hstack([gradient[:, :-1], gradient[:, :BANDS] @ amplitudes.loading.T])
            _add_squares(
                members[part], gradient, *matrix, law_start[part], direct[part], least, total
            )
        return total

    total, other = thread_map(moment, range(2))
    total += other
    _mirror(total)
    total[laws, laws] += own.rest
    return total


def _jacobian(
    problem: MultiscaleProblem, parameters: Parameters, by_noise: Floats
) -> tuple[sparse.csr_array, Ints]:
    """How much each flat parameter moves its one channel at each source, and that channel."""
    features, knots, (size, width) = problem.features, parameters.amplitudes.knots, by_noise.shape
    by_band = sparse.csr_array(np.column_stack([features.columns, features.fields(knots)]))
    by_knot = features.weight, (features.cell // LAYERS, features.knot)
    source, entry = np.nonzero(by_noise)
    column = width * problem.rows.group[problem.rows.leader][source] + entry
    laws = width * len(problem.has_floor)
    blocks = [
        sparse.kron(by_band, np.ones((1, BANDS)), format="csr"),
        sparse.csr_array(by_knot, (size, len(knots))),
        sparse.csr_array((by_noise[source, entry], (source, column)), (size, laws)),
    ]
    bands = np.tile(np.arange(BANDS), by_band.shape[1])
    channel = np.concatenate([bands, _FIRST_LAYER + problem.knot_layer, np.full(laws, _NOISE)])
    return sparse.hstack(blocks, format="csr"), channel


@compiled(fastmath=True)
def _add_squares(
    members: Ints,
    gradient: Floats,
    starts: Ints,
    columns: Ints,
    values: Floats,
    channel: Ints,
    law_start: Ints,
    direct: Floats,
    least: float,
    total: Floats,
) -> None:
    """Add the outer product of each target's derivatives to the lower triangle of `total`."""
    row, used = np.zeros(len(total)), np.empty(len(total), np.uint32)
    packed = np.empty(len(total))
    for target in range(len(members)):
        for i, point in enumerate(members[target]):
            by_channel = gradient[target * members.shape[1] + i]
            if point >= 0:
                for entry in range(starts[point], starts[point + 1]):
                    own = np.uint32(columns[entry])
                    row[own] += values[entry] * by_channel[np.uint32(channel[own])]
        for i in range(direct.shape[1]):
            row[law_start[target] + i] += direct[target, i]
        count = 0
        for column in range(len(row)):
            if abs(row[column]) > least:
                used[count], packed[count] = column, row[column]
                count += 1
        row[:] = 0
        for i in range(count):
            line, value = total[used[i]], packed[i]
            for j in range(i + 1):
                line[used[j]] += value * packed[j]


@compiled()
def _mirror(matrix: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for first in range(0, len(matrix), 16):
        for j in range(len(matrix)):
            for i in range(max(first, j + 1), min(first + 16, len(matrix))):
                matrix[j, i] = matrix[i, j]
