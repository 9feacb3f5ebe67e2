"""`alfire.solve`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from alfire.model.problem import Problem
from alfire.model.settings import PaperParameters, Settings
from alfire.result.errors import Infeasible, NotConverged
from alfire.result.solution import Solution, Step
from alfire.studies.execution import assemble, checkpoint_folder, execute
from alfire.studies.listener import Listener
from alfire.studies.run import Run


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
) -> Solution:
    """Solve a problem on its mesh's communicator, or raise `NotConverged` or `Infeasible` with the best iterate.

    `callback` gets each outer step, on every rank. `checkpoint` is a folder in which `checkpoint.h5` is kept up
    to date, and from which `resume` continues.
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
    )
    listener, folder = Listener.of(callback), checkpoint_folder(checkpoint, resume)
    solution = execute(Run(assemble(problem, settings), settings, problem.beta, listener), folder, resume=resume)
    if solution.status != "converged":
        raise (Infeasible if solution.status == "infeasible" else NotConverged)(solution)
    return solution
