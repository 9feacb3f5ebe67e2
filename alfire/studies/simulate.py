"""The public function `alfire.simulate`."""

from dataclasses import replace
from typing import Any

import ufl

from alfire.result.solution import Solution
from alfire.statement.clock import depends_on_time
from alfire.statement.devices import Device
from alfire.statement.equation import coefficient
from alfire.statement.problem import Problem
from alfire.studies.execution import require_problem
from alfire.studies.solve import solve
from alfire.support.annotation import untaped


@untaped
def simulate(problem: Problem, **options: Any) -> Solution:
    """Solve the state equation for a given design, without optimising.

    A device takes its `strength`, or its bound if both bounds are equal and constant. Otherwise it takes the strength
    given to its group, or 0. A control field equals its bounds where these coincide, and is 0 elsewhere.
    The call is collective on the mesh's communicator.

    Args:
        problem: the problem, with the strengths of the design.
        **options: keyword arguments of `solve`.

    Returns:
        The Solution, which includes a `balance`. Limits are reported but not enforced: a violated limit has a negative
        margin, and a line in the Solution's `warnings`.

    Raises:
        InputError: if the problem or an option is invalid.
        NotConverged: if the state equation is not solved, or the requested accuracy is not reached.
    """
    require_problem(problem)
    return solve(as_simulation(problem), **options)


def as_simulation(problem: Problem) -> Problem:
    """Return the problem with the control that `simulate` takes, in each case."""
    return replace(problem.map_cases(_with_fixed_control), per_case=bool(problem.cases))


def _given_strength(device: Device) -> Any:
    """Return a device's prescribed strength, which may vary in time, or None if it has none."""
    has_equal_bounds = device.bounds[0] == device.bounds[1] and not depends_on_time([device.lower, device.upper])
    return device.strength if device.strength is not None else device.bounds[0] if has_equal_bounds else None


def _with_fixed_control(problem: Problem) -> Problem:
    """Return the problem as a simulation: the control is fixed, and the constraints on the control are removed."""
    group_strengths = {
        d.group: _given_strength(d) for d in problem.devices if _given_strength(d) is not None and d.group is not None
    }
    no_constraints: dict[str, Any] = {"lower": None, "upper": None, "least": 0.0, "group": None, "ramp": None}
    devices = [
        replace(
            d,
            strength=group_strengths.get(d.group, 0.0) if _given_strength(d) is None else _given_strength(d),  # type: ignore[arg-type]
            **no_constraints,
        )
        for d in problem.devices
    ]
    bounds: tuple[Any, Any] = (None, None)
    if not devices:
        bounds = (0.0, 0.0)
        if all(bound is not None for bound in problem.control_bounds):  # equal bounds prescribe the field
            lower, upper = (coefficient(problem.mesh, bound) for bound in problem.control_bounds)
            bounds = (ufl.conditional(ufl.eq(lower, upper), lower, 0.0),) * 2
    no_totals: dict[str, Any] = dict.fromkeys(("budget", "net", "energy", "count"))
    sizing = problem.sizing * bool(devices)
    return replace(
        problem,
        devices=devices,
        control_bounds=bounds,
        spacing=0.0,
        sizing=sizing,
        is_simulation=True,
        wants_balance=True,
        **no_totals,
    )
