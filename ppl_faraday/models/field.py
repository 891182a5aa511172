"""The synthesis of the field as a linear operation of JAX, with derivatives of every order."""

from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ppl_faraday._types import Floats
from ppl_faraday.models.basis import Basis
from ppl_faraday.models.host import on_host
from ppl_faraday.models.reduced import Problem

jax.tree_util.register_dataclass(
    Problem, [field.name for field in fields(Problem) if field.name != "priors"], ["priors"]
)

#: Its operands are the values and then the fields of a `Basis`. `adjoint` is its one parameter.
_transform = Primitive("ppl_faraday_transform")


def _shape(values: Any, *basis: Any, adjoint: bool) -> Any:
    shape = (basis[0].shape[0] ** 2,) if adjoint else Basis(*basis).order.shape
    return jax.core.ShapedArray(shape, values.dtype)


def _apply(values: Any, *basis: Any, adjoint: bool) -> jax.Array:
    def fill(values: Floats, basis: Basis, output: Floats) -> None:
        output[...] = basis.adjoint(values) if adjoint else basis.synthesis(values)

    shape = _shape(values, *basis, adjoint=adjoint).shape
    return on_host(fill, shape)(values, Basis(*basis))[0].astype(values.dtype)


def _derivative(tangent: Any, _: Any, *basis: Any, adjoint: bool) -> jax.Array:
    return _transform.bind(tangent, *basis, adjoint=adjoint)


def _transpose(cotangent: Any, _: Any, *basis: Any, adjoint: bool) -> list[Any]:
    found = _transform.bind(ad.instantiate_zeros(cotangent), *basis, adjoint=not adjoint)
    return [found, *[None] * len(basis)]


def _batch(operands: Any, axes: Any, *, adjoint: bool) -> tuple[jax.Array, int]:
    pairs = list(enumerate(zip(operands, axes, strict=True)))
    mapped = {k: jnp.moveaxis(operand, axis, 0) for k, (operand, axis) in pairs if axis is not None}

    def one(own: dict[int, Any]) -> jax.Array:
        return _transform.bind(*(own.get(k, x) for k, x in enumerate(operands)), adjoint=adjoint)

    return jax.lax.map(one, mapped), 0


_transform.def_impl(jax.jit(_apply, static_argnames="adjoint"))
_transform.def_abstract_eval(_shape)
mlir.register_lowering(_transform, mlir.lower_fun(_apply, multiple_results=False))
ad.defjvp(_transform, _derivative, *[None] * len(Basis._fields))
ad.primitive_transposes[_transform] = _transpose
batching.primitive_batchers[_transform] = _batch


def galactic_depth(problem: Problem, s: Any) -> jax.Array:
    """Each row's Galactic Faraday depth, given the harmonic coefficients of s."""
    expected = ((problem.lmax + 1) ** 2,)
    if jnp.shape(s) != expected:  # the compiled loops do not check their bounds
        raise ValueError(f"s must have shape {expected}, not {jnp.shape(s)}.")
    basis = map(jnp.asarray, problem.basis)
    return problem.amplitude * _transform.bind(jnp.asarray(s, float), *basis, adjoint=False)
