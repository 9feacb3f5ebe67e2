"""The steps from a Problem to a Solution that all studies share: assemble, solve, cross-check and estimate."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import count

from firedrake.petsc import PETSc
from threadpoolctl import ThreadpoolController

from alfire.compat.patches import hold_communicator
from alfire.discretisation.model import Model
from alfire.discretisation.reuse import Reuse
from alfire.discretisation.undershoots import UNDERSHOOT_TOLERANCE, Undershoots
from alfire.result.amendments import with_termination
from alfire.result.solution import Solution
from alfire.statement.failures import with_failure_cases
from alfire.statement.features import check_features
from alfire.statement.problem import Problem
from alfire.statement.settings import Settings
from alfire.studies import signals
from alfire.studies.cross_check import cross_checked
from alfire.studies.estimates import estimate_errors, thin_warnings
from alfire.studies.exchange import add_places_at_peaks
from alfire.studies.listener import AuxiliaryListener, StudyStart
from alfire.studies.nested_iteration import start_from_coarser
from alfire.studies.reporting.balance import balances
from alfire.studies.reporting.messages import held_by_undershoots, schemes_disagree, undershoots_unsettled
from alfire.studies.reporting.ranges import range_notices
from alfire.studies.run import Run, petsc_options
from alfire.studies.schemes import discretise
from alfire.studies.selection import select
from alfire.studies.statement_warnings import statement_warnings
from alfire.support.causes import Cause, Termination
from alfire.support.errors import InputError
from alfire.support.parallel import Array, anywhere, largest, total

# Under SUPG, each limit on the state is relaxed by an allowance: see `discretisation/undershoots.py`. The allowances
# usually settle within three solves. From this many on, a design that breaks a limit by more than its undershoot ends
# the iteration.
MAX_UNDERSHOOT_SOLVES = 10
MAX_RELAXING_SOLVES = 5  # after this many solves, SUPG designs no longer raise the allowances, which ends any cycle
TRIAL_TOL = 1e-3  # a trial design need only be right to a factor of 2, but its limits must still be active
MAX_PEAK_ROUNDS = 40  # of the exchange method, each of which cuts the peaks by a factor of 4 or more


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the BLAS and OpenMP thread pools. Finding them takes longer than a small solve."""
    return ThreadpoolController()


def require_problem(problem: object) -> None:
    """Raise an InputError unless the argument is a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be an alfire.Problem, not {type(problem).__name__}")


def assemble(problem: Problem, settings: Settings, reuse: Reuse | None = None) -> Model:
    """Check that the problem's features suit the settings, and return the assembled model. Collective."""
    require_problem(problem)
    check_features(problem, settings)
    hold_communicator(problem.mesh.comm)
    PETSc.garbage_cleanup(problem.mesh.comm)  # in parallel, only this frees the factors of earlier solves
    with petsc_options(settings):
        return discretise(with_failure_cases(problem), settings, reuse)


def execute(run: Run, *, estimates: bool = True) -> tuple[Run, Solution]:
    """Solve a run and cross-check the result. Add an error estimate if the settings ask for one without an accuracy.

    A caller that makes the estimate itself turns `estimates` off.

    Returns:
        The last run and its Solution. Device selection and undershoot allowances take several runs, so the last run
        need not be the given one.
    """
    settings = run.settings
    one_thread = _thread_pools().limit(limits=1) if run.comm.size > 1 else nullcontext()  # ranks already fill the cores
    with one_thread:
        for text in run.model.notices:
            run.listener.warn_once(text)
        run.listener.began(
            StudyStart(run.model.space.vertex_count, run.model.beta, settings.schedule, settings.accuracy is not None)
        )
        if (undershoots := run.model.undershoots) is None:
            run, solution = _solve_once(run)
        else:
            run, solution = _solve_with_undershoots(run, undershoots)
            undershoots.release_unused(run.fields())
        solution = cross_checked(run, solution)
        solution = replace(
            solution, notices=range_notices(run.model, run.fields) if solution.status == "converged" else []
        )
        for text in [*statement_warnings(run.model.problem), *thin_warnings(run.model)]:
            run.listener.warn_of_estimate(text)
            solution = replace(solution, warnings=[*solution.warnings, text])
        if estimates and settings.estimate and settings.accuracy is None:
            solution = estimate_errors(run, solution).solution
    return run, solution


def _solve_with_undershoots(run: Run, undershoots: Undershoots) -> tuple[Run, Solution]:
    """Solve under SUPG, until the limits on the state are relaxed by the design's own undershoots and by no more.

    The allowances depend on the design, so they are found by iteration. Each pass solves, and takes step 1 or 2:

    1. If the design violates a limit by more than its undershoot, lower the allowances and solve again.
    2. Otherwise, if a limit is active, raise the allowances to suit a trial design and solve again. Stop if that
       cannot improve the result.
    3. If the iteration ends without a converged design, solve again with the allowances of the last accepted one.

    The first trial design is the optimum under the monotone upwind scheme, because a design that an undershoot holds
    back does not show this itself: a heater that is off causes no undershoot. The upwind solve must also confirm
    a verdict of "infeasible". See "Fast flow" in docs/method.md.
    """
    settings = run.settings  # device selection ends with a run of a tighter tolerance
    upwind: tuple[Run, Solution] | None = None  # the solve under the upwind scheme, made at most once
    accepted_allowances: Array | None = None  # of the last design that passed its check
    for solve_count in count(1):
        run, solution = _solve_once(run)
        verdict, fields = run.verdict(), run.fields()
        infeasible_by_inspection = verdict.status == "infeasible" and verdict.proof is None
        if run.interrupted or infeasible_by_inspection:
            return run, solution
        if verdict.status == "converged" and _tighten_allowances(run, undershoots):
            # Step 1: the design failed its check, and the allowances are now lower.
            if solve_count >= MAX_UNDERSHOOT_SOLVES:
                solution = with_termination(solution, undershoots_unsettled(solve_count))
                break
        else:
            # Step 2: the design passed its check, or the solve found no design. Larger allowances may help.
            if solution.status == "converged":
                accepted_allowances = undershoots.allowances
            limit_may_bind = (
                anywhere(run.comm, undershoots.prices(fields).ravel()) or run.model.problem.is_combinatorial
            )
            if not limit_may_bind or solution.internal.termination.cause.is_resource_limit:
                break
            # The current design is a trial design too, unless the allowances were just lowered to its undershoots.
            trial_designs = [] if undershoots.is_tightened or solve_count > MAX_RELAXING_SOLVES else [fields]
            if upwind is None:
                upwind = _solve_upwind(run, roughly=solution.status == "converged")
                if upwind[0].interrupted:
                    run.note_interruption()
                    return run, with_termination(solution, upwind[1].internal.termination)
                trial_designs.insert(0, upwind[0].fields())
            if not _raise_allowances(run, solution, undershoots, trial_designs):
                solution = _confirm_infeasibility(run, solution, upwind[1])
                break
        run = _next_run(run, settings)
    if solution.status == "converged" or accepted_allowances is None:
        return run, solution
    # Step 3: the larger allowances led to no result, so recover the last accepted design.
    undershoots.reset(accepted_allowances)
    run, solution = _solve_once(_next_run(run, settings))
    if solution.status != "converged":
        return run, solution
    if _tighten_allowances(run, undershoots):
        return run, with_termination(solution, undershoots_unsettled(solve_count + 1))
    return run, with_termination(solution, held_by_undershoots(solution.internal.termination))


def _next_run(run: Run, settings: Settings, box: Array | None = None) -> Run:
    """Return a new run of the same model, which continues the history of `run`. `box` is as in `Run`."""
    successor = Run(run.model, settings, run.listener, box, run)
    successor.continue_history(run.history)
    return successor


def _tighten_allowances(run: Run, undershoots: Undershoots) -> bool:
    """Lower the allowances if the run's design violates a limit by more than its undershoot. Return whether it does."""
    with petsc_options(run.settings):
        return undershoots.tighten(run.fields(), run.state_scale())


def _raise_allowances(
    run: Run, solution: Solution, undershoots: Undershoots, trial_designs: list[dict[str, Array]]
) -> bool:
    """Raise the allowances to suit the first trial design that needs significantly more. Return whether there is one.

    By convexity, the optimum improves by at most the multipliers times the increase, so an increase with a negligible
    gain is skipped. No such bound holds for an infeasible problem or for device selection.
    """
    scale, converged = run.state_scale(), solution.status == "converged"
    for design in trial_designs:
        with petsc_options(run.settings):
            shortfall = undershoots.shortfall(design, scale, everywhere=not converged)
        is_significant = largest(run.comm, shortfall.ravel()) > UNDERSHOOT_TOLERANCE * scale
        if is_significant and converged and not run.model.problem.is_combinatorial:
            gain = total(run.comm, (undershoots.prices(run.fields()) * shortfall).ravel())
            is_significant = gain > run.allowed_error(solution.objective, UNDERSHOOT_TOLERANCE)
        if is_significant:
            undershoots.loosen(shortfall)
            return True
    return False


def _solve_upwind(run: Run, *, roughly: bool) -> tuple[Run, Solution]:
    """Solve a run's problem under the upwind scheme, without reporting steps. `roughly` loosens `tol` to TRIAL_TOL."""
    assert run.model.monotone is not None
    settings = replace(run.settings, tol=max(run.settings.tol, TRIAL_TOL)) if roughly else run.settings
    return _solve_once(
        Run(run.model.monotone.at(beta=run.model.beta), settings, AuxiliaryListener(run.listener, run.optimiser.counts))
    )


def _confirm_infeasibility(run: Run, solution: Solution, upwind: Solution) -> Solution:
    """Return the SUPG solution, with a verdict of "infeasible" withdrawn if the upwind scheme found a design.

    Refinement and the search for the shortest time continue from that verdict, so for them it only gets a remark.
    """
    if solution.status != "infeasible" or upwind.status != "converged":
        return solution
    time = run.model.problem.time
    if run.settings.accuracy is not None or (time is not None and time.shortest):
        return with_termination(solution, schemes_disagree(solution.internal.termination, keeps_verdict=True))
    return with_termination(solution, schemes_disagree(solution.internal.termination, keeps_verdict=False), conflict=[])


def with_balance(run: Run, solution: Solution) -> Solution:
    """Return a run's Solution with its balance, if the problem asks for one and has a state."""
    if not run.model.problem.wants_balance or run.model.failure:
        return solution
    return replace(solution, balance=balances(run.model, run.fields()))


def _solve_once(run: Run) -> tuple[Run, Solution]:
    """Solve a run with the current allowances, by device selection if the problem needs it. Return the last run too.

    For elements of degree 2 this is the loop of the exchange method: see `exchange.py`.
    """
    settings = run.settings
    for _ in range(MAX_PEAK_ROUNDS):
        conclude: Callable[[Solution], Solution] | None = None
        if run.model.problem.is_combinatorial:
            run, conclude = select(run)
        else:
            start_from_coarser(run)
        with signals.ignored() if run.interrupted else nullcontext():
            run.optimise()
            if not add_places_at_peaks(run):
                return run, conclude(run.solution()) if conclude else run.solution()
            # The search for a subset costs most, so first find all places that the present subset needs.
            for _ in range(MAX_PEAK_ROUNDS if conclude else 0):
                run = _next_run(run, run.settings, run.box)
                run.optimise()
                if not add_places_at_peaks(run):
                    break
        run = _next_run(run, settings)
    reason = f"after {MAX_PEAK_ROUNDS} solves, the design still had new peaks between the nodes"
    return run, with_termination(run.solve(), Termination(Cause.STALLED, reason))
