"""The axes of a problem."""

from jaxtyping import Array, Bool, Complex, Float

from wpcn_jax.numerics.reductions import max_rows, sum_rows, sum_rows_once

PerEpoch = Float[Array, " epochs"]
EpochFlags = Bool[Array, " epochs"]
PerNode = Float[Array, " nodes"]
Table = Float[Array, "epochs nodes"]
# Inside the library the nodes come first: with the long axis last, a CPU vectorises every step.
PerLink = Float[Array, "nodes epochs"]
LinkFlags = Bool[Array, "nodes epochs"]
Beams = Complex[Array, "antennas epochs"]

sum_nodes = sum_rows
sum_nodes_once = sum_rows_once
max_nodes = max_rows
