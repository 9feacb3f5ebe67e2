"""Detects a problem whose objective is unbounded below."""

from contextlib import suppress

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest

RAY_LENGTH = 1e3  # the ray is tested at this multiple of the iterate's distance from the baseline control
MIN_SLOPE_RATIO = 0.5  # the mean slope up to there must be at least this fraction of the initial slope
VIOLATION_ROUNDING = 1e-9  # a limit holds if its violation grows by less than this fraction of the state's change


def unbounded_ray(discrete: DiscreteProblem, iterate: Iterate) -> Array | None:
    """Return a feasible control direction of unbounded descent, or None if the iterate does not reveal one."""
    (lower, upper), equation = discrete.control.bounds, discrete.equation
    ray = iterate.u - discrete.control.baseline
    ray *= np.isinf(np.where(ray > 0, upper, lower))
    if not (discrete.linear_weight and equation.linear and 0 < largest(discrete.comm, np.abs(ray)) < np.inf):
        return None
    with suppress(Breakdown):
        change = equation.solver.solve(discrete.load(ray))
        here, ahead, far = ((iterate.y + step * change, iterate.u + step * ray) for step in (0, 1, RAY_LENGTH))
        near_decrease, far_decrease = (discrete.objective(*here) - discrete.objective(*there) for there in (ahead, far))
        allowed = discrete.violation(*here) + VIOLATION_ROUNDING * RAY_LENGTH * largest(discrete.comm, np.abs(change))
        if far_decrease > MIN_SLOPE_RATIO * RAY_LENGTH * near_decrease > 0 and discrete.violation(*far) <= allowed:
            return ray
    return None
