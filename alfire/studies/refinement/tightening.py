"""Chooses the margins by which limits are tightened, so that a design keeps them under a finer model too."""

import numpy as np

from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import Margins, ModelQuantity
from alfire.discretisation.quantities.peaks import side_violations
from alfire.support.parallel import Array, largest

MAX_TIGHTENINGS = 3  # the number of times that the limits may be tightened on one level
# A violation above this multiple of the allowed one is left to refinement, since such margins would change the design.
MAX_VIOLATION_FOR_MARGINS = 30.0
# The limits are tightened until their violations are below this fraction of those that the accuracy allows.
KEPT_FRACTION = 0.01
# A margin is this multiple of the error that it makes up for, since that error changes a little with the design.
SAFETY_FACTOR = 1.1


def violations_by_limit(model: Model, fields: dict[str, Array]) -> dict[str, Array]:
    """Return each limit's greatest violation of its lower and of its upper bound in any stage, by key. Collective."""
    return {
        limit.key: np.max([side_violations(*stage) for stage in limit.in_stages(fields)], axis=0)
        for limit in model.limits
    }


def uniform_margins(limit: ModelQuantity, computed: Array, true: Array) -> Margins:
    """Return the margins of a limit's two bounds, from its `computed` and its estimated `true` violations of them.

    An equality has no room to be tightened, so it is shifted. Collective.
    """
    errors = np.subtract(true, computed, out=np.zeros(2), where=np.isfinite(true) & np.isfinite(computed))
    lower, upper = bounds_for_margins(limit)
    if not (width := -largest(limit.comm, lower - upper, -np.inf)):
        return (errors[0] - errors[1]) / 2, (errors[1] - errors[0]) / 2
    wanted = np.where(true > 0, SAFETY_FACTOR * errors, 0.0)
    below, above = widened(limit.margins, tuple(wanted), np.array([width]))
    return float(below[0]), float(above[0])


def bounds_for_margins(limit: ModelQuantity) -> tuple[Array, Array]:
    """Return a limit's bounds at its places, with 0 as the lower bound of a length or a spread."""
    lower, upper = limit.bounds
    return np.zeros(len(upper)) if limit.stated.is_length or limit.stated.is_spread else lower, upper


def widened(margins: Margins, wanted: Margins, widths: Array) -> tuple[Array, Array]:
    """Return the margins raised to `wanted`, but scaled down where they would take over half the bounds' `widths`."""
    lower, upper = (np.maximum(current, needed) + np.zeros(len(widths)) for current, needed in zip(margins, wanted))
    factor = np.divide(widths, 2 * (lower + upper), out=np.ones_like(lower), where=widths < 2 * (lower + upper))
    return factor * lower, factor * upper
