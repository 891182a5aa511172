"""Angular power spectra. `cl[l]` runs from l = 0, and C_0 = C_1."""

import numpy as np

from ppl_faraday._types import Floats


def modes(lmax: int) -> Floats:
    """The number of modes, 2l + 1, of each multipole."""
    return 2.0 * np.arange(lmax + 1) + 1


def field_variance(cl: Floats, above: int = -1) -> float:
    """The variance that the multipoles l > `above` give the field."""
    return float(np.sum((modes(len(cl) - 1) * cl)[above + 1 :]) / (4 * np.pi))


def power_law(lmax: int, amplitude: float, slope: float) -> Floats:
    """C_l = amplitude × l^slope."""
    return amplitude * np.maximum(np.arange(lmax + 1.0), 1) ** slope


def broken_power_law(lmax: int, knee: float, index: float) -> Floats:
    """C_l ∝ (1 + (l / knee)²)^(−index / 2), for a field of variance 1."""
    cl = (1 + (np.maximum(np.arange(lmax + 1), 1) / knee) ** 2) ** (-index / 2)
    return cl / field_variance(cl)


def fold_monopole(values: Floats) -> Floats:
    """Add the l = 0 entry of a sum over modes to l = 1, which shares its power."""
    return np.concatenate([[values[0] + values[1]], values[2:]])


def with_monopole(values: Floats) -> Floats:
    """Extend a spectrum that starts at l = 1 with C_0 = C_1."""
    return np.concatenate([values[:1], values])
