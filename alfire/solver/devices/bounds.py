"""Lower bounds for many choices of devices at once."""

import ctypes

import numpy as np

from alfire.solver.devices.program import DeviceProgram
from alfire.support.parallel import Array

# It keeps a small Hessian regular, as a share of its diagonal. Where it makes more than NEARLY_SINGULAR of the
# inverse, the bound is not used.
RIDGE, NEARLY_SINGULAR = 1e-14, 1e-7
ENDLESS = 1e300  # the kernel knows no infinity
SWEEPS = 8  # of dual coordinate ascent


def lower_bounds(kernels: ctypes.CDLL, program: DeviceProgram, choices: Array, prices: Array, ceiling: float) -> Array:
    """For each row of `choices`, by dual coordinate ascent from the `prices` of another optimum.

    A bound is not improved once it has passed `ceiling`. `kernels` are those of `bounds.c`.
    """
    cuts, count = program.cuts, len(prices)
    choices = np.hstack([choices, np.tile(np.arange(program.count, program.size), (len(choices), 1))])
    paid = np.where(prices > 0, cuts.limits[1, :count], np.where(prices < 0, cuts.limits[0, :count], 0.0))
    ridge, result = RIDGE * (np.diag(program.Q).max() or 1.0), np.full(len(choices), -np.inf)
    g, beta = program.g + prices @ cuts.rows[:count], program.beta + prices @ cuts.efforts[:count]
    numbers = [program.constant - prices @ paid, ceiling, ridge, NEARLY_SINGULAR / ridge]
    Q, g, beta, box, columns, limits, ends = (
        np.ascontiguousarray(np.clip(own, -ENDLESS, ENDLESS), float).ctypes
        for own in (program.Q, g, beta, program.box, cuts.rows.T, cuts.limits, numbers)
    )
    chosen, work = np.ascontiguousarray(choices, np.intc), np.empty(len(cuts.rows))
    sizes = (*choices.shape, chosen.ctypes, program.size, Q, g, beta, box, len(work), columns, limits)
    kernels.ascend(*sizes, SWEEPS, ends, work.ctypes, result.ctypes)
    return result
