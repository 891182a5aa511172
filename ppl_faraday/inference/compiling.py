"""How JAX runs here: in double precision on the CPU, with results that no thread count changes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import jax

#: With these, sums always run in one order.
ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# A library that some versions of XLA hand sums to, and that is slow at the multiscale model's.
_NO_FUSION_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _options() -> dict[str, Any]:
    try:
        jax.jit(lambda: 0, compiler_options=_NO_FUSION_LIBRARY)()
    except jax.errors.JaxRuntimeError:
        return ONE_THREAD
    return ONE_THREAD | _NO_FUSION_LIBRARY


def serial_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` on one thread. It starts no backend before the first call."""

    @cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_options(), **settings)

    return wraps(function)(lambda *arguments: compiled()(*arguments))


@contextmanager
def double_precision() -> Iterator[None]:
    """A context in which this thread's JAX computes in float64, on the CPU."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    with getattr(home, "enable_x64")(True), jax.default_device(jax.devices("cpu")[0]):  # noqa: B009
        yield
