"""Averages a diffusion that jumps with the state over each cell, as the enthalpy form of melting has one.

Sampled at quadrature points, such a law would make the residual jump, and the equation might have no solution. Here
each jump counts by the fraction of the cell in which the state is above it. On an interval of degree 1 that is exact.
"""

import firedrake as fd
import numpy as np
import ufl

from alfire.compat.internals import with_operands
from alfire.mesh.evaluation import evaluate, lowered
from alfire.statement.clock import depends_on_time
from alfire.statement.equation import STATE, has_state, is_law_alone, thresholds
from alfire.support.aliases import Expression

BESIDE = 1e-12  # a law is sampled at this relative distance on each side of a threshold
LEAST_JUMP = 1e-6  # and jumps there if the two values differ by this fraction, which no slope explains
LEAST_RANGE = 1e-9  # a cell's states span at least this fraction of a threshold, so that the fraction is defined


def with_averaged_jumps(diffusion: Expression, state: fd.Function) -> Expression:
    """Return a diffusion in the placeholder `STATE`, with corrections in `state` for its jumps, if it has any."""
    if not has_state(diffusion) or isinstance(diffusion, ufl.classes.Condition):
        return diffusion
    if diffusion.ufl_shape or not is_law_alone(diffusion) or depends_on_time(diffusion):
        operands = [with_averaged_jumps(operand, state) for operand in diffusion.ufl_operands]
        is_changed = any(new is not old for new, old in zip(operands, diffusion.ufl_operands))
        return with_operands(diffusion, operands) if is_changed else diffusion
    law, corrected = lowered(diffusion), diffusion
    for threshold in thresholds(law):
        states = threshold + BESIDE * (abs(threshold) or 1.0) * np.arange(-1, 2)
        below, at, above = evaluate(law, states[:, None], {STATE: states})
        if abs(above - below) > LEAST_JUMP * max(abs(above), abs(below)):
            is_above = (ufl.ge if abs(at - above) < abs(at - below) else ufl.gt)(state, fd.Constant(threshold))
            correction = _fraction_above(state, threshold) - ufl.conditional(is_above, 1.0, 0.0)
            corrected += fd.Constant(above - below) * correction
    return corrected


def _fraction_above(state: fd.Function, threshold: float) -> Expression:
    """Return the fraction of a cell in which the state is above a threshold.

    The state counts as evenly spread over a range that has its true mean, and the variance of its linear part.
    """
    mesh = state.function_space().mesh()
    rises, d = ufl.dot(ufl.grad(state), ufl.Jacobian(mesh)), mesh.topological_dimension  # along the cell's edges
    variance = ufl.dot(rises, rises) / 12
    if mesh.ufl_cell().is_simplex:
        variance = (12 * (d + 1) * variance - sum(rises[axis] for axis in range(d)) ** 2) / ((d + 1) ** 2 * (d + 2))
    width = ufl.sqrt(12 * variance + fd.Constant((LEAST_RANGE * (abs(threshold) or 1.0)) ** 2))
    return ufl.max_value(0.0, ufl.min_value(0.5 + (ufl.cell_avg(state) - fd.Constant(threshold)) / width, 1.0))
