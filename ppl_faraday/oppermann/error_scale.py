"""The factor by which a catalogue understates its errors, for a fit of the paper's model.

That model widens each row's error apart, by an η_i that also holds the row's own φ_e. So η_i is no
error bar for a residual. What the rows of a catalogue have in common is.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import t as student

from ppl_faraday._stats import HIGH, robust_width
from ppl_faraday._types import Floats

_DOF = 6  # heavy tails, so that a few outliers do not set the factor
_EVIDENCE = 4.5  # the gain in log likelihood that is 3σ for one parameter


def error_scale(residual: Floats, foreground_std: Floats, error: Floats) -> float:
    """The factor s ≥ 1 on the quoted errors. It is 1 unless the residuals show more at 3σ.

    Each residual follows Student's t, with 68% of it within ± the root of

        foreground_std² + w² + (s × error)².

    The width w stands for φ_e. It is free, so s comes only from how the scatter grows with the
    quoted error. Both are found by maximum likelihood, which is compared with that at s = 1.

    Args:
        residual, foreground_std: the RM less the foreground predicted without it, and that
            prediction's uncertainty. All three arrays have the shape (rows,).
    """

    def minus_log_likelihood(parameters: Floats) -> float:
        width, scale = np.exp(parameters)
        half_width = np.sqrt(foreground_std**2 + width**2 + (scale * error) ** 2)
        return -student.logpdf(residual, _DOF, scale=half_width / student.ppf(HIGH, _DOF)).sum()

    start = np.log([robust_width(residual) + error.min(), 1])
    widths = start[0] - 10, start[0] + 5
    as_quoted = minimize(minus_log_likelihood, start, bounds=[widths, (0, 0)])
    scaled = minimize(minus_log_likelihood, start, bounds=[widths, (0, np.log(1e3))])
    return float(np.exp(scaled.x[1])) if as_quoted.fun - scaled.fun > _EVIDENCE else 1.0
