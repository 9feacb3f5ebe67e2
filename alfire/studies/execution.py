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
from alfire.discretisation.undershoots import Undershoots
from alfire.model import refusals
from alfire.model.problem import Problem
from alfire.model.settings import Settings
from alfire.outputs.folder import claimed
from alfire.result.solution import Solution
from alfire.studies import signals
from alfire.studies.cascade import start_from_coarser
from alfire.studies.cross_check import cross_checked
from alfire.studies.estimates import appraise
from alfire.studies.listener import Beginning, Quiet
from alfire.studies.reporting.messages import schemes_disagree, undershoots_unsettled
from alfire.studies.restarts import Checkpointer
from alfire.studies.run import Run, petsc_options
from alfire.studies.schemes import discretise
from alfire.studies.selection import select
from alfire.support.causes import Cause
from alfire.support.errors import InputError, NoRoom
from alfire.support.native import hold_communicator

# The allowances for undershoots settle within a few solves. So many are the sign of a cycle.
MOST_SOLVES = 10
# No allowance mends a solve that has ended for one of these causes.
UNFINISHED = (Cause.STEP_LIMIT, Cause.NODE_LIMIT, Cause.NO_ROOM)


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
    try:
        with petsc_options(settings):
            return discretise(problem, settings)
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
        if (undershoots := run.assembled.undershoots) is None:
            run, solution = _solved(run)
        else:
            run, solution = _solved_with_undershoots(run, undershoots)
            undershoots.settle(run.fields())
        solution = cross_checked(run, solution)
        if settings.estimate and settings.accuracy is None:
            solution = appraise(run, solution).solution
        if checkpointer is not None:
            checkpointer.write(solution, run)
    return run, solution


def _solved_with_undershoots(run: Run, undershoots: Undershoots) -> tuple[Run, Solution]:
    """Solve until the limits give way to the design's own undershoots, and to nothing else.

    A design that an undershoot holds back cannot show that itself: a heater that is off makes no dip. So where a limit
    binds, the optimum under the monotone scheme serves as a trial design. It also has to confirm "infeasible".
    """
    settings = run.settings
    trial: Run | None = None
    for number in range(1, MOST_SOLVES + 1):
        run, solution = _solved(run)
        verdict = run.loop.verdict()
        if run.interrupted or (verdict.status == "infeasible" and verdict.proof is None):
            return run, solution
        fields, scale = run.fields(), run.discrete.units.state * run.discrete.state_scale(verdict.iterate.y)
        with petsc_options(settings):
            if verdict.status == "converged" and undershoots.tighten(fields, scale):
                if number == MOST_SOLVES:
                    return run, solution._ended(undershoots_unsettled(number))
            elif solution.cause in UNFINISHED or not (undershoots.is_binding(fields) or run.assembled.problem.chooses):
                return run, solution
            else:
                if trial is None:
                    trial, trial_solution = _solved_monotone(run)
                if trial.interrupted:
                    run.note_interruption()
                    return run, solution._ended(trial_solution._ending)
                designs = [trial.fields(), fields] if number <= MOST_SOLVES // 2 else []
                if not any(
                    undershoots.loosen(fields, design, scale, everywhere=solution.status != "converged")
                    for design in designs
                ):
                    return run, _confirmed(run, solution, trial_solution)
        history, run = run.history, run.successor(settings)
        run.history = history
    raise AssertionError("the last solve returns")


def _solved_monotone(run: Run) -> tuple[Run, Solution]:
    """Solve a run's problem under the upwind scheme, without reporting the steps."""
    assert run.assembled.monotone is not None
    return _solved(Run(run.assembled.monotone, run.settings, run.beta, Quiet(run.listener, run.counts)))


def _confirmed(run: Run, solution: Solution, monotone: Solution) -> Solution:
    """Return a Solution, without its verdict of "infeasible" if the `monotone` one contradicts that."""
    if solution.status != "infeasible" or monotone.status != "converged":
        return solution
    time = run.assembled.problem.time
    if run.settings.accuracy is not None or (time is not None and time.shortest):
        return solution._ended(schemes_disagree(solution._ending, keeps_verdict=True))
    return solution._ended(schemes_disagree(solution._ending, keeps_verdict=False), conflict=[])


def _solved(run: Run) -> tuple[Run, Solution]:
    if not run.assembled.problem.chooses:
        start_from_coarser(run)
        return run, run.solve()
    run, conclude = select(run)
    with signals.set_aside() if run.interrupted else nullcontext():
        return run, conclude(run.solve())
