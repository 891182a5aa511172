"""The two numba decorators that the compiled loops use."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: For a function that compiled code calls, and that becomes part of its caller.
inlined: Callable[[_Function], _Function] = njit(forceinline=True, error_model="numpy")  # type: ignore[assignment]


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """numba's `njit` without the GIL, and cached on disk if any of its folders can be written."""

    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # a read-only install and home
            return njit(nogil=True, **options)(function)

    return decorate
