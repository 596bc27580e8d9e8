"""Nodes that keep energy between epochs: a model with a solver of its own."""

from wpcn_jax.core.models import Model, register
from wpcn_jax.models.batteries import conic, entry
from wpcn_jax.models.batteries.epoch import carried_over
from wpcn_jax.models.batteries.problem import BatteryAllocation, BatteryProblem

BATTERIES = Model(
    "BATTERIES",
    BatteryProblem,
    key="capacity",
    noun="batteries",
    otherwise="Drop it, or drop the batteries' capacity.",
    allocation=BatteryAllocation,
    solution=entry.BatterySolution,
    outcome=entry.outcome,
    warn=entry.warn_of_overdraft,
    constraints={"stored_energy": "0 <= spent <= level"},
    solve=entry.solve,
    conic=conic.solve,
    cones=lambda _, links: 2 * links,
    carried=carried_over,
)
register(BATTERIES)
