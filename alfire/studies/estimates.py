"""Adds the estimate of the mesh's error to a Solution, in numbers and in words."""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from alfire.discretisation.estimate.estimator import Assessment, Estimator
from alfire.mesh.record import mesh_record
from alfire.result.amendments import with_estimate, with_estimated_margins
from alfire.result.solution import Estimate, Solution
from alfire.solver.verdict import objective_size
from alfire.studies.reporting.readings import point_names
from alfire.studies.run import Run, petsc_options
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.parallel import spread
from alfire.support.places import place_text
from alfire.support.wording import listed

# An estimate is given only while its uncertainty is below this share of the objective. Beyond it, the finer model
# does not resolve the problem either.
TRUSTED = 0.5
# A violation of more than this share of the state's range gets a warning.
MATTERS = 1e-3
# A proof of infeasibility is safe from the mesh when it exceeds the state's error by this factor.
SAFE_PROOF = 3.0
# An optimum of 0 has no share to be within. Its estimate is given while the uncertainty is below the tracking term of
# a state that is off by this share of the change that was asked for.
EXACT_FIT = 1e-2
WARNING, UNKNOWN = "WARNING: ", "so the design may break its limits on the real part"
# A derivative that grows by this share of its greatest within one cell is not resolved there, or has no limit.
STEEP = 0.15
SINGULAR = (
    "At a re-entrant corner, a jump of a condition or a point source it has no limit: round that off, or leave it out"
)
REFINE = "Run it with --accuracy 0.01, or on a finer mesh"


@dataclass(frozen=True)
class EstimatedSolution:
    """`solution` has its estimate. `assessment` is there even when it is not trusted, unless it failed."""

    solution: Solution
    assessment: Assessment | None
    state_range: float
    doubtful_proof: bool = False
    true_violation: float = 0.0  # the greatest share of its own size by which a limit is passed


def estimate_errors(run: Run, solution: Solution, estimator: Estimator | None = None) -> EstimatedSolution:
    """`estimator` is one that was made for this mesh before."""
    began, verdict, unit = perf_counter(), run.verdict(), run.discrete.scaling.state
    state_range = max(spread(run.comm, solution.state.dat.data_ro), run.state_scale())
    if solution.status == "not_converged" or (solution.status == "infeasible" and verdict.proof is None):
        return EstimatedSolution(solution, None, state_range)
    found, estimate, doubtful, warning, true_violations = None, None, False, "", {}
    try:
        with petsc_options(run.settings), np.errstate(invalid="ignore"):
            estimator = estimator or Estimator(run.model)
            found = estimator.assess(run.formulation, run.fields(), tracking=verdict.proof is None)
        if not np.isfinite([found.objective, found.uncertainty]).all():
            found = None
            raise Breakdown("the data are not finite between the vertices")
        true_violations = _breaches(run, found, state_range)
        passed = [text for text, share in true_violations.items() if share > max(MATTERS, run.settings.accuracy or 0.0)]
        if verdict.proof is not None:
            doubtful = bool(unit * verdict.proof.excess < SAFE_PROOF * found.state_shift)
            text = f"the mesh's error in the state there is about {found.state_shift:.2g}"
            text += ", so a finer mesh may overturn this verdict" * doubtful
        elif (
            found.uncertainty > allowed_uncertainty(run, found.objective, TRUSTED)
            and not run.model.problem.is_simulation
        ):
            text, warning = _untrusted("this mesh is too coarse for the problem", passed)
        else:
            objective, gap = (
                max(found.objective, -np.inf if run.discrete.linear_weight else 0.0),
                abs(verdict.checks["gap"].value),
            )
            estimate = Estimate(objective, found.uncertainty + gap, found.state_violation, found.state_error)
            text = _words(estimate, solution, run.model.problem.is_simulation)
            if passed:
                warning = violation_warning(passed, simulated=run.model.problem.is_simulation)
            elif estimate.state_violation > 0:
                text += f"; this design breaks a state bound by {estimate.state_violation:.2g}"
            solution = with_estimated_margins(solution, _margins(run, found))
        warning += "".join(f"{'. ' if warning else WARNING}{text}" for text in _steep(run, found)[:1])
    except (Breakdown, NoRoom) as error:
        (text, warning), doubtful = _untrusted(str(error), []), verdict.proof is not None
    level = replace(
        solution.levels[-1],
        estimated_objective=estimate.objective if estimate else None,
        uncertainty=estimate.uncertainty if estimate else None,
    )
    seconds = solution.seconds | {"estimate": perf_counter() - began}
    solution = with_estimate(solution, text, warning, estimate=estimate, levels=[level], seconds=seconds)
    return EstimatedSolution(solution, found, state_range, doubtful, max(true_violations.values(), default=0.0))


def violation_warning(true_violations: list[str], *, simulated: bool) -> str:
    """Return the WARNING on these `true_violations` of limits under a finer model, or "" if there are none.

    A finer mesh mends a solved design, but not one that was given.
    """
    if not true_violations:
        return ""
    return f"{WARNING}by the estimate, the real part breaks {listed(true_violations)}" + f". {REFINE}" * (not simulated)


def _breaches(run: Run, found: Assessment, state_range: float) -> dict[str, float]:
    """In words, each limit that the finer model passes, with the share of its own size by which it does."""
    quantities, true_violations = run.model.quantities, {}
    for key, excess in found.excesses.items():
        name = "a state bound" if key == "state_bounds" else repr(quantities[key].label)
        size = (
            state_range if quantities[key].stated.is_state else quantities[key].gain * run.model.initial_scaling.state
        )
        true_violations[f"{name} by {excess:.2g}"] = excess / (size or 1e-300)
    return true_violations


def _margins(run: Run, found: Assessment) -> list[float]:
    excesses: list[float] = []
    for quantity in (run.model.quantities[limit.key] for limit in run.model.problem.all_limits):
        excesses += (
            found.findings[quantity.key].by_point
            if point_names(quantity.first)
            else [found.excesses.get(quantity.key, -np.inf)]
        )
    return [0.0 - excess for excess in excesses]


def _steep(run: Run, found: Assessment) -> list[str]:
    return [
        f"the {quantity.stated.of} of {quantity.label!r} grows by {own.growth:.0%} under a finer model at "
        f"{place_text(own.point, run.model.space.extent)}. {SINGULAR}"
        for quantity in run.model.with_terms
        if quantity.key in found.findings and (own := found.findings[quantity.key].steepest) and own.growth > STEEP
    ]


def allowed_uncertainty(run: Run, objective: float, share: float) -> float:
    """That `share` of an objective. One that is as good as 0 to that share of the state may be as uncertain."""
    discrete = run.discrete
    small = min(share, EXACT_FIT)
    on_target, unit = (
        discrete.scaling.objective * discrete.quadratic_weight * (small * discrete.demanded_change) ** 2,
        discrete.scaling.objective,
    )
    size = unit * objective_size(discrete, run.verdict().iterate, objective / unit)
    return max(share * size, run.allowed_error(objective, small), on_target if size <= on_target else 0.0)


def _untrusted(cause: str, passed: list[str]) -> tuple[str, str]:
    """A finer model that cannot tell the objective can still show a breach."""
    true_violation = f", and under a finer model it breaks {' and '.join(passed)}" * bool(passed)
    warning = f"{WARNING}the mesh's error is unknown, {UNKNOWN}{true_violation}. {REFINE}"
    return f"no estimate of the mesh's error can be trusted: {cause}", warning


def _words(estimate: Estimate, solution: Solution, simulated: bool) -> str:
    digits = (
        int(np.clip(np.log10(abs(estimate.objective) / estimate.uncertainty) + 2, 2, 10))
        if estimate.uncertainty and estimate.objective
        else 6
    )
    shape = ", assuming that the mesh's flat faces are the true shape" * mesh_record(solution.mesh).has_flat_faces
    if simulated:
        return f"the mesh's error in the state is about {estimate.state_error:.2g}{shape}"
    return (
        f"without the mesh's error the optimum is {estimate.objective:.{digits}g} +- {estimate.uncertainty:.2g}{shape}"
    )
