"""The probabilities, random streams and small statistics that every part shares."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from ppl_faraday._types import Floats, Ints

#: The share of a Gaussian within 1σ, which the text calls 68%, and the quantiles at its ends.
ONE_SIGMA = math.erf(math.sqrt(0.5))
LOW, HIGH = (1 - ONE_SIGMA) / 2, (1 + ONE_SIGMA) / 2

#: The share within the wider interval, and a Gaussian's half-width for it.
WIDE, WIDE_SIGMAS = 0.95, 1.96

#: The posterior probability below an upper limit.
LIMIT = 0.95

QUANTILES = {"low_95": 0.025, "low": LOW, "median": 0.5, "high": HIGH, "high_95": 0.975}
QUARTILES = 0.25, 0.5, 0.75

#: A Gaussian's standard deviation over its median size.
_MEDIAN_TO_STD = 1.4826

#: Added to a divisor that may be zero; it changes no other.
TINY = 1e-300

#: Added to the spread of some draws, which is zero if the chains never moved.
NO_SPREAD = 1e-12


class Stream(IntEnum):
    """Each use of a seed has its own random numbers. Saved results depend on these values."""

    PROBES = 1
    SIP_PROBES = 2
    SAMPLES = 3
    CHAINS = 4
    SOURCES = 5
    STEPS = 6
    GUIDE = 7
    REPLICATES = 8
    CURVES = 9
    BOOTSTRAP = 11
    PROPOSALS = 12
    SLICES = 13
    SKIES = 14

    def rng(self, seed: int, *indices: int) -> np.random.Generator:
        """The generator for a seed, and for a draw's, chain's or step's number."""
        return np.random.default_rng([seed, self.value, *indices])


def robust_width(values: Floats) -> Any:
    """The standard deviation of a zero-mean Gaussian with the same median size, on a last axis."""
    return _MEDIAN_TO_STD * np.median(np.abs(values), axis=-1)


def half_width(draws: Floats, axis: int = 0) -> Any:
    """Half of the central 68% interval of some draws. For a Gaussian that is its σ."""
    low, high = np.quantile(draws, [LOW, HIGH], axis)
    return (high - low) / 2


def spaced(total: int, most: int) -> Ints:
    """At most `most` evenly spaced numbers below `total`, and at least one."""
    return np.linspace(0, total - 1, np.clip(most, 1, total)).astype(int)
