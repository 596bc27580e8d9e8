"""A problem of any model beside its independent oracle, for tests and the stress benchmark."""

import warnings

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import beam_oracle, fair_oracle, rectifier_oracle
from wpcn_jax.models.harvesters.built_in import HARVESTERS


class Case:
    """`kind` is "beams", "linear" or a harvester's name."""

    def __init__(self, kind, fields, parameters=()):
        self.kind, self.fields, self.parameters = kind, fields, parameters
        self.weights = np.asarray(fields["node_weights"], float)
        with warnings.catch_warnings(action="ignore", category=wpcn.InputWarning):
            if kind == "beams":
                self.problem = wpcn.MultiAntennaProblem(**fields)
                fields = fields | {"gains": np.abs(fields["channels"][..., 0])}
            else:
                curve = HARVESTERS[kind](*parameters) if kind in HARVESTERS else None
                self.problem = wpcn.Problem(**fields, harvester=curve)
        self.network = rectifier_oracle.Network(fields, kind, parameters)

    @classmethod
    def random(cls, name, rng, epochs=6):
        """`name` is a kind, or "concave lines"."""
        if name == "beams":
            return cls(name, beam_oracle.random_fields(rng, epochs))
        if name == "concave lines":
            name, parameters = "measured", rectifier_oracle.random_concave_lines(rng)
        else:
            parameters = rectifier_oracle.random_curve(rng, name)
        return cls(name, rectifier_oracle.random_fields(rng, epochs), parameters)

    def changed(self, **changes):
        return Case(self.kind, self.fields | changes, self.parameters)

    def node_throughput(self, allocation):
        """Of an allocation, which must be feasible."""
        arrays = jax.device_get(vars(allocation))
        shares = [arrays[name] for name in ("power", "tau0", "tau")]
        assert self.network.violation(*shares) < 1e-9
        if self.kind != "beams":
            return self.network.node_throughput(*shares)
        np.testing.assert_allclose(np.linalg.norm(arrays["beam"], axis=1), 1)
        return beam_oracle.node_throughput(**self.fields, **arrays)

    def dual(self, multiplier):
        if self.kind == "beams":
            return beam_oracle.dual(**self.fields, multiplier=float(multiplier))
        return self.network.dual(float(multiplier), 500)

    def fairest(self, alpha, min_rates=0):
        return fair_oracle.fairest(self._conic_rates(), self.counted_weights, alpha, min_rates)

    def most_fraction(self, min_rates):
        return fair_oracle.most_fraction(self._conic_rates(), min_rates)

    def fair_mean(self, allocation, alpha):
        return fair_oracle.power_mean(self.node_throughput(allocation), self.counted_weights, alpha)

    @property
    def counted_weights(self):
        """0 for a node that can harvest nothing."""
        if self.kind == "beams":
            return self.weights * np.abs(self.fields["channels"]).any(axis=(0, 2))
        gains = self.network.gain(self.network.dense_levels(30)).max(axis=0)
        return self.weights * (self.network.chances @ gains > 0)

    def _conic_rates(self):
        if self.kind == "beams":
            return beam_oracle.conic_rates(**self.fields)
        return self.network.conic_rates()


CURVES = {
    "linear": [None],
    "rational": (1e-3, 8e-4),
    "measured": ([5e-4, 1e-3, 3e-3, 6e-3, 1e-2], [3e-4, 5e-4, 1e-3, 1.3e-3, 1.4e-3]),
    "logistic": (0.02, 6400, 0.003),
}


def near_and_far(kind, seed=0, epochs=6, **changes):
    """Three unequal nodes. It has the fields of `Case.random`, so that they share programs."""
    rng, means = np.random.default_rng(seed), np.array([2, 0.8, 0.4])
    fields = {"circuit_power": np.full(3, 1e-5 * (seed % 2)), "efficiency": np.full(3, 0.9)}
    fields |= {"p_avg": 0.5, "p_max": 8.0, "node_weights": np.array([1, 2, 1.5])}
    if kind == "beams":
        channels = rng.normal(size=(epochs, 3, 4, 2)).view(complex)[..., 0]
        fields |= {"channels": channels * np.sqrt(1e-6 * means)[:, None], "noise": 1e-12}
    else:
        gains = rng.exponential(1e-3, (epochs, 3)) * means
        fields |= {"gains": gains, "uplink_gains": gains, "noise": 1e-8}
        fields |= {"epoch_weights": np.linspace(1, 2, epochs)}
    return Case(kind, fields | changes, CURVES.get(kind, ()))


def orthogonal(seed=0, epochs=6, **changes):
    """Each node has a direction of its own, so that beams tie."""
    channels = near_and_far("beams", seed, epochs).fields["channels"]
    directions = np.linalg.qr(channels.swapaxes(1, 2))[0].swapaxes(1, 2)
    channels = directions * np.sqrt([[4e-6], [1.55e-6], [6e-7]])
    return near_and_far("beams", seed, epochs, channels=channels, **changes)


def hard_variants(case):
    """The same network with zeros, ties, and extremes of budget, SNR and spread."""
    name = "channels" if case.kind == "beams" else "gains"
    links, p_max, noise = case.fields[name], case.fields["p_max"], case.fields["noise"]

    def scaled(index, factor):
        changed = links.copy()
        changed[index] *= factor
        return {name: changed}

    changes = {
        "a zero entry": scaled(np.s_[1, 1], 0),
        "a zero epoch": scaled(np.s_[2], 0),
        "a zero node": scaled(np.s_[:, 1], 0),
        "a zero weight": {"node_weights": np.array([1.0, 0, 2])},
        "identical epochs": {name: np.broadcast_to(links[:1], links.shape)},
        "identical nodes": {name: np.broadcast_to(links[:, :1], links.shape)},
        "one epoch far above the others": scaled(np.s_[1:], 1e-3 if name == "channels" else 1e-6),
        "the peak as the budget": {"p_avg": p_max},
        "a budget above the peak": {"p_avg": 2 * p_max},
        "a tiny budget": {"p_avg": 1e-3 * p_max},
        "a high SNR": {"noise": noise * 1e-4},
        "a low SNR": {"noise": noise * 1e3},
    }
    return {label: case.changed(**change) for label, change in changes.items()}


def with_nothing_to_earn(case):
    name = "channels" if case.kind == "beams" else "gains"
    changes = {name: 0 * case.fields[name]}, {"p_avg": 0.0}, {"node_weights": np.zeros(3)}
    return [case.changed(**change) for change in changes]


def in_float32(problem):
    name = next(iter(problem.FIELDS))
    narrow = "complex64" if name == "channels" else "float32"
    return problem.replace(**{name: getattr(problem, name).astype(narrow)})
