"""The synthesis of the field as a JAX operation, which can be differentiated and mapped."""

from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import jaxbind
import numpy as np

from ppl_faraday.models.basis import Basis
from ppl_faraday.models.reduced import Problem

jax.tree_util.register_dataclass(
    Problem, [field.name for field in fields(Problem) if field.name != "priors"], ["priors"]
)


def _basis(tables: Any) -> Basis:
    """jaxbind passes no 32-bit integers, so the indices travel as floats."""
    legendre, order, starts, cos, sin = tables
    return Basis(legendre, order.astype(np.int32), starts.astype(np.int32), cos, sin)


def _forward(out: Any, arguments: Any, _: Any) -> None:
    out[0][...] = _basis(arguments[:-1]).synthesis(arguments[-1])


def _backward(out: Any, arguments: Any, _: Any) -> None:
    out[0][...] = _basis(arguments[:-1]).adjoint(arguments[-1])


def _forward_shape(*arguments: Any, **_: Any) -> tuple[tuple[tuple[int, ...], np.dtype]]:
    return ((Basis(*arguments[:-1]).order.shape, arguments[-1].dtype),)


def _backward_shape(*arguments: Any, **_: Any) -> tuple[tuple[tuple[int, ...], np.dtype]]:
    return (((Basis(*arguments[:-1]).legendre.shape[0] ** 2,), arguments[-1].dtype),)


_synthesis = jaxbind.get_linear_call(
    _forward, _backward, _forward_shape, _backward_shape, first_n_args_fixed=len(Basis._fields)
)


def galactic_depth(problem: Problem, s: Any) -> jax.Array:
    """Each row's Galactic Faraday depth, given the harmonic coefficients of s."""
    expected = ((problem.lmax + 1) ** 2,)
    if jnp.shape(s) != expected:  # the compiled loops do not check their bounds
        raise ValueError(f"s must have shape {expected}, not {jnp.shape(s)}.")
    arrays = (jnp.asarray(array, float) for array in (*problem.basis, s))
    return problem.amplitude * _synthesis(*arrays)[0]
