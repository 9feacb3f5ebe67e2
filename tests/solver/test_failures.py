import re

import pytest
from firedrake import *  # noqa: F403

import alfire

pytestmark = pytest.mark.everywhere


@pytest.mark.parametrize("schedule", ["fast", "paper"])
def test_infeasibility_is_found_with_its_place_and_size(schedule):
    # The least state, of u = -1, is 2 x (1 - x): it is 0.5 at the middle.
    problem = alfire.Problem(
        UnitIntervalMesh(40), 0.0, source=5.0, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.3)
    )
    with pytest.raises(alfire.Infeasible, match=r"at least 0\.2\. .* by 0\.2, at \(0\.5\)") as caught:
        alfire.solve(problem, schedule=schedule)
    assert caught.value.solution.status == "infeasible"
    assert caught.value.solution.linear_systems < 25


def test_a_problem_at_the_edge_of_feasibility_is_solved():
    problem = alfire.Problem(
        UnitIntervalMesh(40), 1.0, source=5.0, beta=1e-3, control_bounds=(-1, 1), state_bounds=(None, 0.5001)
    )
    assert alfire.solve(problem).state_violation < 1e-6


def test_unbounded_controls_in_a_region_can_be_infeasible():
    # Where x > 1/2 the state is a line plus a parabola, and no line keeps that within 0.1 of 0.
    mesh = UnitIntervalMesh(40)
    (x,) = SpatialCoordinate(mesh)
    problem = alfire.Problem(mesh, 0.0, source=40.0, beta=1e-3, control_region=x < 0.5, state_bounds=(-0.1, 0.1))
    with pytest.raises(alfire.Infeasible):
        alfire.solve(problem)


def test_a_dirichlet_value_beyond_the_bound_is_infeasible():
    problem = alfire.Problem(UnitIntervalMesh(8), 0.0, bcs=[alfire.Dirichlet(2, 3.0)], state_bounds=(None, 1))
    with pytest.raises(alfire.Infeasible, match=re.escape("a Dirichlet value breaks a state bound by 2, at (1)")):
        alfire.solve(problem)


def test_a_state_equation_without_a_solution_says_so():
    # Bratu's problem on the unit interval has no solution above 3.52.
    operator = alfire.Operator(nonlinearity=lambda y: -10 * exp(y))
    with pytest.raises(alfire.NotConverged, match="no solution for the starting control"):
        alfire.solve(alfire.Problem(UnitIntervalMesh(20), 0.0, operator=operator, control_bounds=(0, 1)))


def test_a_nonlinear_problem_can_be_infeasible():
    operator = alfire.Operator(nonlinearity=lambda y: y**3)
    problem = alfire.Problem(
        UnitIntervalMesh(20), 0.0, source=5.0, operator=operator, control_bounds=(-1, 1), state_bounds=(None, 0.3)
    )
    with pytest.raises(alfire.Infeasible, match="near the best one found"):
        alfire.solve(problem)
