"""Points with different numbers of nodes share a kernel, and keep their draws and results."""

import numpy as np
import pytest

import wpcn_jax as wpcn
from tests.studies.examples import tables
from wpcn_jax.studies import batches

FIGURES = ("throughput", "node_throughput", "std_error", "average_power", "outage", "jain_index")


def widths(study):
    found = batches.batches(wpcn.Study.from_dict(study).points)
    return {point.nodes: batch.kernel.shape.nodes for batch in found for point in batch.points}


def test_padding_is_chosen_only_where_it_is_cheaper_than_compiling():
    grid = {"nodes": [2, 3, 10, 256]}
    assert widths(tables(100_000, grid=grid, circuit_power=1e-6)) == {
        2: 10,
        3: 10,
        10: 10,
        256: 256,
    }
    assert widths(tables(10**9, grid=grid)) == {nodes: nodes for nodes in grid["nodes"]}


def test_a_users_code_sees_its_own_nodes():
    study = tables(grid={"nodes": [2, 3]}) | {"measures": {"tau0": lambda _, found: found.tau0}}
    assert widths(study) == {2: 2, 3: 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "network"),
    [
        ({}, {"scheme": "equal-time"}),
        ({"model": "nakagami", "m": 2, "shadowing_db": 3}, {}),
        (
            {"model": "rician", "k_factor": 2, "antennas": 2},
            {"circuit_power": 1e-6, "scheme": "strongest-node"},
        ),
    ],
)
def test_a_padded_point_equals_the_same_point_alone(channel, network, compilations):
    def study(nodes):
        drawn = channel | {"path_loss_db": 60}
        return tables(1000, 7, drawn, {"nodes": nodes}, outage_rate=0.1, **network)

    *_, padded, _ = wpcn.sweep(study([1, 2, 3, 5]))
    # Equal time also needs the optimum, for its gap.
    assert compilations.count("jit(_on_device)") <= 1 + (padded.status == "feasible")
    (alone,) = wpcn.sweep(study([3]))
    assert padded.succeeded
    for name in FIGURES:
        np.testing.assert_allclose(getattr(padded, name), getattr(alone, name), 1e-10)
