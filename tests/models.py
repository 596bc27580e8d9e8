"""A problem of any model beside its independent oracle, for tests and the stress benchmark."""

import warnings

import jax
import numpy as np

import wpcn_jax as wpcn
from tests import beam_oracle, fair_oracle, rectifier_oracle
from wpcn_jax.model.harvesters import HARVESTERS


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
        return fair_oracle.fairest(*self._conic_rates(), self.counted_weights, alpha, min_rates)

    def most_fraction(self, min_rates):
        return fair_oracle.most_fraction(*self._conic_rates(), min_rates)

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
