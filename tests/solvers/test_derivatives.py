import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import wpcn_jax as wpcn
from tests.problems import EVERY_OPTION, GAINS, PAPER, approx

OUTPUTS = ("throughput", "multiplier", "power", "tau0", "tau", "rates")
PLAIN = PAPER | {"gains": GAINS, "efficiency": 0.9}
COSTLY = EVERY_OPTION | {"circuit_power": [2e-6, 1e-6, 1e-5]}
# Each has a zero gain. All but the slack ones have a silent epoch.
REGIMES = {
    "tight": (PLAIN, "tight"),
    "slack": (PLAIN | {"p_avg": 4.0}, "slack"),
    "tight, every option": (EVERY_OPTION, "tight"),
    "slack, every option": (COSTLY | {"p_avg": 4.9}, "slack"),
    "marginal, every option": (COSTLY | {"p_avg": 0.6}, "marginal"),
    "marginal, unweighted": (PLAIN | {"circuit_power": 1e-5}, "marginal"),
}
regimes = pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if "every option" in n else pytest.mark.slow) for n in REGIMES],
)


def outputs(problem):
    solution = wpcn.solve(problem)
    return {name: getattr(solution, name) for name in OUTPUTS}


def value(problem):
    return wpcn.solve(problem).throughput


jacobian = jax.jit(jax.jacfwd(outputs))
gradient = jax.jit(jax.grad(value))
CONSTANTS = {"circuit_power": 0, "node_weights": [2, 2, 2]}
merged_jacobian = jax.jit(jax.jacrev(lambda fields: outputs(wpcn.Problem(**fields, **CONSTANTS))))


def assert_matches_differences(function, jacobians, problem):
    """Every output by every entry of every field, each nudged in proportion to itself."""
    scales = jax.tree.map(lambda leaf: np.abs(leaf).max(), function(problem))
    for field, values in vars(problem).items():
        for index in np.ndindex(values.shape) if values is not None else ():
            if values[index] == 0:
                continue
            step = np.zeros(values.shape)
            step[index] = 1e-6 * values[index]
            up, down = (function(problem.replace(**{field: values + s})) for s in (step, -step))
            for output, scale in scales.items():
                exact = np.asarray(getattr(jacobians[output], field))[(..., *index)] * step[index]
                difference = (np.asarray(up[output]) - np.asarray(down[output])) / 2
                np.testing.assert_allclose(
                    exact, difference, 1e-5, 1e-12 * scale, err_msg=f"{output} by {field}{index}"
                )


@regimes
def test_every_output_by_every_field(name):
    fields, regime = REGIMES[name]
    problem = wpcn.Problem(**fields)
    solution = wpcn.solve(problem)
    marginal = np.any((solution.power > 0) & (solution.power < problem.p_max))
    assert regime == ("marginal" if marginal else "tight" if solution.multiplier > 0 else "slack")
    jacobians = jacobian(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobians))
    assert_matches_differences(outputs, jacobians, problem)


@pytest.mark.slow
@pytest.mark.parametrize("p_avg", [1.0, 4.0], ids=["tight", "slack"])
def test_nodes_known_to_share_one_snr(p_avg):
    """Constant costs and weights merge the derivative too, so it takes another route."""
    problem = wpcn.Problem(**EVERY_OPTION | CONSTANTS | {"p_avg": p_avg})
    jacobians = merged_jacobian(
        {k: getattr(problem, k) for k in EVERY_OPTION if k not in CONSTANTS}
    )
    general = jacobian(problem)
    for output, by_field in jacobians.items():
        for field, found in by_field.items():
            expected = np.asarray(getattr(general[output], field))
            np.testing.assert_allclose(found, expected, 1e-9, 1e-10 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("field", ["circuit_power", "uplink_gains"])
def test_one_sided_derivatives_at_zero(field):
    problem = wpcn.Problem(**EVERY_OPTION | {"p_avg": 4.9})
    step = np.where(getattr(problem, field) == 0, 1e-14, 0)
    moved = problem.replace(**{field: getattr(problem, field) + step})
    exact = (getattr(gradient(problem), field) * step).sum()
    assert exact != 0
    assert value(moved) - value(problem) == approx(exact, rel=1e-4)


@pytest.mark.slow
@regimes
def test_sensitivities_in_closed_form(name):
    problem = wpcn.Problem(**REGIMES[name][0])
    best, slope = wpcn.solve(problem), gradient(problem)
    weights = np.ones(3) if problem.node_weights is None else np.asarray(problem.node_weights)
    price = best.multiplier / np.log(2)
    time_price = np.asarray(best.rates) @ weights - price * best.power * best.tau0
    by_peak = np.average(time_price * best.tau0, weights=problem.epoch_weights) / problem.p_max
    assert slope.p_avg == approx(price, rel=1e-9)
    assert slope.p_max == approx(by_peak, rel=1e-9)
    if problem.node_weights is not None:
        means = np.average(best.rates, axis=0, weights=problem.epoch_weights)
        np.testing.assert_allclose(slope.node_weights, means, rtol=1e-9)


@pytest.mark.slow
def test_reverse_mode_equals_forward_mode():
    problem = wpcn.Problem(**REGIMES["marginal, every option"][0])
    reverse = jax.jit(jax.jacrev(outputs))(problem)
    for one, other in zip(*map(jax.tree.leaves, (reverse, jacobian(problem))), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-12 * np.abs(other).max() + 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("fields", [PLAIN, EVERY_OPTION], ids=["plain", "every option"])
def test_second_derivatives(fields):
    def solved(x):
        gains = np.asarray(fields["gains"]) * x[1]
        return wpcn.solve(wpcn.Problem(**fields | {"p_avg": x[0], "gains": gains}))

    x, steps = np.ones(2), 1e-5 * np.eye(2)
    hessian = jax.jit(jax.hessian(lambda x: solved(x).throughput))(x)
    for row, step in zip(hessian, steps, strict=True):
        slope = (solved(x + step).multiplier - solved(x - step).multiplier) / 2e-5 / np.log(2)
        assert row[0] == approx(slope, rel=1e-6)
    far = 100 * steps[1]
    curvature = (
        sum(k * solved(x + s * far).throughput for k, s in ((1, -1), (-2, 0), (1, 1))) / 1e-6
    )
    assert hessian[1, 1] == approx(curvature, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [
        lambda problem: wpcn.allocate(problem, 0.1 * problem.p_avg),
        wpcn.baselines.constant_power,
        wpcn.baselines.equal_energy,
    ],
    ids=["allocate", "constant_power", "equal_energy"],
)
def test_allocate_and_the_baselines(scheme):
    def results(problem):
        allocation = scheme(problem)
        return vars(allocation) | {"throughput": wpcn.throughput(problem, allocation)}

    problem = wpcn.Problem(**COSTLY)
    assert_matches_differences(results, jax.jit(jax.jacfwd(results))(problem), problem)


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [0, 1e-8])
def test_float32_gradients_in_si_units(circuit_power):
    fields = COSTLY | {"noise": 4e-21, "circuit_power": [circuit_power] * 3}
    fields |= {name: np.multiply(fields[name], 1e-7) for name in ("gains", "uplink_gains")}
    fields |= {"p_avg": 1e5, "p_max": 5e5}
    double = gradient(wpcn.Problem(**fields))
    single = gradient(wpcn.Problem(**fields | {"gains": fields["gains"].astype(np.float32)}))
    for one, other in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        one, other = np.asarray(one, float), np.asarray(other)
        assert np.linalg.norm(one - other) <= 1e-3 * np.linalg.norm(other)


@pytest.mark.parametrize(
    "change",
    [
        {"gains": 0 * GAINS},
        {"p_avg": 0.0},
        {"node_weights": [0, 1, 0], "epoch_weights": [0, 1, 0, 1]},
        {"node_weights": [0, 0, 0]},
        {"gains": GAINS[[0, 0, 0, 0]], "uplink_gains": GAINS[[0, 0, 0, 0]]},
    ],
    ids=["no gain", "no budget", "zero weights", "no weight", "ties"],
)
def test_finite_at_kinks(change):
    problem = wpcn.Problem(**COSTLY | change)
    assert jnp.isfinite(ravel_pytree((jacobian(problem), gradient(problem)))[0]).all()
