"""One mesh of an adaptive run: its optimum, its error, and if it is fine enough, a design that keeps its bounds."""

from dataclasses import dataclass, replace

import numpy as np

from alfire.discretisation.estimate.estimator import Estimator
from alfire.discretisation.estimate.quantities import Steepest
from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import Margins
from alfire.result.solution import Solution
from alfire.solver.optimiser import SolverState
from alfire.statement.quantities import Limit
from alfire.statement.settings import Settings
from alfire.studies.estimates import EstimatedSolution, allowed_uncertainty, estimate_errors
from alfire.studies.execution import execute, with_balance
from alfire.studies.listener import Listener
from alfire.studies.run import Run, petsc_options
from alfire.studies.schemes import prepare_for_undershoots
from alfire.studies.trail import Trail
from alfire.support.parallel import Array, total

# A mesh that will not be the last is solved to this share of its uncertainty, and no more loosely than LOOSEST.
LOOSE_SHARE, LOOSEST = 0.02, 1e-4
# The bounds are tightened at most so many times on one mesh.
MOST_ROUNDS = 3
# A violation of more than so many allowed ones is left to refinement: such margins would change the design.
MOST_TIGHTENED = 30.0
# A mesh that fails only for its margins or its loose tolerance counts as missing by this factor.
BARELY = 1.1
# The violation draws at most so many times the refinement that the uncertainty does.
MOST_WEIGHT = 10.0
KEPT_FALL = 4.0  # of the barrier, between the iterates that are kept for the next solve


@dataclass(frozen=True)
class Start:
    """`fields` have an objective about `distance` from the optimum. `tol` is enough for a first solve.

    On the same mesh, a run rather goes on from `inside` the one before.
    """

    fields: dict[str, Array] | None = None
    distance: float = np.inf
    tol: float = LOOSEST
    inside: SolverState | None = None


@dataclass(frozen=True)
class Finished:
    """Refinement has to bring down an error of `ratio` times the allowed one, which lies in the cells' `errors`.

    `violation` is over the allowed one too.
    """

    solution: Solution
    ratio: float
    violation: float
    errors: Array | None
    safe_proof: bool
    interrupted: bool
    steepest: dict[str, Steepest]


def solve_level(model: Model, settings: Settings, listener: Listener, start: Start) -> Finished:
    estimator, best = Estimator(model), None
    seconds, systems = {"solve": 0.0, "estimate": estimator.seconds}, 0
    # A choice of devices and an undershoot each take several runs, whose bounds differ by more than margins.
    with petsc_options(settings):
        prepare_for_undershoots(model)
    several = model.problem.chooses or model.undershoots is not None
    goes_on = settings.schedule == "fast" and settings.start == "interior" and not several
    for _ in range(1 + MOST_ROUNDS):
        # The paper's tolerance is in the user's units, so no share of the error can be taken for it.
        tol = max(start.tol, settings.tol) if settings.schedule == "fast" else settings.tol
        if model.undershoots is not None:
            model.undershoots.reset()
        run = Run(model, replace(settings, tol=tol), listener)
        if start.inside is not None:
            run.optimiser.restore_interior(start.inside)
        elif start.fields is not None and start.distance < np.inf:
            run.start_near(start.fields, start.distance)
        trail = Trail(lambda run: run.optimiser.state(), KEPT_FALL)
        if goes_on:
            run.add_monitor(trail)
        run, solution = execute(run)
        found = estimate_errors(run, with_balance(run, solution), estimator)
        seconds = {name: before + found.solution.seconds[name] for name, before in seconds.items()}
        systems += found.solution.linear_systems
        if best is not None and found.solution.status != "converged" and not run.interrupted:
            break  # the margins left no room
        error_indicator, violation = _ratios(run, found)
        done = max(error_indicator, violation) <= 1 and tol == settings.tol
        remains = 0.0 if done else max(error_indicator, violation / MOST_TIGHTENED, BARELY)
        safe_proof = found.solution.status == "infeasible" and not found.doubtful_proof
        findings = found.assessment.findings if found.assessment else {}
        steepest = {model.quantities[key].label: own.steepest for key, own in findings.items() if own.steepest}
        errors = _errors(run, found, error_indicator, violation)
        best = Finished(found.solution, remains, violation, errors, safe_proof, run.interrupted, steepest)
        if done or error_indicator > 1 or violation > MOST_TIGHTENED or found.assessment is None:
            break
        fields = run.fields()
        price = total(run.comm, model.data.mass @ np.abs(fields["multiplier"])) * found.assessment.state_violation
        price += sum(
            total(run.comm, np.abs(fields[key])) * max(own.excess, 0) for key, own in findings.items() if key in fields
        )
        start = Start(fields, price, 0.0, trail.below(trail.barrier_for(price)) if trail.kept else None)
        if violation > 1:
            model.set_margins(_widened(model.margins, found.assessment.margins, model.data.state_bounds))
            for quantity in (quantity for quantity in model.with_terms if isinstance(quantity.stated, Limit)):
                lower = (
                    0 * quantity.bounds[1]
                    if quantity.stated.is_length or quantity.stated.take == "spread"
                    else quantity.bounds[0]
                )
                quantity.set_margins(
                    _widened(quantity.margins, findings[quantity.key].margins, (lower, quantity.bounds[1]))
                )
    assert best is not None
    level = replace(best.solution.levels[-1], linear_systems=systems)
    return replace(best, solution=replace(best.solution, linear_systems=systems, levels=[level], seconds=seconds))


def _ratios(run: Run, found: EstimatedSolution) -> tuple[float, float]:
    """The uncertainty and the violation, over what is allowed of each."""
    estimate, accuracy = found.solution.estimate, run.settings.accuracy
    if estimate is None or accuracy is None:
        return np.inf, np.inf
    if run.model.problem.is_simulation:
        return (estimate.state_error or 0.0) / (accuracy * found.state_range or 1e-300), 0.0
    return estimate.uncertainty / (
        allowed_uncertainty(run, estimate.objective, accuracy) or 1e-300
    ), found.true_violation / accuracy


def _widened(margins: Margins, wanted: Margins, bounds: tuple[Array, Array]) -> Margins:
    """To the `wanted` ones, where that leaves room between the bounds."""
    lower, upper = (np.maximum(own, more) + np.zeros(len(bounds[0])) for own, more in zip(margins, wanted))
    room = bounds[1] - bounds[0]
    share = np.divide(room, 2 * (lower + upper), out=np.ones_like(lower), where=room < 2 * (lower + upper))
    return share * lower, share * upper


def _errors(run: Run, found: EstimatedSolution, error_indicator: float, violation: float) -> Array | None:
    if found.assessment is None:
        return None
    errors, excess = found.assessment.error_indicator, found.assessment.excess
    errors = found.assessment.energies if run.model.problem.is_simulation else errors
    errors = errors / (total(run.comm, errors) or 1.0)
    if error_indicator < np.inf and violation > 1:
        # While margins can still mend a violation, it draws little refinement.
        weight = min(violation / (MOST_TIGHTENED * error_indicator if error_indicator > 1 else 1.0), MOST_WEIGHT)
        errors = errors + weight * excess**2 / (total(run.comm, excess**2) or 1.0)
    return errors
