"""Rates by a formula, a user's or NOMA's: a model whose solver takes its slopes from autodiff."""

from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.models import Model, register
from wpcn_jax.models.rates import optimum
from wpcn_jax.models.rates.problem import CustomProblem

RATE_MODEL = Model(
    "RATE_MODEL",
    CustomProblem,
    key="rate_model",
    noun="NOMA or a custom rate model",
    otherwise="Drop it, or use TDMA's rate.",
    coefficients=lambda p: Coefficients.linear(p).replace(formula=optimum.Formula(p)),
    takes_padding=False,
    solve=optimum.solve,
)
register(RATE_MODEL)
