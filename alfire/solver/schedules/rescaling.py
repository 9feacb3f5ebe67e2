"""Choose a better scaling during a run, and convert the outer loop's stored state to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from alfire.core.discrete import DiscreteProblem, Iterate
from alfire.core.scaling import Scaling
from alfire.solver.schedules.schedule import NO_REFERENCE
from alfire.solver.verdict import objective_size
from alfire.support.parallel import Array, largest

# The problem is rescaled if a scale is wrong by this factor. The solver's thresholds do not tolerate more.
RESCALING_THRESHOLD = 100.0
# An optimum near 0 does not bring the objective's scale below this fraction of the tracking term's.
LEAST_OBJECTIVE = 1e-3
# For each attribute of `Scaling`, the name suffixes of the stored arrays that scale with it.
SUFFIXES_BY_SCALE = {
    "state": ("_y", "levels"),
    "control": ("_u", "_v", "_w"),
    "adjoint": ("_p",),
    "multiplier": ("mu", "_nu", "_upper", "_lower", "_equal"),
}
# The dual of a bound on an interior-point variable scales as that variable's residual does.
SCALE_OF_DUAL = {"control": "adjoint", "multiplier": "state", "state": "state"}


def better_scaling(discrete: DiscreteProblem, iterate: Iterate) -> Scaling | None:
    """Return the scaling in which a nearly optimal iterate is of order 1, or None if the current one will do.

    Collective.
    """
    scaling, state = discrete.scaling, min(discrete.state_scale(iterate.y), 1.0) or 1.0
    tracking = discrete.quadratic_weight * state**2
    objective = min(max(objective_size(discrete, iterate), LEAST_OBJECTIVE * tracking), 1.0) or 1.0
    effort = discrete.effort(iterate.u)
    # A control that hardly moves the state shows no scale, so extrapolate to one that moves it by the state's scale.
    change, null_space = iterate.y - discrete.uncontrolled_state, discrete.equation.null_space
    if null_space is not None:  # adding a constant to the state takes no control effort
        change = change - null_space.spread(null_space.means(change, discrete.bounds.mass))
    moved = largest(discrete.comm, np.abs(change))
    needed = effort * max(1.0, state / moved) if moved else 0.0
    if null_space is not None:  # the uncontrolled state is then already that of a control that balances the sources
        needed = min(needed, max(effort, discrete.stiffness * state))
    effort = needed or 1.0
    if (
        not np.isfinite([state, objective, effort]).all()
        or max(1 / state, 1 / objective, effort, 1 / effort) < RESCALING_THRESHOLD
    ):
        return None
    return replace(
        scaling, state=scaling.state * state, control=scaling.control * effort, objective=scaling.objective * objective
    )


def converted(
    numbers: dict[str, Any], arrays: dict[str, Array], old: Scaling, new: Scaling, origin: Array
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Convert the outer loop's stored state from the `old` scaling to the `new` one.

    Args:
        numbers: the schedule's scalars, from the outer loop's `memory`.
        arrays: the iterates and multipliers, from the same.
        old: the scaling in which they are given.
        new: the scaling to convert to.
        origin: the state, in the old scaling, that becomes `y = 0`.

    Returns:
        The scalars, with the record of progress reset, and the converted arrays.
    """
    result = {}
    for name, values in arrays.items():
        kind = next(kind for kind, suffixes in SUFFIXES_BY_SCALE.items() if name.endswith(suffixes))
        kind = SCALE_OF_DUAL[kind] if name.startswith(("interior_lower", "interior_upper")) else kind
        result[name] = (values - origin if name.endswith("_y") else values) * (getattr(old, kind) / getattr(new, kind))
    # The schedule starts afresh, because its parameters were chosen for the wrong scaling.
    return numbers | {"reference": NO_REFERENCE, "idle": 0, "solved": False}, result
