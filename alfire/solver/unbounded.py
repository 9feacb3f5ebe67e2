"""Tells a problem whose objective has no floor."""

from contextlib import suppress

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.support.errors import Breakdown
from alfire.support.parallel import Array, largest

FARTHER = 1e3  # the ray is tried at so many times the iterate's own distance
STRAIGHT = 0.5  # the objective falls all along it, by at least this share of its first slope
ROUNDING = 1e-9  # a limit holds along it if it is broken by less than this share of the state's change


def endless_ray(discrete: DiscreteProblem, iterate: Iterate) -> Array | None:
    """A direction of the controls in which the objective falls and nothing stops them, if the iterate shows one."""
    (lower, upper), equation = discrete.control.bounds, discrete.equation
    ray = iterate.u - discrete.control.baseline
    ray *= np.isinf(np.where(ray > 0, upper, lower))
    if not (discrete.linear_weight and equation.linear and 0 < largest(discrete.comm, np.abs(ray)) < np.inf):
        return None
    with suppress(Breakdown):
        change = equation.solver.solve(discrete.load(ray))
        here, ahead, far = ((iterate.y + step * change, iterate.u + step * ray) for step in (0, 1, FARTHER))
        first, whole = (discrete.objective(*here) - discrete.objective(*there) for there in (ahead, far))
        allowed = discrete.violation(*here) + ROUNDING * FARTHER * largest(discrete.comm, np.abs(change))
        if whole > STRAIGHT * FARTHER * first > 0 and discrete.violation(*far) <= allowed:
            return ray
    return None
