"""Optimal power and time sharing in wireless powered communication networks.

Start with `Problem` and `solve`. The names, which `__init__.pyi` lists, load on first use. So
importing the package, and `wpcn --help`, do not wait for JAX.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, _, _NAMES = lazy_loader.attach_stub(__name__, __file__)

# A star import must neither need an extra nor shadow the standard library's `io` or a user's `env`.
__all__ = [name for name in _NAMES if name not in ("env", "gym", "io", "plot", "torch")]


def __dir__() -> list[str]:
    return sorted([*__all__, "env", "io", "plot"])
