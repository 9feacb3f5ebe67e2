"""Lower bounds on the optimal values of many subsets of devices at once, for branch and bound."""

import ctypes

import numpy as np

from alfire.solver.devices.program import DeviceProgram
from alfire.support.parallel import Array

# The diagonal shift that keeps a subset's Hessian regular, relative to the largest diagonal entry of the full Hessian.
RIDGE = 1e-14
# No bound is computed if the shift times a diagonal entry of the inverse Hessian exceeds this.
NEARLY_SINGULAR = 1e-7
KERNEL_INFINITY = 1e300  # replaces infinity, which the C kernel does not handle
SWEEPS = 8  # the greatest number of sweeps of dual coordinate ascent


def lower_bounds(kernels: ctypes.CDLL, program: DeviceProgram, choices: Array, prices: Array, cutoff: float) -> Array:
    """Return a lower bound on the optimum of each subset of devices, by dual coordinate ascent.

    Args:
        kernels: the compiled `bounds.c`.
        program: the program over all devices.
        choices: a row of device indices for each subset.
        prices: the starting multipliers of the program's leading rows, taken from another optimum.
        cutoff: a bound is not improved further once it has reached this value.

    Returns:
        A bound for each subset, which is -inf where the subset's Hessian is nearly singular.
    """
    cuts, count = program.cuts, len(prices)
    choices = np.hstack([choices, np.tile(np.arange(program.count, program.size), (len(choices), 1))])
    active_limits = np.where(prices > 0, cuts.limits[1, :count], np.where(prices < 0, cuts.limits[0, :count], 0.0))
    ridge, result = RIDGE * (np.diag(program.Q).max() or 1.0), np.full(len(choices), -np.inf)
    g, beta = program.g + prices @ cuts.rows[:count], program.beta + prices @ cuts.efforts[:count]
    scalar_values = [program.constant - prices @ active_limits, cutoff, ridge, NEARLY_SINGULAR / ridge]
    Q, g, beta, box, columns, limits, scalars = (
        np.ascontiguousarray(np.clip(array, -KERNEL_INFINITY, KERNEL_INFINITY), float).ctypes
        for array in (program.Q, g, beta, program.box, cuts.rows.T, cuts.limits, scalar_values)
    )
    chosen, work = np.ascontiguousarray(choices, np.intc), np.empty(len(cuts.rows))
    arguments = (*choices.shape, chosen.ctypes, program.size, Q, g, beta, box, len(work), columns, limits)
    kernels.ascend(*arguments, SWEEPS, scalars, work.ctypes, result.ctypes)
    return result
