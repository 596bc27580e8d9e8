"""Schemes as values: four bases to subclass, which our own schemes subclass too.

- `Scheme` needs `allocate`, and holds all epochs in memory.
- `Memoryless` needs `decide`, and is streamed over blocks, devices and hosts.
- `Budgeted` needs `decide` at a price. The library also finds the price that spends `p_avg`.
- `Causal` needs `init` and `step`, and is scanned over the epochs.

`Greedy`, `FixedFraction` and `Online` are our causal schemes.
"""

from wpcn_jax import models as models  # So that `Model` has its members.
from wpcn_jax.core.models import Model
from wpcn_jax.schemes import baselines as baselines
from wpcn_jax.schemes.batteries import FixedFraction, Greedy
from wpcn_jax.schemes.causal import Online
from wpcn_jax.schemes.scheme import Scheme
from wpcn_jax.schemes.stepping import Causal
from wpcn_jax.schemes.streamed import Budgeted, Memoryless

__all__ = [
    "Budgeted",
    "Causal",
    "FixedFraction",
    "Greedy",
    "Memoryless",
    "Model",
    "Online",
    "Scheme",
]
