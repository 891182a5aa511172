"""Simulated Galactic skies that have a value at every position, and no band limit.

They are sums of random plane waves through the sphere. None lies in the family that the
multiscale model fits: no kernel here is Matérn-3/2, and the amplitude has sharp ridges.
"""

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.resources import thread_map

#: The turbulence's Matérn order ν. Its structure function goes as θ^(2/3), as θ^(5/3), or, with
#: a Gaussian correlation, as θ².
KERNELS = {"rough": 1 / 3, "kolmogorov": 5 / 6, "smooth": np.inf}

# Scales, in degrees
_HALO, _OUTER, _SMOOTH, _PLANE, _RIDGES, _PATCHES = 25.0, 5.0, 1.0, 0.5, 4.0, 10.0
_FINEST = 1e-4  # no wave is shorter; the shortest carry the variance of all beyond
_RIDGE_WIDTH, _RIDGE_HEIGHT = 0.15, 3.0  # ridges about 1° wide, and four times as strong

_AT_ONCE = 256  # positions, whose phases then stay in the cache
#: The profiles, in rad/m² and degrees: the halo's floor, peak and height, and the plane's.
_POLE, _HALO_PEAK, _HALO_HEIGHT, _PLANE_PEAK, _PLANE_HEIGHT = 2, 125, 23, 105, 4

#: Wavenumbers times the scale: the lowest, and the highest of a Gaussian correlation. There is
#: almost no power beyond them.
_LOWEST, _HIGHEST_SMOOTH = 0.05, 5

#: The waves of a smooth field, of the plane and of the turbulence, which spans the most scales.
_FEW, _MORE, _MANY = 256, 1024, 2048
_UNSEEN = 1e-3  # rad/m²; where the plane's rms is less, its waves are not summed


def latitude_profile(b: Floats) -> Floats:
    """Roughly the Milky Way's: 5 rad/m² at the poles, 35 at b = 30° and 230 in the plane."""
    return _halo_profile(b) + _plane_profile(b)


def _halo_profile(b: Floats) -> Floats:
    return _POLE + _HALO_PEAK * np.exp(-np.abs(b) / _HALO_HEIGHT)


def _plane_profile(b: Floats) -> Floats:
    return _PLANE_PEAK * np.exp(-0.5 * (b / _PLANE_HEIGHT) ** 2)


class Waves:
    """An isotropic Matérn field of variance 1, with its `scale` in degrees."""

    def __init__(self, rng: np.random.Generator, scale: float, order: float, count: int) -> None:
        # Wavenumbers are even in their logarithm, so that every scale has its share of waves.
        highest = _HIGHEST_SMOOTH if np.isinf(order) else scale / _FINEST
        k = np.exp(np.log(_LOWEST) + np.log(highest / _LOWEST) * (np.arange(count) + 0.5) / count)
        power = k**3 * (np.exp(-(k**2) / 2) if np.isinf(order) else (1 + k**2) ** -(order + 1.5))
        direction = rng.normal(size=(3, count))
        direction /= np.linalg.norm(direction, axis=0)
        self._cycles = direction * k / (2 * np.pi * np.radians(scale))
        self._phase = rng.random(count)
        self._height = np.sqrt(2 * power / power.sum()).astype(np.float32)

    def at(self, vectors: Floats) -> Floats:
        """The field at unit vectors."""

        def part(start: int) -> Floats:
            cycles = vectors[start : start + _AT_ONCE] @ self._cycles + self._phase
            cycles -= np.rint(cycles)
            return np.cos(cycles.astype(np.float32) * np.float32(2 * np.pi)) @ self._height

        return np.concatenate(thread_map(part, range(0, len(vectors), _AT_ONCE))).astype(float)


class ContinuousSky:
    """A smooth halo, turbulence of equal variance, and rough structure in the Galactic plane."""

    def __init__(
        self, rng: np.random.Generator, kernel: str, *, patchy: bool, filaments: bool
    ) -> None:
        order = KERNELS[kernel]
        self._halo = Waves(rng, _HALO, np.inf, _FEW)
        self._turbulence = Waves(rng, _SMOOTH if np.isinf(order) else _OUTER, order, _MANY)
        self._plane = Waves(rng, _PLANE, KERNELS["rough"], _MORE)
        patches, ridges = Waves(rng, _PATCHES, np.inf, _FEW), Waves(rng, _RIDGES, np.inf, _FEW)
        self._patches, self._ridges = patches if patchy else None, ridges if filaments else None

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The Faraday depth at unit vectors, and its rms there."""
        b = np.degrees(np.arcsin(vectors[:, 2]))
        halo, plane = _halo_profile(b) / np.sqrt(2), _plane_profile(b)
        turbulence, rough, near = halo, np.zeros(len(b)), plane > _UNSEEN
        if self._ridges:
            ridge = np.exp(-0.5 * (self._ridges.at(vectors) / _RIDGE_WIDTH) ** 2)
            turbulence = halo * (1 + _RIDGE_HEIGHT * ridge) / 1.7  # which keeps the mean square
        if near.any():
            rough[near] = self._plane.at(vectors[near])
        phi = (
            halo * self._halo.at(vectors)
            + turbulence * self._turbulence.at(vectors)
            + plane * rough
        )
        factor = np.exp(0.5 * self._patches.at(vectors)) if self._patches else 1
        return factor * phi, factor * np.sqrt(halo**2 + turbulence**2 + plane**2)
