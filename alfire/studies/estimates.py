"""Adds the estimate of the mesh's error to a Solution, in numbers and in words."""

from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from alfire.discretisation.estimate.estimator import Assessment, Estimator
from alfire.result.solution import Estimate, Solution
from alfire.studies.run import Run, fields_of, petsc_options
from alfire.support.errors import Breakdown, NoRoom
from alfire.support.parallel import spread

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
REFINE = "Run it with --accuracy 0.01, or on a finer mesh"


@dataclass(frozen=True)
class Appraisal:
    """`solution` has its estimate. `assessment` is there even when it is not trusted, unless it failed."""

    solution: Solution
    assessment: Assessment | None
    state_range: float
    doubtful_proof: bool = False


def appraise(run: Run, solution: Solution, estimator: Estimator | None = None) -> Appraisal:
    """`estimator` is one that was made for this mesh before."""
    began, verdict, unit = perf_counter(), run.loop.verdict(), run.discrete.units.state
    state_range = max(spread(run.comm, solution.state.dat.data_ro), unit * run.discrete.state_scale(verdict.iterate.y))
    if solution.status == "not_converged" or (solution.status == "infeasible" and verdict.proof is None):
        return Appraisal(solution, None, state_range)
    found, estimate, doubtful = None, None, False
    try:
        with petsc_options(run.settings), np.errstate(invalid="ignore"):
            estimator = estimator or Estimator(run.assembled)
            found = estimator.assess(fields_of(solution), run.beta, tracking=verdict.proof is None)
        if not np.isfinite([found.objective, found.uncertainty]).all():
            found = None
            raise Breakdown("the data are not finite between the vertices")
        if verdict.proof is not None:
            doubtful = bool(unit * verdict.proof.excess < SAFE_PROOF * found.drift)
            text = f"the mesh's error in the state there is about {found.drift:.2g}"
            text += ", so a finer mesh may overturn this verdict" * doubtful
        elif found.uncertainty > max(TRUSTED * found.objective, allowed_uncertainty(run, found.objective, EXACT_FIT)):
            text = _untrusted("this mesh is too coarse for the problem", found.state_violation, state_range)
        else:
            estimate = Estimate(
                max(found.objective, 0.0), found.uncertainty + abs(verdict.checks["gap"].value), found.state_violation
            )
            text = _words(estimate, solution, max(MATTERS, run.settings.accuracy or 0.0) * state_range)
    except (Breakdown, NoRoom) as error:
        text, doubtful = _untrusted(str(error), 0.0, state_range), verdict.proof is not None
    level = replace(
        solution.levels[-1],
        estimated_objective=estimate.objective if estimate else None,
        uncertainty=estimate.uncertainty if estimate else None,
    )
    seconds = solution.seconds | {"estimate": perf_counter() - began}
    solution = replace(solution, estimate=estimate, estimate_message=text, levels=[level], seconds=seconds)
    return Appraisal(solution, found, state_range, doubtful)


def allowed_uncertainty(run: Run, objective: float, share: float) -> float:
    """That `share` of an objective. One that is as good as 0 to that share of the state may be as uncertain."""
    discrete = run.discrete
    small = min(share, EXACT_FIT)
    on_target = discrete.units.objective * discrete.tracked * (small * discrete.asked) ** 2
    return max(share * objective, run.allowed_error(objective, small), on_target if objective <= on_target else 0.0)


def _untrusted(cause: str, violation: float, state_range: float) -> str:
    """A finer model that cannot tell the objective can still show a breach."""
    breach = f", and under a finer model it passes a state bound by {violation:.2g}"
    breach = breach if violation > MATTERS * state_range else ""
    text = f"no estimate of the mesh's error can be trusted: {cause}"
    return f"{text}; {WARNING}the mesh's error is unknown, {UNKNOWN}{breach}. {REFINE}"


def _words(estimate: Estimate, solution: Solution, harmless: float) -> str:
    """A violation up to `harmless` gets no warning."""
    digits = (
        int(np.clip(np.log10(abs(estimate.objective) / estimate.uncertainty) + 2, 2, 10))
        if estimate.uncertainty and estimate.objective
        else 6
    )
    shape = " on this polygon, taken as the part" * getattr(solution.mesh, "alfire_polygon", False)
    text = (
        f"without the mesh's error the optimum is {estimate.objective:.{digits}g} +- {estimate.uncertainty:.2g}{shape}"
    )
    if estimate.state_violation > harmless:
        excess = f"{estimate.state_violation:.2g}"
        return f"{text}; {WARNING}this design really passes a state bound by {excess}. {REFINE}"
    if estimate.state_violation > 0:
        return f"{text}; this design passes a state bound by {estimate.state_violation:.2g}"
    return text
