"""Why a problem is infeasible, in words."""

import math
from numbers import Real

import numpy as np

from alfire.discretisation.formulation import Formulation
from alfire.discretisation.model import Model
from alfire.discretisation.totals import Sizing
from alfire.result.reports import SolvedLimit
from alfire.solver.feasibility import Proof
from alfire.solver.verdict import Verdict
from alfire.studies.reporting.measures import state_excess
from alfire.studies.reporting.reports import joined_limit, limit_rows_by_stage
from alfire.support.causes import Cause, Termination
from alfire.support.parallel import largest, peak_position, total
from alfire.support.wording import listed

BLAMED = 1e-3  # a limit or a total is named as a cause when it has this fraction of the proof's weight
WHOLLY = 0.995  # a fraction that would be printed as 100 %


def conflict(formulation: Formulation, verdict: Verdict) -> tuple[Termination, list[str]]:
    """Return the ending of an infeasible problem, and the names of the limits that conflict."""
    model = formulation.model
    if model.conflict:
        return Termination(Cause.CONFLICT, model.conflict), []
    if verdict.proof is None:
        text, names = _without_a_solve(model, verdict.checks["dirichlet"].value)
    else:
        text, names = _by_proof(formulation, verdict, verdict.proof)
    return Termination(Cause.CONFLICT, text), names


def _without_a_solve(model: Model, worst: float) -> tuple[str, list[str]]:
    """Explain limits on the state that overlap by twice the amount `worst`, or that a Dirichlet value breaks by it."""
    comm, by_stage = model.comm, model.stages.split(model.fixed_excess)
    stage = int(largest(comm, np.flatnonzero([worst in excess for excess in by_stage])))
    data, there = model.stages[stage].data, by_stage[stage] == worst
    where = peak_position(comm, by_stage[stage], data.points) + model.grid.where(stage)
    is_fixed = largest(comm, there & data.fixed)
    middle = sum(model.stages.split(bound)[stage] for bound in model.data.state_bounds) if not is_fixed else 0.0
    values = data.fixed_state if is_fixed else middle / 2
    limits = [
        model.quantities[key]
        for key, (_, lower, upper) in data.limited.items()
        if stage in model.quantities[key].numbers and largest(comm, there & ((values < lower) | (values > upper)))
    ]
    names = [limit.label for limit in limits]
    subject = listed(list(map(repr, names)))
    if not is_fixed:
        return f"{subject} overlap: at {where} they would need easing by {2 * worst:.4g}", names
    if limits == model.limits[:1]:
        subject, names = "a state bound", []
    return f"a Dirichlet value breaks {subject} by {worst:.4g}, at {where}", names


def _by_proof(formulation: Formulation, verdict: Verdict, proof: Proof) -> tuple[str, list[str]]:
    """Name the limits and the totals that carry the proof, and the easing that the best iterate needs."""
    model, discrete, fields = formulation.model, formulation.discrete, formulation.fields(verdict.iterate)
    limits = [
        (joined_limit(model, limit, rows), limit.gain)
        for limit in model.limits
        for rows in limit_rows_by_stage(model, limit, fields)
    ]
    amounts = discrete.control.weights * verdict.iterate.u * discrete.scaling.effort
    totals = [
        (SolvedLimit(t.key, 0, 0, -t.violation(amounts), total(model.comm, np.abs(fields[t.key]))), t.gain)
        for t in model.totals
        if not isinstance(t, Sizing)
    ]
    least = BLAMED * sum(row.price * gain for row, gain in limits + totals)
    blamed_limits, blamed_totals = (
        [row for row, gain in rows if row.price * gain > least] for rows in (limits, totals)
    )
    total_names = [row.name for row in blamed_totals]
    if model.grid.count == 1 and all(row is limits[0][0] for row in blamed_limits):
        return _of_state_bounds(formulation, verdict, proof, total_names, bounds_count=bool(blamed_limits)), []
    noticeable = BLAMED * proof.excess * discrete.scaling.state
    easings = [
        f"{row.name!r} by {-row.margin:.4g}{_case_and_time(row)}"
        for row, gain in limits + totals
        if -row.margin > noticeable * gain
    ]
    subjects = [*(repr(row.name) for row in blamed_limits), *(_total_in_words(model, name) for name in total_names)]
    share = min(proof.excess / proof.violation(discrete), 1.0)
    needed = (
        "No smaller change would be enough" if share >= WHOLLY else f"One of them needs at least {share:.0%} of that"
    )
    scope = f", for any control{limit}" if (limit := "".join(_scope(formulation, proof))) else ""
    text = (
        f"{listed(subjects)} cannot {'all ' * (len(subjects) > 1)}be kept. It would be enough to ease {listed(easings)}"
    )
    return f"{text}. {needed}{scope}", [row.name for row in blamed_limits]


def _of_state_bounds(
    formulation: Formulation, verdict: Verdict, proof: Proof, totals: list[str], *, bounds_count: bool
) -> str:
    """Explain a conflict among the state bounds and the `totals` of one stage, by where the bounds are broken."""
    model, excess = formulation.model, state_excess(formulation, verdict.iterate)
    where, (near, effort) = peak_position(model.comm, excess, model.space.points), _scope(formulation, proof)
    broken = f"breaks a state bound by at least {proof.excess * formulation.scaling.state:.4g}"
    subjects = [_total_in_words(model, name) for name in totals]
    if not totals:
        best = f"The best one found breaks it by {largest(model.comm, excess):.4g}, at {where}"
        return f"every admissible control{near}{effort} {broken}. {best}"
    if not bounds_count:
        return f"no control within its bounds meets {' and '.join(subjects)}"
    fault = "is too small for" if totals == ["budget"] else "cannot be met within"
    proved = f"every admissible control{near} that meets this {broken}, most at {where}"
    return f"{' with '.join(subjects)} {fault} the state bounds: {proved}"


def _scope(formulation: Formulation, proof: Proof) -> tuple[str, str]:
    """Return the two ways in which a proof may cover only some controls, as words to follow "control"."""
    return (
        " near the best one found" * (not formulation.model.equation.linear),
        f" with an effort below {proof.effort * formulation.scaling.effort:.2g}" * (proof.effort < math.inf),
    )


def _total_in_words(model: Model, name: str) -> str:
    values = {getattr(case.problem, name, None) for case in model.stages.cases}
    return f"the {name}" + (f" of {value:g}" if len(values) == 1 and isinstance(value := values.pop(), Real) else "")


def _case_and_time(row: SolvedLimit) -> str:
    parts = [f"in the case {row.case!r}"] * (row.case is not None)
    parts += [] if row.time is None else [f"at t = {row.time:.6g}"]
    return f" (most {' '.join(parts)})" * bool(parts)
