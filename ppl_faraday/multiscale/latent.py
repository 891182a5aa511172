"""The latent sites of the multiscale model as one vector, and the parameters that it gives."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from scipy import sparse

from ppl_faraday._types import Floats, Mask
from ppl_faraday.kernels.jax_runtime import QUICKER, double_precision, serial_jit
from ppl_faraday.multiscale.priors import FACTOR_SITES, LAW_SITES, parameter_prior
from ppl_faraday.multiscale.problem import MultiscaleProblem, Parameters

#: Each latent site's name and shape, in the vector's order.
Layout = tuple[tuple[str, tuple[int, ...]], ...]

_BATCH = 32  # one size, so that it is compiled once
#: The step of a forward difference, and the slope below which that is only rounding.
_DIFFERENCE, _ROUNDING = 1e-6, 1e-8


def layout_of(problem: MultiscaleProblem) -> Layout:
    """The sites that the problem's model has, with the laws and then the factors last."""
    found = []

    def note(site: dict[str, Any]) -> Any:
        if site["type"] == "sample":
            found.append((site["name"], site["fn"].shape()))
            return jnp.zeros(site["fn"].shape())
        return None

    jax.eval_shape(handlers.substitute(parameter_prior, substitute_fn=note), problem)
    return tuple(sorted(found, key=lambda site: (site[0] in FACTOR_SITES, site[0] in LAW_SITES)))


def sites(layout: Layout, z: Any) -> dict[str, Any]:
    """The vector cut into its sites."""
    ends = np.cumsum([math.prod(shape) for _, shape in layout])
    pairs = zip(layout, ends, strict=True)
    return {name: z[end - math.prod(shape) : end].reshape(shape) for (name, shape), end in pairs}


def vector(layout: Layout, given: dict[str, Floats]) -> Floats:
    """The inverse of `sites`, with zeros for any that are not given."""
    return np.concatenate([np.ravel(given.get(name, np.zeros(shape))) for name, shape in layout])


def marked(layout: Layout, names: tuple[str, ...]) -> Mask:
    """The entries of the vector that belong to some sites."""
    return vector(layout, {name: np.ones(shape) for name, shape in layout if name in names}) > 0


@partial(serial_jit, options=QUICKER, static_argnames="layout")
def _constrain(problem: MultiscaleProblem, layout: Layout, z: Any) -> Parameters:
    return jax.vmap(lambda z: handlers.substitute(parameter_prior, sites(layout, z))(problem))(z)


def constrain(problem: MultiscaleProblem, layout: Layout, z: Floats) -> Parameters:
    """The parameters at each row of `z`, as NumPy arrays with that first axis."""
    padded = np.pad(z, ((0, -len(z) % _BATCH), (0, 0))).reshape(-1, _BATCH, z.shape[1])
    with double_precision():
        batches = [jax.device_get(_constrain(problem, layout, batch)) for batch in padded]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(z)], *batches)


def jacobian(problem: MultiscaleProblem, layout: Layout, z: Floats) -> sparse.csr_array:
    """The derivatives of the flat parameters by `z`.

    Forward differences are as good as a covariance needs, and cost no compilation. Each knot has
    a latent value of its own, so all of those move at once.
    """
    knots = marked(layout, ("knots_raw",))
    others = np.flatnonzero(~knots)
    moves = np.zeros((len(others) + 1, len(z)))
    moves[np.arange(len(others)), others], moves[-1] = 1, knots
    slopes = _differences(problem, layout, z, moves)
    move, parameter = np.nonzero(np.abs(slopes) > _ROUNDING)
    column = np.concatenate([others[move[move < len(others)]], np.flatnonzero(knots)])
    return sparse.csr_array(
        (slopes[move, parameter], (parameter, column)), (slopes.shape[1], len(z))
    )


def carried_back(matrix: Floats, slopes: sparse.csr_array, layout: Layout) -> Floats:
    """Jᵀ matrix J, for a symmetric matrix and a `jacobian`. Each knot's part is only scaled."""
    knots, by_site = marked(layout, ("knots_raw",)), slopes.T.tocsr()
    found, others = np.empty((len(knots), len(knots))), np.flatnonzero(~knots)
    found[:, others] = by_site @ np.ascontiguousarray((by_site[others] @ matrix).T)
    found[others] = found[:, others].T
    if knots.any():
        own, scales = slice(knots.argmax(), knots.argmax() + knots.sum()), by_site[knots]
        theirs = slice(scales.indices[0], scales.indices[-1] + 1)
        np.multiply(matrix[theirs, theirs], scales.data, out=found[own, own])
        found[own, own] *= scales.data[:, None]
    return found


def factor_slopes(problem: MultiscaleProblem, layout: Layout, z: Floats) -> Floats:
    """The rows of the transposed `jacobian` that belong to the `FACTOR_SITES`."""
    factors = np.flatnonzero(marked(layout, FACTOR_SITES))
    return _differences(problem, layout, z, np.arange(len(z)) == factors[:, None])


def _differences(problem: MultiscaleProblem, layout: Layout, z: Floats, moves: Any) -> Floats:
    """The slope of the flat parameters along each row of `moves`."""
    values = constrain(problem, layout, np.vstack([z + _DIFFERENCE * moves, z])).flat()
    return (values[:-1] - values[-1]) / _DIFFERENCE
