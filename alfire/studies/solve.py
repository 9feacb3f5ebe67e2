"""`alfire.solve`."""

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
    """Solve a problem on its mesh's communicator, or raise `NotConverged` or `Infeasible` with the best iterate.

    `callback` gets each outer step, on every rank. `checkpoint` is a folder in which `checkpoint.h5` is kept up
    to date, and from which `resume` continues. With `estimate`, the Solution has one of the mesh's error. With an
    `accuracy`, the mesh is refined until that error is so small, and the Solution lies on the last mesh.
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
