"""A smooth map that turns standard normal numbers into draws from nearly a given posterior.

A Gaussian is a poor stand-in for the posterior of a population. A width that may be zero has a long
tail on one side and a wall on the other. Two variances that add up lie in a curved valley. The
error of a mean grows with the width around it. The map here can follow all three. It is a small
autoregressive flow (Papamakarios, Pavlakou & Murray 2017).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_faraday._types import Floats, Ints, Mask


class Flow(NamedTuple):
    """A map from a standard normal vector z to a vector u, in two steps.

    First, each entry of y is Gaussian given the earlier ones. With sums over j < k,

        y_k = m_k + s_k z_k,
        m_k = intercept_k + Σ_j slope_kj y_j + Σ_j bend_kj (√(1 + y_j²) − 1),
        log s_k = log_spread_k + Σ_j spread_slope_kj 2 tanh(y_j / 2).

    Then each entry is skewed separately, by the sinh-arcsinh transformation (Jones & Pewsey 2009):

        y = w (sinh(δ asinh((u − location) / w) − skew) + sinh(skew)) / (δ cosh(skew)),

    where w = exp(log_width) and δ = exp(log_power). If these four are zero, then u = y.

    `slope`, `bend` and `spread_slope` have the shape (entries, entries), and the rest (entries,).
    """

    intercept: Any
    slope: Any
    bend: Any
    log_spread: Any
    spread_slope: Any
    location: Any
    log_width: Any
    log_power: Any
    skew: Any

    @classmethod
    def gaussian(cls, covariance: Floats) -> "Flow":
        """The flow for which u is Gaussian, with the mean zero and this covariance."""
        root = np.linalg.cholesky(covariance)
        zeros, no_matrix = np.zeros(len(root)), np.zeros_like(root)
        return cls(
            intercept=zeros,
            slope=np.eye(len(root)) - np.linalg.inv(root / root.diagonal()),
            bend=no_matrix,
            log_spread=np.log(root.diagonal()),
            spread_slope=no_matrix,
            location=zeros,
            log_width=zeros,
            log_power=zeros,
            skew=zeros,
        )

    def _conditional(self, y: Any, k: Any) -> tuple[Any, Any]:
        """m_k and log s_k, for one index k or a slice."""
        earlier = jnp.arange(len(y)) < jnp.arange(len(y))[k, None]
        slope = earlier * self.slope[k]
        bend = earlier * self.bend[k]
        spread_slope = earlier * self.spread_slope[k]
        mean = self.intercept[k] + slope @ y + bend @ (jnp.sqrt(1 + y**2) - 1)
        return mean, self.log_spread[k] + spread_slope @ (2 * jnp.tanh(y / 2))

    def forward(self, z: Any) -> Any:
        """u at z."""

        def fill_in(k: Any, y: Any) -> Any:
            mean, log_spread = self._conditional(y, k)
            return y.at[k].set(mean + jnp.exp(log_spread) * z[k])

        y = jax.lax.fori_loop(0, len(z), fill_in, jnp.zeros_like(z))
        width, power = jnp.exp(self.log_width), jnp.exp(self.log_power)
        angle = jnp.arcsinh(y * power * jnp.cosh(self.skew) / width - jnp.sinh(self.skew))
        return self.location + width * jnp.sinh((angle + self.skew) / power)

    def inverse(self, u: Any) -> tuple[Any, Any]:
        """z at u, and log |det ∂z/∂u|."""
        width, power = jnp.exp(self.log_width), jnp.exp(self.log_power)
        standardised = (u - self.location) / width
        angle = power * jnp.arcsinh(standardised) - self.skew
        y = width * (jnp.sinh(angle) + jnp.sinh(self.skew)) / (power * jnp.cosh(self.skew))
        dy_du = jnp.cosh(angle) / (jnp.cosh(self.skew) * jnp.sqrt(1 + standardised**2))
        mean, log_spread = self._conditional(y, slice(None))
        return (y - mean) * jnp.exp(-log_spread), jnp.sum(jnp.log(dy_du) - log_spread)

    def log_density(self, u: Any) -> Any:
        """The log density of u, up to a constant."""
        z, log_determinant = self.inverse(u)
        return log_determinant - z @ z / 2


class TransportMap(NamedTuple):
    """A map from a sampler's coordinates z, which are near standard normal, to parameters x:

        x = centre + scale × u[place],    u = flow(z + tail × z³).

    Attributes:
        place: each parameter's place in the flow's order.
        tail: this makes the tails heavier than the flow's, about as Student's t with 1 / (4 tail)
            degrees of freedom would.
    """

    centre: Floats
    scale: Floats
    place: Ints
    flow: Flow
    tail: Floats

    @classmethod
    def gaussian(cls, centre: Floats, covariance: Floats, order: Any = None) -> "TransportMap":
        """The linear map to this Gaussian. The flow takes the parameters in the given `order`."""
        order = np.arange(len(centre)) if order is None else order
        scale = np.sqrt(covariance.diagonal())
        correlation = (covariance / np.outer(scale, scale))[np.ix_(order, order)]
        return cls(centre, scale, np.argsort(order), Flow.gaussian(correlation), np.zeros(()))

    def parameters(self, z: Any) -> tuple[Any, Any]:
        """x at z, and log |det ∂x/∂z| without the constant Σ log scale."""
        u = self.flow.forward(z + self.tail * z**3)
        log_jacobian = jnp.sum(jnp.log1p(3 * self.tail * z**2)) - self.flow.inverse(u)[1]
        return self.centre + self.scale * u[self.place], log_jacobian


class Straightening(NamedTuple):
    """A change of coordinates, from v to x, for parameters x that are the logarithms of widths.

    A width may be well measured, and yet have a small chance of being zero. In x, that chance lies
    in a tail which is dozens of standard deviations long. So v is linear in the width below its
    mode, and logarithmic only above. With r = exp(x − mode),

        log(1 + r) = softplus(k (log 2 + (v − mode) / 2)) / k.

    Near the mode v is about x. The softplus rounds the edge at r = 0, and is sharper for larger k.

    Attributes:
        mode, sharpness: the latter is k, or zero for a parameter that is left as it is.
    """

    mode: Floats
    sharpness: Floats

    @classmethod
    def of(cls, mode: Floats, std: Floats, is_width: Mask) -> "Straightening":
        """For a posterior of x with about this mode and these standard deviations."""
        return cls(mode, np.where(is_width, 4 / std, 0))

    def parameters(self, v: Any) -> tuple[Any, Any]:
        """x at v, and log |det ∂x/∂v|."""
        applies = self.sharpness > 0
        k = jnp.where(applies, self.sharpness, 1)
        linear = k * (np.log(2) + jnp.where(applies, v - self.mode, 0) / 2)
        ratio = jnp.expm1(jax.nn.softplus(linear) / k)
        log_slope = jax.nn.log_sigmoid(linear) + jnp.log1p(1 / ratio) - np.log(2)
        return jnp.where(applies, self.mode + jnp.log(ratio), v), jnp.sum(applies * log_slope)
