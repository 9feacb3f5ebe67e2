"""The public function `alfire.solve`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from alfire.result.errors import Infeasible, NotConverged
from alfire.result.solution import Solution, Step
from alfire.statement.problem import Problem
from alfire.statement.settings import PaperParameters, Settings
from alfire.studies.checkpointer import checkpoint_folder
from alfire.studies.execution import require_problem
from alfire.studies.listener import Listener
from alfire.studies.study import Study
from alfire.support.annotation import untaped


@untaped
def solve(
    problem: Problem,
    *,
    schedule: str = "fast",
    start: str = "interior",
    linear_solver: str = "auto",
    tol: float = 1e-6,
    max_steps: int = 200,
    paper: PaperParameters | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    callback: Callable[[Step], object] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    estimate: bool = False,
    accuracy: float | None = None,
    max_vertices: int | None = None,
    max_nodes: int = Settings.max_nodes,
) -> Solution:
    """Solve an optimal control problem, and return its converged solution.

    The call is collective on the mesh's communicator, and every exception is raised on all ranks.

    Args:
        problem: the problem to solve.
        schedule: how the outer loop updates the Tikhonov and penalty parameters: "fast", or "paper" for Algorithm 2
            of Karl and Pörner.
        start: the method that gives Newton's method its starting values: "interior" (interior point) or "gradient"
            (proximal gradient).
        linear_solver: "auto", "direct" or "multigrid".
        tol: the relative tolerance of the convergence checks, between 0 and 1.
        max_steps: the maximum number of outer steps.
        paper: the parameters of the "paper" schedule. None gives the defaults of `PaperParameters`.
        solver_parameters: PETSc options. Options on PETSc's command line override them.
        options_prefix: a prefix for all PETSc options of this solve.
        callback: a function that is called with each outer step, on every rank.
        checkpoint: a folder in which `checkpoint.h5` is kept up to date. With a checkpoint, SIGINT and SIGTERM end
            the solve in an orderly way.
        resume: whether to continue from the checkpoint. If the folder has none, the solve starts from the beginning.
        estimate: whether to estimate the discretisation error, and store the result in the Solution's `estimate`.
        accuracy: if given, refine the mesh and any time steps until the estimated relative discretisation error is
            at most this number, which lies between 0 and 1.
        max_vertices: the maximum number of vertices of a refined mesh. None means 2,000,000.
        max_nodes: the maximum number of branch-and-bound nodes in the search for the best subset of devices.

    Returns:
        The converged Solution. With an `accuracy`, its fields lie on the last mesh.

    Raises:
        InputError: if the problem or an option is invalid, the problem is unbounded or too large to assemble, or the
            checkpoint cannot be used.
        Infeasible: if no admissible control satisfies the limits. The exception's `solution` is the best iterate.
        NotConverged: if the solve stalls, is interrupted, runs out of steps, nodes, vertices or memory, or ends without
            an optimum for another reason. The exception's `solution` is the best iterate.
    """
    settings = Settings(
        schedule=schedule,
        start=start,
        linear_solver=linear_solver,
        tol=tol,
        max_steps=max_steps,
        paper=paper or PaperParameters(),
        solver_parameters=solver_parameters or {},
        options_prefix=options_prefix,
        estimate=estimate,
        accuracy=accuracy,
        max_nodes=max_nodes,
        max_vertices=Settings.max_vertices if max_vertices is None else max_vertices,
    )
    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    require_problem(problem)
    solution = Study.of(problem, settings, listener, folder).run(resume=resume)
    if solution.status != "converged":
        raise (Infeasible if solution.status == "infeasible" else NotConverged)(solution)
    return solution


def solve_without_raising(problem: Problem, **options: Any) -> Solution:
    """Solve a problem, and return its Solution even if it has not converged."""
    try:
        return solve(problem, **options)
    except NotConverged as error:
        return error.solution
