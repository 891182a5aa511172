"""A residual RM and its error, with all that a fit has learned of the row's catalogue."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday._types import Floats, Ints
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.posterior import Expected, Posterior
from ppl_faraday.kernels.reporting import Reported

#: These bound the memory. A row's φ_e plus noise has some 200 classes, and its noise a few.
_ROWS_WITH_SCATTER, _ROWS_WITH_NOISE = 10_000, 100_000


class Residuals(NamedTuple):
    """Those of some rows. Each has the shape (rows,).

    Attributes:
        rrm: rm − phi − offset − wraps × step.
        rrm_err: the half-width that holds 68% of the prediction's error plus the noise. With errors
            as quoted, it is √(std² + rm_err²). It never includes φ_e.
        wraps, wrap_probability: the most probable whole number of steps, and the chance that it is
            not 0.
    """

    rrm: Floats
    rrm_err: Floats
    wraps: Ints
    wrap_probability: Floats


def residuals_with_errors(posterior: Posterior, rows: Catalog, expected: Expected) -> Residuals:
    """The residuals of rows from `named_as_fitted`, given what is `expected` of them."""
    reporting, predicted, std = posterior.reporting(rows), expected.rm, expected.std
    wraps = reporting.wraps(rows.rm, predicted).astype(int)
    residual = reporting.unwrapped(rows.rm, predicted) - predicted

    probability = np.zeros(len(rows))
    stepped = np.flatnonzero(0 if reporting.step is None else reporting.step)
    for start in range(0, len(stepped), _ROWS_WITH_SCATTER):
        part = stepped[start : start + _ROWS_WITH_SCATTER]
        law = posterior.scatter(rows[part]).widened(std[part] ** 2)
        further = np.arange(-2, 3)[:, None]
        misses = residual[part] - further * reporting.step[part]
        chances = softmax([law.log_density(miss) for miss in misses], axis=0)
        probability[part] = np.sum(chances, axis=0, where=wraps[part] + further != 0)
    return Residuals(residual, error_with_noise(posterior, rows, std), wraps, probability)


def error_with_noise(posterior: Posterior, rows: Catalog, std: Floats) -> NDArray[np.float64]:
    """`Residuals.rrm_err`, where each row's prediction has the standard deviation `std`."""
    errors = np.empty(len(rows))
    for start in range(0, len(rows), _ROWS_WITH_NOISE):
        part = slice(start, start + _ROWS_WITH_NOISE)
        errors[part] = posterior.noise(rows[part]).widened(std[part] ** 2).half_width(ONE_SIGMA)
    return errors


def own_law_scores(posterior: Posterior, rows: Catalog, expected: Expected) -> Floats:
    """How the rows fare under the fit's own law of φ_e and noise; shape (2, rows).

    Returns:
        Each RM's log density, and the probability within the central interval that ends at it.
    """
    reporting, scores = posterior.reporting(rows), np.empty((2, len(rows)))
    for start in range(0, len(rows), _ROWS_WITH_SCATTER):
        part = slice(start, start + _ROWS_WITH_SCATTER)
        measured = posterior.scatter(rows[part]).widened(expected.std[part] ** 2, expected.rm[part])
        law, rm = Reported(measured, reporting.of_rows(part)), rows.rm[part]
        scores[0, part] = law.log_density(rm) + law.reporting.log_chance_of_branch(rm)
        scores[1, part] = np.abs(2 * law.below(rm) - 1)
    return scores
