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
    rows, doubts = [], []
    for name, count, epochs, nodes, defaults in _KINDS:
        tally, wrong, worst = np.zeros(len(wpcn.Status), int), 0, np.zeros(2)
        for seed in range(count // _BATCH):
            drawn = oracle.random_fields(np.random.default_rng(seed), _BATCH, epochs, nodes)
            fields = {key: value for key, value in drawn.items() if key not in defaults}
            found = jax.device_get(_solve_all(fields))
            audit = oracle.audit(fields, found.power, found.tau0, found.tau, found.multiplier)
            optimal = found.status == wpcn.Status.OPTIMAL
            gaps = audit.gap.copy()
            # The quick audit's bound is true but can be loose, so a doubt goes to mpmath.
            for i in np.flatnonzero(~(optimal & (gaps <= 1e-9))):
                single = {key: value[i] for key, value in fields.items()}
                gaps[i] = 1 - audit.throughput[i] / oracle.exact_dual(single, found.multiplier[i])
                doubts.append(
                    (name, seed, i, *(f"{g[i]:.1e}" for g in (found.gap, audit.gap, gaps)))
                )
            tally += np.bincount(found.status, minlength=len(tally))
            wrong += np.count_nonzero(optimal & ~((gaps <= 1e-9) & (audit.violation <= 1e-9)))
            worst = np.maximum(worst, [gaps[optimal].max(), audit.violation[optimal].max()])
        rows.append((name, *tally, wrong, *(f"{value:.0e}" for value in worst)))
    header = ("kind", *(s.name for s in wpcn.Status), "wrongly OPTIMAL", "worst gap", "violation")
    report.table("Stress, float64", header, rows)
    if doubts:
        report.table("Followed up", ("kind", "seed", "index", "gap", "audit", "mpmath"), doubts)
