"""Seeded random problems, against Clarabel on a QP that is assembled here without alfire."""

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import *  # noqa: F403

import alfire


def random_problem(seed):
    rng = np.random.default_rng(seed)
    mesh = [
        UnitIntervalMesh(60),
        UnitSquareMesh(12, 12),
        UnitCubeMesh(5, 5, 5),
        UnitSquareMesh(11, 9, quadrilateral=True),
    ][seed % 4]
    V = FunctionSpace(mesh, "CG", 1)
    points = mesh.coordinates.dat.data_ro.reshape(V.dim(), -1)

    def field(values):
        return Function(V, val=np.zeros(V.dim()) + values)

    def wave():
        return np.sin(points @ rng.uniform(-7, 7, points.shape[1]) + rng.uniform(0, 7))

    d = points.shape[1]
    root = rng.normal(size=(d, d))
    diffusion = field(1 + 0.5 * wave()) * Constant(0.3 * root @ root.T + np.eye(d))
    operator = alfire.Operator(
        diffusion=diffusion, convection=Constant(rng.normal(size=d) * (seed % 2)), reaction=rng.uniform(0, 2)
    )
    # Each holds the control 1, whose state lies between the state bounds, so the problem is feasible.
    control_bounds = [
        (-10 + 3 * wave(), 12 + 3 * wave()),
        (0.0, np.inf),
        (-np.inf, np.inf),
        (0.5, 30 + 5 * wave()),
        (
            np.where(points[:, 0] < 0.4, 1, -20),
            np.where(points[:, 0] < 0.4, 1, np.where(points[:, 0] > 0.7, np.inf, 20)),
        ),
    ][seed % 5]
    source, state, bc = field(wave()), Function(V), DirichletBC(V, 0, "on_boundary")
    matrix = assemble(derivative(operator(state, TestFunction(V)), state)).petscmat
    K = sp.csr_matrix(matrix.getValuesCSR()[::-1])
    mass, load = (assemble(f * TestFunction(V) * dx).dat.data_ro for f in (Constant(1), source))
    free = np.setdiff1d(np.arange(V.dim()), bc.nodes)
    state.dat.data[free] = sp.linalg.spsolve(K[free][:, free].tocsc(), (mass + load)[free])
    inside = state.dat.data_ro
    state_bounds = [
        (-np.inf, inside.max() + 0.05),
        (inside - 0.04, inside + 0.06 + 0.02 * wave()),
        (inside.min() - 0.03, np.inf),
    ][seed % 3]
    problem = alfire.Problem(
        mesh,
        field(0.5 * wave() + 0.1),
        source=source,
        operator=operator,
        beta=[1e-3, 0.0, 1e-2][seed // 3 % 3],
        alpha=[0.0, 0.0, 1e-4][seed // 2 % 3],
        control_bounds=tuple(map(field, control_bounds)),
        state_bounds=tuple(map(field, state_bounds)),
    )
    return problem, K, mass, load, free


def clarabel_optimum(problem, K, mass, load, free):
    """The unknowns are y, u, and t >= |u|."""
    n, test = len(mass), TestFunction(problem.target.function_space())
    one, none = sp.eye(n).tocsr(), sp.csr_matrix((n, n))
    fixed = np.setdiff1d(np.arange(n), free)
    equations = sp.vstack(
        [sp.hstack([K, -sp.diags(mass), none]).tocsr()[free], sp.hstack([one, none, none]).tocsr()[fixed]]
    )
    rows = sp.bmat(
        [
            [-one, none, none],
            [one, none, none],
            [none, -one, none],
            [none, one, none],
            [none, one, -one],
            [none, -one, -one],
        ]
    ).tocsr()
    bounds = [
        sign * bound.dat.data_ro
        for pair in (problem.state_bounds, problem.control_bounds)
        for sign, bound in zip((-1, 1), pair)
    ]
    limits = np.concatenate([*bounds, np.zeros(2 * n)])
    finite = np.isfinite(limits)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-11, 1e-11, 1e-11
    result = clarabel.DefaultSolver(
        sp.diags(np.concatenate([mass, problem.alpha * mass, 0 * mass])).tocsc(),
        np.concatenate([-assemble(problem.target * test * dx).dat.data_ro, 0 * mass, problem.beta * mass]),
        sp.vstack([equations, rows[finite]]).tocsc(),
        np.concatenate([load[free], np.zeros(len(fixed)), limits[finite]]),
        [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(int(finite.sum()))],
        settings,
    ).solve()
    assert "Solved" in str(result.status)
    return result.obj_val + assemble(problem.target**2 / 2 * dx), np.array(result.x[:n])


@pytest.mark.parametrize("seed", range(30))
def test_the_optimum_is_clarabels(seed):
    problem, *discrete = random_problem(seed)
    objective, state = clarabel_optimum(problem, *discrete)
    solution = alfire.solve(problem)
    assert solution.objective == pytest.approx(objective, rel=2e-6)
    assert solution.lower_bound <= objective + 1e-9
    assert np.abs(solution.state.dat.data_ro - state).max() < 1e-3
    lower, upper = (bound.dat.data_ro for bound in problem.control_bounds)
    assert np.all((lower <= solution.control.dat.data_ro) & (solution.control.dat.data_ro <= upper))


@pytest.mark.parametrize("seed", [0, 1, 5, 7])
def test_the_lower_bound_holds_far_from_the_optimum(seed):
    problem, *discrete = random_problem(seed)
    with pytest.raises(alfire.NotConverged, match="limit of 2 outer steps") as caught:
        alfire.solve(problem, schedule="paper", max_steps=2)
    early = caught.value.solution
    assert early.status == "not_converged" and len(early.history) == 2
    # With no multiplier at all, the bound is the tracking term of the nearest state within the state bounds.
    _, mass, *_ = discrete
    target = assemble(problem.target * TestFunction(problem.target.function_space()) * dx).dat.data_ro / mass
    nearest = np.clip(target, *(bound.dat.data_ro for bound in problem.state_bounds))
    trivial = mass @ (nearest * (nearest / 2 - target)) + assemble(problem.target**2 / 2 * dx)
    optimum = clarabel_optimum(problem, *discrete)[0]
    assert trivial + 0.1 * (optimum - trivial) < early.lower_bound < optimum * (1 - 1e-6)
