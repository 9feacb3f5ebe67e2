"""The one path from a Problem to a Solution, which every study takes."""

from contextlib import nullcontext
from os import PathLike
from pathlib import Path

from firedrake.petsc import PETSc
from threadpoolctl import threadpool_limits

from alfire.discretisation.discretisation import Discretisation
from alfire.model.problem import Problem
from alfire.model.settings import Settings
from alfire.result.solution import Solution
from alfire.studies import signals
from alfire.studies.cascade import start_from_coarser
from alfire.studies.estimates import appraise
from alfire.studies.listener import Beginning
from alfire.studies.restarts import Checkpointer
from alfire.studies.run import Run, petsc_options
from alfire.studies.selection import select
from alfire.support.errors import InputError, NoRoom


def assemble(problem: Problem, settings: Settings) -> Discretisation:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be an alfire.Problem, not {type(problem).__name__}")
    PETSc.garbage_cleanup(problem.mesh.comm)  # in parallel, earlier solves' factors wait for this
    # The paper's parameters and the tape's gradient belong to the mesh's own masses.
    stretched = settings.schedule == "fast" and settings.start == "interior"
    try:
        with petsc_options(settings):
            return Discretisation(problem, settings.linear_solver, settings.prefix, stretched=stretched)
    except NoRoom as error:
        raise InputError(f"the mesh is too large even for the state equation: {error}") from None


def checkpoint_folder(checkpoint: str | PathLike[str] | None, resume: bool) -> Path | None:
    if resume and checkpoint is None:
        raise InputError("resume: needs the `checkpoint` folder to continue from")
    return None if checkpoint is None else Path(checkpoint)


def execute(run: Run, folder: Path | None, *, resume: bool = False) -> tuple[Run, Solution]:
    """Carry out a run, with its checkpoints in `folder`. Without those, a signal has its usual effect.

    Under a `count`, the run that is returned is a second one, with the chosen devices.
    """
    settings, conclude = run.settings, None
    one_thread = threadpool_limits(1) if run.comm.size > 1 else nullcontext()  # ranks already fill the cores
    with one_thread, nullcontext() if folder is None else signals.deferred():
        checkpointer = None if folder is None else Checkpointer(run, folder, resume=resume)
        run.listener.began(
            Beginning(run.assembled.forms.space.dim(), run.beta, settings.schedule, settings.accuracy is not None)
        )
        if run.assembled.problem.count is not None:
            run, conclude = select(run)
        start_from_coarser(run)
        solution = run.solve() if conclude is None else conclude(run.solve())
        if settings.estimate and settings.accuracy is None:
            solution = appraise(run, solution).solution
        if checkpointer is not None:
            checkpointer.write(solution, run)
    return run, solution
