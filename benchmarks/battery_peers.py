"""The battery problem as a user would hand it to a conic solver, in microjoules and seconds.

The variables are each epoch's charging time, and each node's time, spent and left energy, and
rate, with time exp(rate / time) <= time + gain (spent - circuit time).
"""

import warnings

import cvxpy
import numpy as np
import scipy.sparse

from tests import battery_oracle
from tests.fair_oracle import repaired

_UNIT = 1e-6


def earned(gains, setting, charging, time, spent):
    """The throughput of a solver's point, once it is feasible. No node spends more than it has."""
    fields = {"efficiency": 1, "epoch_duration": 1, "arrivals": 0, "initial": 0, "retention": 1}
    chances, peak = np.full(len(gains), 1 / len(gains)), setting["p_max"]
    tau0, _, tau = repaired(charging, charging, time, chances, setting["p_avg"] / peak)
    decisions = np.full(len(gains), peak), tau0, tau, np.maximum(spent, 0) * _UNIT
    return battery_oracle.run(fields | setting | {"gains": gains}, *decisions).throughput


def cvxpy_point(gains, *, capacity, p_avg, p_max, noise, circuit_power):
    epochs, nodes = gains.shape
    charging = cvxpy.Variable((epochs, 1), nonneg=True)
    time, spent, left = (cvxpy.Variable(gains.shape, nonneg=True) for _ in range(3))
    kept = cvxpy.vstack([np.zeros((1, nodes)), left[:-1]])
    signal = cvxpy.multiply(gains * _UNIT / noise, spent - circuit_power / _UNIT * time)
    limits = [
        spent + left
        <= kept + cvxpy.multiply(gains * p_max / _UNIT, cvxpy.hstack([charging] * nodes)),
        spent + left <= capacity / _UNIT,
        charging[:, 0] + cvxpy.sum(time, axis=1) <= 1,
        cvxpy.sum(charging) <= epochs * p_avg / p_max,
    ]
    program = cvxpy.Problem(cvxpy.Maximize(-cvxpy.sum(cvxpy.rel_entr(time, time + signal))), limits)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cvxpy.CLARABEL, accept_unknown=True)
    return charging.value[:, 0], time.value, spent.value


class Episodes:
    """The conic form, `matrix x + s = right`, of many episodes. Its pattern is built only once."""

    def __init__(self, epochs, nodes, *, capacity, p_avg, p_max, noise, circuit_power):
        links = epochs * nodes
        self.epochs, self.links = epochs, links
        self.snr_per_gain, self.harvest_per_gain = _UNIT / noise, p_max / _UNIT
        self.circuit = circuit_power / _UNIT
        # Marks in the pattern stand for the three entries that depend on a link's gain.
        marks = 10 + np.arange(3 * links, dtype=float).reshape(3, links)
        harvest, of_time, of_spent = (scipy.sparse.diags(row) for row in marks)
        one, each = scipy.sparse.eye(links), scipy.sparse.eye(epochs)
        by_epoch = scipy.sparse.kron(each, np.ones((nodes, 1)))
        linear = [
            [harvest @ by_epoch, None, one, one - scipy.sparse.eye(links, k=-nodes), None],
            [None, None, one, one, None],
            [each, by_epoch.T, None, None, None],
            [np.ones((1, epochs)), None, None, None, None],
            [-each, None, None, None, None],
            [None, None, -one, None, None],
            [None, None, None, -one, None],
        ]

        def cone(row, block):
            return scipy.sparse.kron(block, np.eye(3)[:, [row]])

        cones = [None, cone(1, -one) + cone(2, of_time), cone(2, of_spent), None, cone(0, -one)]
        self.matrix = scipy.sparse.bmat([*linear, cones], "csr")
        self.matrix.eliminate_zeros()
        self.linear_rows = self.matrix.shape[0] - 3 * links
        limits = [0] * links + [capacity / _UNIT] * links + [1] * epochs + [epochs * p_avg / p_max]
        self.right = np.pad(limits, (0, self.matrix.shape[0] - len(limits)))
        self.costs = np.pad(np.full(links, -1.0), (self.matrix.shape[1] - links, 0))

    def values(self, pattern, gains):
        """The entries of `pattern`, which is the matrix in any format, for each episode."""
        gains = gains.reshape(len(gains), -1)
        snr = gains * self.snr_per_gain
        entries = np.hstack([-gains * self.harvest_per_gain, snr * self.circuit - 1, -snr])
        values, is_mark = np.tile(pattern.data, (len(gains), 1)), pattern.data >= 10
        values[:, is_mark] = entries[:, pattern.data[is_mark].astype(int) - 10]
        return values

    def decisions(self, point):
        """The charging times, and each node's time and spent energy."""
        charging, by_link = np.split(np.asarray(point), [self.epochs])
        return charging, *by_link.reshape(4, self.epochs, -1)[:2]

    def by_clarabel(self, gains):
        """Straight to Clarabel, without CVXPY."""
        import clarabel

        pattern, settings = self.matrix.tocsc(), clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        cones = [clarabel.NonnegativeConeT(self.linear_rows)]
        cones += [clarabel.ExponentialConeT()] * self.links
        square = scipy.sparse.csc_matrix((len(self.costs),) * 2)

        def point(values):
            matrix = scipy.sparse.csc_matrix((values, pattern.indices, pattern.indptr))
            return (
                clarabel.DefaultSolver(square, self.costs, matrix, self.right, cones, settings)
                .solve()
                .x
            )

        return [point(values) for values in self.values(pattern, gains)]

    def moreau_solver(self, count):
        import moreau.jax

        size, matrix = len(self.costs), self.matrix
        solver = moreau.jax.Solver(
            *matrix.shape[::-1],
            np.zeros(size + 1, int),
            np.zeros(0, int),
            matrix.indptr,
            matrix.indices,
            moreau.Cones(num_nonneg_cones=self.linear_rows, num_exp_cones=self.links),
            moreau.Settings(device="cpu", batch_size=count),
        )
        costs, right = (np.tile(row, (count, 1)) for row in (self.costs, self.right))

        def solve(gains):
            found = solver.solve(np.zeros((count, 0)), self.values(matrix, gains), costs, right)
            return np.asarray(found.x)

        return solve
