"""A learning environment on the battery model, in pure JAX. docs/learning.md explains it.

`reset` and `step` follow gymnax, and work under `jit`, `vmap`, `scan` and `grad`. Their `Params`
come from `wpcn.environment(...)`, or from `Params(problem)` to replay a problem's gains.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
