"""Where a fit starts: at plain statistics of the RMs, or at an earlier fit's latent sites."""

import numpy as np
from scipy.special import ndtri

from ppl_faraday._stats import robust_width
from ppl_faraday._types import Floats, Ints
from ppl_faraday.kernels.reporting import Reporting
from ppl_faraday.multiscale.inference.latent import LatentModel
from ppl_faraday.multiscale.parts.amplitude import LATITUDE_KNOTS, AmplitudeBasis
from ppl_faraday.multiscale.parts.fit_data import FitData
from ppl_faraday.multiscale.parts.priors import profile_root
from ppl_faraday.multiscale.parts.problem import MultiscaleProblem
from ppl_faraday.multiscale.results.posterior import MultiscalePosterior

#: Two catalogues need so many close pairs for a first guess of their zero points' difference.
_FEWEST_PAIRS = 10


def first_guess(problem: MultiscaleProblem) -> dict[str, Floats]:
    """Values of some latent sites, at which the amplitude follows the RMs' sizes with latitude.

    The size at a source is its difference from its nearest earlier neighbour, and the profile is a
    ridge regression of the log sizes. The smallest bands and the white scatter can stand in for
    each other. The fit finds its way from too little in the former, so that is where it starts.
    """
    priors, rows = problem.model.multiscale_priors, problem.rows
    zero_points = _zero_points(problem)
    rm = (rows.rm - zero_points[problem.calibration.survey[rows.group]])[rows.best_row]
    nearest = rm[np.maximum(problem.graph.neighbours[:, 0], 0)]
    difference = np.abs(problem.reporting["best"].unwrapped(rm, nearest) - nearest)
    size = np.hypot(difference, rows.error[rows.best_row] / 10)  # a difference may be zero
    log_size = np.log(size)

    centred = (problem.features.columns - problem.mean_column)[:, 1 : 1 + len(LATITUDE_KNOTS)]
    design = centred @ profile_root(priors)
    penalty = 100 * np.eye(len(LATITUDE_KNOTS))  # in rows, which are far from independent
    profile = np.linalg.solve(design.T @ design + penalty, design.T @ (log_size - log_size.mean()))

    white = np.median(size) / 2 / problem.model.priors.sigma_e
    white_score = ndtri(np.arctan(white) / (np.pi / 2))
    scatter = max(np.abs(zero_points).max() / 2, priors.zero_point_scatter)
    guess = {
        "level_raw": (log_size.mean() - np.log(priors.level)) / priors.level_spread,
        "profile_raw": profile[:, None],
        "common_white_raw": np.full(len(problem.best_of_kind), white_score),
        "zero_point_scatter_raw": np.log(scatter / priors.zero_point_scatter)
        / priors.scatter_spread,
        "zero_point_raw": zero_points / scatter,
    }
    # The fit moves by under one width of a prior at a time, so it cannot start far outside one.
    return {name: np.clip(value, -5, 5) for name, value in guess.items()}


def _zero_points(problem: MultiscaleProblem) -> Floats:
    """Each group's zero point by least squares, from the median differences between catalogues.

    Those are of repeated rows, and of nearest neighbours. A median counts if it is 4 errors from
    zero. Without this, a large zero point would first be taken for noise, and stay so. Differences
    are taken modulo any step, or else a patch of wrapped rows would pass for a zero point.
    """
    rows, held = problem.rows, problem.calibration.held["zero_point"]
    zero_points, is_free = np.nan_to_num(held), np.isnan(held)
    nearest = np.append(np.maximum(problem.graph.neighbours[:, 0], 0), rows.source[rows.repeats])
    ends = np.array([np.append(rows.best_row, rows.repeats), rows.best_row[nearest]])
    surveys = problem.calibration.survey[rows.group[ends]]
    ends = np.where(surveys[0] < surveys[1], ends, ends[::-1])[:, surveys[0] != surveys[1]]
    surveys = problem.calibration.survey[rows.group[ends]]
    differences = np.subtract(*(rows.rm[ends] - zero_points[surveys]))
    step = rows.conditions.step[ends].max(axis=0)
    differences = Reporting.of(step, np.zeros((len(step), 2))).unwrapped(differences, 0)

    precision, pull = np.eye(len(held)) / 100**2, np.zeros(len(held))
    for pair, count in zip(*np.unique(surveys.T, axis=0, return_counts=True), strict=True):
        values = differences[(pair == surveys.T).all(axis=1)]
        median = np.median(values)
        variance = (1.25 * robust_width(values - median)) ** 2 / count + 1e-4
        if count >= _FEWEST_PAIRS:
            precision[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) / variance
            pull[pair] += np.array([1, -1]) * median * (median**2 > 16 * variance) / variance
    zero_points[is_free] = np.linalg.solve(precision[np.ix_(is_free, is_free)], pull[is_free])
    return zero_points


def carry_over(
    earlier: MultiscalePosterior, data: FitData, model: LatentModel
) -> dict[str, Floats]:
    """The values of the sites that the earlier fit has. An entry that it lacks is zero.

    Sites, catalogues and tiles are matched by name, knots by place, and maps by their values.
    """
    if not earlier.is_current:
        return {}
    old, new = earlier.field.basis, data.basis
    catalog = np.full(data.groups.count, -1)
    named = _places(earlier.groups.names.tolist(), data.groups.names.tolist())
    catalog[data.groups.entries] = np.append(earlier.groups.entries, -1)[named]
    first_of_kind = np.unique(data.groups.kinds(), return_index=True)[1]
    places = {
        "catalog": catalog,
        "kind": earlier.groups.kinds()[catalog[first_of_kind]],  # a new one is of the usual kind
        "knot": _places(_knots(old), _knots(new)),
        "tile": _places(earlier.surveys.tiles.tolist(), data.surveys.tiles.tolist()),
        "mean": _places(
            *([x.tobytes() for x in own.given] for own in (earlier.field.means, data.means))
        ),
        "template": _places(*([x.tobytes() for x in basis.templates] for basis in (old, new))),
    }

    values = {}
    for name, shape, _, one_for_each, _ in model.sites:
        saved = earlier.latent_mean.get(name)
        if saved is not None and one_for_each:
            values[name] = np.concatenate([saved, np.zeros_like(saved[:1])])[places[one_for_each]]
        elif saved is not None and saved.shape == shape:
            values[name] = saved
    return values


def _knots(basis: AmplitudeBasis) -> list[tuple[int, ...]]:
    return list(zip(basis.order.tolist(), basis.pixel.tolist(), basis.field.tolist(), strict=True))


def _places(old: list, new: list) -> Ints:
    """Where each new key is among the old ones, or −1."""
    index = {key: place for place, key in enumerate(old)}
    return np.array([index.get(key, -1) for key in new], int)
