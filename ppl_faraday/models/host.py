"""Compiled NumPy functions as operations of JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback


def on_host(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`function(*arguments, *outputs)`, which fills outputs of these shapes, on JAX's arrays.

    It gets NumPy arrays, the outputs in double precision. On the CPU they are JAX's own memory. On
    any other device they are copied to the host and back.
    """
    kinds = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

    def in_place(_: Any, outputs: Any, *arguments: Any) -> None:
        wanted = [np.asarray(x) for x in outputs]
        found = [x if x.dtype == float else np.empty(x.shape) for x in wanted]
        function(*jax.tree.map(np.asarray, arguments), *found)
        for output, result in zip(wanted, found, strict=True):
            if output is not result:
                output[...] = result

    def copying(*arguments: Any) -> list[np.ndarray]:
        outputs = [np.empty(kind.shape, kind.dtype) for kind in kinds]
        in_place(None, outputs, *arguments)
        return outputs

    def call(*arguments: Any) -> Any:
        if _platform() == "cpu":
            return buffer_callback(in_place, kinds, vmap_method="sequential")(*arguments)
        return jax.pure_callback(copying, kinds, *arguments, vmap_method="sequential")

    return call


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return str(getattr(device, "platform", device or jax.default_backend()))
