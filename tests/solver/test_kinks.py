"""Control fields under goals and limits with kinks: mean distances, and the lengths of gradients."""

import cvxpy as cp
import firedrake as fd
import numpy as np
import pytest
from helpers import WORLD, solve_text

import alfire
from alfire.solver import cones
from scripts.reference import refute
from scripts.stress.quantities import WishCase, of_wishes

CELLS, BETA, BOUND = 6, 1e-3, 30.0


def square_model():
    """Return the P1 model of a unit square with cold walls: its stiffness, masses, gradient rows and inner vertices."""
    grid = np.arange((CELLS + 1) ** 2).reshape(CELLS + 1, CELLS + 1)
    points = np.array([(i, j) for i in range(CELLS + 1) for j in range(CELLS + 1)]) / CELLS
    a, b, c, d = (part.ravel() for part in (grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]))
    triangles = np.vstack([np.column_stack([a, b, d]), np.column_stack([b, c, d])])
    gradient = np.zeros((2, len(triangles), len(points)))
    for number, corners in enumerate(triangles):
        gradient[:, number, corners] = np.linalg.inv(np.column_stack([np.ones(3), points[corners]]))[1:]
    area = 1 / len(triangles)
    stiffness = area * sum(rows.T @ rows for rows in gradient)
    return stiffness, np.bincount(triangles.ravel()) * area / 3, gradient, grid[1:-1, 1:-1].ravel()


# By its name: what alfire is told, and the same as a cost or a constraint on the gradients' lengths in the cells.
STATEMENTS = {
    "least mean": ({"goals": [alfire.Goal(of="gradient", minimise="mean", weight=0.1)]}, lambda s: 0.1 * cp.mean(s)),
    "least max": ({"goals": [alfire.Goal(of="gradient", minimise="max", weight=0.05)]}, lambda s: 0.05 * cp.max(s)),
    "binding mean": ({"limits": [alfire.Limit(of="gradient", take="mean", upper=1.0)]}, lambda s: cp.mean(s) <= 1),
    "slack mean": ({"limits": [alfire.Limit(of="gradient", take="mean", upper=9.0)]}, lambda s: cp.mean(s) <= 9),
}


def square_problem(name, **more):
    mesh = fd.UnitSquareMesh(CELLS, CELLS, comm=WORLD)
    return alfire.Problem(mesh, 1.0, beta=BETA, control_bounds=(-BOUND, BOUND), **STATEMENTS[name][0], **more)


def square_optimum(name):
    """Return Clarabel's objective, and the number of vertices at which its control is not 0."""
    stiffness, mass, gradient, inner = square_model()
    free, u = cp.Variable(len(inner)), cp.Variable(len(inner))
    y = np.eye(len(mass))[:, inner] @ free
    cost = mass @ cp.square(y - 1) / 2 + BETA * mass[inner] @ cp.abs(u)
    rules = [stiffness[inner] @ y == cp.multiply(mass[inner], u), cp.abs(u) <= BOUND]
    stated = STATEMENTS[name][1](cp.norm(cp.vstack([rows @ y for rows in gradient]), axis=0))
    cost, rules = (cost, [*rules, stated]) if isinstance(stated, cp.Constraint) else (cost + stated, rules)
    value = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return value, int((np.abs(u.value) > 1e-4).sum())


@pytest.mark.everywhere
@pytest.mark.parametrize("name", STATEMENTS)
def test_lengths_agree_with_clarabel_and_leave_exact_zeros(name):
    solution, (objective, support) = alfire.solve(square_problem(name)), square_optimum(name)
    assert solution.objective == pytest.approx(objective, rel=2e-6)
    assert WORLD.allreduce(np.count_nonzero(solution.control.dat.data_ro)) == support
    assert solution.linear_systems <= 30


def test_a_mean_that_does_not_bind_has_no_price():
    assert alfire.solve(square_problem("slack mean")).limits[0].price == 0


def test_the_papers_schedule_takes_lengths():
    solution = alfire.solve(square_problem("least mean"), schedule="paper")
    assert solution.objective == pytest.approx(square_optimum("least mean")[0], rel=1e-4)


@pytest.mark.parametrize("name", ["least mean", "least max", "binding mean"])
def test_a_nonlinear_equation_takes_lengths(name):
    """The cubic term is so weak that the optimum stays that of the linear equation."""
    solution = alfire.solve(square_problem(name, operator=alfire.Operator(nonlinearity=lambda y: 1e-6 * y**3)))
    assert solution.objective == pytest.approx(square_optimum(name)[0], rel=1e-5)


# All heat that enters this rod leaves through its right end, so in a steady state the outflow is the total source.
ROD = """
mesh = { shape = "interval", resolution = 8 }
boundary = [{ on = 1, neumann = 0 }, { on = 2, robin = 2 }]
objective.beta = 0.01
goal = [{ of = "outflow", boundary = 2, target = 3, minimise = "mean" }]
"""


@pytest.mark.everywhere
@pytest.mark.parametrize(("upper", "objective"), [(5, 0.01 * 3), (2, 0.01 * 2 + 1)])
def test_the_mean_distance_of_an_outflow_in_time(folder, upper, objective):
    """The rod stores almost no heat. The outflow lies on its kink at every step, or as near as the bound allows."""
    more = f"equation.capacity = 1e-9\ntime = {{ end = 1, steps = 4 }}\ncontrol = {{ lower = 0, upper = {upper} }}"
    assert solve_text(folder, ROD + more).objective == pytest.approx(objective, rel=1e-5)


@pytest.mark.everywhere
def test_the_mean_distance_of_an_outflow_across_cases_is_least_at_the_median(folder):
    """With the sources 0, 1 and 2.5, a total control of 2 leaves the distances 1, 0 and 1.5."""
    cases = "".join(f'[[case]]\nname = "c{number}"\nparameters.q = {q}\n' for number, q in enumerate([0, 1, 2.5]))
    more = 'parameters.q = 0\nequation.source = "q"\ncontrol = { lower = 0, upper = 5 }\n'
    assert solve_text(folder, ROD + more + cases).objective == pytest.approx(0.01 * 2 + 2.5 / 3, rel=1e-5)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1201, id="a mean distance that is 0 in most cells"),
        pytest.param(1173, id="a peak that is far larger than the state"),
        pytest.param(1245, id="a nearly insulated body, whose adjoint magnifies the rounding of the state"),
        pytest.param(5037, id="a limit on a mean beside a goal on one", marks=pytest.mark.everywhere),
        pytest.param(5097, id="gradients in tiny cells, whose stiffness would drown the system in rounding"),
        pytest.param(5149, id="a nearly flat objective, where the Tikhonov term opens the gap"),
    ],
)
def test_a_hard_random_problem_gets_a_verdict(seed):
    case = WishCase(seed, (), ("devices", "count") if seed > 2000 else ())
    finding = of_wishes(case.program, case.requirements, case.answer(case.solve(WORLD)))
    assert finding == refute.Finding("", finding.confirmed)


def test_a_boost_keeps_the_determinant_and_is_undone_by_its_inverse():
    vectors, x = np.random.default_rng(0).normal(size=(2, 4, 5))
    w = np.vstack([np.sqrt(1 + (vectors[1:] ** 2).sum(axis=0)), vectors[1:]])
    moved = cones.boost(w, x)
    assert cones.eigenvalues(moved)[0].prod(axis=0) == pytest.approx(x[0] ** 2 - (x[1:] ** 2).sum(axis=0))
    assert cones.boost(w, moved, -1) == pytest.approx(x)
