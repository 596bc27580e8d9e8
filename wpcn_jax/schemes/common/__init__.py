"""Common throughput: all nodes of an epoch get the same, highest rate."""

from wpcn_jax.schemes.common.scheme import CommonThroughput

__all__ = ["CommonThroughput"]
