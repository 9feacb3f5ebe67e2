import numpy as np
import pytest
from firedrake import *  # noqa: F403
from helpers import ROOT, assert_optimal, peak

import alfire
from alfire import examples
from alfire.solver.newton import Newton


@pytest.mark.parametrize(
    ("name", "resolution"), [("interval", 500), ("disk", 12), pytest.param("square", 20, marks=pytest.mark.everywhere)]
)
def test_both_schedules_reach_one_optimum(name, resolution):
    problem = examples.build(name, resolution)
    fast, paper = alfire.solve(problem), alfire.solve(problem, schedule="paper", paper=examples.find(name).paper)
    assert_optimal(fast)
    assert_optimal(paper)
    assert abs(fast.objective - paper.objective) <= abs(fast.gap) + abs(paper.gap) + 1e-12 * fast.objective
    assert fast.linear_systems < paper.linear_systems / 2


def test_the_paper_schedule_follows_algorithm_2():
    parameters = alfire.PaperParameters(alpha0=0.5, rho0=30.0, omega=0.6, theta=7.0)
    seen = []
    solution = alfire.solve(examples.build("disk", 10), schedule="paper", paper=parameters, callback=seen.append)
    assert seen == solution.history
    assert {step.kind for step in seen} == {"successful", "intermediate", "rejected"}
    alpha, rho = 0.5, 30.0
    for step in seen:
        assert (step.alpha, step.rho) == pytest.approx((alpha, rho))
        alpha, rho = (alpha, 7 * rho) if step.kind == "rejected" else (0.6 * alpha, rho)
        assert step.kind != "intermediate" or step.state_violation < 5e-7
    assert (solution.final_alpha, solution.final_rho) == pytest.approx((alpha, rho))


def test_a_newton_iteration_that_does_not_settle_is_rescued():
    problem = examples.build("disk", 10)
    rescued = alfire.solve(problem, schedule="paper", solver_parameters={"snes_max_it": 2})
    assert rescued.interior_steps > 0
    assert rescued.objective == pytest.approx(alfire.solve(problem).objective, rel=1e-6)


@pytest.mark.everywhere
def test_the_gradient_start_reaches_the_same_optimum():
    problem = examples.build("square", 10)
    solution = alfire.solve(problem, start="gradient")
    assert solution.gradient_steps > 0
    assert solution.objective == pytest.approx(alfire.solve(problem).objective, rel=1e-6)


def scaled_problem(data, length):
    mesh = RectangleMesh(24, 24, length, length)
    x, y = SpatialCoordinate(mesh) / Constant(length)
    drive = data / length**2
    return alfire.Problem(
        mesh,
        Constant(data) * sin(pi * x) * sin(2 * pi * y),
        source=drive,
        beta=1e-3 * data * length**2,
        control_bounds=(-30 * drive, 40 * drive),
        state_bounds=(None, 0.4 * data),
    )


@pytest.mark.parametrize(("data", "length"), [(1e6, 1.0), (1e-6, 1.0), (1.0, 1000.0), (1e-6, 1e-3)])
def test_the_fast_schedule_does_not_depend_on_units(data, length):
    plain, scaled = alfire.solve(scaled_problem(1.0, 1.0)), alfire.solve(scaled_problem(data, length))
    assert scaled.objective == pytest.approx(plain.objective * data**2 * length**2, rel=1e-9, abs=0)
    assert peak(scaled.control.dat.data_ro * length**2 / data - plain.control.dat.data_ro) < 1e-5
    assert scaled.linear_systems == plain.linear_systems


@pytest.mark.everywhere
def test_zeros_and_bounds_are_exact():
    solution = alfire.solve(scaled_problem(0.7, 1.3))
    u, p, sets = solution.control.dat.data_ro, solution.adjoint.dat.data_ro, solution.sets
    drive, beta = 0.7 / 1.3**2, solution.beta
    assert peak(u[np.abs(p) < 0.999 * beta]) == 0
    assert peak(u[p > 1.01 * beta] + 30 * drive) == 0 and peak(u[p < -1.01 * beta] - 40 * drive) == 0
    members = {name: function.dat.data_ro for name, function in sets.items()}
    assert peak(sum(members[name] for name in ("lower", "negative", "zero", "positive", "upper")) - 1) == 0
    assert all(peak(members[name]) == 1 for name in ("lower", "zero", "upper", "state_active", "state_inactive"))
    assert peak(solution.state.dat.data_ro[members["state_active"] == 1] - 0.28) < 1e-6
    subgradient = solution.subgradient.dat.data_ro
    assert peak(subgradient * u - np.abs(u)) == 0 and peak((p + beta * subgradient)[u == 0]) < 1e-15


@pytest.mark.parametrize(
    ("name", "resolutions", "most"),
    [("disk", (20, 80), 16), ("square", (30, 120), 21), ("interval", (20_000, 80_000), 36), ("cube", (8, 20), 20)],
)
def test_the_count_of_linear_systems_hardly_grows(name, resolutions, most):
    coarse, fine = (alfire.solve(examples.build(name, n)).linear_systems for n in resolutions)
    assert max(coarse, fine) <= most and fine <= 1.5 * coarse


def test_an_unreachable_tolerance_is_not_called_converged():
    with pytest.raises(alfire.NotConverged) as caught:
        alfire.solve(examples.build("disk", 6), tol=1e-30)
    assert caught.value.solution.status == "not_converged"
    assert caught.value.solution.kkt_residual < 1e-8


@pytest.mark.everywhere
def test_a_sweep_equals_separate_solves():
    betas = [0.1, 0.1001, 1.0, 0.0]
    swept = alfire.sweep(examples.build("disk", 8), betas)
    for beta, solution in zip(betas, swept):
        assert solution.objective == pytest.approx(alfire.solve(examples.build("disk", 8, beta)).objective, rel=1e-6)
    assert swept[1].interior_steps == 0  # the warm start was enough


@pytest.mark.parametrize(
    ("arguments", "objective"),
    [
        ({"target": 0.0}, 0.0),
        ({"target": 1.0, "beta": 100.0}, 0.5),
        ({"target": 0.0, "beta": 1.0, "source": -2.0, "control_bounds": (2, 2)}, 2.0),
        ({"target": 1.0, "beta": 1.0, "control_bounds": (-1e30, 1e30), "state_bounds": (-np.inf, np.inf)}, 0.5),
    ],
)
@pytest.mark.everywhere
def test_problems_that_leave_nothing_to_do(arguments, objective):
    solution = alfire.solve(alfire.Problem(UnitIntervalMesh(4), **arguments))
    assert solution.objective == pytest.approx(objective, abs=1e-9)
    assert peak(solution.state.dat.data_ro) < 1e-9


def test_an_optimum_that_is_not_unique():
    # The target is seen on the left only, and the bounded control can meet it there in many ways.
    mesh = UnitSquareMesh(24, 24)
    x, y = SpatialCoordinate(mesh)
    target = Function(FunctionSpace(mesh, "CG", 1)).interpolate(x * (1 - x) * y * (1 - y))
    solution = alfire.solve(alfire.Problem(mesh, target, observation_region=x < 0.5, control_bounds=(0, 50)))
    assert_optimal(solution)
    assert peak((solution.state.dat.data_ro - target.dat.data_ro)[mesh.coordinates.dat.data_ro[:, 0] < 0.5]) < 1e-3


@pytest.mark.everywhere
def test_a_nonconvex_problem_reaches_its_minimum():
    """With uniform data and no boundary, y - 3/2 y^2 + y^3 = u, and a search along y finds the optimum."""
    operator = alfire.Operator(reaction=1, nonlinearity=lambda y: y**3 - 1.5 * y**2)
    problem = alfire.Problem(UnitIntervalMesh(16), 3.0, operator=operator, bcs=[], alpha=1.0)
    solution = alfire.solve(problem)
    y = np.linspace(-1, 2, 300001)
    assert solution.objective == pytest.approx(np.min((y - 3) ** 2 / 2 + 0.5 * (y - 1.5 * y**2 + y**3) ** 2), rel=1e-6)


def test_an_answer_without_newtons_method_has_no_faint_controls(monkeypatch):
    problem = alfire.read_problem(ROOT / "examples" / "plate.toml")
    by_active_sets = alfire.solve(problem)
    monkeypatch.setattr(Newton, "solve", lambda *_, **__: None)
    assert alfire.solve(problem).support_fraction == pytest.approx(by_active_sets.support_fraction, rel=0.03)
