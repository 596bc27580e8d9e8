"""The curves that cones can express, for the conic reference. Energy counts in `p_max`."""

from typing import Any

import jax
import numpy as np

from wpcn_jax.checks.conic import Form
from wpcn_jax.core.coefficients import Coefficients
from wpcn_jax.core.problem import Problem
from wpcn_jax.models.harvesters.built_in import Rational
from wpcn_jax.models.harvesters.curves import StraightLines
from wpcn_jax.models.harvesters.levels import Rectifiers


def conic_form(cvxpy: Any, model: Coefficients, energy: Any, tau0: Any) -> Form:
    assert isinstance(model.harvest, Rectifiers)
    energy, tau0 = (cvxpy.vstack([values] * len(model.gain)) for values in (energy, tau0))
    curve = model.harvest.curve
    if isinstance(curve, Rational):
        return _rational(cvxpy, model.harvest, curve, energy, tau0)
    if isinstance(curve, StraightLines) and curve.is_concave():
        return _lines(cvxpy, model.harvest, curve, energy, tau0)
    fault = "has no conic form" if curve.is_concave() else "is not concave"
    refusal = f"solve_conic does not work with this {type(curve).__name__} curve, which {fault}"
    remedy = "It takes Rational, and straight lines whose slope only falls. Use solve for others."
    raise ValueError(f"{refusal}. {remedy}")


def cones(problem: Problem, links: int) -> int:
    points = max((leaf.size for leaf in jax.tree.leaves(problem.harvester)), default=0)
    return links * (1 + (points + 3) // 4)


def _rational(cvxpy: Any, rectifiers: Rectifiers, curve: Rational, energy: Any, tau0: Any) -> Form:
    """A rational curve as second-order cones.

    With x = received energy / half_input, the harvest s obeys s^2 <= (x - s) (tau0 - s).
    """
    drive = np.asarray(rectifiers.received, float) / float(curve.half_input)
    unit, share = np.minimum(drive, 1), cvxpy.Variable(drive.shape)
    first = cvxpy.multiply(np.maximum(drive, 1), energy) - share
    second = tau0 - cvxpy.multiply(unit, share)
    sides = first + second, cvxpy.multiply(2 * np.sqrt(unit), share), first - second
    radius, *legs = (cvxpy.vec(side, order="C") for side in sides)
    scale = np.asarray(rectifiers.per_watt, float) * float(curve.saturation) * unit
    return Form(share, scale, [cvxpy.SOC(radius, cvxpy.vstack(legs))])


def _lines(cvxpy: Any, rectifiers: Any, curve: StraightLines, energy: Any, tau0: Any) -> Form:
    """Concave straight lines as inequalities: the harvest lies below each line."""
    received = np.asarray(rectifiers.received, float)
    most = np.asarray(curve.harvest(rectifiers.received), float)
    unit, share, limits = np.where(most > 0, most, 1), cvxpy.Variable(received.shape), []
    for start, end, output, slope in np.asarray(curve.lines(), float).T:
        if start < end and (reaches := received >= start).any():
            by_time = np.where(reaches, (output - slope * start) / unit, 1)
            by_energy = np.where(reaches, slope * received / unit, 0)
            line = cvxpy.multiply(by_time, tau0) + cvxpy.multiply(by_energy, energy)
            limits.append(share <= line)
    return Form(share, np.asarray(rectifiers.per_watt, float) * most, limits)
