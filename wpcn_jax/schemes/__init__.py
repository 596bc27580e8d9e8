"""Schemes as values: four bases to subclass, which our own schemes subclass too.

| base | you give | the library |
|---|---|---|
| `Scheme` | `allocate` | holds all epochs in memory |
| `Memoryless` | `decide` | streams it over blocks, devices and hosts |
| `Budgeted` | `decide`, at a price | also finds the price that spends `p_avg` |
| `Causal` | `init` and `step` | scans it over the epochs |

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
