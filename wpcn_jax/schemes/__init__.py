"""Schemes as values: four bases to subclass, which our own schemes subclass too.

- `Scheme` needs `allocate`, and holds all epochs in memory.
- `Memoryless` needs `decide`, and is streamed over blocks, devices and hosts.
- `Budgeted` needs `decide` at a price. The library also finds the price that spends `p_avg`.
- `Causal` needs `init` and `step`, and is scanned over the epochs.

`Greedy`, `FixedFraction` and `Online` are our causal schemes.
"""

from wpcn_jax.model.compatibility import Model
from wpcn_jax.schemes.budgeted import Budgeted
from wpcn_jax.schemes.causal import Causal
from wpcn_jax.schemes.memoryless import Memoryless
from wpcn_jax.schemes.online import Online
from wpcn_jax.schemes.scheme import Scheme
from wpcn_jax.schemes.spending import FixedFraction, Greedy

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
