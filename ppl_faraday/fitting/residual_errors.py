"""The error of a residual RM, with the noise that a fit has learned for the row's catalogue."""

import numpy as np

from ppl_faraday._stats import ONE_SIGMA
from ppl_faraday._types import Floats
from ppl_faraday.catalog.table import Catalog
from ppl_faraday.fitting.posterior import Posterior

_ROWS_AT_ONCE = 100_000  # which bounds the memory


def residual_errors(posterior: Posterior, rows: Catalog, foreground_std: Floats) -> Floats:
    """The half-width that holds 68% of the foreground's error plus the noise; shape (rows,).

    With errors as quoted, it is √(foreground_std² + rm_err²). It never includes φ_e.

    Args:
        rows: from `named_as_fitted`, so that the fit recognises their catalogues.
    """
    errors = np.empty(len(rows))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        both = posterior.noise(rows[part]).widened(foreground_std[part] ** 2)
        errors[part] = both.half_width(ONE_SIGMA)
    return errors
