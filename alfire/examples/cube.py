"""A 3D problem with a known solution, a sparse control and an active state bound."""

from firedrake import SpatialCoordinate, conditional, div, grad, max_value, pi, sin, sqrt

from alfire.statement.problem import Problem
from alfire.support.aliases import Mesh


def cube(mesh: Mesh) -> Problem:
    """Return a manufactured problem: the data are derived from a chosen state, adjoint and multiplier.

    The state touches its bound at the centre of the unit cube. The multiplier is a point mass there, so the adjoint
    contains a fundamental solution, cut off at `radius`. The control is 0 where `|adjoint| <= beta`.
    """
    x, y, z = SpatialCoordinate(mesh)
    beta, control_bound, mass, radius = 0.01, 10.0, 0.04, 0.5
    state = sin(pi * x) * sin(pi * y) * sin(pi * z)
    smooth_part = 2 * beta * sin(2 * pi * x) * sin(pi * y) * sin(pi * z)
    r = sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2)
    cutoff, fundamental_solution = max_value(1 - r / radius, 0), mass / (4 * pi * r)
    adjoint = smooth_part + cutoff**3 * fundamental_solution
    control = conditional(adjoint > beta, -control_bound, conditional(adjoint < -beta, control_bound, 0))
    return Problem(
        mesh,
        target=state + div(grad(smooth_part)) + 6 * cutoff * fundamental_solution / radius**2,
        source=3 * pi**2 * state - control,
        beta=beta,
        control_bounds=(-control_bound, control_bound),
        state_bounds=(None, 1),
        exact_control=control,
        exact_state=state,
    )
