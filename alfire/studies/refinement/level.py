"""Solves one level of an adaptive run, and estimates its error.

If the mesh is fine enough, the limits are then tightened by safety margins and the problem is solved again, so that
the design also satisfies the limits under the finer model, which `studies/estimates.py` defines.
"""

from dataclasses import dataclass, replace

import numpy as np

from alfire.discretisation.estimate.estimator import Assessment, Estimator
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
from alfire.studies.refinement.tightening import (
    KEPT_FRACTION,
    MAX_TIGHTENINGS,
    MAX_VIOLATION_FOR_MARGINS,
    SAFETY_FACTOR,
    bounds_for_margins,
    uniform_margins,
    violations_by_limit,
    widened,
)
from alfire.studies.run import Run, petsc_options
from alfire.studies.schemes import prepare_for_undershoots
from alfire.studies.trail import IterateRecorder
from alfire.support.parallel import Array, anywhere, largest, total

TOL_FRACTION = 0.02  # a mesh that will not be the last is solved to this fraction of its uncertainty
MAX_TOL = 1e-4  # the loosest tolerance for such a mesh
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
    # Device selection, undershoot allowances and the exchange method each take several runs, which differ by more than
    # margins.
    takes_several_runs = model.problem.is_combinatorial or model.undershoots is not None or model.space.degree > 1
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
        if result is not None and result.ratio == 0 and not (done and violation_ratio < result.violation):
            break  # the previous result met the accuracy, and further margins have not improved it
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
        is_kept = done and violation_ratio <= KEPT_FRACTION
        if (
            is_kept
            or uncertainty_ratio > 1
            or violation_ratio > MAX_VIOLATION_FOR_MARGINS
            or estimated.assessment is None
        ):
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
        if violation_ratio > KEPT_FRACTION:
            _tighten(model, fields, estimated.assessment)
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


def _tighten(model: Model, fields: dict[str, Array], assessment: Assessment) -> None:
    """Tighten the limits by what the finer model adds to them: place by place for degree 1, and else uniformly."""
    if model.space.degree > 1:
        computed = violations_by_limit(model, fields)
        model.tighten_limits(
            {q.key: uniform_margins(q, computed[q.key], assessment.sides[q.key]) for q in model.limits}
        )
        return
    lower, upper = model.data.state_bounds
    model.set_margins(widened(model.margins, _with_safety(assessment.margins), upper - lower))
    for limit in (quantity for quantity in model.with_terms if isinstance(quantity.stated, Limit)):
        (lower, upper), wanted = bounds_for_margins(limit), assessment.quantity_estimates[limit.key].margins
        if limit.first.functional.is_dense and not anywhere(model.comm, lower != upper):  # an equality is shifted
            shift = largest(model.comm, wanted[1]) - largest(model.comm, wanted[0])
            limit.set_margins((-shift, shift))
        else:
            limit.set_margins(widened(limit.margins, _with_safety(wanted), upper - lower))


def _with_safety(margins: Margins) -> Margins:
    return SAFETY_FACTOR * margins[0], SAFETY_FACTOR * margins[1]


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
