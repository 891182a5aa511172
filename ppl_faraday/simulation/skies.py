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

_AT_ONCE = 256  # positions, whose phases then stay in the cache


def latitude_profile(b: Floats) -> Floats:
    """The foreground's rms in rad/m² at the latitudes b, in degrees: a halo plus a thin plane.

    It is roughly the Milky Way's: 5 rad/m² at the poles, 35 at b = 30° and 230 in the plane.
    """
    return _halo_profile(b) + _plane_profile(b)


def _halo_profile(b: Floats) -> Floats:
    return 2 + 125 * np.exp(-np.abs(b) / 23)


def _plane_profile(b: Floats) -> Floats:
    return 105 * np.exp(-0.5 * (b / 4) ** 2)


class Waves:
    """An isotropic Matérn field of variance 1, as a sum of plane waves in three dimensions.

    At the unit vector x it is

        s(x) = Σ_j h_j cos(k_j n_j·x / ℓ + ψ_j),    h_j² = 2 k_j³ S(k_j) / Σ_i k_i³ S(k_i),

    with random directions n_j and phases ψ_j. The spectrum S(k) is (1 + k²)^−(ν + 3/2), or
    exp(−k²/2) for ν = ∞. The wavenumbers k_j are evenly spaced in their logarithm, so that every
    scale has its share of waves, and each therefore stands for a shell of volume ∝ k³.

    Args:
        scale: ℓ, in degrees.
        order: ν. The field is the smoother, the larger this is.
        count: the number of waves.
    """

    def __init__(self, rng: np.random.Generator, scale: float, order: float, count: int) -> None:
        # There is almost no power below k = 0.05, nor above k = 5 for ν = ∞. Other spectra are cut
        # off at a scale of 1e-4 degrees.
        lowest, highest = 0.05, 5 if np.isinf(order) else scale / 1e-4
        k = np.exp(np.log(lowest) + np.log(highest / lowest) * (np.arange(count) + 0.5) / count)
        power = k**3 * (np.exp(-(k**2) / 2) if np.isinf(order) else (1 + k**2) ** -(order + 1.5))
        direction = rng.normal(size=(3, count))
        direction /= np.linalg.norm(direction, axis=0)
        self._cycles = direction * k / (2 * np.pi * np.radians(scale))
        self._phase = rng.random(count)
        self._height = np.sqrt(2 * power / power.sum()).astype(np.float32)

    def at(self, vectors: Floats) -> Floats:
        """The field at unit vectors of shape (positions, 3)."""

        def part(start: int) -> Floats:
            cycles = vectors[start : start + _AT_ONCE] @ self._cycles + self._phase
            cycles -= np.rint(cycles)
            return np.cos(cycles.astype(np.float32) * np.float32(2 * np.pi)) @ self._height

        return np.concatenate(thread_map(part, range(0, len(vectors), _AT_ONCE))).astype(float)


class ContinuousSky:
    """A smooth halo, turbulence of equal variance, and rough structure in the Galactic plane.

    The Faraday depth is

        φ = f (h s_halo + t s_turbulence + p s_plane),

    where each s is an independent field of `Waves`. p is the plane's part of `latitude_profile`,
    and h = t is the halo's part over √2.

    Args:
        kernel: the turbulence's, one of `KERNELS`.
        patchy: make f = exp(s_patches / 2), and not 1.
        filaments: make t four times as large along the zeros of another field, s_ridges, as
            between them.
    """

    def __init__(
        self, rng: np.random.Generator, kernel: str, *, patchy: bool, filaments: bool
    ) -> None:
        order = KERNELS[kernel]
        # The more scales a field spans, the more waves it gets.
        self._halo = Waves(rng, scale=25.0, order=np.inf, count=256)
        self._turbulence = Waves(
            rng, scale=1.0 if np.isinf(order) else 5.0, order=order, count=2048
        )
        self._plane = Waves(rng, scale=0.5, order=KERNELS["rough"], count=1024)
        patches = Waves(rng, scale=10.0, order=np.inf, count=256)
        ridges = Waves(rng, scale=4.0, order=np.inf, count=256)
        self._patches, self._ridges = patches if patchy else None, ridges if filaments else None

    def at(self, vectors: Floats) -> tuple[Floats, Floats]:
        """φ at unit vectors, and its rms f √(h² + t² + p²); each in rad/m², shape (positions,)."""
        b = np.degrees(np.arcsin(vectors[:, 2]))
        halo, plane = _halo_profile(b) / np.sqrt(2), _plane_profile(b)
        # Where the plane's rms is under 1e-3 rad/m², its waves are not summed.
        turbulence, rough, near = halo, np.zeros(len(b)), plane > 1e-3
        if self._ridges:
            ridge = np.exp(-0.5 * (self._ridges.at(vectors) / 0.15) ** 2)  # about 1° wide
            turbulence = halo * (1 + 3.0 * ridge) / 1.7  # which keeps the mean square
        if near.any():
            rough[near] = self._plane.at(vectors[near])
        phi = (
            halo * self._halo.at(vectors)
            + turbulence * self._turbulence.at(vectors)
            + plane * rough
        )
        factor = np.exp(0.5 * self._patches.at(vectors)) if self._patches else 1
        return factor * phi, factor * np.sqrt(halo**2 + turbulence**2 + plane**2)
