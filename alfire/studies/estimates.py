"""Adds the estimate of the discretisation error to a steady Solution, with its message and warnings.

The *finer model* is the problem in the estimator's enriched space on the same mesh: see docs/accuracy.md.
"""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from alfire.discretisation.estimate.estimator import Assessment, Estimator
from alfire.discretisation.model import Model
from alfire.discretisation.model_quantity import ModelQuantity
from alfire.mesh.record import mesh_record
from alfire.result.amendments import (
    is_notable,
    with_estimate,
    with_estimated_margins,
    with_estimated_probes,
)
from alfire.result.solution import Estimate, Solution
from alfire.solver.verdict import objective_size
from alfire.statement.dimensions import STATE
from alfire.studies.reporting.readings import point_names, readings
from alfire.studies.run import Run, petsc_options
from alfire.support.errors import Breakdown, Halt
from alfire.support.monitoring import monitored_by
from alfire.support.parallel import Array, spread
from alfire.support.places import place_text
from alfire.support.wording import listed, with_unit

# An estimate is reported only if its uncertainty is below this fraction of the objective. Otherwise the finer model
# does not resolve the problem either.
MAX_TRUSTED_UNCERTAINTY = 0.5
# A proof of infeasibility is robust to refinement if its violation exceeds the state's error by this factor.
PROOF_SAFETY_FACTOR = 3.0
# An optimum of 0 allows no relative error. Its estimate is reported if the uncertainty is below the tracking term of
# a state that misses its target by this fraction of the change that the goals and limits call for.
EXACT_FIT = 1e-2
ROUNDING = 1e-10  # the linear solves leave about this relative error, so no uncertainty is smaller
WARNING, UNKNOWN = "WARNING: ", "so the design may break its limits on the real part"
# A derivative that grows by this fraction of its maximum within one cell is unresolved or singular there.
UNRESOLVED_GROWTH = 0.15
SINGULAR = (
    "At a re-entrant corner, a jump of a condition or a point source it has no limit: round that off, or leave it out"
)
THIN = "no estimate of the mesh's error can be trusted: a part of the problem is thinner than the cells"
NO_FINER_STATE = "A finer model finds no state for this design, so the estimate rests on the linearised equation"
MAX_THIN_WARNINGS = 3  # a hundred thin devices need no line each
REFINE = "Run it with --accuracy 0.01, or on a finer mesh"


@dataclass(frozen=True)
class EstimatedSolution:
    """A Solution with its error estimate, and the details that adaptive refinement needs.

    Attributes:
        solution: the result, with its estimate if that can be trusted.
        assessment: the estimator's output, trusted or not. None if the estimator failed or was not run.
        state_range: the range of the state, but at least the state's scale.
        doubtful_proof: whether a finer mesh may overturn a proof of infeasibility.
        true_violation: the largest violation of any limit under the finer model, relative to that limit's scale.
    """

    solution: Solution
    assessment: Assessment | None
    state_range: float
    doubtful_proof: bool = False
    true_violation: float = 0.0


@dataclass(frozen=True)
class CoarseDesign:
    """A design that was found on a coarser mesh than a run's.

    Attributes:
        fields: the fields that it gives on the run's mesh.
        state_change: the greatest difference between that state and the one on its own mesh.
    """

    fields: dict[str, Array]
    state_change: float


def estimate_errors(
    run: Run, solution: Solution, estimator: Estimator | None = None, design: CoarseDesign | None = None
) -> EstimatedSolution:
    """Estimate the discretisation error of a run's Solution. An `estimator` for the same mesh is reused if given.

    If the Solution is that of a coarser `design`, the run gives the optimum, and the design the limits and the probes.
    A Solution that has not converged, or is infeasible without a proof, is passed on unchanged.
    """
    began, verdict, unit = perf_counter(), run.verdict(), run.discrete.scaling.state
    state_range = max(spread(run.comm, solution.state.dat.data_ro), run.state_scale())
    if solution.status == "not_converged" or (solution.status == "infeasible" and verdict.proof is None):
        return EstimatedSolution(solution, None, state_range)
    if run.model.thin_features:  # the finer model would not resolve them either
        return EstimatedSolution(with_estimate(solution, THIN, ""), None, state_range, verdict.proof is not None)
    units = run.model.problem.units
    assessment, estimate, doubtful, warning, violations = None, None, False, "", {}
    try:
        with petsc_options(run.settings), np.errstate(all="ignore"), monitored_by(run.stop_on_signal):
            estimator = estimator or Estimator(run.model)
            assessment = estimator.assess(run.formulation, run.fields(), tracking=verdict.proof is None)
            if design is not None:
                of_design = estimator.assess(run.formulation, design.fields)
                assessment = replace(
                    of_design,
                    objective=assessment.objective,
                    uncertainty=assessment.uncertainty,
                    state_error=of_design.state_error + design.state_change,
                )
        if not np.isfinite([assessment.objective, assessment.uncertainty]).all():
            assessment = None
            raise Breakdown("the data are not finite between the vertices")
        violations = _relative_violations(run, assessment, state_range)
        violated = [text for text, relative in violations.items() if is_notable(relative, run.settings.accuracy)]
        if verdict.proof is not None:
            doubtful = bool(unit * verdict.proof.excess < PROOF_SAFETY_FACTOR * assessment.state_shift)
            text = (
                f"the mesh's error in the {units.words.state} there is about "
                f"{units.text(assessment.state_shift, STATE, 2)}"
            )
            text += ", so a finer mesh may overturn this verdict" * doubtful
        elif (
            assessment.uncertainty > allowed_uncertainty(run, assessment.objective, MAX_TRUSTED_UNCERTAINTY)
            and not run.model.problem.is_simulation
        ):
            text, warning = _untrusted_texts("this mesh is too coarse for the problem", violated)
        else:
            objective = max(assessment.objective, run.discrete.objective_floor)
            gap = max(abs(verdict.checks["gap"].value), ROUNDING * abs(objective))
            estimate = Estimate(
                objective, assessment.uncertainty + gap, assessment.state_violation, assessment.state_error
            )
            text = _estimate_message(estimate, solution, run.model.problem.is_simulation)
            if violated:
                warning = violation_warning(violated, simulated=run.model.problem.is_simulation)
            elif estimate.state_violation > 0:
                text += f"; this design breaks {units.state_bound} by {units.text(estimate.state_violation, STATE, 2)}"
            solution = with_estimated_margins(solution, *_estimated_margins(run, solution, assessment, state_range))
            solution, doubts = _with_probe_estimates(
                design.fields if design else run.fields(), solution, estimator, assessment
            )
            text += doubts
        for doubt in _singularity_warnings(run, assessment)[:1] + [NO_FINER_STATE] * (not estimator.finer.has_state):
            warning += f"{'. ' if warning else WARNING}{doubt}"
    except (Breakdown, Halt) as error:
        (text, warning), doubtful = _untrusted_texts(str(error), []), verdict.proof is not None
    level = replace(
        solution.levels[-1],
        estimated_objective=estimate.objective if estimate else None,
        uncertainty=estimate.uncertainty if estimate else None,
    )
    seconds = solution.seconds | {"estimate": perf_counter() - began}
    solution = with_estimate(solution, text, warning, estimate=estimate, levels=[level], seconds=seconds)
    return EstimatedSolution(solution, assessment, state_range, doubtful, max(violations.values(), default=0.0))


def thin_warnings(model: Model) -> list[str]:
    """Return a warning for each field or device that is thinner than the cells, with its place. Collective."""
    places = {feature.name: place_text(feature.point, model.space.extent) for feature in model.thin_features}
    advice = f". {REFINE}" * (model.settings.accuracy is None)
    return [
        f"{WARNING}{name} has a part that is thinner than the cells, at {place}, so the result may be far off{advice}"
        for name, place in list(places.items())[:MAX_THIN_WARNINGS]
    ]


def doubt_remark(names: list[str]) -> str:
    """Return the remark that the estimate does not hold for some quantities, to be appended to its message."""
    return (
        f"; it does not hold for {listed(list(map(repr, names)))}, whose order of convergence is in doubt"
        if names
        else ""
    )


def violation_warning(violations: list[str], *, simulated: bool) -> str:
    """Return the warning that lists the `violations` of limits under a finer model, or "" if there are none.

    The warning advises a finer mesh, except for a simulation: refinement cannot repair a prescribed design.
    """
    if not violations:
        return ""
    return f"{WARNING}by the estimate, the real part breaks {listed(violations)}" + f". {REFINE}" * (not simulated)


def _relative_violations(run: Run, assessment: Assessment, state_range: float) -> dict[str, float]:
    """Map a description of each limit's violation under the finer model to that violation over the limit's scale."""
    quantities, violations = run.model.quantities, {}
    for key, excess in assessment.excesses.items():
        name = run.model.problem.units.state_bound if key == "state_bounds" else repr(quantities[key].label)
        amount = run.model.problem.amount(excess, quantities[key].stated, 2)
        violations[f"{name} by {amount}"] = excess / _limit_scale(run, quantities[key], state_range)
    return violations


def _limit_scale(run: Run, limit: ModelQuantity, state_range: float) -> float:
    """Return the size to which a limit's violation is relative."""
    return (state_range if limit.stated.is_state else run.model.scale_of(limit)) or 1e-300


def _estimated_margins(
    run: Run, solution: Solution, assessment: Assessment, state_range: float
) -> tuple[list[float], list[float], list[bool]]:
    """Return each limit row's margin under the finer model, its uncertainty, and whether it is broken.

    The state bounds come first.
    """
    margins, kinks, broken = list[float](), list[float](), list[bool]()
    for limit in run.model.limits:
        by_point = point_names(limit.first)
        excesses = assessment.quantity_estimates[limit.key].by_point if by_point else [assessment.excesses[limit.key]]
        margins += [0.0 - excess for excess in excesses]
        scale = _limit_scale(run, limit, state_range)
        broken += [is_notable(excess / scale, run.settings.accuracy) for excess in excesses]
        kinks += [assessment.kink_error * limit.stated.is_state] * len(excesses)
    rows = [solution.state_limit, *solution.limits]
    changes = [
        abs(margin - row.margin) if row and np.isfinite(row.margin) else 0.0 for row, margin in zip(rows, margins)
    ]
    return margins, np.add(changes, kinks).tolist(), broken


def _with_probe_estimates(
    fields: dict[str, Array], solution: Solution, estimator: Estimator, assessment: Assessment
) -> tuple[Solution, str]:
    """Return the Solution with its probes under the finer model, and a remark on those that it does not resolve."""
    coarse, ranges, uncertainties, doubted = iter(solution.probes), [], [], []
    for probe in estimator.model.probes:
        for fine, reading in zip(readings(estimator.finer_quantity(probe).fine, fields), coarse):
            ranges.append((fine.min, fine.mean, fine.max))
            change = np.abs(np.subtract(ranges[-1], (reading.min, reading.mean, reading.max))).max()
            is_doubtful = (
                probe.first.places.has_derivative and change > UNRESOLVED_GROWTH * np.abs(ranges[-1]).max() > 0
            )
            uncertainties.append(np.nan if is_doubtful else change + assessment.kink_error * probe.stated.is_state)
            doubted += [reading.name] * bool(is_doubtful)
    return with_estimated_probes(solution, ranges, uncertainties), doubt_remark(doubted)


def _singularity_warnings(run: Run, assessment: Assessment) -> list[str]:
    """Return a warning for each goal or limit on a derivative that the mesh does not resolve."""
    return [
        f"the {quantity.stated.of} of {quantity.label!r} grows by {steepest.growth:.0%} under a finer model at "
        f"{place_text(steepest.point, run.model.space.extent)}. {SINGULAR}"
        for quantity in run.model.with_terms
        if quantity.key in assessment.quantity_estimates
        and (steepest := assessment.quantity_estimates[quantity.key].steepest)
        and steepest.growth > UNRESOLVED_GROWTH
    ]


def allowed_uncertainty(run: Run, objective: float, fraction: float) -> float:
    """Return the uncertainty that a relative accuracy of `fraction` allows in an objective, in the user's units.

    An objective counts as 0 if the state is on target to that accuracy, or to EXACT_FIT if that is smaller. It may
    then be as uncertain as the tracking term of such a state.
    """
    discrete = run.discrete
    state_fraction = min(fraction, EXACT_FIT)
    unit = discrete.scaling.objective
    on_target = unit * discrete.quadratic_weight * (state_fraction * discrete.demanded_change) ** 2
    size = unit * objective_size(discrete, run.verdict().iterate, objective / unit)
    return max(fraction * size, run.allowed_error(objective, state_fraction), on_target if size <= on_target else 0.0)


def without_advice_to_refine(solution: Solution) -> Solution:
    """Return the result of a run with an accuracy, whose estimate no longer advises just that."""
    internal = solution.internal
    if not internal.estimate_warning:
        return solution
    return with_estimate(solution, internal.estimate_text, internal.estimate_warning.replace(f". {REFINE}", ""))


def with_unknown_error(solution: Solution, cause: str) -> Solution:
    """Return the solution with a message and a warning that no error estimate can be trusted, because of `cause`."""
    return with_estimate(solution, *_untrusted_texts(cause, [], "the error"))


def _untrusted_texts(cause: str, violated: list[str], subject: str = "the mesh's error") -> tuple[str, str]:
    """Return the message and the warning for an estimate that cannot be trusted.

    The warning lists the `violated` limits, since a finer model that cannot estimate the objective still shows them.
    """
    violation_text = f", and under a finer model it breaks {' and '.join(violated)}" * bool(violated)
    warning = f"{WARNING}{subject} is unknown, {UNKNOWN}{violation_text}. {REFINE}"
    return f"no estimate of {subject} can be trusted: {cause}", warning


def _estimate_message(estimate: Estimate, solution: Solution, simulated: bool) -> str:
    """Return the message for a trusted estimate, with as many digits as its uncertainty justifies."""
    digits = (
        int(np.clip(np.log10(abs(estimate.objective) / estimate.uncertainty) + 2, 2, 10))
        if estimate.uncertainty and estimate.objective
        else 6
    )
    shape = ", assuming that the mesh's flat faces are the true shape" * mesh_record(solution.mesh).has_flat_faces
    if simulated:
        error = solution.units.text(estimate.state_error or 0.0, STATE, 2)
        return f"the mesh's error in the {solution.units.words.state} is about {error}{shape}"
    optimum = f"{estimate.objective:.{digits}g} +- {estimate.uncertainty:.2g}"
    return f"without the mesh's error the optimum is {with_unit(optimum, solution.wording.objective_unit)}{shape}"
