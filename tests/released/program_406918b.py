"""A program written against release 406918b, with every name of its docs/api.md. Never change it.

python program_406918b.py FOLDER
"""

import sys
import warnings
from pathlib import Path

folder, here = Path(sys.argv.pop()), Path(__file__).parent

from firedrake import *  # noqa: E402, F403

import alfire  # noqa: E402

mesh = UnitSquareMesh(8, 8)
x, y = SpatialCoordinate(mesh)
space = FunctionSpace(mesh, "CG", 1)
problem = alfire.Problem(
    mesh,
    target=sin(pi * x) * sin(pi * y),
    beta=1e-3,
    alpha=1e-6,
    control_bounds=(-30, 30),
    state_bounds=(None, 0.5),
    source=0.1,
    operator=alfire.Operator(diffusion=1, convection=[0.1, 0], reaction=1),
    bcs=[
        DirichletBC(space, 0, 1),
        alfire.Dirichlet(2, value=0),
        alfire.Neumann(3, flux=0.1),
        alfire.Robin(4, 1.0, flux=0),
    ],
    control_region=x < 0.75,
    observation_region=None,
    state_region=y > 0.25,
    exact_control=0.0,
    exact_state=0.0,
)
steps = []
solution = alfire.solve(
    problem,
    schedule="fast",
    start="interior",
    linear_solver="direct",
    tol=1e-6,
    max_steps=50,
    solver_parameters={"snes_max_it": 15},
    options_prefix="mine_",
    callback=steps.append,
    checkpoint=folder / "run",
    resume=True,
)
assert solution.status == "converged" and solution.mesh is mesh and steps == solution.history
for name in ("control", "state", "adjoint", "multiplier", "subgradient"):
    assert isinstance(getattr(solution, name), Function)
assert set(solution.sets) == {"lower", "negative", "zero", "positive", "upper", "state_active", "state_inactive"}
for name in """message objective lower_bound gap kkt_residual state_violation tracking_error beta schedule final_alpha
    final_rho steps newton_steps interior_steps gradient_steps linear_systems linear_iterations linear_solver
    support_fraction""".split():  # noqa: SIM905
    assert getattr(solution, name) is not None
for name in "step kind alpha rho newton_steps objective kkt_residual state_violation control_l2_error".split():  # noqa: SIM905
    assert getattr(steps[-1], name) is not None
assert {"setup", "solve"} <= set(solution.seconds) and set(solution.errors) == {"control_l2", "state_l2"}
assert all(len(a.centre) == 2 and a.size > 0 and abs(a.sign) == 1 and a.effort > 0 for a in solution.actuators)

alfire.save(solution, folder / "saved", plots=False, fields=True)
assert alfire.load(folder / "saved", comm=COMM_WORLD).objective == solution.objective
swept = alfire.sweep(problem, [1e-3, 1e-2], tol=1e-6, callback=steps.append)
assert abs(swept[0].objective / solution.objective - 1) < 2e-6 < swept[1].objective / solution.objective - 1

paper = alfire.PaperParameters(alpha0=0.1, rho0=100, omega=0.75, theta=5, tau=0.8, eps_i=1e-7)
try:
    alfire.solve(problem, schedule="paper", paper=paper, max_steps=2)
    sys.exit("two steps cannot be enough")
except alfire.NotConverged as error:
    assert error.solution.status == "not_converged" and isinstance(error, alfire.AlfireError)
try:
    alfire.solve(alfire.Problem(mesh, 0, source=1, control_bounds=(0, 1), state_bounds=(None, 0.01)))
    sys.exit("the source alone passes the bound")
except alfire.Infeasible as error:
    assert error.solution.status == "infeasible" and isinstance(error, alfire.NotConverged)
try:
    alfire.Problem(mesh, 0, beta=-1, alpha=-1)
    sys.exit("the costs are negative")
except alfire.InputError as error:
    assert len(error.mistakes) == 2


def radiating(state, test):
    return inner(grad(state), grad(test)) * dx + state * test * dx + state**4 * test * ds(2)


wall = alfire.Boundary(on=1, enters="neumann")
assert alfire.solve(alfire.Problem(mesh, 1, beta=1e-2, operator=radiating, bcs=[], control_region=wall)).gap is None

part = alfire.read_mesh(here / "part.msh", refine=1, comm=COMM_WORLD, notify=warnings.warn)
measured = alfire.read_data(here / "measured.csv", part, field="T", decimal=".", notify=warnings.warn)
assert abs(assemble(measured * dx) - 1.5) < 1e-12
assert alfire.read_problem(here / "problem_406918b.toml", comm=COMM_WORLD).beta == 1e-3
