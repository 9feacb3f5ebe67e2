import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT
from mpi4py import MPI

import alfire
from alfire.statement import refusals

pytestmark = pytest.mark.everywhere

MISTAKES = {
    "beta: must be a finite number at least 0": lambda x: {"beta": -1},
    "alpha: must be": lambda x: {"alpha": np.nan},
    "control_bounds: the lower bound is above": lambda x: {"control_bounds": (x, 0.9)},
    "state_bounds: a bound is NaN": lambda x: {"state_bounds": (None, np.nan)},
    "state_bounds: must be a pair": lambda x: {"state_bounds": 1},
    "target: is NaN or infinite": lambda x: {"target": sqrt(x - 0.1)},
    "source: is NaN or infinite": lambda x: {"source": np.inf},
    "target: must be a scalar": lambda x: {"target": "x"},
    "target: is defined on another mesh": lambda x: {"target": SpatialCoordinate(UnitIntervalMesh(4))[0]},
    "diffusion: is not positive near": lambda x: {"operator": alfire.Operator(diffusion=x - 0.1)},
    "diffusion: is not positive definite": lambda x: {"operator": alfire.Operator(diffusion=[[1, 2], [2, 1]])},
    "operator: is singular": lambda x: {
        "bcs": [],
        "operator": lambda y, v: (inner(grad(y), grad(v)) - y * v.dx(0)) * dx,
    },
    "operator: must return a UFL form": lambda x: {"operator": lambda y, v: y * v},
    "control_region: is empty": lambda x: {"control_region": x > 2},
    "state_region: is empty": lambda x: {"state_region": x > 2},
    "bcs: the mesh has no facet tag 7": lambda x: {"bcs": alfire.Dirichlet(7)},
    "control_region: lies wholly where a Dirichlet": lambda x: {
        "bcs": alfire.Dirichlet("all"),
        "control_region": alfire.Boundary(1),
    },
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_input_is_named(message):
    mesh = UnitSquareMesh(6, 6)
    with pytest.raises(alfire.InputError, match=message):
        alfire.solve(alfire.Problem(mesh, **{"target": 1.0} | MISTAKES[message](SpatialCoordinate(mesh)[0])))


def test_bad_options_are_all_named():
    with pytest.raises(alfire.InputError, match=r"(?s)did you mean 'paper'.*tol.*max_steps"):
        alfire.solve(alfire.Problem(UnitIntervalMesh(4), 1.0), schedule="papr", tol=0, max_steps=0)


def test_each_rank_can_solve_a_problem_of_its_own():
    level = MPI.COMM_WORLD.rank + 1.0
    problem = alfire.Problem(UnitIntervalMesh(8, comm=MPI.COMM_SELF), level, beta=1e3)
    assert alfire.solve(problem).objective == pytest.approx(level**2 / 2)


def test_a_bound_that_jumps_holds_on_both_sides():
    mesh = UnitIntervalMesh(10)
    (x,) = SpatialCoordinate(mesh)
    upper = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 2))
    control = alfire.solve(alfire.Problem(mesh, 100.0, control_bounds=(0, upper))).control
    assert assemble(control * dx) == pytest.approx(0.1 * (5 * 1 + 4 * 2))


def test_the_manual_lists_what_does_not_combine():
    assert refusals.table() in (ROOT / "docs" / "combinations.md").read_text()
