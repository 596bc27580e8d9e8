"""Nodes that compute, or send their task away: a model with a solver of its own, and no budget."""

from wpcn_jax.core.models import Model, register
from wpcn_jax.models.offloading import in_studies
from wpcn_jax.models.offloading.problem import Problem

OFFLOADING = Model(
    "OFFLOADING",
    Problem,
    key="offloading",
    noun="offloading",
    flag="wpcn offload",
    has_budget=False,
    takes_padding=False,
    implied=in_studies.implied_settings,
    allocation_for=in_studies.allocation_for,
    outcome=in_studies.outcome,
    solve=in_studies.solve,
)
register(OFFLOADING)
