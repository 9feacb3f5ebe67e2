"""Finds better units for a run, and brings what the outer loop remembers into them."""

from dataclasses import replace
from typing import Any

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.solver.schedules.schedule import NO_REFERENCE
from alfire.solver.verdict import objective_size
from alfire.support.parallel import Array, largest

# Units that are wrong by this factor are chosen again. The solver's thresholds bear less.
FAR_OFF = 100.0
# An optimum near 0 does not bring the objective's unit below this share of the tracking term's.
LEAST_OBJECTIVE = 1e-3
# The unit of each array, by the end of its name.
KINDS = {
    "state": ("_y", "levels"),
    "control": ("_u", "_v", "_w"),
    "adjoint": ("_p",),
    "multiplier": ("mu", "_nu", "_upper", "_lower", "_equal"),
}
# The dual of a bound on `z` has the unit of that entry's slope.
DUALS = {"control": "adjoint", "multiplier": "state", "state": "state"}


def better_scaling(discrete: DiscreteProblem, iterate: Iterate) -> Scaling | None:
    """The units in which a nearly optimal iterate has unit size, if the present ones are far from those."""
    scaling, state = discrete.scaling, min(discrete.state_scale(iterate.y), 1.0) or 1.0
    tracking = discrete.quadratic_weight * state**2
    objective = min(max(objective_size(discrete, iterate), LEAST_OBJECTIVE * tracking), 1.0) or 1.0
    effort = discrete.effort(iterate.u)
    # A control that does next to nothing has no size of its own.
    change, null_space = iterate.y - discrete.uncontrolled_state, discrete.equation.null_space
    if null_space is not None:  # a constant takes no effort
        change = change - null_space.spread(null_space.means(change, discrete.bounds.mass))
    moved = largest(discrete.comm, np.abs(change))
    needed = effort * max(1.0, state / moved) if moved else 0.0
    if null_space is not None:  # its resting state is that of a balancing control already
        needed = min(needed, max(effort, discrete.stiffness * state))
    effort = needed or 1.0
    if not np.isfinite([state, objective, effort]).all() or max(1 / state, 1 / objective, effort, 1 / effort) < FAR_OFF:
        return None
    return replace(
        scaling, state=scaling.state * state, control=scaling.control * effort, objective=scaling.objective * objective
    )


def converted(
    numbers: dict[str, Any], arrays: dict[str, Array], old: Scaling, new: Scaling, origin: Array
) -> tuple[dict[str, Any], dict[str, Array]]:
    """`origin` is the state, in the old units, from which the new ones count."""
    result = {}
    for name, values in arrays.items():
        kind = next(kind for kind, endings in KINDS.items() if name.endswith(endings))
        kind = DUALS[kind] if name.startswith(("interior_lower", "interior_upper")) else kind
        result[name] = (values - origin if name.endswith("_y") else values) * (getattr(old, kind) / getattr(new, kind))
    # The parameters start afresh: they were chosen for the wrong size.
    return numbers | {"reference": NO_REFERENCE, "idle": 0, "solved": False}, result
