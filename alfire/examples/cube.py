"""A 3D problem with a known solution, a sparse control and an active state bound."""

from firedrake import SpatialCoordinate, conditional, div, grad, max_value, pi, sin, sqrt

from alfire.statement.problem import Problem
from alfire.support.aliases import Mesh


def cube(mesh: Mesh) -> Problem:
    """The state, adjoint and multiplier are chosen, and the data follow from the optimality system.

    The state touches its bound at the centre of the unit cube. The multiplier is a point mass there, so the
    adjoint holds a fundamental solution, cut off at `radius`. The control is 0 until the adjoint passes `beta`.
    """
    x, y, z = SpatialCoordinate(mesh)
    beta, strength, mass, radius = 0.01, 10.0, 0.04, 0.5
    state = sin(pi * x) * sin(pi * y) * sin(pi * z)
    wave = 2 * beta * sin(2 * pi * x) * sin(pi * y) * sin(pi * z)
    r = sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2)
    cutoff, pole = max_value(1 - r / radius, 0), mass / (4 * pi * r)
    adjoint = wave + cutoff**3 * pole
    control = conditional(adjoint > beta, -strength, conditional(adjoint < -beta, strength, 0))
    return Problem(
        mesh,
        target=state + div(grad(wave)) + 6 * cutoff * pole / radius**2,
        source=3 * pi**2 * state - control,
        beta=beta,
        control_bounds=(-strength, strength),
        state_bounds=(None, 1),
        exact_control=control,
        exact_state=state,
    )
