"""Solves one level of an adaptive run, and estimates its error.

If the mesh is fine enough, the limits are then tightened by safety margins and the problem is solved again, so that
the design also satisfies the limits under the finer model, which `studies/estimates.py` defines.
"""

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
from alfire.studies.trail import IterateRecorder
from alfire.support.parallel import Array, total

TOL_FRACTION = 0.02  # a mesh that will not be the last is solved to this fraction of its uncertainty
MAX_TOL = 1e-4  # the loosest tolerance for such a mesh
# The maximum number of times that the limits are tightened on one mesh.
MAX_TIGHTENINGS = 3
# A violation above this multiple of the allowed one is left to refinement, since such margins would change the design.
MAX_VIOLATION_FOR_MARGINS = 30.0
# The error ratio given to a mesh that fails only because of its margins or its loose tolerance.
MIN_FAILING_RATIO = 1.1
# The maximum weight of the violation in the cells' error indicators, relative to the objective's uncertainty.
MAX_VIOLATION_WEIGHT = 10.0
# The factor by which the barrier parameter falls between the iterates that are kept to warm-start the next solve.
SNAPSHOT_REDUCTION = 4.0


@dataclass(frozen=True)
class Start:
    """The warm start and the tolerance for a solve on one level.

    Attributes:
        fields: the starting fields in the user's units, or None for a cold start.
        distance: the estimated difference between the objective of `fields` and the optimum.
        tol: a tolerance that suffices for this solve. The settings' tolerance applies if it is looser.
        interior_state: an interior iterate of an earlier solve on the same mesh, which is preferred to `fields`.
    """

    fields: dict[str, Array] | None = None
    distance: float = np.inf
    tol: float = MAX_TOL
    interior_state: SolverState | None = None


@dataclass(frozen=True)
class AdaptiveLevel:
    """The result of one level of an adaptive run.

    Attributes:
        solution: the result, with its estimate.
        ratio: the error that refinement must reduce, over the allowed error. It is 0 if the accuracy is reached.
        violation: the violation of the limits under the finer model, over the allowed violation.
        errors: the error indicator of each local cell, or None if there is no assessment.
        safe_proof: whether the problem is infeasible, by too much for the discretisation error to explain.
        interrupted: whether a signal has stopped the solve.
        steepest: for each goal or limit on a derivative, by label, where the finer model increases it most.
    """

    solution: Solution
    ratio: float
    violation: float
    errors: Array | None
    safe_proof: bool
    interrupted: bool
    steepest: dict[str, Steepest]


def solve_level(model: Model, settings: Settings, listener: Listener, start: Start) -> AdaptiveLevel:
    """Solve on one mesh and estimate the error. While margins can remove a violation, tighten and solve again."""
    estimator, result = Estimator(model), None
    seconds, systems = {"solve": 0.0, "estimate": estimator.seconds}, 0
    with petsc_options(settings):
        prepare_for_undershoots(model)
    # Device selection and undershoot allowances each take several runs, whose bounds differ by more than margins.
    takes_several_runs = model.problem.is_combinatorial or model.undershoots is not None
    reuses_iterates = settings.schedule == "fast" and settings.start == "interior" and not takes_several_runs
    for _ in range(1 + MAX_TIGHTENINGS):
        # The "paper" schedule's tolerance is in the user's units, so it cannot be set from a relative error.
        tol = max(start.tol, settings.tol) if settings.schedule == "fast" else settings.tol
        if model.undershoots is not None:
            model.undershoots.reset()
        run = Run(model, replace(settings, tol=tol), listener)
        if start.interior_state is not None:
            run.optimiser.restore_interior(start.interior_state)
        elif start.fields is not None and start.distance < np.inf:
            run.start_near(start.fields, start.distance)
        trail = IterateRecorder(lambda run: run.optimiser.state(), SNAPSHOT_REDUCTION)
        if reuses_iterates:
            run.add_monitor(trail)
        run, solution = execute(run)
        estimated = estimate_errors(run, with_balance(run, solution), estimator)
        seconds = {name: before + estimated.solution.seconds[name] for name, before in seconds.items()}
        systems += estimated.solution.linear_systems
        if result is not None and estimated.solution.status != "converged" and not run.interrupted:
            break  # the margins are too tight, so keep the previous result
        uncertainty_ratio, violation_ratio = _error_ratios(run, estimated)
        done = max(uncertainty_ratio, violation_ratio) <= 1 and tol == settings.tol
        error_ratio = (
            0.0 if done else max(uncertainty_ratio, violation_ratio / MAX_VIOLATION_FOR_MARGINS, MIN_FAILING_RATIO)
        )
        safe_proof = estimated.solution.status == "infeasible" and not estimated.doubtful_proof
        findings = estimated.assessment.quantity_estimates if estimated.assessment else {}
        steepest = {
            model.quantities[key].label: finding.steepest for key, finding in findings.items() if finding.steepest
        }
        errors = _cell_indicators(run, estimated, uncertainty_ratio, violation_ratio)
        result = AdaptiveLevel(
            estimated.solution, error_ratio, violation_ratio, errors, safe_proof, run.interrupted, steepest
        )
        if done or uncertainty_ratio > 1 or violation_ratio > MAX_VIOLATION_FOR_MARGINS or estimated.assessment is None:
            break
        fields = run.fields()
        # To first order, tightening changes the objective by the multipliers times the violations.
        objective_change = (
            total(run.comm, model.data.mass @ np.abs(fields["multiplier"])) * estimated.assessment.state_violation
        )
        objective_change += sum(
            total(run.comm, np.abs(fields[key])) * max(finding.excess, 0)
            for key, finding in findings.items()
            if key in fields
        )
        start = Start(
            fields, objective_change, 0.0, trail.below(trail.barrier_for(objective_change)) if trail.kept else None
        )
        if violation_ratio > 1:
            model.set_margins(_widened_margins(model.margins, estimated.assessment.margins, model.data.state_bounds))
            for quantity in (quantity for quantity in model.with_terms if isinstance(quantity.stated, Limit)):
                lower = (
                    0 * quantity.bounds[1]
                    if quantity.stated.is_length or quantity.stated.take == "spread"
                    else quantity.bounds[0]
                )
                quantity.set_margins(
                    _widened_margins(quantity.margins, findings[quantity.key].margins, (lower, quantity.bounds[1]))
                )
    assert result is not None
    level = replace(result.solution.levels[-1], linear_systems=systems)
    return replace(result, solution=replace(result.solution, linear_systems=systems, levels=[level], seconds=seconds))


def _error_ratios(run: Run, estimated: EstimatedSolution) -> tuple[float, float]:
    """Return the uncertainty and the violation, each divided by the amount that the requested accuracy allows."""
    estimate, accuracy = estimated.solution.estimate, run.settings.accuracy
    if estimate is None or accuracy is None:
        return np.inf, np.inf
    if run.model.problem.is_simulation:
        return (estimate.state_error or 0.0) / (accuracy * estimated.state_range or 1e-300), 0.0
    allowed = allowed_uncertainty(run, estimate.objective, accuracy)
    return estimate.uncertainty / (allowed or 1e-300), estimated.true_violation / accuracy


def _widened_margins(margins: Margins, wanted: Margins, bounds: tuple[Array, Array]) -> Margins:
    """Return the margins raised to `wanted`, but scaled down where they would take over half the bounds' width."""
    lower, upper = (np.maximum(current, needed) + np.zeros(len(bounds[0])) for current, needed in zip(margins, wanted))
    width = bounds[1] - bounds[0]
    factor = np.divide(width, 2 * (lower + upper), out=np.ones_like(lower), where=width < 2 * (lower + upper))
    return factor * lower, factor * upper


def _cell_indicators(
    run: Run, estimated: EstimatedSolution, uncertainty_ratio: float, violation_ratio: float
) -> Array | None:
    """Return each local cell's indicator for marking: its fraction of the error, plus a weighted part for violation.

    The ratios are those of `_error_ratios`. The result is None if there is no assessment.
    """
    if estimated.assessment is None:
        return None
    errors, excess = estimated.assessment.error_indicator, estimated.assessment.excess
    errors = estimated.assessment.energies if run.model.problem.is_simulation else errors
    errors = errors / (total(run.comm, errors) or 1.0)
    if uncertainty_ratio < np.inf and violation_ratio > 1:
        # A violation that margins can still remove gets little weight.
        weight = min(
            violation_ratio / (MAX_VIOLATION_FOR_MARGINS * uncertainty_ratio if uncertainty_ratio > 1 else 1.0),
            MAX_VIOLATION_WEIGHT,
        )
        errors = errors + weight * excess**2 / (total(run.comm, excess**2) or 1.0)
    return errors
