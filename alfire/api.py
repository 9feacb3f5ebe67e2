"""`alfire.solve` and `alfire.sweep`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any

from threadpoolctl import threadpool_limits

from alfire.errors import Infeasible, InputError, Mistakes, NotConverged
from alfire.problem import Problem
from alfire.restarts import Checkpointer, stop_on_signals
from alfire.run import Run, assemble
from alfire.settings import PaperParameters, Settings, check_range
from alfire.solution import Solution, Step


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
    callback: Callable[[Step], Any] | None = None,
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
    if resume and checkpoint is None:
        raise InputError("resume: needs the `checkpoint` folder to continue from")
    started = perf_counter()
    run = Run(assemble(_checked(problem), settings), settings, problem.beta, started)
    if callback is not None:
        run.on_step.append(callback)
    with nullcontext() if checkpoint is None else stop_on_signals(run, []):
        solution = execute(run, None if checkpoint is None else Path(checkpoint), resume=resume)
    if solution.status != "converged":
        raise (Infeasible if solution.status == "infeasible" else NotConverged)(solution)
    return solution


def sweep(
    problem: Problem, betas: Iterable[float], *, callback: Callable[[Step], Any] | None = None, **options: Any
) -> list[Solution]:
    """Solve a problem for each of `betas`, assembling it once. `options` are those of `solve`, without checkpoints.

    A value that does not converge does not end the sweep: look at each Solution's `status`.
    """

    def solve_one(run: Run) -> Solution:
        if callback is not None:
            run.on_step.append(callback)
        return execute(run, None)

    given = {name: value for name, value in options.items() if value is not None}
    return list(sweeping(_checked(problem), betas, Settings(**given), solve_one, perf_counter()))


def sweeping(
    problem: Problem, betas: Iterable[float], settings: Settings, solve_one: Callable[[Run], Solution], started: float
) -> Iterator[Solution]:
    """Each solve starts from the one before, until such a start fails: it costs a few Newton steps when it does."""
    mistakes, values = Mistakes(), []
    for beta in betas:
        with mistakes.at("beta"):
            values.append(check_range(beta, 0, closed=True))
    mistakes.raise_any()
    assembled, previous, helps = assemble(problem, settings), None, True
    for beta in values:
        run = Run(assembled, settings, beta, started)
        warm = helps and previous is not None and previous.status == "converged"
        if warm and previous is not None:
            run.warm_start(previous)
        previous = solve_one(run)
        helps = helps and not (warm and previous.interior_steps)
        yield previous
        started = perf_counter()


def execute(run: Run, folder: Path | None, *, resume: bool = False) -> Solution:
    """Carry out a run, with its checkpoints in `folder`."""
    checkpointer = None if folder is None else Checkpointer(run, folder, resume=resume)
    # Ranks already fill the cores.
    with threadpool_limits(1) if run.comm.size > 1 else nullcontext():
        solution = run.solve()
        if checkpointer is not None:
            checkpointer.write(solution)
    return solution


def _checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be an alfire.Problem, not {type(problem).__name__}")
    return problem
