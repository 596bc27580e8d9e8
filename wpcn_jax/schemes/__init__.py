"""Schemes as values: four bases to subclass, which our own schemes subclass too.

- `Scheme` needs `allocate`, and holds all epochs in memory.
- `Memoryless` needs `decide`, and is streamed over blocks, devices and hosts.
- `Budgeted` needs `decide` at a price. The library also finds the price that spends `p_avg`.
- `Causal` needs `init` and `step`, and is scanned over the epochs.

`Greedy`, `FixedFraction` and `Online` are our causal schemes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
