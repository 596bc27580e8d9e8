"""A million small random problems, each audited by code that shares nothing with the solver."""

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import oracle

_BATCH = 2000
# (name, problems, epochs, nodes, fields left at their defaults)
_KINDS = [
    ("every field", 500_000, 4, 3, ()),
    ("one node", 200_000, 6, 1, ()),
    ("weights, no circuit power", 100_000, 4, 3, ("circuit_power",)),
    ("one SNR", 200_000, 6, 2, ("circuit_power", "node_weights")),
]

_solve_all = jax.jit(jax.vmap(lambda fields: wpcn.solve(wpcn.Problem(**fields))))


def stress(report):
    rows, failures = [], []
    for name, count, epochs, nodes, defaults in _KINDS:
        tally, wrong, worst = np.zeros(len(wpcn.Status), int), 0, np.zeros(2)
        for seed in range(count // _BATCH):
            drawn = oracle.random_fields(np.random.default_rng(seed), _BATCH, epochs, nodes)
            fields = {key: value for key, value in drawn.items() if key not in defaults}
            found = jax.device_get(_solve_all(fields))
            audit = oracle.audit(fields, found.power, found.tau0, found.tau, found.multiplier)
            optimal = found.status == wpcn.Status.OPTIMAL
            confirmed = (audit.gap <= 1e-9) & (audit.violation <= 1e-9)
            tally += np.bincount(found.status, minlength=len(tally))
            wrong += np.count_nonzero(optimal & ~confirmed)
            worst = np.maximum(worst, [audit.gap[optimal].max(), audit.violation[optimal].max()])
            for i in np.flatnonzero(~(optimal & confirmed)):
                failures.append((name, seed, i, f"{found.gap[i]:.1e}", f"{audit.gap[i]:.1e}"))
        rows.append((name, *tally, wrong, *(f"{value:.0e}" for value in worst)))
    header = ("kind", *(s.name for s in wpcn.Status), "wrongly OPTIMAL", "worst gap", "violation")
    report.table("Stress, float64", header, rows)
    if failures:
        report.table("To follow up", ("kind", "seed", "index", "gap", "audited gap"), failures)
