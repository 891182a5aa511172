"""The numba decorators that the compiled loops use, and the notice that they are compiling."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit
from numba.core import event
from numba.extending import register_jitable

from ppl_faraday.errors import COMMAND_LINE

_Function = TypeVar("_Function", bound=Callable[..., Any])

_INLINED = {"forceinline": True, "error_model": "numpy", "no_cfunc_wrapper": True}

#: For a function that compiled code calls, and that becomes part of its caller. Unlike `njit`, this
#: compiles no wrapper for Python, and no second version for a constant argument. Nor does it count
#: references to its arrays, which is slow in an inner loop.
inlined: Callable[[_Function], _Function] = register_jitable(_nrt=False, **_INLINED)

#: The same for a function that makes arrays, and so has to count them.
allocating: Callable[[_Function], _Function] = register_jitable(**_INLINED)


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """numba's `njit` without the GIL, and cached on disk if any of its folders can be written."""

    options |= {"nogil": True, "no_cfunc_wrapper": True}

    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install and home
            return njit(**options)(function)

    return decorate


class _Notice(event.Listener):
    """Logs once, at the level INFO, that one of our loops was not in numba's cache."""

    given = False

    def on_start(self, compilation: Any) -> None:
        loop = compilation.data["dispatcher"]
        if not self.given and str(loop.py_func.__module__).startswith("ppl_faraday."):
            self.given = True
            fate = (
                "It is kept for later runs."
                if loop.stats.cache_path
                else "To keep it for later runs, set NUMBA_CACHE_DIR to a writable folder."
            )
            logging.getLogger(__name__).info(
                "Compiling numerical code for this machine, which can take 40 seconds. %s", fate
            )

    def on_end(self, compilation: Any) -> None:
        """Nothing is logged at the end."""


# A listener is the whole process's, so only the command has one.
if COMMAND_LINE.get():
    event.register("numba:compile", _Notice())
