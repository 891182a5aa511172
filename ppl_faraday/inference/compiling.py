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

# Options that some versions of XLA lack. It hands sums to a library that is slow at ours.
_NO_FUSION_LIBRARY = ("xla_cpu_experimental_ynn_fusion_type", "")

#: These compile in half and in a quarter of the time, for programs whose arrays are small.
QUICKER = (("xla_cpu_use_fusion_emitters", False),)
QUICKEST = (*QUICKER, ("xla_backend_optimization_level", 0))


@cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def serial_jit(
    function: Callable[..., Any], options: tuple[tuple[str, Any], ...] = (), **settings: Any
) -> Callable[..., Any]:
    """`jax.jit` on one thread. It starts no backend before the first call."""

    @cache
    def compiled() -> Callable[..., Any]:
        known = dict(option for option in (_NO_FUSION_LIBRARY, *options) if _known(*option))
        return jax.jit(function, compiler_options=ONE_THREAD | known, **settings)

    return wraps(function)(lambda *arguments: compiled()(*arguments))


@contextmanager
def double_precision() -> Iterator[None]:
    """A context in which this thread's JAX computes in float64, on the CPU."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    with getattr(home, "enable_x64")(True), jax.default_device(jax.devices("cpu")[0]):  # noqa: B009
        yield
