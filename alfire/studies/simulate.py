"""`alfire.simulate`."""

from dataclasses import replace
from typing import Any

import ufl

from alfire.model.equation import coefficient
from alfire.model.problem import Problem
from alfire.result.solution import Solution
from alfire.studies.execution import require_problem
from alfire.studies.solve import solve


def simulate(problem: Problem, **options: Any) -> Solution:
    """Solve the equation for the given strengths, with 0 where none is given. `options` are those of `solve`.

    The limits are reported and not kept: one that is broken has a negative margin. The Solution has a `balance`.
    """
    require_problem(problem)
    given: dict[Any, float] = {
        d.group: d.bounds[0] for d in problem.devices if d.bounds[0] == d.bounds[1] and d.group is not None
    }
    devices = [
        replace(
            d,
            strength=d.bounds[0] if d.bounds[0] == d.bounds[1] else given.get(d.group, 0.0),
            lower=None,
            upper=None,
            least=0.0,
            group=None,
        )
        for d in problem.devices
    ]
    bounds: tuple[Any, Any] = (None, None)
    if not devices:
        bounds = (0.0, 0.0)
        if all(bound is not None for bound in problem.control_bounds):  # equal bounds give the field
            lower, upper = (coefficient(problem.mesh, bound) for bound in problem.control_bounds)
            bounds = (ufl.conditional(ufl.eq(lower, upper), lower, 0.0),) * 2
    fixed = replace(
        problem, devices=devices, control_bounds=bounds, budget=None, net=None, count=None, spacing=0.0, _simulated=True
    )
    return solve(fixed, **options)
