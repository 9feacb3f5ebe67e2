"""Brings what the outer loop remembers into other units."""

from typing import Any

from alfire.discretisation.units import Units
from alfire.solver.schedules.schedule import NO_REFERENCE
from alfire.support.parallel import Array

# The unit of each array, by the end of its name. The dual of a bound on `z` has the unit of that entry's slope.
KINDS = {
    "state": (
        "_y",
        "lower_nu_upper",
        "lower_nu_lower",
        "upper_nu_upper",
        "upper_nu_lower",
        "lower_nu_equal",
        "upper_nu_equal",
    ),
    "control": ("_u", "z_v", "z_w"),
    "adjoint": ("_p", "lower_v", "lower_w", "upper_v", "upper_w"),
    "multiplier": ("mu", "_nu", "z_nu_upper", "z_nu_lower", "z_nu_equal"),
}


def converted(
    numbers: dict[str, Any], arrays: dict[str, Array], old: Units, new: Units, origin: Array
) -> tuple[dict[str, Any], dict[str, Array]]:
    """`origin` is the state, in the old units, from which the new ones count."""
    result = {}
    for name, values in arrays.items():
        kind = next(kind for kind, endings in KINDS.items() if name.endswith(endings))
        result[name] = (values - origin if name.endswith("_y") else values) * (getattr(old, kind) / getattr(new, kind))
    # The parameters start afresh: they were chosen for the wrong size.
    return numbers | {"reference": NO_REFERENCE, "idle": 0, "solved": False}, result
