"""Alpha-fair allocations and guaranteed rates, by Newton's method on the node weights."""

from wpcn_jax.schemes.fair.scheme import Fair, solve_fair

__all__ = ["Fair", "solve_fair"]
