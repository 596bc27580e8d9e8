"""Real rectifiers, for a `Problem`. Calling one maps received to harvested watts."""

from wpcn_jax.models.harvesters.built_in import Clipped, Logistic, Measured, Rational, fit
from wpcn_jax.models.harvesters.curves import Concave, Harvester, StraightLines

__all__ = ["Clipped", "Logistic", "Measured", "Rational", "fit"]
__all__ += ["Concave", "Harvester", "StraightLines"]
