"""The learning environment beside one in NumPy, and the causal schemes beside the optimum."""

import functools

import gymnasium
import jax
import numpy as np

import wpcn_jax as wpcn
from benchmarks.harness import agree, race
from benchmarks.numpy_environment import NumpyEnvironment

NETWORK = {
    "nodes": 5,
    "path_loss_db": 60,
    "p_avg": 1,
    "p_max": 5,
    "noise": 1e-12,
    "circuit_power": 1e-6,
}
EPOCHS, BATCH = 200, 4096
KEYS = NETWORK | {"epochs": EPOCHS, "capacity": 10e-6}


def episode(environment, actions, **options):
    environment.reset(options=options or None)
    return sum(environment.step(action)[1] for action in actions)


@jax.jit
def batch(keys, actions, params):
    """Every reward and observation enters the result, so that none can be left out."""

    def run(key, actions):
        def turn(before, action):
            observation, state, reward, *_ = wpcn.env.step(key, before[1], action, params)
            return (before[0] + observation, state, before[2] + reward), None

        return jax.lax.scan(turn, (*wpcn.env.reset(key, params), 0.0), actions)[0]

    return jax.vmap(run, (0, 1))(keys, actions)


def environment(report):
    actions = np.random.default_rng(0).uniform(-1, 1, (EPOCHS, BATCH, 11)).astype(np.float32)
    own, peer = actions[:, 0].copy(), NumpyEnvironment(**KEYS)
    single = gymnasium.make("wpcn_jax.gym:WPCN-v0", **KEYS).unwrapped
    vector = gymnasium.make_vec("wpcn_jax.gym:WPCN-v0", BATCH, **KEYS)
    ours, problem = episode(single, own), single.episode()[0]
    agree({"wpcn-jax": ours, "NumPy": episode(peer, own, gains=problem.gains)}, 1e-12)
    replay = gymnasium.make("wpcn_jax.gym:WPCN-v0", problem=problem).unwrapped
    on_device = jax.random.split(jax.random.key(0), BATCH), jax.device_put(actions), single.params
    contestants = {
        "NumPy": (1, functools.partial(episode, peer, own)),
        "Gymnasium, one": (1, functools.partial(episode, single, own)),
        "Gymnasium, one, replaying a problem": (1, functools.partial(episode, replay, own)),
        f"Gymnasium, a vector of {BATCH:,}": (BATCH, functools.partial(episode, vector, actions)),
        f"JAX, {BATCH:,} under vmap and scan": (BATCH, functools.partial(batch, *on_device)),
    }
    times = race({name: run for name, (_, run) in contestants.items()})
    speeds = {name: count * EPOCHS / times[name] for name, (count, _) in contestants.items()}
    report.table(
        f"Environments of 5 nodes, {EPOCHS} epochs an episode",
        ("environment", "steps a second", "over NumPy"),
        [
            (name, f"{speed:,.0f}", f"{speed / speeds['NumPy']:.3g}")
            for name, speed in speeds.items()
        ],
    )


def causal_schemes(report):
    schemes = wpcn.schemes.Greedy(), wpcn.schemes.FixedFraction(), wpcn.schemes.Online()
    rows = []
    for capacity in (2, 10, 100):
        params = wpcn.environment(epochs=5000, capacity=f"{capacity} uJ", **NETWORK)
        scores = [wpcn.env.score(scheme, params, episodes=20) for scheme in schemes]
        shares = (f"{score.share:.2%} ± {score.std_error:.2%}" for score in scores)
        worst = f"{(scores[-1].throughputs / scores[-1].optima).min():.2%}"
        rows.append((f"{capacity} µJ", *shares, worst))
    header = "capacity", *(scheme.label for scheme in schemes), "its worst episode"
    report.table("Causal schemes' share of the optimum, 20 episodes of 5,000 epochs", header, rows)
