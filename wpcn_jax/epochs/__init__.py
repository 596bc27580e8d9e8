"""What each epoch does at a price of energy. Other folders import only the names here."""

from wpcn_jax.epochs.charging import Action, Choice, charging_of
from wpcn_jax.epochs.demand import Spending, demand_of
from wpcn_jax.epochs.iteration import first_response, improve, respond
from wpcn_jax.epochs.levels import Levels
from wpcn_jax.epochs.node import step as node_step
from wpcn_jax.epochs.node import threshold_point
from wpcn_jax.epochs.price_guess import first_price, typical_price
from wpcn_jax.epochs.profits import between_unless_dip, profit_of
from wpcn_jax.epochs.response import Response
from wpcn_jax.epochs.shares import partly_used, shares_at, shares_within_budget
from wpcn_jax.epochs.thresholds import Epochs

__all__ = [
    "Action",
    "Choice",
    "Epochs",
    "Levels",
    "Response",
    "Spending",
    "between_unless_dip",
    "charging_of",
    "demand_of",
    "first_price",
    "first_response",
    "improve",
    "node_step",
    "partly_used",
    "profit_of",
    "respond",
    "shares_at",
    "shares_within_budget",
    "threshold_point",
    "typical_price",
]
