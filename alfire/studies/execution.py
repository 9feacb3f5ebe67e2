"""The one path from a Problem to a Solution, which every study takes."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from os import PathLike
from pathlib import Path

from firedrake.petsc import PETSc
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from alfire.discretisation.discretisation import Discretisation
from alfire.discretisation.stages.staged import Staged
from alfire.model import refusals
from alfire.model.problem import Problem
from alfire.model.settings import Settings
from alfire.outputs.folder import claimed
from alfire.result.solution import Solution
from alfire.studies import signals
from alfire.studies.cascade import start_from_coarser
from alfire.studies.cross_check import cross_checked
from alfire.studies.estimates import appraise
from alfire.studies.listener import Beginning
from alfire.studies.restarts import Checkpointer
from alfire.studies.run import Run, petsc_options
from alfire.studies.selection import select
from alfire.support.errors import InputError, NoRoom
from alfire.support.native import hold_communicator

# In a fast flow a problem is solved at most so often. Only after the first solves are more bounds lifted.
MOST_SOLVES, MOST_LIFTS = 5, 2


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for them takes longer than a small solve."""
    return ThreadpoolController()


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be an alfire.Problem, not {type(problem).__name__}")


def assemble(problem: Problem, settings: Settings) -> Discretisation:
    require_problem(problem)
    refusals.check(problem, settings)
    hold_communicator(problem.mesh.comm)
    PETSc.garbage_cleanup(problem.mesh.comm)  # in parallel, earlier solves' factors wait for this
    # The paper's parameters and the tape's gradient belong to the mesh's own masses.
    stretched = settings.schedule == "fast" and settings.start == "interior"
    try:
        with petsc_options(settings):
            if problem.has_stages:
                return Staged(
                    problem, settings.linear_solver, settings.prefix, needs_matrix=settings.schedule != "fast"
                )
            return Discretisation(problem, settings.linear_solver, settings.prefix, stretched=stretched)
    except NoRoom as error:
        raise InputError(f"the problem is too large for this machine: {error}") from None


def checkpoint_folder(checkpoint: str | PathLike[str] | None, resume: bool) -> Path | None:
    if resume and checkpoint is None:
        raise InputError("resume: needs the `checkpoint` folder to continue from")
    return None if checkpoint is None else Path(checkpoint)


@contextmanager
def keeping(comm: MPI.Comm, folder: Path | None, spared: Collection[Path] = ()) -> Iterator[None]:
    """A study that keeps checkpoints has their `folder` to itself, and ends in order on a signal."""
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(claimed(comm, folder, spared))
            stack.enter_context(signals.deferred())
        yield


def execute(run: Run, folder: Path | None, *, resume: bool = False) -> tuple[Run, Solution]:
    """Carry out a run, with its checkpoints in `folder`. Without those, a signal has its usual effect.

    Under a choice of devices, the run that is returned is a second one, with the chosen ones.
    """
    settings = run.settings
    one_thread = _thread_pools().limit(limits=1) if run.comm.size > 1 else nullcontext()  # ranks already fill the cores
    with one_thread, keeping(run.comm, folder):
        checkpointer = None if folder is None else Checkpointer(run, folder, resume=resume)
        for text in run.assembled.notices:
            run.listener.caution(text)
        run.listener.began(
            Beginning(run.assembled.forms.space.dim(), run.beta, settings.schedule, settings.accuracy is not None)
        )
        run, solution = _past_undershoots(run)
        solution = cross_checked(run, solution)
        if settings.estimate and settings.accuracy is None:
            solution = appraise(run, solution).solution
        if checkpointer is not None:
            checkpointer.write(solution, run)
    return run, solution


def _past_undershoots(run: Run) -> tuple[Run, Solution]:
    """Solve again while an undershoot holds a bound, or a bound that gave way to one is truly broken."""
    assembled, settings = run.assembled, run.settings
    for number in range(1, MOST_SOLVES + 1):
        run, solution = _solved(run)
        if assembled.undershoots is None or solution.status == "not_converged" or number == MOST_SOLVES:
            break
        fields = run.fields()
        load = assembled.untilted_load(fields)
        with petsc_options(settings):
            if not assembled.undershoots.review(fields["state"], load, may_lift=number <= MOST_LIFTS):
                break
        history, run = run.history, run.successor(settings)
        run.history = history
    return run, solution


def _solved(run: Run) -> tuple[Run, Solution]:
    if not run.assembled.problem.chooses:
        start_from_coarser(run)
        return run, run.solve()
    run, conclude = select(run)
    with signals.set_aside() if run.interrupted else nullcontext():
        return run, conclude(run.solve())
