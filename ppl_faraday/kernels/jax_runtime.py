"""How JAX runs here, and how compiled NumPy functions become its operations.

It computes in double precision on the CPU, with results that no thread count changes.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

#: With these, sums always run in one order.
ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# Options that some versions of XLA lack. It hands sums to a library that is slow at ours.
_NO_FUSION_LIBRARY = ("xla_cpu_experimental_ynn_fusion_type", "")

#: These compile in half and in a quarter of the time, for programs whose arrays are small.
QUICKER = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
QUICKEST = (QUICKER[0], ("xla_backend_optimization_level", 0))

#: NumPyro has one stack of handlers for the whole process, so only one thread may trace at a time.
_TRACING = threading.RLock()


@cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class serial_jit:
    """`jax.jit` on one thread. It starts no backend before the first call."""

    def __init__(
        self,
        function: Callable[..., Any],
        options: tuple[tuple[str, Any], ...] = (),
        **settings: Any,
    ) -> None:
        self._function, self._options, self._settings = function, options, settings
        self._compiling = threading.Lock()

    @cached_property
    def _jitted(self) -> Any:
        @wraps(self._function)
        def traced_alone(*arguments: Any) -> Any:
            with _TRACING:
                return self._function(*arguments)

        known = dict(x for x in (_NO_FUSION_LIBRARY, *self._options) if _known(*x))
        return jax.jit(traced_alone, compiler_options=ONE_THREAD | known, **self._settings)

    def __call__(self, *arguments: Any) -> Any:
        """The function's result. It is compiled for arguments like these, unless it has been."""
        with self._compiling:  # wait for another thread's `compile`
            jitted = self._jitted
        return jitted(*arguments)

    def compile(self, *arguments: Any) -> None:
        """Compile it for arguments like these, so that a later call need not."""
        with self._compiling:
            self._jitted.lower(*arguments).compile()


@contextmanager
def double_precision() -> Iterator[None]:
    """A context in which this thread's JAX computes in float64, on the CPU."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    with getattr(home, "enable_x64")(True), jax.default_device(jax.devices("cpu")[0]):  # noqa: B009
        yield


def on_host(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`function(*arguments, *outputs)`, which fills outputs of these shapes, on JAX's arrays.

    It gets NumPy arrays, the outputs in double precision. On the CPU they are JAX's own memory. On
    any other device they are copied to the host and back.
    """
    kinds = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

    def in_place(_: Any, outputs: Any, *arguments: Any) -> None:
        wanted = [np.asarray(x) for x in outputs]
        doubles = [x if x.dtype == float else np.empty(x.shape) for x in wanted]
        function(*jax.tree.map(np.asarray, arguments), *doubles)
        for output, result in zip(wanted, doubles, strict=True):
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
