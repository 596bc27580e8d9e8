"""Batches and gradients beside Moreau, a batched and differentiable conic solver."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import wpcn_jax as wpcn
from benchmarks.harness import agree, duration, race
from benchmarks.speed import checked
from tests.problems import PAPER, rayleigh


def moreau(report):
    rows = []
    for problems, epochs in ((1000, 100), (64, 200), (1, 200), (1, 10_000)):
        gains = jnp.asarray(rayleigh(problems * epochs, 5).reshape(problems, epochs, 5))
        solvers = {"wpcn-jax": jax.vmap(_ours), "Moreau": _moreau_solver(problems, epochs)}
        checked(jax.vmap(lambda table: wpcn.solve(wpcn.Problem(table, **PAPER)))(gains))
        jobs = {
            "throughput": lambda solve: lambda batch: solve(batch)[0],
            "gradient of mean tau0^2": lambda solve: jax.grad(
                lambda batch: jnp.square(solve(batch)[1]).mean()
            ),
        }
        for job, of in jobs.items():
            compiled = {name: jax.jit(of(solve)) for name, solve in solvers.items()}
            ours, theirs = (run(gains).reshape(problems, -1) for run in compiled.values())
            if job == "throughput":
                agree({"ours": ours.sum(), "Moreau": theirs.sum()}, 1e-5)
            apart = np.linalg.norm(theirs - ours, axis=1) / np.linalg.norm(ours, axis=1)
            times = race({n: lambda f=f, g=gains: f(g) for n, f in compiled.items()}, rounds=5)
            figures = *map(duration, times.values()), f"{times['Moreau'] / times['wpcn-jax']:.0f}"
            errors = f"{np.median(apart):.0e}", f"{apart.max():.0e}"
            rows.append((f"{problems:,} of {epochs:,} x 5", job, *figures, *errors))
    header = ("problems", "job", "wpcn-jax", "Moreau", "ratio", "apart, median", "at most")
    report.table("Moreau, on the CPU", header, rows)


def _ours(gains):
    found = wpcn.solve(wpcn.Problem(gains, **PAPER))
    return found.throughput, found.tau0


def _moreau_solver(problems, epochs):
    """By its own JAX interface, on one merged node. The matrices' pattern is built only once.

    The variables are each epoch's tau0, its tau and its rate, with
    tau exp(rate / tau) <= tau + gain tau0.
    """
    import moreau.jax

    one, marker = scipy.sparse.eye(epochs), 2.0
    total = scipy.sparse.kron(np.ones((1, epochs)), [[1, 0, 0]])
    limits = scipy.sparse.kron(one, [[1, 1, 0], [-1, 0, 0]])
    cones = scipy.sparse.kron(one, [[0, 0, -1], [0, -1, 0], [marker, -1, 0]])
    matrix = scipy.sparse.vstack([total, limits, cones], "csr")
    matrix.eliminate_zeros()
    budget = epochs * PAPER["p_avg"] / PAPER["p_max"]
    right = np.concatenate([[budget], np.tile([1, 0], epochs), np.zeros(3 * epochs)])
    solver = moreau.jax.Solver(
        *matrix.shape[::-1],
        np.zeros(3 * epochs + 1, int),
        np.zeros(0, int),
        matrix.indptr,
        matrix.indices,
        moreau.Cones(num_nonneg_cones=1 + 2 * epochs, num_exp_cones=epochs),
        moreau.Settings(device="cpu", batch_size=problems),
    )

    def solve(gains):
        gain = jnp.square(gains).sum(axis=2) * PAPER["p_max"] / PAPER["noise"]
        values = jnp.tile(matrix.data, (problems, 1)).at[:, matrix.data == marker].set(-gain)
        costs = jnp.tile(jnp.array([0.0, 0, -1]), (problems, epochs))
        found = solver.solve(
            jnp.zeros((problems, 0)), values, costs, jnp.tile(right, (problems, 1))
        )
        tau0, _, rate = jnp.unstack(found.x.reshape(problems, epochs, 3), axis=2)
        return rate.mean(axis=1) / np.log(2), tau0

    return solve
