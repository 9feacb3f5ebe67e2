"""The three examples of Karl and Pörner (arXiv 1707.08460), and the third in 3D."""

from typing import Any

from firedrake import SpatialCoordinate, conditional, cos, div, exp, grad, pi, sign, sin, sqrt

from alfire.statement.problem import Problem
from alfire.support.aliases import Mesh

BUMP_MARGIN = 1e-9  # `bump` is cut off this far below 1, which avoids a division by zero
AXIS_TOLERANCE = 1e-13  # a point with `|x y|` below this lies on a coordinate axis


def bump(r_squared: Any) -> Any:
    """Return the smooth bump `exp(-1 / (1 - r_squared))` where `r_squared < 1`, and 0 elsewhere."""
    return conditional(
        r_squared < 1 - BUMP_MARGIN, exp(-1 / conditional(r_squared < 1 - BUMP_MARGIN, 1 - r_squared, 1)), 0
    )


def interval(mesh: Mesh) -> Problem:
    """Return Example 1, whose known solution is a bang-off-bang control."""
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
    """Return Example 2 with `beta = 0`, for which the known solution is a bang-bang control."""
    x, y = SpatialCoordinate(mesh)
    r = sqrt(x**2 + y**2)
    state = conditional(r < 1, 1, 32 - 120 * r + 180 * r**2 - 130 * r**3 + 45 * r**4 - 6 * r**5)
    adjoint = sin(x) * sin(y) * (1 - 5 / 4 * r**3 + 15 / 16 * r**4 - 3 / 16 * r**5)
    # The adjoint has the sign of x y. On an axis, rounding must not choose that sign.
    control = conditional(abs(x * y) < AXIS_TOLERANCE, 0, -sign(x * y))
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
    """Return Example 3, in which the state bound cuts off a target that the control cannot reach."""
    x, y = SpatialCoordinate(mesh)
    target = sin(pi * x) * sin(pi * y) / (2 * pi)
    return Problem(mesh, target=target, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.01))


def contact_volume(mesh: Mesh) -> Problem:
    """Return Example 3 in a cube, where the state bound is active on a third of the volume."""
    x, y, z = SpatialCoordinate(mesh)
    target = sin(pi * x) * sin(pi * y) * sin(pi * z) / (2 * pi)
    return Problem(mesh, target=target, beta=4e-4, control_bounds=(-2, 2), state_bounds=(None, 0.01))
