"""The stored points whose numbers a later release corrects. docs/upgrading.md says how."""

import numpy as np

from wpcn_jax.studies.results.result import Result

REVISION = 1
"""It is stored with each point, and rises with each such correction. Up to 0.3 it was 0."""


def is_outdated(result: Result, revision: int) -> bool:
    point, rates = result.point, result.node_throughput
    if revision >= REVISION:
        return False
    if point.model == "static" and point.harvester != "linear" and point.epochs > 1:
        return True
    match point.scheme:
        case "online":
            return True
        case "equal-time":
            return result.status != "feasible"
        case "common-throughput":  # The rates differ only where a node was left out.
            return not np.allclose(rates, rates[0], rtol=1e-6, atol=0)
        case "fair":  # A mean over topologies hides a node that harvests nothing in one.
            may_hide = point.topologies > 1 and point.harvester != "linear"
            return 0 in rates or may_hide or (point.alpha == 0 and point.min_rates is not None)
    return False
