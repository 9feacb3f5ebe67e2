"""The three examples of Karl and Pörner (arXiv 1707.08460), and the third in 3D."""

from typing import Any

from firedrake import SpatialCoordinate, conditional, cos, div, exp, grad, pi, sign, sin, sqrt

from alfire.statement.problem import Problem
from alfire.support.aliases import Mesh


def bump(square: Any) -> Any:
    """`exp(-1 / (1 - square))` where `square < 1`, and 0 elsewhere."""
    return conditional(square < 1 - 1e-9, exp(-1 / conditional(square < 1 - 1e-9, 1 - square, 1)), 0)


def interval(mesh: Mesh) -> Problem:
    """Example 1: a bang-off-bang control with a known solution."""
    (x,) = SpatialCoordinate(mesh)
    r = abs(x)
    state = conditional(r > 3 / 4, 1 - (4 * r - 3) ** 3, 1)
    adjoint = -2 * cos(3 * pi * x / 2)
    control = conditional(r < 2 / 9, 1, conditional(abs(r - 2 / 3) < 2 / 9, -1, 0))
    return Problem(
        mesh,
        target=div(grad(adjoint)) + state + bump((4 * x / 3) ** 2),
        source=conditional(r > 3 / 4, 96 * (4 * r - 3), 0) - control,
        beta=1.0,
        control_bounds=(-1, 1),
        state_bounds=(None, 1),
        exact_control=control,
        exact_state=state,
    )


def disk(mesh: Mesh) -> Problem:
    """Example 2. Its known solution, a bang-bang control, is that of `beta = 0`."""
    x, y = SpatialCoordinate(mesh)
    r = sqrt(x**2 + y**2)
    state = conditional(r < 1, 1, 32 - 120 * r + 180 * r**2 - 130 * r**3 + 45 * r**4 - 6 * r**5)
    adjoint = sin(x) * sin(y) * (1 - 5 / 4 * r**3 + 15 / 16 * r**4 - 3 / 16 * r**5)
    # The adjoint has the sign of x y. On an axis, rounding must not choose that sign.
    control = conditional(abs(x * y) < 1e-13, 0, -sign(x * y))
    return Problem(
        mesh,
        target=div(grad(adjoint)) + state + bump(r**2),
        source=-div(grad(state)) - control,
        beta=0.0,
        control_bounds=(-1, 1),
        state_bounds=(None, 1),
        exact_control=control,
        exact_state=state,
    )


def square(mesh: Mesh) -> Problem:
    """Example 3: the state bound cuts off a target that the control cannot reach."""
    x, y = SpatialCoordinate(mesh)
    target = sin(pi * x) * sin(pi * y) / (2 * pi)
    return Problem(mesh, target=target, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.01))


def contact_volume(mesh: Mesh) -> Problem:
    """Example 3 in a cube: the state lies on its bound over a third of the volume."""
    x, y, z = SpatialCoordinate(mesh)
    target = sin(pi * x) * sin(pi * y) * sin(pi * z) / (2 * pi)
    return Problem(mesh, target=target, beta=4e-4, control_bounds=(-2, 2), state_bounds=(None, 0.01))
