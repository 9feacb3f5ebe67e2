"""A 3D problem with a known solution, a sparse control and an active state bound."""

from typing import Any

from firedrake import SpatialCoordinate, conditional, div, grad, max_value, pi, sin

from alfire.problem import Problem


def cube(mesh: Any) -> Problem:
    """The state, adjoint and multiplier are chosen, and the data follow from the optimality system.

    On the unit cube `s = sin(pi x) sin(pi y) sin(pi z)`. The state rises with `s` to its bound 1, and stays there
    where `s > 3/4`, which is the multiplier's support. The control is -1, 0 or 1 as the adjoint passes `+-beta`.
    """
    x, y, z = SpatialCoordinate(mesh)
    s = sin(pi * x) * sin(pi * y) * sin(pi * z)
    beta, strength = 0.01, 10.0
    state = 1 - max_value(1 - 4 * s / 3, 0) ** 3
    adjoint = 2 * beta * sin(2 * pi * x) * sin(pi * y) * sin(pi * z)
    control = conditional(adjoint > beta, -strength, conditional(adjoint < -beta, strength, 0))
    return Problem(
        mesh,
        target=div(grad(adjoint)) + state + max_value(4 * s - 3, 0) ** 2,
        source=-div(grad(state)) - control,
        beta=beta,
        control_bounds=(-strength, strength),
        state_bounds=(None, 1),
        exact_control=control,
        exact_state=state,
    )
