"""A sampler's metric, as a change of coordinates that is learned from the draws of pilot chains.

The coordinates are already nearly white, but some directions are far wider or stiffer than the
curvature shows. A wide one is explored slowly, and a stiff one forces small steps on all.

For a Gaussian, the covariance C of the draws is the inverse of the covariance G of the potential's
gradients. In general the Fisher divergence from a standard normal is least for their geometric mean

    Σ = G^−½ (G^½ C G^½)^½ G^−½,

which is the metric of nutpie (Seyboldt, Carlson & Carpenter). The sampling noise of C and G is
largely the same and cancels in Σ, so far fewer draws than entries will do.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats

#: The most directions that are stretched.
RANK = 24

#: A direction whose variance is right to within this factor is left alone, since it may be noise.
_CUTOFF = 1.6

#: This much is added to the variances of C and G, which few draws can leave at zero: for single
#: coordinates, and for all directions together.
_SHRINKAGE, _JOINT_SHRINKAGE = 0.05, 0.5


class Metric(NamedTuple):
    """The linear map x = centre + scale × (q + Σ_j (s_j − 1) (d_j · q) d_j).

    Attributes:
        directions, stretches: the orthonormal rows d_j, and the factors s_j along them.
    """

    centre: Floats
    scale: Floats
    directions: Floats
    stretches: Floats

    @classmethod
    def identity(cls, size: int) -> "Metric":
        """No change. It has the shape of a learned map, so that both share one compiled program."""
        return cls(np.zeros(size), np.ones(size), np.zeros((RANK, size)), np.ones(RANK))

    @classmethod
    def learned(cls, draws: Floats, gradients: Floats) -> "Metric":
        """From draws of x, and the potential's gradients there; both of shape (draws, entries).

        Σ is taken first for each coordinate alone, and then for the directions that are furthest
        from white. The gradients have the mean zero, so they take most of the noise out of the
        centre.
        """
        scale = ((draws.var(axis=0) + _SHRINKAGE) / (gradients.var(axis=0) + _SHRINKAGE)) ** 0.25
        centre = np.mean(draws - scale**2 * gradients, axis=0)
        draws = (draws - draws.mean(axis=0)) / scale
        gradients = (gradients - gradients.mean(axis=0)) * scale
        return cls(centre, scale, *_furthest_from_white(draws, gradients))

    def _stretched(self, vector: Any) -> Any:
        return vector + ((self.stretches - 1) * (self.directions @ vector)) @ self.directions

    def __call__(self, position: Any) -> Any:
        """x at the coordinates q."""
        return self.centre + self.scale * self._stretched(position)

    def pull_back(self, gradient: Any) -> Any:
        """The gradient by q, from that by x."""
        return self._stretched(self.scale * gradient)


def _furthest_from_white(draws: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """The `directions` and `stretches` of a `Metric`, from draws and gradients of mean zero."""
    basis = np.linalg.qr(np.vstack([draws, gradients]).T)[0]
    ridge = _JOINT_SHRINKAGE * np.eye(basis.shape[1])
    of_draws, of_gradients = (x.T @ x / len(x) + ridge for x in (draws @ basis, gradients @ basis))
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    mean = inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root
    variances, vectors = np.linalg.eigh(mean)

    kept = np.argsort(-np.abs(np.log(variances)))[:RANK]
    kept = kept[np.abs(np.log(variances[kept])) > np.log(_CUTOFF)]
    directions, stretches = np.zeros((RANK, len(basis))), np.ones(RANK)
    directions[: len(kept)] = (basis @ vectors[:, kept]).T
    stretches[: len(kept)] = np.sqrt(variances[kept])
    return directions, stretches


def _power(matrix: Floats, exponent: float) -> Floats:
    """A power of a symmetric, positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
