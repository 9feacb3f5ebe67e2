"""Why a problem of many stages is infeasible, in words."""

import numpy as np

from alfire.core.discrete import Discrete
from alfire.discretisation.stages.staged import Staged
from alfire.discretisation.stages.totals import ControlRows, Sizing
from alfire.result.reports import SolvedLimit
from alfire.solver.verdict import Verdict
from alfire.studies.reporting.messages import BLAMED, unkept
from alfire.studies.reporting.stage_reports import joined_limit, limit_stages
from alfire.support.causes import Cause, Ending
from alfire.support.parallel import largest, peak_position, total


def conflict(assembled: Staged, discrete: Discrete, verdict: Verdict) -> tuple[Ending, list[str]]:
    """With the names of the limits that conflict."""
    comm, units, proof = assembled.comm, discrete.units, verdict.proof
    if assembled.conflict:
        return Ending(Cause.CONFLICT, assembled.conflict), []
    if proof is None:
        excess, worst = assembled.fixed_excess, verdict.checks["dirichlet"].value
        stage = largest(comm, np.flatnonzero([worst in own for own in assembled.data.by_stage(excess)]))
        where = peak_position(comm, assembled.data.by_stage(excess)[int(stage)], assembled.data.first.points)
        cause = (
            "a Dirichlet value breaks a limit"
            if largest(comm, excess * assembled.data.fixed) == worst
            else "two limits overlap"
        )
        return Ending(Cause.CONFLICT, f"{cause} by {worst:.4g}, at {where}{assembled.plan.words(int(stage))}"), []
    fields, rows = assembled.fields(discrete, verdict.iterate), list[tuple[SolvedLimit, float]]()
    for aim in (assembled.aim(limit._key) for limit in assembled.problem.all_limits):
        rows += [(joined_limit(assembled, aim, own), aim.gain) for own in zip(*limit_stages(assembled, aim, fields))]
    amounts, limits = discrete.control.weights * verdict.iterate.u * units.effort, len(rows)
    for own in (own for own in assembled.totals if isinstance(own, ControlRows) and not isinstance(own, Sizing)):
        rows.append(
            (SolvedLimit(own.key, 0, 0, -own.excess_of(amounts), total(comm, np.abs(fields[own.key]))), own.gain)
        )
    least = BLAMED * sum(row.price * gain for row, gain in rows)
    blamed = [(number < limits, row.name) for number, (row, gain) in enumerate(rows) if row.price * gain > least]
    easings = [
        f"{row.name!r} by {-row.margin:.4g}{_where(row)}"
        for row, gain in rows
        if -row.margin > BLAMED * proof.excess * units.state * gain
    ]
    subjects = [repr(name) if is_limit else f"the {name}" for is_limit, name in blamed]
    return unkept(subjects, easings, discrete, proof), [name for is_limit, name in blamed if is_limit]


def _where(row: SolvedLimit) -> str:
    parts = [f"in the case {row.case!r}"] * (row.case is not None) + (
        [] if row.time is None else [f"at t = {row.time:.6g}"]
    )
    return f" (most {' '.join(parts)})" * bool(parts)
