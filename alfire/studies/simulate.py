"""`alfire.simulate`."""

from dataclasses import replace
from typing import Any

import ufl

from alfire.result.solution import Solution
from alfire.statement.clock import varies
from alfire.statement.devices import Device
from alfire.statement.equation import coefficient
from alfire.statement.problem import Problem
from alfire.studies.execution import require_problem
from alfire.studies.solve import solve
from alfire.support.annotation import untaped


@untaped
def simulate(problem: Problem, **options: Any) -> Solution:
    """Solve the equation for the given strengths, with 0 where none is given. `options` are those of `solve`.

    The limits are reported and not kept: one that is broken has a negative margin, and a line in the Solution's
    `warnings`. The Solution has a `balance`.
    """
    require_problem(problem)
    return solve(replace(problem.in_each_case(_given), per_case=bool(problem.cases)), **options)


def _strength(device: Device) -> Any:
    """If it is given. It may vary in time."""
    equal = device.bounds[0] == device.bounds[1] and not varies([device.lower, device.upper])
    return device.strength if device.strength is not None else device.bounds[0] if equal else None


def _given(problem: Problem) -> Problem:
    shared = {d.group: _strength(d) for d in problem.devices if _strength(d) is not None and d.group is not None}
    free: dict[str, Any] = {"lower": None, "upper": None, "least": 0.0, "group": None, "ramp": None}
    devices = [
        replace(d, strength=shared.get(d.group, 0.0) if _strength(d) is None else _strength(d), **free)  # type: ignore[arg-type]
        for d in problem.devices
    ]
    bounds: tuple[Any, Any] = (None, None)
    if not devices:
        bounds = (0.0, 0.0)
        if all(bound is not None for bound in problem.control_bounds):  # equal bounds give the field
            lower, upper = (coefficient(problem.mesh, bound) for bound in problem.control_bounds)
            bounds = (ufl.conditional(ufl.eq(lower, upper), lower, 0.0),) * 2
    totals: dict[str, Any] = dict.fromkeys(("budget", "net", "energy", "count"))
    sizing = problem.sizing * bool(devices)
    return replace(
        problem,
        devices=devices,
        control_bounds=bounds,
        spacing=0.0,
        sizing=sizing,
        is_simulation=True,
        wants_balance=True,
        **totals,
    )
