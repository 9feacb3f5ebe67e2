"""The one path from a Problem to a Solution, which every study takes."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import count

from firedrake.petsc import PETSc
from threadpoolctl import ThreadpoolController

from alfire.compat.patches import hold_communicator
from alfire.discretisation.model import Model
from alfire.discretisation.undershoots import MATCH, Undershoots
from alfire.result.amendments import ended
from alfire.result.solution import Solution
from alfire.statement.features import check_features
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.cross_check import cross_checked
from alfire.studies.estimates import estimate_errors
from alfire.studies.listener import Quiet, StudyStart
from alfire.studies.nested_iteration import start_from_coarser
from alfire.studies.reporting.balance import balances
from alfire.studies.reporting.messages import held_by_undershoots, schemes_disagree, undershoots_unsettled
from alfire.studies.run import Run, petsc_options
from alfire.studies.schemes import discretise
from alfire.studies.selection import select
from alfire.support.causes import Cause
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, total

# The allowances for undershoots usually settle within three solves. After so many, the search for them ends.
MOST_SOLVES = 10
MOST_LOOSENED = 5  # after so many solves the allowances only shrink, which ends any cycle
TRIAL_TOL = 1e-3  # a trial design only has to be within a factor of 2, but its limits must still act
# No allowance mends a solve that has ended for one of these causes.
UNFINISHED = (Cause.STEP_LIMIT, Cause.NODE_LIMIT, Cause.NO_ROOM)


@cache
def _thread_pools() -> ThreadpoolController:
    """Looking for them takes longer than a small solve."""
    return ThreadpoolController()


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be an alfire.Problem, not {type(problem).__name__}")


def assemble(problem: Problem, settings: Settings) -> Model:
    require_problem(problem)
    check_features(problem, settings)
    hold_communicator(problem.mesh.comm)
    PETSc.garbage_cleanup(problem.mesh.comm)  # in parallel, earlier solves' factors wait for this
    with petsc_options(settings):
        return discretise(problem, settings)


def execute(run: Run) -> tuple[Run, Solution]:
    """Carry out a run, check its result by a second route, and add the estimate if the settings ask for one alone.

    Under a choice of devices, the run that is returned is a second one, with the chosen ones.
    """
    settings = run.settings
    one_thread = _thread_pools().limit(limits=1) if run.comm.size > 1 else nullcontext()  # ranks already fill the cores
    with one_thread:
        for text in run.model.notices:
            run.listener.caution(text)
        run.listener.began(
            StudyStart(run.model.space.size, run.model.beta, settings.schedule, settings.accuracy is not None)
        )
        if (undershoots := run.model.undershoots) is None:
            run, solution = _solved(run)
        else:
            run, solution = _solved_with_undershoots(run, undershoots)
            undershoots.settle(run.fields())
        solution = cross_checked(run, solution)
        if settings.estimate and settings.accuracy is None:
            solution = estimate_errors(run, solution).solution
    return run, solution


def _solved_with_undershoots(run: Run, undershoots: Undershoots) -> tuple[Run, Solution]:
    """Solve until the limits give way to the design's own undershoots, and to nothing else.

    A design that an undershoot holds back cannot show that itself: a heater that is off makes no dip. So where a limit
    binds, the optimum under the monotone scheme serves as a trial design. It also has to confirm "infeasible".
    If the solves with more room lead to no result, the last design that passed its check is found again.
    """
    monotone: tuple[Run, Solution] | None = None
    accepted: Array | None = None  # the allowances of the last design that passed its check
    for number in count(1):
        run, solution = _solved(run)
        verdict, fields = run.verdict(), run.fields()
        if run.interrupted or (verdict.status == "infeasible" and verdict.proof is None):
            return run, solution
        if verdict.status == "converged" and _tightened(run, undershoots):
            if number >= MOST_SOLVES:
                solution = ended(solution, undershoots_unsettled(number))
                break
        else:
            accepted = undershoots.allowances if solution.status == "converged" else accepted
            binds = anywhere(run.comm, undershoots.prices(fields).ravel()) or run.model.problem.chooses
            if not binds or solution.cause in UNFINISHED:
                break
            # The run's own design may ask for more room too, unless it has just been cut back to its undershoots.
            designs = [] if undershoots.measured or number > MOST_LOOSENED else [fields]
            if monotone is None:
                monotone = _solved_monotone(run, roughly=solution.status == "converged")
                if monotone[0].interrupted:
                    run.note_interruption()
                    return run, ended(solution, monotone[1].internal.termination)
                designs.insert(0, monotone[0].fields())
            if not _loosened(run, solution, undershoots, designs):
                solution = _confirmed(run, solution, monotone[1])
                break
        run = _next_run(run)
    if solution.status == "converged" or accepted is None:
        return run, solution
    undershoots.reset(accepted)
    run, solution = _solved(_next_run(run))
    if solution.status != "converged":
        return run, solution
    if _tightened(run, undershoots):
        return run, ended(solution, undershoots_unsettled(number + 1))
    return run, ended(solution, held_by_undershoots(solution.internal.termination))


def _next_run(run: Run) -> Run:
    """Return a new solve of the same assembly, which continues the history of `run`."""
    successor = Run(run.model, run.settings, run.listener, after=run)
    successor.continue_history(run.history)
    return successor


def _tightened(run: Run, undershoots: Undershoots) -> bool:
    """Return whether a run's design passes a limit by more than its undershoot, and if so lower the allowances."""
    with petsc_options(run.settings):
        return undershoots.tighten(run.fields(), run.state_scale())


def _loosened(run: Run, solution: Solution, undershoots: Undershoots, designs: list[dict[str, Array]]) -> bool:
    """Raise the allowances to suit the first of these `designs` for which that matters. Return whether one does.

    By convexity, an optimum gains at most its prices times the easing. A conflict and a choice have no such bound.
    """
    scale, solved = run.state_scale(), solution.status == "converged"
    for design in designs:
        with petsc_options(run.settings):
            shortfall = undershoots.shortfall(design, scale, everywhere=not solved)
        matters = largest(run.comm, shortfall.ravel()) > MATCH * scale
        if matters and solved and not run.model.problem.chooses:
            gain = total(run.comm, (undershoots.prices(run.fields()) * shortfall).ravel())
            matters = gain > run.allowed_error(solution.objective, MATCH)
        if matters:
            undershoots.loosen(shortfall)
            return True
    return False


def _solved_monotone(run: Run, *, roughly: bool) -> tuple[Run, Solution]:
    """Solve a run's problem under the upwind scheme, without reporting the steps. A trial design may be rough."""
    assert run.model.monotone is not None
    settings = replace(run.settings, tol=max(run.settings.tol, TRIAL_TOL)) if roughly else run.settings
    return _solved(Run(run.model.monotone.at(beta=run.model.beta), settings, Quiet(run.listener, run.optimiser.counts)))


def _confirmed(run: Run, solution: Solution, monotone: Solution) -> Solution:
    """Return a Solution, without its verdict of "infeasible" if the `monotone` one contradicts that."""
    if solution.status != "infeasible" or monotone.status != "converged":
        return solution
    time = run.model.problem.time
    if run.settings.accuracy is not None or (time is not None and time.shortest):
        return ended(solution, schemes_disagree(solution.internal.termination, keeps_verdict=True))
    return ended(solution, schemes_disagree(solution.internal.termination, keeps_verdict=False), conflict=[])


def with_balance(run: Run, solution: Solution) -> Solution:
    """Return a run's Solution with its balance, if the problem asks for one."""
    return replace(solution, balance=balances(run.model, run.fields())) if run.model.problem.wants_balance else solution


def _solved(run: Run) -> tuple[Run, Solution]:
    if not run.model.problem.chooses:
        start_from_coarser(run)
        return run, run.solve()
    run, conclude = select(run)
    with signals.set_aside() if run.interrupted else nullcontext():
        return run, conclude(run.solve())
