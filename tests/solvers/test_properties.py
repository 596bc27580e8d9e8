"""Seeded random problems, with every field drawn at once over many decades."""

import jax
import numpy as np
import pytest

import wpcn_jax as wpcn
from tests import oracle

COUNT, EPOCHS, NODES = 400, 6, 3
BY_EPOCH = ("gains", "uplink_gains", "epoch_weights")
BY_NODE = ("gains", "uplink_gains", "circuit_power", "efficiency", "node_weights")

solve_all = jax.jit(jax.vmap(lambda fields: wpcn.solve(wpcn.Problem(**fields))))


@pytest.fixture(params=range(4))
def fields(request):
    """The last seed has no circuit power and equal weights, so the batch takes the merged path."""
    drawn = oracle.random_fields(np.random.default_rng(request.param), COUNT, EPOCHS, NODES)
    if request.param == 3:
        drawn["circuit_power"][:], drawn["node_weights"][:] = 0, 2
    return drawn


def throughputs(fields, **changes):
    return np.asarray(solve_all(fields | changes).throughput)


def test_feasible_and_optimal_by_an_independent_audit(fields):
    solution = solve_all(fields)
    audit = oracle.audit(fields, solution.power, solution.tau0, solution.tau, solution.multiplier)
    assert not np.any(solution.status)
    assert audit.gap.max() <= 1e-10
    assert audit.violation.max() <= 1e-10
    np.testing.assert_allclose(solution.throughput, audit.throughput, rtol=1e-10)


def test_the_audit_catches_a_worse_allocation(fields):
    best = solve_all(fields)
    audit = oracle.audit(fields, best.power * 0.999, best.tau0, best.tau, best.multiplier)
    assert audit.gap[np.asarray(best.throughput) > 0].min() > 1e-6


def test_an_invalid_instance_spoils_only_itself(fields):
    faults = [("gains", np.nan), ("gains", -1), ("uplink_gains", np.inf), ("p_avg", -1)]
    faults += [("p_max", np.inf), ("noise", 0), ("efficiency", 2), ("node_weights", np.nan)]
    batch, bad = jax.tree.map(np.copy, fields), len(faults)
    for row, (name, value) in enumerate(faults):
        batch[name].reshape(COUNT, -1)[row, -1] = value
    solution = jax.device_get(solve_all(batch))
    assert (solution.status[:bad] == wpcn.Status.INVALID_INPUT).all()
    assert np.isnan(solution.throughput[:bad]).all()
    assert np.isnan(solution.tau[:bad]).all()
    assert not solution.steps[:bad].any()
    assert (solution.status[bad:] == wpcn.Status.OPTIMAL).all()
    np.testing.assert_allclose(solution.throughput[bad:], throughputs(fields)[bad:], rtol=1e-10)


def test_the_order_of_epochs_and_nodes_changes_nothing(fields, rng):
    epochs, nodes = rng.permutation(EPOCHS), [2, 0, 1]
    shuffled = fields | {name: fields[name][:, epochs] for name in BY_EPOCH}
    shuffled |= {name: shuffled[name][..., nodes] for name in BY_NODE}
    np.testing.assert_allclose(throughputs(shuffled), throughputs(fields), rtol=1e-10)


def test_a_repeated_epoch_is_a_doubled_weight(fields):
    repeated = {name: fields[name][:, [0, 1, 2, 3, 4, 0]] for name in BY_EPOCH}
    doubled = fields["epoch_weights"] * [2, 1, 1, 1, 1, 0]
    np.testing.assert_allclose(
        throughputs(fields, **repeated), throughputs(fields, epoch_weights=doubled), rtol=1e-10
    )


def test_throughput_is_concave_and_rising_in_the_budget(fields):
    low, middle, high = (throughputs(fields, p_avg=fields["p_avg"] * k) for k in (0.5, 1, 1.5))
    slack = 1e-10 * high
    assert np.all(low <= middle + slack)
    assert np.all(middle <= high + slack)
    assert np.all((low + high) / 2 <= middle + slack)
