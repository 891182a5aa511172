"""The collapsed model on a reduced map, as a `Target`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density

from ppl_faraday._types import Floats
from ppl_faraday.inference.sampling.whitening import Whitening
from ppl_faraday.models.hierarchical import collapsed_model
from ppl_faraday.models.reduced import Problem

_OVERDISPERSED = 1.5  # the spread of the chains' first spectra and σ_e, in posterior widths


class ReducedTarget(NamedTuple):
    """The posterior in the whitened coordinates."""

    problem: Problem
    whitening: Whitening

    @property
    def adapts_metric(self) -> bool:
        """The fit supplies the metric."""
        return False

    def start(self, rng: np.random.Generator) -> Floats:
        """A chain's first position."""
        z = rng.normal(size=self.whitening.size)
        z[len(self.whitening.mean) :] *= _OVERDISPERSED
        return z

    def potential(self, z: Any) -> Any:
        """Minus the log posterior."""
        sites, log_jacobian = self.whitening.parameters(z, jnp)
        return -log_density(collapsed_model, (self.problem,), {}, sites)[0] - log_jacobian

    def record(self, z: Any) -> tuple[dict[str, Any], Any]:
        """The model's sites, and the log Jacobian."""
        sites, log_jacobian = self.whitening.parameters(z, jnp)
        return sites | {"s": sites["s"].astype(np.float32)}, log_jacobian
