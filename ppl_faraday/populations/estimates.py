"""The draws of one quantity as numbers, and those numbers as text."""

from typing import Any

import numpy as np

from ppl_faraday._stats import HIGH, LIMIT, LOW
from ppl_faraday._types import Floats


def is_limit(draws: Floats) -> bool:
    """Whether the posterior of a width reaches down to zero, so that only a limit is quoted.

    It does if over 2% of the draws lie below a quarter of their median. For a variance with a
    Gaussian likelihood, that means a detection of under about 2.5σ.
    """
    return bool(draws.min() >= 0 and np.mean(draws <= np.median(draws) / 4) > 0.02)


def moments(draws: Floats, prefix: str = "") -> dict[str, float]:
    """The draws' mean, standard deviation, median, 68% interval and 95% upper limit."""
    quantiles = np.quantile(draws, [0.5, LOW, HIGH, LIMIT])
    names = "mean", "std", "median", "low", "high", "limit"
    values = draws.mean(), draws.std(), *quantiles
    return {prefix + name: float(value) for name, value in zip(names, values, strict=True)}


def stated(name: str, row: dict[str, Any], prefix: str = "", unit: str = "") -> str:
    """A row's `moments` as an equation, or as a limit if that is all they give."""
    if row["is_upper_limit"]:
        return f"{name} < {row[prefix + 'limit']:.3g}{unit} ({LIMIT:.0%} upper limit)"
    return f"{name} = {with_error(row, prefix)}{unit}"


def with_error(row: dict[str, Any], prefix: str) -> str:
    """A mean and its error, to that error's second digit."""
    mean, std = row[prefix + "mean"], row[prefix + "std"]
    if not 1e-5 < std < 1e7:
        return f"{mean:.4g} +/- {std:.2g}"
    places = max(0, 1 - int(np.floor(np.log10(std))))
    return f"{mean:.{places}f} +/- {std:.{places}f}"
