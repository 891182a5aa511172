"""Separate rotation measures into Galactic foreground, extragalactic part and noise.

The names in `__all__` are the public interface, and `__init__.pyi` lists them. Each is imported on
first use, which keeps the command quick to start and keeps JAX out of programs that do not need it.
"""

import lazy_loader

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("figures", "__version__")]
