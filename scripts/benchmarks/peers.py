"""Solve a built-in example with another solver, and print the result as JSON: `peers.py PEER EXAMPLE RESOLUTION`.

In place of the last two it takes a problem file.

Clarabel and SCIP get alfire's own discrete problem at unit size. Their time is their one thread's processor time,
and leaves out the assembly.
"""

import json
import resource
import sys
from time import perf_counter, process_time
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from alfire import examples, read_problem
from alfire.discretisation.forms import Forms
from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.discretisation.space import Space
from alfire.solver.devices.program import DeviceProgram
from alfire.solver.subproblem import Subproblem
from alfire.statement.equation import coefficient
from alfire.statement.settings import Settings

TOLERANCE = 1e-7  # of the gap and the residuals; alfire's answers are as close, or closer
TAO_SECONDS = 100
# These settings give the matrix of all stages, and the same scale for all vertices.
PLAIN = Settings(linear_solver="direct", schedule="paper")


class Quadratic:
    """Minimise `x.P x / 2 + c.x` with `A x = b` and bounds, in `x = (y, v, w)`. Weights and rows are of size 1."""

    def __init__(self, problem: Any) -> None:
        self.model = Model(problem, PLAIN)
        self.discrete = d = Formulation(self.model).discrete
        self.sub = sub = Subproblem(d, 0.0)
        n, controls, K = sub.n, sub.controls, d.equation.stencil.rows("K")
        rows = sp.diags(1 / K.diagonal())
        loads = sp.diags(d.control.weights).tocsc()
        if problem.devices:
            loads = sp.hstack([sp.csc_matrix(d.load(unit)[:, None]) for unit in np.eye(len(sub.pinned))], "csc")
        coupling = [-part.sign * loads[:, part.at] for part in sub.parts]
        self.A = sp.csc_matrix(rows @ sp.hstack([K, *coupling]))
        self.b = rows @ (d.load(sub.pinned) - d.equation.assembled(np.zeros(n)))
        self.P = sp.diags(n * np.concatenate([d.observed, sub.alpha * sub.weight[controls]])).tocsc()
        self.P.eliminate_zeros()
        self.c = n * np.concatenate([-d.observed * d.target, sub.beta * sub.weight[controls]])
        self.lower, self.upper = (
            np.concatenate([y, z[controls]]) for y, z in zip((d.bounds.lower, d.bounds.upper), (sub.lower, sub.upper))
        )

    def judge(self, x: Any) -> dict[str, float]:
        """The objective and the violation of the control's true state."""
        sub, z = self.sub, np.zeros(self.sub.size)
        z[sub.controls] = np.asarray(x)[sub.n :]
        return judge(self.discrete, sub.iterate(np.zeros((2, sub.n)), z).u)


def judge(discrete: Any, u: Any) -> dict[str, float]:
    u = np.clip(u, *discrete.control.bounds)
    y, units = discrete.equation.solve_state(discrete.load(u), 0 * discrete.observed), discrete.scaling
    return {
        "objective": discrete.objective(y, u) * units.objective,
        "state_violation": discrete.violation(y, u) * units.state,
    }


def clarabel(problem: Any) -> dict[str, Any]:
    import clarabel

    qp, settings = Quadratic(problem), clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method, settings.max_threads = False, "faer", 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    one, limits = sp.eye(len(qp.c)), np.concatenate([-qp.lower, qp.upper])
    finite = np.isfinite(limits)
    rows = sp.vstack([qp.A, sp.vstack([-one, one]).tocsr()[finite]]).tocsc()
    cones = [clarabel.ZeroConeT(len(qp.b)), clarabel.NonnegativeConeT(int(finite.sum()))]
    began = process_time()
    result = clarabel.DefaultSolver(qp.P, qp.c, rows, np.concatenate([qp.b, limits[finite]]), cones, settings).solve()
    return {
        "seconds": process_time() - began,
        "linear_systems": result.iterations,
        "status": str(result.status),
    } | qp.judge(result.x)


def scip(problem: Any) -> dict[str, Any]:
    """The choice of `count` devices of one sign, on their responses. Each vertex's upper bound is a row."""
    import pyscipopt

    discrete = Formulation(Model(problem, PLAIN)).discrete
    program, model = DeviceProgram(discrete, discrete.baseline(), TOLERANCE, 1.0), pyscipopt.Model()
    responses, room = program.control.responses.Z, discrete.bounds.upper - program.idle
    greatest = np.minimum(program.box[1], (room[:, None] / responses.clip(1e-300)).min(axis=0))
    amounts = [model.addVar(ub=most) for most in greatest]
    on, parts = [model.addVar(vtype="B") for _ in amounts], [model.addVar(lb=None) for _ in amounts]

    def times(row: Any) -> Any:
        return pyscipopt.quicksum(float(entry) * amount for entry, amount in zip(row, amounts))

    model.addCons(pyscipopt.quicksum(on) <= problem.count)
    for amount, most, switch, part, row in zip(amounts, greatest, on, parts, np.linalg.cholesky(program.Q).T):
        model.addConss([amount <= float(most) * switch, times(row) == part])
    for row, most in zip(responses, room):
        model.addCons(times(row) <= most, initial=False)
    squares, cost = pyscipopt.quicksum(part * part for part in parts), model.addVar(lb=None)
    model.addCons(squares / 2 + times(program.g + program.beta) + program.constant <= cost)
    model.setObjective(cost)
    model.setParams({"limits/gap": 10 * TOLERANCE, "numerics/feastol": TOLERANCE, "display/verblevel": 0})
    model.setParam("nlp/disable", True)  # its heuristics call Ipopt, which crashes here
    began = process_time()
    model.optimize()
    found = {"seconds": process_time() - began, "status": model.getStatus()}
    return found | judge(discrete, np.array([model.getVal(amount) for amount in amounts]) / program.weights)


def tao(problem: Any) -> dict[str, Any]:
    """pyadjoint with TAO's bounded quasi-Newton method, split controls, and a penalty raised in stages."""
    import firedrake.adjoint  # noqa: F401
    import pyadjoint
    from firedrake.petsc import PETSc

    began, forms = perf_counter(), Forms(problem, Space(problem.mesh))
    space, dx = forms.space.function_space, fd.dx(domain=problem.mesh, scheme="KMV", degree=1)
    mass = fd.assemble(forms.test * dx).dat.data_ro.copy()
    target, load = (
        fd.Function(space, val=fd.assemble(form).dat.data_ro / mass)
        for form in (coefficient(problem.mesh, problem.target) * forms.test * forms.dx, forms.load)
    )
    u, y, rho = fd.Function(space), fd.Function(space), fd.Function(fd.FunctionSpace(problem.mesh, "R", 0))
    pyadjoint.continue_annotation()
    control, weight = pyadjoint.Control(u), pyadjoint.Control(rho)
    linear = fd.LinearVariationalProblem(
        forms.jacobian, (u + load) * forms.test * dx, y, fd.DirichletBC(space, 0, "on_boundary"), constant_jacobian=True
    )
    fd.LinearVariationalSolver(
        linear, solver_parameters={"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    ).solve()
    functional = pyadjoint.ReducedFunctional(
        fd.assemble(((y - target) ** 2 + rho * fd.max_value(y - problem.state_bounds[1], 0) ** 2) / 2 * dx), control
    )
    pyadjoint.pause_annotation()
    root, evaluations = np.sqrt(mass), 0  # in these variables TAO's inner product is that of L2

    def evaluate(solver: Any, x: Any, gradient: Any) -> float:
        nonlocal evaluations
        evaluations += 1
        v, w = x.array_r.reshape(2, -1) / root
        value = functional(fd.Function(space, val=v - w)) + problem.beta * mass @ (v + w)
        derivative = functional.derivative().dat.data_ro
        gradient.array_w[:] = ((np.stack([derivative, -derivative]) + problem.beta * mass) / root).ravel()
        return float(value)

    x = PETSc.Vec().createWithArray(np.zeros(2 * len(mass)))
    lower, upper = problem.control_bounds
    bounds = [PETSc.Vec().createWithArray(np.concatenate([a * root, b * root])) for a, b in [(0, 0), (upper, -lower)]]
    for stage, penalty in enumerate((1e1, 1e2, 1e3, 1e4), 1):
        weight.update(rho.copy(deepcopy=True).assign(penalty))
        solver, deadline = PETSc.TAO().create(), began + TAO_SECONDS * stage / 4
        solver.setType("bqnls")
        solver.setObjectiveGradient(evaluate, x.duplicate())
        solver.setVariableBounds(bounds)
        solver.setConvergenceTest(lambda solver, end=deadline: solver.setConvergedReason(8 * (perf_counter() > end)))
        solver.solve(x)
    result = {
        "seconds": perf_counter() - began,
        "linear_systems": f"{evaluations} gradients",
        "status": "time limit",
        "memory": memory(),
    }
    assembled = Model(problem, PLAIN)
    discrete, (v, w) = Formulation(assembled).discrete, x.array_r.reshape(2, -1) / root
    return result | judge(discrete, (v - w)[assembled.data.free] / discrete.scaling.control)


def floor(problem: Any) -> dict[str, Any]:
    """One assembly, factorisation and solve of the state equation."""
    forms = Forms(problem, Space(problem.mesh))
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    for _ in range(2):  # the first pass compiles the kernels
        began = perf_counter()
        fd.solve(
            forms.jacobian == forms.load,
            forms.state,
            fd.DirichletBC(forms.space.function_space, 0, "on_boundary"),
            solver_parameters=options,
        )
    return {"seconds": perf_counter() - began, "linear_systems": 1, "status": "state equation only"}


def memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    peer = {"clarabel": clarabel, "scip": scip, "tao": tao, "floor": floor}[sys.argv[1]]
    result = peer(examples.build(sys.argv[2], int(sys.argv[3])) if len(sys.argv) > 3 else read_problem(sys.argv[2]))
    print(json.dumps({"memory": memory()} | result))
