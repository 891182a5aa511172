"""The error of a residual RM, with the noise that a fit has learned for the row's catalogue."""

import numpy as np
from numpy.typing import NDArray

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.posterior import Posterior

_ROWS_AT_ONCE = 100_000  # which bounds the memory


def residuals_with_errors(
    posterior: Posterior, rows: Catalog, foreground: Floats, foreground_std: Floats
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each row's RM less the foreground and the mean of its noise, and the error of that.

    The error is the half-width that holds 68% of the foreground's error plus the noise. With errors
    as quoted, it is √(foreground_std² + rm_err²). It never includes φ_e.

    Args:
        rows: from `named_as_fitted`, so that the fit recognises their catalogues.
    """
    residuals, errors = np.empty((2, len(rows)))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        both = posterior.noise(rows[part]).widened(foreground_std[part] ** 2)
        residuals[part] = rows.rm[part] - foreground[part] - both.means()[0]
        errors[part] = both.half_width(ONE_SIGMA)
    return residuals, errors
