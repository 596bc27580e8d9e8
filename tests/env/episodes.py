"""Environments that share compiled programs, and whole episodes in them."""

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import battery_oracle

EPOCHS, NODES = 24, 3
KEYS = {
    "epochs": EPOCHS,
    "nodes": NODES,
    "path_loss_db": 60,
    "p_avg": 1,
    "p_max": 5,
    "noise": 1e-12,
    "circuit_power": 1e-6,
    "capacity": 4e-6,
    "reciprocal": False,
}


@jax.jit
def play(key, actions, params):
    """What each step returns, along a first axis."""

    def turn(state, action):
        returned = wpcn.env.step(key, state, action, params)
        return returned[1], returned

    return jax.lax.scan(turn, wpcn.env.reset(key, params)[1], actions)[1]


def random_actions(rng, epochs=EPOCHS, nodes=NODES):
    return rng.uniform(-1, 1, (epochs, 2 * nodes + 1))


def audit(problem, decided):
    """The oracle's verdict on a step's `info`, or on an allocation's fields."""
    tables = (decided[name] for name in ("power", "tau0", "tau", "spent"))
    return battery_oracle.run(vars(problem), *tables)


def in_full(fields):
    """Every field in its largest shape, so that all such problems share a program."""
    epochs, nodes = fields["gains"].shape
    shapes = {"retention": nodes, "epoch_duration": epochs}
    changed = {name: np.broadcast_to(fields[name], shape) for name, shape in shapes.items()}
    return wpcn.BatteryProblem(**fields | changed)
