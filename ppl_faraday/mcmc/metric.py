"""A metric for NUTS that is learned from a chain's first draws, as a change of coordinates.

The sampler's coordinates are already nearly white, but a few directions are far wider or stiffer
than the curvature at one point shows. A wide one is explored slowly, and a stiff one forces small
steps on all. So the correction has a low rank.
"""

from typing import Any, NamedTuple

import numpy as np

from ppl_faraday._types import Floats
from ppl_faraday.mcmc.chains import Target

#: The most directions that are rescaled.
RANK = 24

#: A variance that is right to within this factor is left alone, since it may be noise.
_CUTOFF = 1.6

#: This much of the identity is added to both covariances, which few draws leave singular.
_SHRINKAGE = 0.5


class LowRank(NamedTuple):
    """The linear map x = centre + z + Σ_j (s_j − 1) (d_j · z) d_j, whose Jacobian is constant.

    Attributes:
        directions, scales: the orthonormal rows d_j, and the factors s_j along them.
    """

    centre: Floats
    directions: Floats
    scales: Floats

    @classmethod
    def identity(cls, size: int) -> "LowRank":
        """No change. It has the shape of a learned map, so that both share one compiled program."""
        return cls(np.zeros(size), np.zeros((RANK, size)), np.ones(RANK))

    @classmethod
    def learned(cls, draws: Floats, gradients: Floats) -> "LowRank":
        """From draws of x, and the potential's gradients there; both of shape (draws, entries).

        For a Gaussian, the draws' covariance C is the inverse of the gradients' covariance G. In
        general the Fisher divergence from a standard normal is least for their geometric mean

            Σ = G^−½ (G^½ C G^½)^½ G^−½,

        which is the metric of nutpie (Seyboldt, Carlson & Carpenter). The sampling noise of C and G
        is largely the same and cancels in Σ, so far fewer draws than entries will do.
        """
        centre, both = draws.mean(axis=0), [x - x.mean(axis=0) for x in (draws, gradients)]
        basis = np.linalg.qr(np.vstack(both).T)[0]
        ridge = _SHRINKAGE * np.eye(basis.shape[1])
        of_draws, of_gradients = ((x @ basis).T @ (x @ basis) / len(x) + ridge for x in both)
        root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
        mean = inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root
        variances, vectors = np.linalg.eigh(mean)
        kept = np.argsort(-np.abs(np.log(variances)))[:RANK]
        kept = kept[np.abs(np.log(variances[kept])) > np.log(_CUTOFF)]
        result = cls.identity(len(centre))
        result.directions[: len(kept)] = (basis @ vectors[:, kept]).T
        result.scales[: len(kept)] = np.sqrt(variances[kept])
        return result._replace(centre=centre)

    def __call__(self, z: Any) -> Any:
        """x at the coordinates z."""
        return self.centre + z + ((self.scales - 1) * (self.directions @ z)) @ self.directions


class Rescaled(NamedTuple):
    """A `Target` whose own coordinates are the `metric` of the sampler's."""

    target: Target
    metric: LowRank

    @property
    def adapts_metric(self) -> bool:
        """As the target does."""
        return self.target.adapts_metric

    def start(self, rng: np.random.Generator) -> Floats:
        """The target's first position, spread by the metric."""
        return self.target.start(rng)

    def potential(self, z: Any) -> Any:
        """Minus the log density, up to the constant Jacobian."""
        return self.target.potential(self.metric(z))

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The target's record."""
        return self.target.record(self.metric(z))


def _power(matrix: Floats, exponent: float) -> Floats:
    """A power of a symmetric, positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
